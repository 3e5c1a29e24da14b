"""Bound maps one above the other: the rows of an optimization problem."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

from gpuls.maps.base import LinearMap
from gpuls.maps.composite import Composite
from gpuls.maps.dense import dense_map
from gpuls.maps.sparse import Sparse, as_sparse, stack_sparse
from gpuls.maps.structure import NormalForm, total
from gpuls.typing import Array


class RowBlocks(Composite):
    """Blocks of which at least one is an operator."""

    def __init__(self, blocks: Sequence[LinearMap]) -> None:
        edges = [0, *itertools.accumulate(block.shape[0] for block in blocks)]
        super().__init__((edges[-1], blocks[0].shape[1]), blocks)
        self.blocks = self.parts
        self.spans = [slice(*pair) for pair in itertools.pairwise(edges)]

    def _with_parts(self, parts: Sequence[LinearMap]) -> LinearMap:
        return RowBlocks(parts)

    def _normal(self, x: Array) -> Array:
        parts = [block.normal(x) for block in self.blocks]
        return sum(parts[1:], parts[0])

    def _normal_form(self, weights: Array) -> NormalForm | None:
        forms = (
            block._normal_form(weights if weights.shape[1] == 1 else weights[:, rows])
            for block, rows in zip(self.blocks, self.spans, strict=True)
        )
        return functools.reduce(total, forms)

    def circulant_bound(self) -> NormalForm | None:
        return functools.reduce(total, (block.circulant_bound() for block in self.blocks))

    def row_squares(self) -> Array:
        xp = self.backend.xp
        lead = () if self.count is None else (self.count,)
        parts = [xp.broadcast_to(B.row_squares(), (*lead, B.shape[0])) for B in self.blocks]
        return xp.concat(parts, axis=-1)

    def _forward(self, x: Array) -> Array:
        parts = [block.forward(x) for block in self.blocks]
        return parts[0] if len(parts) == 1 else self.backend.xp.concat(parts, axis=-1)

    def _adjoint(self, y: Array) -> Array:
        parts = [
            block.adjoint(y[..., rows]) for block, rows in zip(self.blocks, self.spans, strict=True)
        ]
        return sum(parts[1:], parts[0])

    def _column_squares(self) -> Array:
        return sum(block.column_squares() for block in self.blocks)

    def _typical_squares(self) -> Array:
        return sum(block.typical_squares() for block in self.blocks)

    def weighted_squares(self, weights: Array) -> Array:
        pairs = zip(self.blocks, self.spans, strict=True)
        return sum(block.weighted_squares(weights[..., rows]) for block, rows in pairs)

    def row_terms(self, x: Array) -> Array:
        return self.backend.xp.concat([block.row_terms(x) for block in self.blocks], axis=-1)

    def column_terms(self, y: Array) -> Array:
        pairs = zip(self.blocks, self.spans, strict=True)
        return sum(block.column_terms(y[..., rows]) for block, rows in pairs)

    def take_rows(self, index: Array) -> LinearMap:
        """Rows in rising order. Each block keeps its kind."""
        backend = self.backend
        blocks = []
        for block, span in zip(self.blocks, self.spans, strict=True):
            is_own = (index >= span.start) & (index < span.stop)
            own = backend.xp.take(index, backend.nonzero(is_own))
            is_whole = own.shape[0] == block.shape[0]
            blocks.append(block if is_whole else block.take_rows(own - span.start))
        return stack(blocks)

    def weighted_row_squares(self, weights: Array) -> Array:
        return self.backend.xp.concat(
            [block.weighted_row_squares(weights) for block in self.blocks], axis=-1
        )


def stack(blocks: Sequence[LinearMap]) -> LinearMap:
    """The blocks as one map: if all are explicit, sparse where much smaller and else dense."""
    backend = blocks[0].backend
    n = blocks[0].shape[1]
    blocks = [block for block in blocks if block.shape[0]]
    if not blocks:
        return dense_map(backend, backend.zeros((0, n)))
    if not all(block.explicit for block in blocks):
        return RowBlocks(blocks)
    if len(blocks) == 1:
        return blocks[0]
    is_sparse = any(isinstance(block, Sparse) for block in blocks)
    if is_sparse and 2 * sum(A.entries for A in blocks) < n * sum(A.shape[0] for A in blocks):
        return stack_sparse([as_sparse(block) for block in blocks]).counted(blocks[0].tally)
    matrix = backend.xp.concat([block.dense() for block in blocks])
    return dense_map(backend, matrix).counted(blocks[0].tally)
