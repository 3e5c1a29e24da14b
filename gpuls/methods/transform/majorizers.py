"""A matrix P that is at least A'A, and diagonal in a basis in which W'W is."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from gpuls.certificates.statement import Statement
from gpuls.linalg.spectrum import Spectrum
from gpuls.maps.structure import NormalForm
from gpuls.methods.transform.preconditioners import Circulant
from gpuls.typing import Array

# The closeness of P is the trace of A'A over its own. It is about the share of k-space that a
# scanner samples, and next to nothing if A has a heavy row.
CLOSE = 0.08  # From here up, no closer P is sought.
USABLE = 0.02  # Below this, conjugate gradients take fewer products.

# No eigenvalue of P is less than this share of the largest. Where A sees nothing, a smaller one
# speeds x up, but it delays the multipliers and with them the proof.
DIAGONAL_FLOOR = 0.1
CIRCULANT_FLOOR = 0.005

POWER_STEPS = 8  # They bring the power method within a few percent,
SAFETY = 1.1  # which this factor makes up for.


class Majorizer(NamedTuple):
    spectrum: Spectrum
    values: Array
    """The eigenvalues of P, laid out as `spectrum` has them."""
    of_W: Array
    """Likewise those of W'W, or of a circulant bound on it."""

    def times(self, v: Array) -> Array:
        if self.values.shape[1] == 1:
            return self.values * v
        return self.spectrum.filtered(v, self.values)


def majorizer_for(problem: Statement) -> Majorizer | None:
    assert problem.transform is not None
    backend = problem.backend
    xp = backend.xp
    of_W = problem.transform.W.circulant_bound()
    if of_W is None:
        return None
    trace = xp.mean(problem.A.typical_squares(), axis=-1)
    best = None
    best_closeness = USABLE
    for P in _candidates(problem, of_W):
        [closeness] = backend.read(xp.min(backend.ratio(trace, xp.mean(P.values, axis=-1))))
        if closeness >= CLOSE:
            return P
        if closeness > best_closeness:
            best = P
            best_closeness = closeness
    return best


def _candidates(problem: Statement, of_W: NormalForm) -> Iterator[Majorizer]:
    """The cheapest to find comes first."""
    backend = problem.backend
    xp = backend.xp
    A = problem.A
    spectrum = Spectrum(backend, of_W, problem.is_complex)

    def floored(values: Array, share: float) -> Array:
        return xp.maximum(values, share * backend.largest(values)[:, None])

    def near_diagonal(values: Array) -> Majorizer:
        # Beside a W that needs the FFT, only a multiple of the identity will do.
        values = (
            floored(values, DIAGONAL_FLOOR) if of_W.is_tight else backend.largest(values)[:, None]
        )
        return Majorizer(spectrum, values, spectrum.values(of_W))

    known = A.diagonal_bound()
    if known is not None:
        yield near_diagonal(known)
    if not of_W.is_tight:
        model = Circulant(problem, A, of_W)
        values = floored(model.of_A, CIRCULANT_FLOOR)
        yield _stretched(problem, Majorizer(model.spectrum, values, model.of_W))
    if known is None:
        squares = A.typical_squares()
        yield _stretched(problem, near_diagonal(xp.reshape(squares, (-1, squares.shape[-1]))))


def _stretched(problem: Statement, model: Majorizer) -> Majorizer:
    """The least multiple of a model that is at least A'A, by the power method."""
    backend = problem.backend
    xp = backend.xp
    A = problem.A
    inverse = model._replace(values=backend.ratio(xp.ones_like(model.values), model.values))
    v = A.for_each(xp.astype(backend.signs(A.shape[1], 3)[None, :], problem.d.dtype))
    for _ in range(POWER_STEPS):
        unit = v * backend.ratio(backend.full(1, 1.0), backend.norm(v))[:, None]
        v = inverse.times(A.normal(unit))
    return model._replace(values=SAFETY * backend.norm(v)[:, None] * model.values)
