"""Maps that are made of other maps. Each works out its structure from that of its parts."""

from __future__ import annotations

from collections.abc import Sequence

from gpuls.maps.base import LinearMap
from gpuls.maps.structure import NormalForm
from gpuls.typing import Array


class Composite(LinearMap):
    """It is a stack if any of its parts is."""

    takes_complex = True

    def __init__(self, shape: tuple[int, int], parts: Sequence[LinearMap]) -> None:
        super().__init__(parts[0].backend, shape, any(part.is_complex for part in parts))
        self.parts = list(parts)
        self.has_single = all(part.has_single for part in parts)
        self.is_replayable = all(part.is_replayable for part in parts)
        self.count = next((part.count for part in parts if part.stacked), None)

    def _with_parts(self, parts: Sequence[LinearMap]) -> LinearMap:
        raise NotImplementedError

    def _select(self, problems: Array) -> LinearMap:
        return self._with_parts([part.select(problems) for part in self.parts])

    def _member(self, i: int) -> LinearMap:
        return self._with_parts([part.member(i) for part in self.parts])


class Product(Composite):
    """L R."""

    def __init__(self, L: LinearMap, R: LinearMap, acts_as_random: bool = False) -> None:
        super().__init__((L.shape[0], R.shape[1]), [L, R])
        self.L = L
        self.R = R
        self.row_bands = L.row_bands
        self.column_bands = R.column_bands
        self.acts_as_random = acts_as_random

    def _with_parts(self, parts: Sequence[LinearMap]) -> LinearMap:
        return Product(parts[0], parts[1], self.acts_as_random)

    def _forward(self, x: Array) -> Array:
        return self.L.forward(self.R.forward(x))

    def _adjoint(self, y: Array) -> Array:
        return self.R.adjoint(self.L.adjoint(y))

    def _normal(self, x: Array) -> Array:
        return self._weighted_normal(x, None)

    def _weighted_normal(self, x: Array, weights: LinearMap | None) -> Array:
        # Sampling, phases and weights on the left collapse into one multiplication.
        diagonal = self.L.normal_diagonal(weights)
        if diagonal is not None:
            return self.R._weighted_normal(x, diagonal)
        image = self.R.forward(x)
        middle = (
            self.L.normal(image) if weights is None else self.L._weighted_normal(image, weights)
        )
        return self.R.adjoint(middle)

    def _normal_form(self, weights: Array) -> NormalForm | None:
        left = self.L._normal_form(weights)
        if left is None or not left.is_diagonal:
            return None
        return self.R._normal_form(left.values)

    def diagonal_bound(self) -> Array | None:
        left = self.L.diagonal_bound()
        if self.normal_form() is not None or left is None:
            return super().diagonal_bound()
        right = self.R.diagonal_bound()
        return None if right is None else self.backend.largest(left)[:, None] * right

    def _squares_from_form(self) -> Array | None:
        left = self.L.normal_form()
        squares = None if left is None else self.R.squares_under(left)
        if squares is None:
            return super()._squares_from_form()
        return self.for_each(squares) if self.stacked else squares[0, :]

    def row_squares(self) -> Array:
        # A multiple of a unitary map on the right scales all the rows alike.
        right = self.R.normal_form()
        is_square = self.R.shape[0] == self.R.shape[1]
        if right is None or not (right.is_tight and is_square) or self.stacked:
            return super().row_squares()
        return self.remember("row_squares", lambda: self.L.row_squares() * right.values[0, :])


class Sum(Composite):
    def __init__(self, A: LinearMap, B: LinearMap) -> None:
        super().__init__(A.shape, [A, B])

    def _with_parts(self, parts: Sequence[LinearMap]) -> LinearMap:
        return Sum(*parts)

    def _forward(self, x: Array) -> Array:
        return self.parts[0].forward(x) + self.parts[1].forward(x)

    def _adjoint(self, y: Array) -> Array:
        return self.parts[0].adjoint(y) + self.parts[1].adjoint(y)


class Adjoint(Composite):
    def __init__(self, A: LinearMap) -> None:
        super().__init__(A.shape[::-1], [A])
        self.row_bands = A.column_bands
        self.column_bands = A.row_bands

    def _with_parts(self, parts: Sequence[LinearMap]) -> LinearMap:
        return Adjoint(parts[0])

    def _forward(self, x: Array) -> Array:
        return self.parts[0].adjoint(x)

    def _adjoint(self, y: Array) -> Array:
        return self.parts[0].forward(y)

    def _normal_form(self, weights: Array) -> NormalForm | None:
        # A square map that is tight is a multiple of a unitary one, and so is its adjoint.
        form = self.parts[0].normal_form()
        is_unitary = form is not None and form.is_tight and self.shape[0] == self.shape[1]
        return form.times(weights) if form and is_unitary and weights.shape[1] == 1 else None

    def row_squares(self) -> Array:
        return self.parts[0].column_squares()


class Conjugate(Composite):
    """The map whose entries are the conjugates of A's."""

    def __init__(self, A: LinearMap) -> None:
        super().__init__(A.shape, [A])

    def _with_parts(self, parts: Sequence[LinearMap]) -> LinearMap:
        return Conjugate(parts[0])

    def _forward(self, x: Array) -> Array:
        conj = self.backend.conj
        return conj(self.parts[0].forward(conj(x)))

    def _adjoint(self, y: Array) -> Array:
        conj = self.backend.conj
        return conj(self.parts[0].adjoint(conj(y)))
