"""Test problems written from their formulas, for the benchmarks and the tests."""

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special
from scipy.sparse import diags_array

from gpuls.operators import Kron


def _pattern(columns, n):
    """A pattern from each residual's variables, as index arrays in the order of the residuals."""
    blocks = [
        scipy.sparse.csr_array(
            (np.ones(c.size), (np.tile(np.arange(c.shape[1]), len(c)), c.ravel())), (c.shape[1], n)
        )
        for c in map(np.array, columns)
    ]
    return scipy.sparse.vstack(blocks, format="csr")


def rosenbrock(n):
    def fun(x):
        return np.concatenate([10 * (x[:-1] ** 2 - x[1:]), x[:-1] - 1])

    i = np.arange(n - 1)
    return fun, np.resize([-1.2, 1.0], n), _pattern([[i, i + 1], [i]], n)


def wood(n):
    i = np.arange(0, n - 3, 2)

    def fun(x):
        a, b, c, d = (x[i + k] for k in range(4))
        parts = [
            10 * (a * a - b),
            a - 1,
            90**0.5 * (c * c - d),
            c - 1,
            10**0.5 * (b + d - 2),
            (b - d) / 10**0.5,
        ]
        return np.concatenate(parts)

    x0 = np.concatenate([[-3.0, -1, -3, -1], np.resize([-2.0, 0], n - 4)])
    return (
        fun,
        x0,
        _pattern([[i, i + 1], [i], [i + 2, i + 3], [i + 2], [i + 1, i + 3], [i + 1, i + 3]], n),
    )


def powell(n):
    i = np.arange(0, n - 3, 2)

    def fun(x):
        a, b, c, d = (x[i + k] for k in range(4))
        return np.concatenate(
            [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]
        )

    return (
        fun,
        np.resize([3.0, -1, 0, 1], n),
        _pattern([[i, i + 1], [i + 2, i + 3], [i + 1, i + 2], [i, i + 3]], n),
    )


def broyden_tridiagonal(n):
    neighbours = diags_array([1.0, 2.0], offsets=[-1, 1], shape=(n, n), format="csr")
    return (
        lambda x: (3 - 2 * x) * x + 1 - neighbours @ x,
        -np.ones(n),
        neighbours + scipy.sparse.eye_array(n),
    )


def broyden_banded(n):
    band = diags_array([1.0] * 6, offsets=[-5, -4, -3, -2, -1, 1], shape=(n, n), format="csr")
    return (
        lambda x: x * (2 + 5 * x * x) + 1 - band @ (x * (1 + x)),
        -np.ones(n),
        band + scipy.sparse.eye_array(n),
    )


CHAINED = {f.__name__: f for f in (rosenbrock, wood, powell, broyden_tridiagonal, broyden_banded)}


def decay(seed=0, points=200):
    """An exponential decay with 10% gross outliers: the residuals, a start, and the truth."""
    rng = np.random.default_rng(seed)
    t = np.linspace(0, 5, points)
    truth = np.array([2.5, 1.3, 0.5])
    y = truth[0] * np.exp(-truth[1] * t) + truth[2]
    y[rng.choice(points, points // 10, replace=False)] += 5 * rng.standard_normal(points // 10)
    return lambda x: x[0] * np.exp(-x[1] * t) + x[2] - y, np.array([1.0, 0.3, 0.0]), truth


def polynomial_fit(kind, m, n):
    """Coleman and Li's Problems 1 and 2."""
    z = np.linspace(0, 1, m + 1)
    d = np.sin(z) if kind == "sin" else np.exp(z) + (kind == "step") * ((z > 0.1) & (z <= 0.2))
    return z[:, None] ** np.arange(n), d


# (function, m, n): the steps in Coleman and Li's Tables 1 to 4.
POLYNOMIAL_FITS = {
    **{("exp", m, 5): steps for m, steps in {100: 8, 200: 11, 400: 10, 600: 12, 1000: 13}.items()},
    **{("sin", m, 6): steps for m, steps in {100: 9, 200: 8, 400: 9, 600: 9, 1000: 10}.items()},
    **{("step", m, 11): steps for m, steps in {40: 13, 100: 12, 200: 12, 500: 12}.items()},
    **{("step", m, 10): steps for m, steps in {800: 12, 1000: 15}.items()},
}


def planted_lad(m, n, seed=0, extra_zeros=0, unit_multipliers=0):
    """A fit with a known minimizer. The last two arguments make it primal or dual degenerate."""
    rng = np.random.default_rng(seed)
    zeros = n + extra_zeros
    A = rng.standard_normal((m, n))
    x = rng.standard_normal(n)
    r = rng.standard_normal(m)
    r[:zeros] = 0
    u = np.sign(r)
    u[:zeros] = rng.uniform(-0.9, 0.9, zeros)
    u[:unit_multipliers] = np.sign(u[:unit_multipliers])
    A -= np.outer(u, u @ A) / (u @ u)
    return A, A @ x + r, x


def network(nodes, arcs, seed=0):
    """A web-traffic model: flow is conserved at each node, and all flows sum to 1."""
    rng = np.random.default_rng(seed)
    ring = np.arange(nodes)
    popularity = 1 / (ring + 10.0) ** 0.7
    tails = np.concatenate([ring, rng.integers(nodes, size=arcs - nodes)])
    heads = np.concatenate(
        [np.roll(ring, 1), rng.choice(nodes, arcs - nodes, p=popularity / popularity.sum())]
    )
    rows = np.concatenate([tails, heads, np.full(arcs, nodes)])
    columns = np.tile(np.arange(arcs), 3)
    A = scipy.sparse.csr_array((np.repeat([1.0, -1.0, 1.0], arcs), (rows, columns)))
    return A, np.append(np.zeros(nodes), 1.0)


def relaxation(shape=(40, 200), grid=(242, 256), seed=0):
    """A T1-T2 experiment S = K1 F K2 with two peaks: the operator, the noisy S, and F."""
    T1, T2 = (np.geomspace(1e-3, 10, size) for size in grid)
    K1 = 1 - 2 * np.exp(-np.geomspace(1e-3, 20, shape[0])[:, None] / T1)
    K2 = np.exp(-np.geomspace(1e-3, 10, shape[1]) / T2[:, None])
    peaks = [(0.05, 0.02), (1.0, 0.5)]
    F = sum(np.exp(-(np.log(T1 / a)[:, None] ** 2 + np.log(T2 / b) ** 2) / 0.1) for a, b in peaks)
    F /= F.sum()
    S = K1 @ F @ K2 + 1e-3 * np.random.default_rng(seed).standard_normal(shape)
    return Kron(K1, K2.T), S.ravel(), F


# The variants of generators.spikes.
DCT_CASES = {
    "spikes": {},
    "3 decades": {"decades": 3, "ratio": 1e-4},
    "noiseless": {"noise": 0, "ratio": 1e-5},
    "near p": {"ratio": 1e-3},
}


def random_qps(k, n, m):
    rng = np.random.default_rng(0)
    F = rng.standard_normal((k, n, n))
    return (
        F @ F.mT / n + 0.1 * np.eye(n),
        rng.standard_normal((k, n)),
        rng.standard_normal((k, m, n)),
        rng.random((k, m)),
    )


def decays(count, noise):
    """Echo trains of three of forty exponentials, whose matrix has a condition number of 1e17."""
    rng = np.random.default_rng(0)
    A = np.exp(-np.arange(10.0, 330, 10)[:, None] / np.geomspace(10, 2000, 40))
    X = np.zeros((40, count))
    X[rng.integers(40, size=(3, count)), np.arange(count)] = rng.random((3, count))
    return A, A @ X + noise * rng.standard_normal((32, count))


def even_harmonics(points):
    """The 45 real spherical harmonics of even degree up to 8, and their degrees."""
    polar = np.arccos(points[:, 2])
    azimuth = np.arctan2(points[:, 1], points[:, 0])
    degrees, orders = np.array([(n, m) for n in range(0, 9, 2) for m in range(-n, n + 1)]).T
    waves = scipy.special.sph_harm_y(degrees, abs(orders), polar[:, None], azimuth[:, None])
    return np.where(orders < 0, waves.imag, waves.real) * np.where(orders, 2**0.5, 1), degrees


def hemisphere(count):
    height = (np.arange(count) + 0.5) / count
    ring = np.sqrt(1 - height**2) * np.exp(1j * np.pi * (3 - 5**0.5) * np.arange(count))
    return np.c_[ring.real, ring.imag, height]


def fibres(directions, count):
    """Diffusion MRI on three shells: A, the voxels' data, and the rows of G x <= 0.

    The unknowns are the harmonics of the fibres' density, and two isotropic tissues.
    """
    rng = np.random.default_rng(0)
    gradients = hemisphere(96)
    shells = 1.0 + np.arange(96) % 3
    Y, degrees = even_harmonics(gradients)
    cosines, weights = np.polynomial.legendre.leggauss(30)
    responses = np.exp(-shells[:, None] * (0.3 + 1.4 * cosines**2))
    legendre = scipy.special.eval_legendre(degrees, cosines[:, None])
    A = np.c_[
        Y * (2 * np.pi * (responses * weights) @ legendre), np.exp(-np.outer(shells, [0.8, 3]))
    ]

    axes = rng.standard_normal((2 * count, 3))
    peaks, _ = even_harmonics(axes / np.linalg.norm(axes, axis=1, keepdims=True))
    densities = (peaks * rng.random((2 * count, 1)) / 2).reshape(2, count, 45).sum(axis=0)
    D = A @ np.c_[densities, rng.random((count, 2)) / 4].T + 0.01 * rng.standard_normal((96, count))
    return A, D, -scipy.linalg.block_diag(even_harmonics(hemisphere(directions))[0], np.eye(2))
