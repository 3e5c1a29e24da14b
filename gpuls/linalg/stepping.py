"""Difference steps that follow how a function responds, rather than the size of x.

A step is too long if the second difference shows beside the first, and too short if rounding does.
"""

from __future__ import annotations

from gpuls.backends.generic import Backend
from gpuls.linalg.differences import Colouring
from gpuls.maps.base import LinearMap
from gpuls.typing import Array, Product

ROUNDS = 8  # The steps are adjusted at most this often.
MOST = 1e4  # A round changes a step by at most this factor.
# These are shares of the first difference.
BENT = 2e-4  # The second difference may be this large. Central differences err by its square.
NOISY = 1e-9  # The rounding may be this large.
CLEAR = 100  # A second difference of this many times the rounding is real.
LINEAR = 1e-6  # Rows that keep to their Jacobian this well over a long step are taken to be linear.


def representable(backend: Backend, x: Array, h: Array) -> Array:
    """A step near h that x can take exactly."""
    h = backend.xp.maximum(h, 4 * backend.eps * backend.xp.abs(x))
    return (x + h) - x


def _differences(
    groups: Colouring, fun: Product, x: Array, f: Array, h: Array, colour: int
) -> tuple[Array, Array]:
    """The first and second, or at the edge of the function's domain a one-sided first and NaN."""
    xp = groups.backend.xp
    ahead = fun(x + groups.move(h, colour)) - f
    behind = f - fun(x - groups.move(h, colour))
    sided = xp.where(xp.isfinite(ahead), ahead, behind)
    return xp.where(xp.isfinite(ahead + behind), (ahead + behind) / 2, sided), ahead - behind


def adaptive_jacobian(
    groups: Colouring, fun: Product, x: Array, f: Array, near: Array, h: Array
) -> tuple[LinearMap, Array]:
    """The Jacobian and its steps. `near` is f with its outliers drawn in; they get no say."""
    backend = groups.backend
    xp = backend.xp
    start = h
    pairs: dict[int, tuple[Array, Array]] = {}
    was_cut = xp.zeros_like(h, dtype=xp.bool)
    ones = xp.ones_like(h)
    todo = list(range(groups.count))
    for count in range(ROUNDS):
        pairs |= {colour: _differences(groups, fun, x, f, h, colour) for colour in todo}
        J = groups.assemble([pairs[colour][0] for colour in range(groups.count)], h)
        bends = [xp.where(near == f, pairs[colour][1], 0.0) for colour in range(groups.count)]
        first = xp.sqrt(J.column_squares()) * h
        second = xp.sqrt(groups.assemble(bends, ones).column_squares())
        terms = J.row_terms(x)
        noise = backend.eps * groups.over_rows(
            xp.abs(near) + xp.where(xp.isfinite(terms), terms, 0.0)
        )
        is_bent = second > CLEAR * noise
        is_long = ~xp.isfinite(second) | (is_bent & (second > BENT * first))
        is_short = ~is_long & (noise > NOISY * first) & ~(is_bent & (CLEAR * second > BENT * first))
        shorter = xp.maximum(BENT / 4 * first / second, xp.sqrt(CLEAR / 4 * noise / second))
        shorter = xp.where(shorter > 1 / MOST, shorter, 1 / MOST)
        longer = xp.minimum(
            4 * noise / (NOISY * first), xp.where(is_bent, BENT / 4 * first / second, MOST)
        )
        longer = xp.where(longer < MOST, longer, MOST)
        # A step that has been cut is not lengthened again, lest it swing for ever.
        wanted = xp.where(is_long, shorter, xp.where(is_short & ~was_cut, longer, 1.0))
        new = xp.where(wanted == 1, h, representable(backend, x, wanted * h))
        changed = backend.nonzero(new != h)
        if changed.shape[0] == 0 or count == ROUNDS - 1:
            break
        h = new
        was_cut = was_cut | is_long
        todo = sorted(set(backend.download(xp.take(groups.colours, changed)).tolist()))
    # A variable that has no effect here may have one at the next point.
    return J, xp.where(first > 0, h, start)


def with_far_rows(
    groups: Colouring, fun: Product, x: Array, f: Array, near: Array, J: LinearMap, h: Array
) -> tuple[LinearMap, Array]:
    """J with the rows of far outliers taken again, and the error left in each column's sum.

    Those rows round a short step away. A long one serves if the other rows prove to be linear.
    """
    backend = groups.backend
    xp = backend.xp
    is_far = near != f
    doubt = backend.eps * groups.over_rows(xp.abs(f)) / h
    far, usual = backend.read(backend.largest(xp.abs(f)), backend.largest(xp.abs(near)))
    if far <= usual:
        return J, doubt
    long = representable(backend, x, h * (far / usual))
    changes = []
    strays = []
    for colour in range(groups.count):
        change = _differences(groups, fun, x, f, long, colour)[0]
        linear = J.forward(groups.move(long, colour))
        changes.append(xp.where(is_far, change, linear))
        strays.append(xp.where(is_far, 0.0, change - linear))
    stray = groups.assemble(strays, long).column_squares()
    is_linear = stray < LINEAR**2 * J.weighted_squares(backend.as_real(~is_far))
    mixed = [
        xp.where(groups.rows_of(is_linear, colour), change, J.forward(groups.move(long, colour)))
        for colour, change in enumerate(changes)
    ]
    return groups.assemble(mixed, long), xp.where(is_linear, doubt * (usual / far), doubt)
