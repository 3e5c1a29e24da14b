"""Derivatives by differences, with columns that share no row moved together (Curtis, Powell and
Reid, 1974). Each row then sees one variable of each colour, so the same groups that give the
Jacobian also give every row's Hessian."""

from __future__ import annotations

from collections.abc import Callable

from gpuls.backends.generic import Backend
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import dense_map
from gpuls.maps.sparse import Sparse
from gpuls.typing import Array

Function = Callable[[Array], Array]


class Groups:
    """The columns of a Jacobian by colour. Without a pattern each has a colour of its own."""

    def __init__(self, backend: Backend, n: int, pattern: Sparse | None) -> None:
        self.backend, self.pattern = backend, pattern
        self.colours, self.count = (
            (backend.arange(n), n) if pattern is None else backend.colour(pattern.T)
        )

    def move(self, h: Array, colour: int) -> Array:
        return self.backend.xp.where(self.colours == colour, h, 0.0)

    def assemble(self, changes: list[Array], h: Array) -> LinearMap:
        """The Jacobian, from the change in f as each colour moved by h."""
        xp, table, pattern = self.backend.xp, self.backend.xp.stack(changes), self.pattern
        if pattern is None:
            return dense_map(self.backend, table.T / h)
        places = xp.take(self.colours, pattern.indices) * pattern.shape[0] + pattern.rows
        return pattern.with_data(
            xp.take(xp.reshape(table, (-1,)), places) / xp.take(h, pattern.indices)
        )

    def jacobian(self, fun: Function, x: Array, f: Array, h: Array) -> LinearMap:
        """By central differences, or one-sided ones at the edge of the function's domain."""
        xp, changes = self.backend.xp, []
        for colour in range(self.count):
            ahead, behind = fun(x + self.move(h, colour)), fun(x - self.move(h, colour))
            sided = xp.where(xp.isfinite(ahead), ahead - f, f - behind)
            changes.append(xp.where(xp.isfinite(ahead - behind), (ahead - behind) / 2, sided))
        return self.assemble(changes, h)

    def jacobian_changes(
        self, fun: Function, x: Array, f: Array, h: Array
    ) -> Callable[[int], LinearMap]:
        """The change in the Jacobian as a colour moves by h, from second differences of f."""
        singles = [fun(x + self.move(h, colour)) for colour in range(self.count)]
        waiting: dict[tuple[int, int], Array] = {}

        def mixed(a: int, b: int) -> Array:
            if (b, a) in waiting:
                return waiting.pop((b, a))
            waiting[a, b] = fun(x + self.move(h, a) + self.move(h, b)) - singles[a] - singles[b] + f
            return waiting[a, b]

        return lambda a: self.assemble([mixed(a, b) for b in range(self.count)], h)

    def curvature(self, change: Callable[[int], LinearMap], u: Array, h: Array) -> LinearMap:
        """sum(u_i Hessian(f_i)), from the change in the Jacobian as each colour moves by h."""
        backend, xp, pattern = self.backend, self.backend.xp, self.pattern
        if pattern is None:
            G = xp.stack([change(colour).adjoint(u) for colour in range(self.count)]) / h[:, None]
            return dense_map(backend, xp.where(xp.isfinite(G + G.T), (G + G.T) / 2, 0.0))
        table = xp.concat([change(colour).data for colour in range(self.count)])  # type: ignore[attr-defined]
        colours, steps = xp.take(self.colours, pattern.indices), xp.take(h, pattern.indices)

        def second(moved: Array, seen: Array) -> Array:
            return xp.take(table, xp.take(colours, moved) * pattern.entries + seen) / xp.take(
                steps, moved
            )

        def terms(left: Array, right: Array) -> Array:
            values = (
                xp.take(u, xp.take(pattern.rows, left))
                * (second(left, right) + second(right, left))
                / 2
            )
            return xp.where(xp.isfinite(values), values, 0.0)

        return pattern.over_pairs(terms)
