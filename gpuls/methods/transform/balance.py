"""Making dual vectors balance each other to their rounding, as the proof needs:

z = W'u - A'y + l2 x + (the multipliers of the bounds and the constraints) = 0.
"""

from __future__ import annotations

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.certificates.transform import Divergence, Image, field_of, signal_of
from gpuls.certificates.transform_gap import Duals, TransformProof
from gpuls.linalg.krylov import conjugate_gradient
from gpuls.linalg.spectrum import Spectrum
from gpuls.maps.base import LinearMap, Scaling
from gpuls.maps.diagonal import weighted
from gpuls.maps.gradient import Field, GradientMap
from gpuls.methods.transform.preconditioners import Penalties, preconditioner_for
from gpuls.progress import Monitor
from gpuls.typing import Array, Product

NULL = 1e-13  # An eigenvalue of W'W under this share of the largest is zero.
ROUNDED = 8  # z is balanced if it is within this many eps of its terms.
CG_STEPS = 400
# A change of y costs only its square, so u is given this small share of the work.
SHARE_OF_U = 1e-3


def null_part(gradient: GradientMap, z: Array) -> Array:
    """The nearest signal with no differences."""
    xp = gradient.backend.xp
    signals = xp.reshape(z, (-1, *gradient.signal))
    means = xp.mean(signals, axis=tuple(axis + 1 for axis in gradient.axes), keepdims=True)
    return xp.reshape(means + xp.zeros_like(signals), z.shape)


def has_only_constants(gradient: GradientMap) -> bool:
    """Whether the signals with no differences are just the constant ones."""
    return len(gradient.axes) == len(gradient.signal)


def image_of_ones(A: LinearMap) -> Array:
    """A times a constant signal, as (1 or k, p). It is not kept for an A that costs nothing."""

    def image() -> Array:
        return A.forward(A.for_each(A.backend.full((1, A.shape[1]), 1.0)))

    return image() if isinstance(A, Scaling) else A.remember("image of ones", image)


class Balance:
    def __init__(self, proof: TransformProof, monitor: Monitor) -> None:
        problem = proof.problem
        backend = problem.backend
        xp = backend.xp
        self.proof = proof
        self.problem = problem
        self.backend = backend
        self.monitor = monitor
        self.transform = proof.transform
        form = proof.transform.W.normal_form()
        self.can_lift = form is not None and not problem.has_free_variables
        """Whether u can take up any z at once, but for the part in the null space of W."""
        if form is not None and self.can_lift:
            self.spectrum = Spectrum(backend, form, problem.is_complex)
            values = self.spectrum.values(form)
            is_null = values <= NULL * xp.max(values)
            self.gains = backend.ratio(backend.as_real(~is_null), values)
            self.null_gains = backend.as_real(is_null) if backend.read(xp.any(is_null))[0] else None
        self._inverse: Product | None = None

    def _null_part(self, z: Array) -> Array:
        gradient = self.transform.W.gradient
        return null_part(gradient, z) if gradient else self.spectrum.filtered(z, self.null_gains)

    def _slope(self, x: Array, duals: Duals) -> Array:
        """z without W'u and the bounds' multipliers."""
        problem = self.problem
        rows = self.proof.rows
        slope = -problem.A.adjoint(duals.y)
        slope = slope + problem.penalty.l2 * x if problem.facts.ridge else slope
        return slope if rows is None else slope + rows.C.adjoint(duals.of_rows)

    def _imbalance(self, slope: Array, u: Field) -> Array:
        return self.transform.run(imbalance, slope, self.transform.back(u))

    def closed(self, x: Array, duals: Duals, held: Array | None = None) -> Duals:
        """The nearest duals that are balanced. `held` is the bounds' share of z, if known."""
        slope = self._slope(x, duals)
        if held is None and self.proof.box is not None:
            held = allowed_part(
                self.backend, -self._imbalance(slope, duals.u), bound_signs(self.proof, x)
            )
        if self.can_lift:
            return self._lifted(duals, slope if held is None else slope + held)
        # The second pass takes up the rounding of the first.
        for _ in range(2):
            duals = self._solved(duals, slope if held is None else slope + held)
            slope = self._slope(x, duals)
        return duals

    def _without_null_part(self, y: Array, slope: Array, z: Array) -> tuple[Array, Array]:
        """y and the slope, once y has taken up the part of z that no u can."""
        if self.null_gains is None:
            return y, slope
        backend = self.backend
        A = self.problem.A
        gradient = self.transform.W.gradient
        if gradient is not None and has_only_constants(gradient):
            image = image_of_ones(A)
            back = A.remember("normal of ones", lambda: A.adjoint(image))
            return _without_mean(backend, y, slope, z, image, back)
        goal = ROUNDED * backend.eps * backend.norm(slope)[:, None]

        def curvature(v: Array) -> Array:
            return self._null_part(A.normal(v))

        step = conjugate_gradient(
            backend, curvature, self._null_part(z), lambda v: v, goal, CG_STEPS, self.monitor
        )
        change = A.forward(step)
        return y + change, slope - A.adjoint(change)

    def _lifted(self, duals: Duals, slope: Array) -> Duals:
        transform = self.transform
        y = duals.y
        u = duals.u
        # The second pass takes up the rounding of the first, where W'W is ill-conditioned.
        for _ in range(1 if self.gains.shape[1] == 1 else 2):
            y, slope = self._without_null_part(y, slope, self._imbalance(slope, u))
            potential = self.spectrum.filtered(self._imbalance(slope, u), self.gains)
            u = transform.run(_less, u, transform.image(potential))
        return duals._replace(y=y, u=u)

    def _solved(self, duals: Duals, slope: Array) -> Duals:
        """For any W: y and the penalised entries of u share z, by conjugate gradients."""
        problem = self.problem
        backend = self.backend
        xp = backend.xp
        transform = self.transform
        A = problem.A
        W = transform.W
        if problem.has_free_variables:
            levels = problem.penalty.lam[:, None] * transform.entry_weights(problem.penalty)
            is_held = backend.as_real(levels > 0) + backend.zeros((problem.count, W.shape[0]))
            W = weighted(W, is_held[0, :] if problem.count == 1 else is_held, W.shape[0])
        u = transform.joined(duals.u)
        u = u * is_held if problem.has_free_variables else u

        if self._inverse is None:
            u_square = backend.dot(u, u)
            y_square = backend.dot(duals.y, duals.y)
            ratio = xp.where(u_square * y_square > 0, backend.ratio(u_square, y_square), 1.0)
            self._rho = SHARE_OF_U * ratio[:, None]
            nothing = xp.zeros_like(self._rho)
            penalties = Penalties(self._rho, nothing, nothing)
            self._inverse = preconditioner_for(problem, A, W, None).inverse(penalties)
        z = self._imbalance(slope, transform.split(u))
        of_u = xp.sqrt(W.column_squares()) * backend.largest(xp.abs(u))[:, None]
        scales = backend.ratio(1 + 0 * xp.abs(z), A.column_terms(duals.y) + of_u)

        def curvature(v: Array) -> Array:
            return scales * (A.normal(scales * v) + self._rho * W.normal(scales * v))

        def inverse(r: Array) -> Array:
            assert self._inverse is not None
            return backend.ratio(self._inverse(backend.ratio(r, scales)), scales)

        goal = backend.full((problem.count, 1), 10 * ROUNDED * backend.eps)
        step = scales * conjugate_gradient(
            backend, curvature, scales * z, inverse, goal, CG_STEPS, self.monitor
        )
        return duals._replace(
            y=duals.y + A.forward(step), u=transform.split(u - self._rho * W.forward(step))
        )


def bound_signs(proof: TransformProof, x: Array) -> Array | None:
    """The sign that a bound's share of z may have: 0 off the bounds, and 2 for either sign."""
    as_real = proof.problem.backend.as_real
    box = proof.box
    if box is None:
        return None
    return as_real(x == box.ub) - as_real(x == box.lb) + 2 * as_real(box.lb == box.ub)


@fused
def allowed_part(xp: Vocabulary, held: Array, signs: Array) -> Array:
    is_allowed = (signs * xp.real(held) > 0) | (signs > 1)
    return xp.where(is_allowed, held, 0 * held)


@fused
def imbalance(xp: Vocabulary, slope: Array, back: Divergence | Array) -> Array:
    return slope + signal_of(xp, back)


@fused
def _without_mean(
    xp: Vocabulary, y: Array, slope: Array, z: Array, image: Array, back: Array
) -> tuple[Array, Array]:
    """`image` is A times a constant picture, and `back` is A' times that."""
    share = xp.sum(z) * xp.ratio(1.0, xp.dot(image, image))
    return y + share * image, slope - share * back


@fused
def _less(xp: Vocabulary, u: Field, image: Image) -> list[Array]:
    return [part - change for part, change in zip(u, field_of(xp, image), strict=True)]
