"""Derivatives by differences, with columns that share no row moved together (Curtis, Powell and
Reid, 1974). Each row then sees one variable of each colour, so the same groups that give the
Jacobian also give every row's Hessian."""

from __future__ import annotations

from collections.abc import Callable

from gpuls.backends.generic import Backend
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import dense_map
from gpuls.maps.sparse import Sparse
from gpuls.typing import Array, Product


class Colouring:
    """The columns of a Jacobian by colour. Without a pattern each has a colour of its own."""

    def __init__(self, backend: Backend, n: int, pattern: Sparse | None) -> None:
        self.backend = backend
        self.pattern = pattern
        self.colours, self.count = (
            (backend.arange(n), n) if pattern is None else backend.colour(pattern.T)
        )

    def move(self, h: Array, colour: int) -> Array:
        return self.backend.xp.where(self.colours == colour, h, 0.0)

    def assemble(self, changes: list[Array], h: Array) -> LinearMap:
        """The Jacobian, from the change in f as each colour moved by h."""
        xp = self.backend.xp
        pattern = self.pattern
        table = self.backend.stack(changes)
        if pattern is None:
            return dense_map(self.backend, table.T / h)
        places = xp.take(self.colours, pattern.indices) * pattern.shape[0] + pattern.rows
        return pattern.with_data(
            xp.take(xp.reshape(table, (-1,)), places) / xp.take(h, pattern.indices)
        )

    def over_rows(self, values: Array) -> Array:
        """For each column, the norm of these values over the rows that it may touch."""
        xp = self.backend.xp
        pattern = self.pattern
        if pattern is None:
            return self.backend.norm(values) + self.backend.zeros(self.count)
        return xp.sqrt(self._ones().adjoint(values * values))

    def rows_of(self, columns: Array, colour: int) -> Array:
        """The rows that the marked columns of a colour may touch."""
        marked = self.move(self.backend.as_real(columns), colour)
        return (
            self.backend.xp.any(marked > 0)
            if self.pattern is None
            else self._ones().forward(marked) > 0
        )

    def _ones(self) -> Sparse:
        pattern = self.pattern
        assert pattern is not None
        return pattern.remember(
            "ones", lambda: pattern.with_data(self.backend.full(pattern.entries, 1.0))
        )

    def jacobian_changes(
        self, fun: Product, x: Array, f: Array, h: Array, noise: Array
    ) -> Callable[[int], LinearMap]:
        """The change in the Jacobian as a colour moves by h, from the second differences of f that
        stand out of each row's noise."""
        singles = [fun(x + self.move(h, colour)) for colour in range(self.count)]
        waiting: dict[tuple[int, int], Array] = {}

        def mixed(a: int, b: int) -> Array:
            if (b, a) in waiting:
                return waiting.pop((b, a))
            second = fun(x + self.move(h, a) + self.move(h, b)) - singles[a] - singles[b] + f
            waiting[a, b] = self.backend.xp.where(abs(second) > noise, second, 0.0)
            return waiting[a, b]

        return lambda a: self.assemble([mixed(a, b) for b in range(self.count)], h)

    def curvature(self, change: Callable[[int], LinearMap], u: Array, h: Array) -> LinearMap:
        """sum(u_i Hessian(f_i)), from the change in the Jacobian as each colour moves by h."""
        backend = self.backend
        xp = backend.xp
        pattern = self.pattern
        if pattern is None:
            G = backend.stack([change(c).adjoint(u) for c in range(self.count)]) / h[:, None]
            return dense_map(backend, xp.where(xp.isfinite(G + G.T), (G + G.T) / 2, 0.0))
        table = xp.concat([change(colour).data for colour in range(self.count)])  # type: ignore[attr-defined]
        colours = xp.take(self.colours, pattern.indices)
        steps = xp.take(h, pattern.indices)

        def second(moved: Array, seen: Array) -> Array:
            """How the Jacobian's entry `seen` changes with the variable of its entry `moved`."""
            places = xp.take(colours, moved) * pattern.entries + seen
            return xp.take(table, places) / xp.take(steps, moved)

        def terms(left: Array, right: Array) -> Array:
            weights = xp.take(u, xp.take(pattern.rows, left))
            values = weights * (second(left, right) + second(right, left)) / 2
            return xp.where(xp.isfinite(values), values, 0.0)

        return pattern.over_pairs(terms)
