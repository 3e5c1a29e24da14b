"""The linear solve in a step of ADMM:  x <- x + M^-1 (A'(d - A x) - slope),  where

    M = A'A + rho W'W + beta C'C + shift I,

or a matrix that is a little larger. Written for the step and not for x, an inexact solve slows the
iteration but cannot move its fixed point.

A solver does not change. What it carries from step to step is a record, its memory.
"""

from __future__ import annotations

from typing import Generic, NamedTuple, TypeVar

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.certificates.statement import Statement
from gpuls.linalg.krylov import conjugate_direction
from gpuls.linalg.spectrum import Spectrum
from gpuls.maps.base import LinearMap
from gpuls.maps.structure import Basis, NormalForm
from gpuls.methods.transform.blocks import stored
from gpuls.methods.transform.preconditioners import Penalties, preconditioner_for
from gpuls.typing import Array, Product

REDUCTION = 0.2  # Conjugate gradients take enough steps to cut the residual by about this factor,
MAX_CG_STEPS = 8  # and no more than this many.
UNSEEN = 1e-20  # An eigenvalue of M under this share of beta, which is of its size, is zero.

Memory = TypeVar("Memory")


class Tuning(NamedTuple):
    """The constants of ADMM that depend on how it solves. They were fitted on imaging problems."""

    bias: float = 0.6
    """rho over the ratio of the changes in u and in W x."""
    cut: float = 0.25
    """The factor by which rho is cut for a proof."""
    repair_rounds: int = 18
    share_of_u: float = 0.2
    """The rho of the repair over that of ADMM."""


class XStep(Generic[Memory]):
    holds_misfit = True
    """Whether A is part of M."""
    is_replayable = True
    single = False
    """Whether the slope is wanted only to single precision."""
    tuning = Tuning()

    def start(self, x: Array, penalties: Penalties) -> Memory:
        raise NotImplementedError

    def tuned(self, memory: Memory, penalties: Penalties) -> Memory:
        raise NotImplementedError

    def step(self, x: Array, slope: Array, memory: Memory) -> tuple[Array, Memory]:
        raise NotImplementedError

    def refreshed(self, memory: Memory, r: Array) -> Memory:
        """Without the rounding errors that have built up, given the residual at x."""
        raise NotImplementedError

    def adapted(self, memory: Memory, x: Array) -> Memory:
        """With what the iterations since the last look have shown."""
        return memory

    def for_repair(self, memory: Memory, x: Array, penalties: Penalties) -> tuple[Array, Memory]:
        """The point whose residual is the best guess at y, and a memory for plain steps from it."""
        return x, self.tuned(memory, penalties)


class Forms(NamedTuple):
    """A'A and W'W, and the basis in which both are diagonal."""

    of_A: NormalForm
    of_W: NormalForm
    basis: NormalForm


def diagonal_forms(problem: Statement, A: LinearMap | None) -> Forms | None:
    """A is None if the misfit has a block of its own."""
    assert problem.transform is not None
    W = problem.transform.W
    of_A = NormalForm(problem.backend.zeros((1, 1))) if A is None else A.normal_form()
    if of_A is None or problem.constraints is not None:
        return None
    for of_W in (W.normal_form(), W.circulant_bound()):
        if of_W is not None and (basis := _common_basis(of_A, of_W)) is not None:
            return Forms(of_A, of_W, basis)
    return None


def _common_basis(of_A: NormalForm, of_W: NormalForm) -> NormalForm | None:
    if of_A.shares_basis(of_W):
        return of_W if of_A.is_tight else of_A
    # A matrix that does nothing along an axis stays diagonal if that axis is transformed too.
    are_circulant = of_A.basis is of_W.basis is Basis.FOURIER and of_A.signal == of_W.signal
    return of_A._replace(axes=tuple({*of_A.axes, *of_W.axes})) if are_circulant else None


class SpectralMemory(NamedTuple):
    g: Array
    """A'(d - A x) in the solver's basis, or None if the misfit has a block of its own."""
    gains: Array
    """The diagonal of M^-1."""


class Spectral(XStep[SpectralMemory]):
    """One transform makes M diagonal."""

    def __init__(self, problem: Statement, A: LinearMap | None, forms: Forms, single: bool) -> None:
        self.backend = problem.backend
        self.d = problem.d
        self.A = A
        self.holds_misfit = A is not None
        self.spectrum = Spectrum(self.backend, forms.basis, problem.is_complex)
        self.of_A = self.spectrum.values(forms.of_A)
        self.of_W = self.spectrum.values(forms.of_W)
        self.single = single and self.spectrum.basis is not Basis.PIXEL

    def start(self, x: Array, penalties: Penalties) -> SpectralMemory:
        memory = SpectralMemory(None, inverse_gains(self.backend, self.of_A, self.of_W, penalties))
        return memory if self.A is None else self.refreshed(memory, self.d - self.A.forward(x))

    def tuned(self, memory: SpectralMemory, penalties: Penalties) -> SpectralMemory:
        return memory._replace(gains=inverse_gains(self.backend, self.of_A, self.of_W, penalties))

    def step(self, x: Array, slope: Array, memory: SpectralMemory) -> tuple[Array, SpectralMemory]:
        backend = self.backend
        spectrum = self.spectrum
        if self.single:
            slope = backend.xp.astype(slope, backend.single(slope), copy=False)
        waves = spectrum.of(slope)
        if memory.g is None:
            step = _scaled(backend, waves, memory.gains, -spectrum.scale, self.single)
        else:
            step, g = _filtered_step(backend, memory, waves, self.of_A, spectrum.scale, self.single)
            memory = memory._replace(g=g)
        return x + spectrum.signal_of(step), memory

    def refreshed(self, memory: SpectralMemory, r: Array) -> SpectralMemory:
        return memory if self.A is None else memory._replace(g=self.spectrum.of(self.A.adjoint(r)))


@fused
def inverse_gains(xp: Vocabulary, of_A: Array, of_W: Array, penalties: Penalties) -> Array:
    values = of_A + penalties.rho * of_W + penalties.shift
    # What neither A nor W sees is left as it is. Only rounding lifts such an eigenvalue off zero.
    return xp.where(values > UNSEEN * penalties.beta, xp.ratio(1.0, values), 0.0)


@fused
def _scaled(xp: Vocabulary, v: Array, gains: Array, scale: float, single: bool) -> Array:
    return stored(xp, scale * gains * v, single)


@fused
def _filtered_step(
    xp: Vocabulary, memory: SpectralMemory, slope: Array, of_A: Array, scale: float, single: bool
) -> tuple[Array, Array]:
    step = memory.gains * (memory.g - slope)
    return stored(xp, scale * step, single), memory.g - of_A * step


class IterativeMemory(NamedTuple):
    g: Array
    """A'(d - A x)."""
    penalties: Penalties
    precondition: Product
    steps: int | None
    """How many steps of CG to take, or None if the next solve is to find that out."""


class Iterative(XStep[IterativeMemory]):
    """A few steps of preconditioned CG. Their products keep A'(d - A x) current."""

    is_replayable = False

    def __init__(
        self, problem: Statement, A: LinearMap | None, C: LinearMap | None, single: bool
    ) -> None:
        assert problem.transform is not None
        self.backend = problem.backend
        self.d = problem.d
        self.A = A
        self.C = C
        self.W = problem.transform.W
        self.holds_misfit = A is not None
        self.preconditioner = preconditioner_for(problem, A, self.W, C)
        is_rough = self.preconditioner.is_rough
        self._first_steps = None if is_rough else 1
        self._multiplies_in_single = single and A is not None and A.has_single and is_rough

    def start(self, x: Array, penalties: Penalties) -> IterativeMemory:
        A = self.A
        g = self.backend.xp.zeros_like(x) if A is None else A.adjoint(self.d - A.forward(x))
        inverse = self.preconditioner.inverse(penalties)
        return IterativeMemory(g, penalties, inverse, self._first_steps)

    def tuned(self, memory: IterativeMemory, penalties: Penalties) -> IterativeMemory:
        inverse = self.preconditioner.inverse(penalties)
        return IterativeMemory(memory.g, penalties, inverse, self._first_steps)

    def for_repair(
        self, memory: IterativeMemory, x: Array, penalties: Penalties
    ) -> tuple[Array, IterativeMemory]:
        # The multipliers of the constraints stay as they are.
        return x, self.tuned(memory, penalties._replace(beta=0 * penalties.beta))

    def refreshed(self, memory: IterativeMemory, r: Array) -> IterativeMemory:
        return memory if self.A is None else memory._replace(g=self.A.adjoint(r))

    def step(
        self, x: Array, slope: Array, memory: IterativeMemory
    ) -> tuple[Array, IterativeMemory]:
        backend = self.backend
        g = memory.g
        r = p = g - slope
        size = backend.zeros((x.shape[0], 1))
        taken = 0
        while taken < (memory.steps or MAX_CG_STEPS):
            p, size = conjugate_direction(backend, r, memory.precondition(r), p, size)
            if taken == 0:
                goal = REDUCTION**2 * size
            elif memory.steps is None and backend.read(backend.xp.all(size <= goal))[0]:
                break
            of_A = self._misfit_times(p)
            rest = self._rest_times(p, memory.penalties)
            x, r, g = _cg_step(backend, x, r, g, p, size, of_A, rest)
            taken += 1
        return x, memory._replace(g=g, steps=taken)

    def _misfit_times(self, p: Array) -> Array:
        """A'A p."""
        xp = self.backend.xp
        if self.A is None:
            return xp.zeros_like(p)
        if self._multiplies_in_single:
            p = xp.astype(p, self.backend.single(p))
        return self.A.normal(p)

    def _rest_times(self, p: Array, penalties: Penalties) -> Array:
        """(M - A'A) p."""
        form = self.W.normal_form()
        if form is not None and form.is_tight:
            rest = (penalties.shift + penalties.rho * form.values) * p
        else:
            rest = _combined(self.backend, penalties.shift, p, penalties.rho, self.W.normal(p))
        return rest if self.C is None else rest + penalties.beta * self.C.normal(p)


@fused
def _combined(xp: Vocabulary, a: Array, v: Array, b: Array, w: Array) -> Array:
    return a * v + b * w


@fused
def _cg_step(
    xp: Vocabulary, x: Array, r: Array, g: Array, p: Array, size: Array, of_A: Array, rest: Array
) -> tuple[Array, Array, Array]:
    alpha = xp.ratio(size, xp.dot(p, of_A + rest))
    return x + alpha * p, r - alpha * (of_A + rest), g - alpha * of_A
