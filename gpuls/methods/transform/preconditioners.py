"""Approximate inverses of  M = A'A + rho W'W + beta C'C + shift I,  for any penalties."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

from gpuls.backends.state import times
from gpuls.certificates.statement import Statement
from gpuls.linalg.spectrum import Spectrum
from gpuls.maps.base import LinearMap
from gpuls.maps.structure import NormalForm
from gpuls.typing import Array, Product

DENSE_ORDER = 400  # M is inverted up to this order,
DENSE_ENTRIES = 20_000_000  # if the inverses of a batch have at most this many entries.
DENSE_RIDGE = 1e-13  # This share of the diagonal is added, for an M that is singular.
SHIFT_INVARIANT = 1e-6  # An A'A that a circulant matrix matches this closely is taken to be one.


class Penalties(NamedTuple):
    """Each is (1 or k, 1)."""

    rho: Array
    beta: Array
    shift: Array


class Preconditioner(Protocol):
    is_rough: bool

    def inverse(self, penalties: Penalties) -> Product: ...


def has_dense_inverse(problem: Statement) -> bool:
    n = problem.A.shape[1]
    return n <= DENSE_ORDER and problem.count * n * n <= DENSE_ENTRIES


def preconditioner_for(
    problem: Statement, A: LinearMap | None, W: LinearMap, C: LinearMap | None
) -> Preconditioner:
    if has_dense_inverse(problem):
        return Dense(problem, A, W, C)
    of_W = W.circulant_bound()
    if of_W is not None and not of_W.is_tight and C is None:
        return Circulant(problem, A, of_W)
    return Diagonal(problem, A, W, C)


class Dense:
    is_rough = False

    def __init__(
        self, problem: Statement, A: LinearMap | None, W: LinearMap, C: LinearMap | None
    ) -> None:
        backend = problem.backend
        xp = backend.xp
        self.backend = backend

        def gram(M: LinearMap | None) -> Array:
            if M is None:
                return backend.zeros((1, 1, 1), problem.d.dtype)
            return xp.astype(M.grams().whole(), problem.d.dtype)

        self.of_A, self.of_W, self.of_C = map(gram, (A, W, C))

    def inverse(self, penalties: Penalties) -> Product:
        backend = self.backend
        xp = backend.xp
        n = self.of_W.shape[-1]
        rho, beta, shift = (v[:, :, None] for v in penalties)
        M = self.of_A + rho * self.of_W + beta * self.of_C + shift * backend.eye(n)
        diagonal = xp.abs(xp.linalg.diagonal(M))
        scales = 1 / xp.sqrt(xp.where(diagonal > 0, diagonal, 1.0))
        ridge = max(DENSE_RIDGE, 8 * backend.eps)
        M = M * scales[:, None, :] * scales[:, :, None] + ridge * backend.eye(n)
        inverse = xp.linalg.solve(M, xp.broadcast_to(xp.astype(backend.eye(n), M.dtype), M.shape))
        return lambda r: scales * times(inverse, scales * r)


class Diagonal:
    is_rough = True

    def __init__(
        self, problem: Statement, A: LinearMap | None, W: LinearMap, C: LinearMap | None
    ) -> None:
        self.backend = problem.backend
        self.of_A, self.of_W, self.of_C = (
            0.0 if M is None else M.column_squares() for M in (A, W, C)
        )
        if A is not None:
            # A zero column shares its eigenvalue with the null space of A. Scaling it alone would
            # split that cluster, which costs conjugate gradients more than it gains.
            xp = self.backend.xp
            is_seen = self.backend.as_real(self.of_A > 0)
            typical = self.backend.ratio(xp.sum(self.of_A, axis=-1), xp.sum(is_seen, axis=-1))
            self.of_A = xp.where(self.of_A > 0, self.of_A, typical[..., None])

    def inverse(self, penalties: Penalties) -> Product:
        values = (
            self.of_A + penalties.rho * self.of_W + penalties.beta * self.of_C + penalties.shift
        )
        if values.shape[1] == 1:
            return lambda r: r
        gains = self.backend.ratio(self.backend.xp.ones_like(values), values)
        return lambda r: gains * r


class Circulant:
    """It takes A'A to act everywhere as it does on the middle of the signal."""

    is_rough = True

    def __init__(self, problem: Statement, A: LinearMap | None, of_W: NormalForm) -> None:
        self.backend = backend = problem.backend
        everywhere = of_W._replace(axes=tuple(range(len(of_W.signal))))
        self.spectrum = Spectrum(backend, everywhere, problem.is_complex)
        self.of_W = self.spectrum.values(of_W)
        self.of_A = backend.zeros((1, 1))
        if A is not None:
            key = "circulant model", of_W.signal, problem.is_complex
            self.of_A = A.remember(key, lambda: self._model(A, of_W.signal, problem.d.dtype))

    def _model(self, A: LinearMap, signal: tuple[int, ...], dtype: object) -> Array:
        backend = self.backend
        xp = backend.xp
        n = A.shape[1]
        middle = sum(size // 2 * math.prod(signal[axis + 1 :]) for axis, size in enumerate(signal))
        impulse = A.for_each(xp.astype(backend.arange(n)[None, :] == middle, dtype))
        response = A.normal(impulse)

        def eigenvalues(response: Array) -> Array:
            waves = self.spectrum.of(response) * xp.conj(self.spectrum.of(impulse))
            return xp.maximum(xp.real(waves), 0.0)

        probe = A.for_each(xp.astype(backend.signs(n, 7)[None, :], dtype))
        image = A.normal(probe)
        values = eigenvalues(response)
        miss = backend.norm(image - self.spectrum.filtered(probe, values))
        if backend.read(xp.all(miss <= SHIFT_INVARIANT * backend.norm(image)))[0]:
            return values

        # A response that is cut off at the edges rings, unless it is tapered.
        taper = backend.full((1,), 1.0)
        for size in signal:
            line = 1 - xp.abs(backend.as_real(backend.arange(size)) - size // 2) / (size // 2 + 1)
            taper = xp.reshape(taper[:, None] * line, (-1,))
        return eigenvalues(response * taper)

    def inverse(self, penalties: Penalties) -> Product:
        values = self.of_A + penalties.rho * self.of_W + penalties.shift
        gains = self.backend.ratio(self.backend.xp.ones_like(values), values)
        return lambda r: self.spectrum.filtered(r, gains)
