"""The compiled kernels against their portable definitions, which run on NumPy."""

import copy
import dataclasses

import numpy as np
import pytest

from gpuls.backends.generic import Backend
from gpuls.backends.placement import CPU
from gpuls.backends.state import AmpIterate, FistaIterate, Gram, Penalty, Sums, Watch
from gpuls.maps.transforms import PortableDct, dct_map
from gpuls.methods import pivoting
from gpuls.options import Options
from gpuls.progress import Display, Monitor

PORTABLE = Backend(np, "cpu", "portable")
TYPES = [("f8", "f8"), ("f8", "f4"), ("c16", "c16"), ("c16", "c8")]
SHAPES = [(1, 5), (3, 300), (2, 5000)]  # the last spreads a row over several blocks


@pytest.fixture
def compiled(backend, impatient):
    """The Numba and the CUDA kernels answer to the same oracle."""
    if not backend.inner.compiled:
        pytest.skip("this backend runs the definitions themselves")
    return backend.inner


def moved(value, convert):
    if dataclasses.is_dataclass(value):
        return type(value)(**{name: moved(v, convert) for name, v in vars(value).items()})
    if isinstance(value, tuple | list):
        parts = [moved(v, convert) for v in value]
        return type(value)(*parts) if hasattr(value, "_fields") else parts
    return convert(value) if hasattr(value, "ndim") else value


def leaves(value):
    if dataclasses.is_dataclass(value):
        value = list(vars(value).values())
    return [a for v in value for a in leaves(v)] if isinstance(value, tuple | list) else [value]


def assert_same(backend, kernel, *args, tol=1e-11, outputs=slice(None)):
    """The kernel's results, and the state that it leaves."""
    expected, given = copy.deepcopy(args), moved(copy.deepcopy(args), backend.upload)
    with PORTABLE.active():
        expected = [getattr(PORTABLE.kernels, kernel)(*expected), expected]
    with backend.active():
        found = moved([getattr(backend.kernels, kernel)(*given), given], backend.download)
    for a, b in zip(leaves(found)[outputs], leaves(expected)[outputs], strict=True):
        if b is not None:
            coarse = np.asarray(b).dtype in (np.float32, np.complex64)
            np.testing.assert_allclose(a, b, rtol=1e-6 if coarse else tol, atol=tol)


class Case:
    def __init__(self, shape, wide, step, plain):
        self.rng, self.shape, self.wide, self.step = np.random.default_rng(0), shape, wide, step
        (k, n), random = shape, self.rng.random
        weights = np.ones((1, 1)) if plain else random(shape) * (random(n) < 0.9)
        l2 = np.zeros((1, 1)) if plain else 0.1 + random((k, 1))
        lb, ub = np.full((1, 1), -np.inf), np.full((1, 1), np.inf)
        if not plain and wide == "f8":
            lb, ub = np.where(random((1, n)) < 0.5, -0.5, -np.inf), 0.7 + random((k, 1))
        self.penalty = Penalty(0.5 + random(k), weights, l2, lb, ub)
        self.metric = np.ones((1, 1)) if plain else 0.5 + random(shape)
        self.x = self.vector(wide) * (random(shape) < 0.5)
        self.x = np.clip(self.x, lb, ub) if wide == "f8" else self.x

    def vector(self, dtype):
        parts = self.rng.standard_normal((2, *self.shape))
        return (parts[0] + 1j * parts[1] if dtype[0] == "c" else parts[0]).astype(dtype)

    def state(self, kind, **vectors):
        scalars = {
            name: 0.5 + self.rng.random(self.shape[0]) for name in ("moved", "L", "t", "beta")
        }
        vectors = {
            k: self.vector(v) for k, v in (vectors | {"g": self.wide, "step": self.step}).items()
        }
        return kind(x=self.x, rr=np.full(self.shape[0], 1e4), **scalars, **vectors)


@pytest.mark.parametrize("plain", [True, False])
@pytest.mark.parametrize(("wide", "step"), TYPES)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_first_order_kernels(compiled, shape, wide, step, plain):
    c = Case(shape, wide, step, plain)
    amp = c.state(AmpIterate, h=wide)
    fista = c.state(FistaIterate, trial=wide, last_step=step, last_image=step)
    for image, p in ((None, shape[1]), (c.vector(step), None), (c.vector(step), shape[1])):
        assert_same(compiled, "amp", c.penalty, amp, image, p)
    assert_same(compiled, "fista_propose", c.penalty, c.metric, fista)
    for curvature in (0.01, 100.0):  # a step that is taken, and one that is refused
        fista.last_image = curvature * fista.last_step
        assert_same(compiled, "fista_commit", c.metric, fista, curvature * fista.step)
    noise = np.full(shape[0], 1e-3)
    assert_same(compiled, "fenchel_sums", c.penalty, c.metric, c.x, amp.g, amp.rr, noise)


@pytest.mark.parametrize("k", [1, 70, 5000])
def test_watch(cuda, rng, k):
    sums, watch = Sums(*rng.random((3, k))), Watch(*rng.random((5, k)))
    watch.improved = rng.integers(50, size=k).astype(float)
    assert_same(cuda, "watch", watch, sums, 1e-7 * rng.random(k), 50, 30, 0.1, 0.2)


def pivoting_problem(rng, kind, n, matrices=1, is_lazy=False):
    A = rng.standard_normal((matrices, n + 20, n))
    G, g, x = A.mT @ A, rng.standard_normal((4, n)) * n**0.5, np.zeros((4, n))
    g[:, 40:] = -np.abs(g[:, 40:]) / 100
    lam, lb, ub, row = np.zeros(4), np.zeros(1), np.full(1, np.inf), None
    if kind == "lasso":
        lam, lb = np.linspace(0.5, 2, 4) * n**0.5, -ub
    elif kind == "box":
        ub, x[:, 0] = np.full(n, 0.1), 0.05
    else:
        row, x[:, 0] = np.ones(n), 1
    penalty = Penalty(lam, 0.5 + rng.random((4, n)), rng.random((4, 1)), lb[None], ub[None])
    gram = Gram(np.diagonal(G, axis1=1, axis2=2).copy(), G)
    if is_lazy:
        weights = rng.random((4, n + 20))
        gram = Gram((weights[:, None] @ A**2)[:, 0], None, A, weights)
    return penalty, gram, x, g, np.full(4, 1e-13), 2000, row


@pytest.mark.parametrize("kind", ["lasso", "box", "simplex"])
@pytest.mark.parametrize(("n", "matrices"), [(1, 1), (7, 4), (40, 1), (270, 1)])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_pivot(compiled, rng, kind, n, matrices, is_lazy):
    # The forms may take different paths, so only the minimizers are compared.
    assert_same(
        compiled, "pivot", *pivoting_problem(rng, kind, n, matrices, is_lazy), outputs=slice(1)
    )


@pytest.mark.parametrize("kind", ["lasso", "box", "simplex"])
@pytest.mark.parametrize(("n", "few"), [(60, 4), (270, 4), (270, 0)])
def test_pivoting_in_rounds_and_by_blocks(monkeypatch, cuda, rng, kind, n, few):
    args = pivoting_problem(rng, kind, n)
    monkeypatch.setattr(pivoting, "ROUND", 7)
    monkeypatch.setattr(pivoting, "FEW", few)
    monkeypatch.setattr(cuda, "lanes", 3)
    monkeypatch.setattr(cuda, "lane_work", 1)
    with cuda.active():
        monitor = Monitor(Display(Options(), 1e-8), None)
        x, _ = pivoting.pivot(cuda, monitor, *moved(args, cuda.upload))
    assert x.get() == pytest.approx(CPU.kernels.pivot(*args)[0], abs=1e-10)


@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (40, 57)], ids=str)
def test_sweeps(compiled, rng, shape):
    centre = rng.standard_normal(shape)
    curvature = 0.1 + rng.random(shape)
    levels = rng.random((1, shape[1]))
    lb, ub = -rng.random(shape), np.full((1, 1), 0.8)
    assert_same(compiled, "denoise_lines", centre, curvature, levels, lb, ub)
    assert_same(compiled, "pool_decays", centre, curvature, rng.random((shape[0], 1)))


@pytest.mark.parametrize("merges", [False, True])
@pytest.mark.parametrize("length", [2, 3, 8, 13])
def test_filter_bank(compiled, rng, length, merges):
    x, taps = rng.standard_normal((3, length, 2)), rng.standard_normal((3, 2, 2))
    assert_same(compiled, "filter_bank", x, taps, -1, merges)


def _everything(xp, a, b, c, each, index, offset, scale):
    head, tail = xp.cut(xp.concat([a, b * scale]), b)
    size = xp.norm(c) + xp.largest(xp.shifted(a, offset) - head)
    turned = xp.where(xp.abs(c) > each, xp.conj(c) * c / size, 1 - c)
    return turned, xp.single(xp.take(tail, index) * xp.mean(xp.abs(turned))), xp.dot(c, turned)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_a_fused_function_agrees_with_its_definition(compiled, rng, shape, dtype):
    (k, n), c = shape, Case(shape, "f8", "f8", True)
    args = c.vector("f8"), c.vector("f4"), c.vector(dtype), rng.random((k, 1))
    args = *args, rng.integers(n + 2, size=7), -2, 0.3
    with compiled.active():
        found = compiled.run_fused(_everything, moved(args, compiled.upload))
    for a, b in zip(found, PORTABLE.run_fused(_everything, args), strict=True):
        assert (a.dtype, a.shape) == (b.dtype, b.shape)
        np.testing.assert_allclose(compiled.download(a), b, rtol=1e3 * np.finfo(b.dtype).eps)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(4096,), (77,), (12, 9), (5, 4, 6)], ids=str)
def test_dct(cuda, rng, shape, dtype):
    backend, n = cuda, np.prod(shape)
    rows = rng.permutation(n)[: n // 3]
    with backend.active():
        ours, portable = dct_map(backend, shape, rows), PortableDct(PORTABLE, shape, rows)
        for product, size in (("forward", n), ("adjoint", rows.size), ("normal", n)):
            v = rng.standard_normal((3, size)).astype(dtype)
            found = backend.download(getattr(ours, product)(backend.upload(v)))
            assert found.dtype == dtype
            assert np.abs(found - getattr(portable, product)(v)).max() < 50 * np.finfo(dtype).eps
