"""The linear solve in a step of ADMM:  x <- x - M^-1 (A'(A x - d) + slope),  where

    M = A'A + rho W'W + beta C'C + shift I,

or a matrix that is a little larger. Written for the step and not for x, an inexact solve slows the
iteration but cannot move its fixed point.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.certificates.statement import Statement
from gpuls.linalg.krylov import conjugate_direction
from gpuls.linalg.spectrum import Spectrum
from gpuls.maps.base import LinearMap
from gpuls.maps.structure import Basis, NormalForm
from gpuls.methods.transform.preconditioners import Penalties, preconditioner_for
from gpuls.typing import Array

# Conjugate gradients take enough steps to cut the residual by about this factor.
REDUCTION = 0.2
MAX_CG_STEPS = 8
UNSEEN = 1e-20  # of the largest eigenvalue of rho W'W


class XStep(Protocol):
    holds_misfit: bool
    """Whether A is part of M."""

    def tune(self, penalties: Penalties) -> None: ...

    def step(self, x: Array, slope: Array) -> Array: ...

    def refresh(self, x: Array, r: Array) -> None:
        """Forget the rounding errors that have built up, given the residual at x."""


def x_step_for(
    problem: Statement, A: LinearMap | None, C: LinearMap | None, x: Array, single: bool
) -> XStep:
    """A is None if the misfit has a block of its own. If `single`, steps may be in float32."""
    assert problem.transform is not None
    W = problem.transform.W
    of_A = NormalForm(problem.backend.zeros((1, 1))) if A is None else A.normal_form()
    if of_A is not None and C is None:
        for of_W in (W.normal_form(), W.circulant_bound()):
            if of_W is not None and (basis := _common_basis(of_A, of_W)) is not None:
                return Spectral(problem, A, (of_A, of_W, basis), x, single)
    return Iterative(problem, A, C, x, single)


def _common_basis(of_A: NormalForm, of_W: NormalForm) -> NormalForm | None:
    if of_A.shares_basis(of_W):
        return of_W if of_A.is_tight else of_A
    # A matrix that does nothing along an axis stays diagonal if that axis is transformed too.
    are_circulant = of_A.basis is of_W.basis is Basis.FOURIER and of_A.signal == of_W.signal
    return of_A._replace(axes=tuple({*of_A.axes, *of_W.axes})) if are_circulant else None


class Spectral:
    """One transform makes M diagonal. The misfit's slope is kept in that basis."""

    def __init__(
        self,
        problem: Statement,
        A: LinearMap | None,
        forms: Sequence[NormalForm],
        x: Array,
        single: bool,
    ) -> None:
        of_A, of_W, basis = forms
        self.backend, self.A = problem.backend, A
        self.holds_misfit = A is not None
        self.spectrum = Spectrum(self.backend, basis, problem.is_complex)
        self.of_A = self.spectrum.values(of_A)
        self.of_W = self.spectrum.values(of_W)
        self.single = single and self.spectrum.basis is not Basis.PIXEL
        self.g = None if A is None else self.spectrum.of(A.adjoint(problem.d - A.forward(x)))

    def tune(self, penalties: Penalties) -> None:
        self.gains = _gains(self.backend, self.of_A, self.of_W, penalties)

    def step(self, x: Array, slope: Array) -> Array:
        backend, spectrum = self.backend, self.spectrum
        waves = spectrum.of(
            backend.xp.astype(slope, backend.single(slope), copy=False) if self.single else slope
        )
        if self.g is None:
            return x - spectrum.signal_of(_scaled(backend, waves, self.gains, self.single))
        step, self.g = _filtered_step(backend, self.g, waves, self.of_A, self.gains, self.single)
        return x + spectrum.signal_of(step)

    def refresh(self, x: Array, r: Array) -> None:
        if self.A is not None:
            self.g = self.spectrum.of(self.A.adjoint(r))


@fused
def _gains(xp: Vocabulary, of_A: Array, of_W: Array, penalties: Penalties) -> Array:
    values = of_A + penalties.rho * of_W + penalties.shift
    # What neither A nor W sees is left as it is.
    return xp.where(values > UNSEEN * penalties.rho * xp.largest(of_W), xp.ratio(1.0, values), 0.0)


@fused
def _scaled(xp: Vocabulary, v: Array, gains: Array, single: bool) -> Array:
    return xp.single(gains * v) if single else gains * v


@fused
def _filtered_step(
    xp: Vocabulary, g: Array, slope: Array, of_A: Array, gains: Array, single: bool
) -> tuple[Array, Array]:
    step = gains * (g - slope)
    return xp.single(step) if single else step, g - of_A * step


class Iterative:
    """A few steps of preconditioned CG. Their products keep A'(d - A x) current."""

    def __init__(
        self, problem: Statement, A: LinearMap | None, C: LinearMap | None, x: Array, single: bool
    ) -> None:
        assert problem.transform is not None
        self.backend, self.A, self.C = problem.backend, A, C
        self.preconditioner = preconditioner_for(problem, A, problem.transform.W, C)
        self.W = problem.transform.W
        self.holds_misfit = A is not None
        form = self.W.normal_form()
        self.tightness = form.values if form is not None and form.is_tight else None
        self.single = single and A is not None and A.has_single and self.preconditioner.is_rough
        self.g = self.backend.xp.zeros_like(x) if A is None else A.adjoint(problem.d - A.forward(x))
        self.steps = 2 if self.preconditioner.is_rough else 1
        self.measures = self.preconditioner.is_rough

    def tune(self, penalties: Penalties) -> None:
        self.penalties = penalties
        self.inverse = self.preconditioner.inverse(penalties)

    def refresh(self, x: Array, r: Array) -> None:
        self.g = self.g if self.A is None else self.A.adjoint(r)
        self.measures = self.preconditioner.is_rough

    def _images(self, p: Array) -> tuple[Array, Array]:
        """A'A p, and the rest of M p."""
        xp, (rho, beta, shift) = self.backend.xp, self.penalties
        if self.tightness is None:
            rest = _combined(self.backend, shift, p, rho, self.W.normal(p))
        else:
            rest = (shift + rho * self.tightness) * p
        if self.C is not None:
            rest = rest + beta * self.C.normal(p)
        if self.A is None:
            return xp.zeros_like(p), rest
        return self.A.normal(xp.astype(p, self.backend.single(p)) if self.single else p), rest

    def step(self, x: Array, slope: Array) -> Array:
        backend, xp = self.backend, self.backend.xp
        r = p = self.g - slope
        size = backend.zeros((x.shape[0], 1))
        for count in range(MAX_CG_STEPS if self.measures else self.steps):
            p, size = conjugate_direction(backend, r, self.inverse(r), p, size)

            # The first step after a look finds how many CG steps the next ones take.
            if count == 0:
                goal = REDUCTION**2 * size
            elif self.measures and backend.read(xp.all(size <= goal))[0]:
                break
            x, r, self.g = _cg_step(backend, x, r, self.g, p, size, *self._images(p))
            self.steps = count + 1 if self.measures else self.steps
        self.measures = False
        return x


@fused
def _combined(xp: Vocabulary, a: Array, v: Array, b: Array, w: Array) -> Array:
    return a * v + b * w


@fused
def _cg_step(
    xp: Vocabulary, x: Array, r: Array, g: Array, p: Array, size: Array, of_A: Array, rest: Array
) -> tuple[Array, Array, Array]:
    alpha = xp.ratio(size, xp.dot(p, of_A + rest))
    return x + alpha * p, r - alpha * (of_A + rest), g - alpha * of_A
