"""Bound maps one above the other: the rows of an optimization problem."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from gpuls.maps.base import LinearMap
from gpuls.maps.dense import dense_map
from gpuls.maps.sparse import Sparse, as_sparse, stack_sparse
from gpuls.typing import Array


class Stack(LinearMap):
    """Blocks of which at least one is an operator."""

    def __init__(self, blocks: Sequence[LinearMap]) -> None:
        edges = [0, *itertools.accumulate(block.shape[0] for block in blocks)]
        super().__init__(blocks[0].backend, (edges[-1], blocks[0].shape[1]))
        self.blocks = list(blocks)
        self.spans = [slice(*pair) for pair in itertools.pairwise(edges)]

    def _forward(self, x: Array) -> Array:
        parts = [block.forward(x) for block in self.blocks]
        return parts[0] if len(parts) == 1 else self.backend.xp.concat(parts, axis=-1)

    def _adjoint(self, y: Array) -> Array:
        parts = [
            block.adjoint(y[..., rows]) for block, rows in zip(self.blocks, self.spans, strict=True)
        ]
        return sum(parts[1:], parts[0])

    def _column_squares(self) -> Array:
        return self.weighted_squares(self.backend.full(self.shape[0], 1.0))

    def weighted_squares(self, weights: Array) -> Array:
        pairs = zip(self.blocks, self.spans, strict=True)
        return sum(block.weighted_squares(weights[rows]) for block, rows in pairs)

    def row_terms(self, x: Array) -> Array:
        return self.backend.xp.concat([block.row_terms(x) for block in self.blocks], axis=-1)

    def column_terms(self, y: Array) -> Array:
        pairs = zip(self.blocks, self.spans, strict=True)
        return sum(block.column_terms(y[..., rows]) for block, rows in pairs)

    def take_rows(self, index: Array) -> LinearMap:
        """Rows in rising order. Each block keeps its kind."""
        backend, blocks = self.backend, []
        for block, span in zip(self.blocks, self.spans, strict=True):
            own = backend.xp.take(
                index, backend.nonzero((index >= span.start) & (index < span.stop))
            )
            blocks.append(
                block if own.shape[0] == block.shape[0] else block.take_rows(own - span.start)
            )
        return stack(blocks)

    def weighted_row_squares(self, weights: Array) -> Array:
        return self.backend.xp.concat(
            [block.weighted_row_squares(weights) for block in self.blocks]
        )


def stack(blocks: Sequence[LinearMap]) -> LinearMap:
    """The blocks as one map: if all are explicit, sparse where much smaller and else dense."""
    backend, n = blocks[0].backend, blocks[0].shape[1]
    blocks = [block for block in blocks if block.shape[0]]
    if not blocks:
        return dense_map(backend, backend.zeros((0, n)))
    if not all(block.explicit for block in blocks):
        return Stack(blocks)
    if len(blocks) == 1:
        return blocks[0]
    is_sparse = any(isinstance(block, Sparse) for block in blocks)
    if is_sparse and 2 * sum(A.entries for A in blocks) < n * sum(A.shape[0] for A in blocks):
        return stack_sparse([as_sparse(block) for block in blocks]).counted(blocks[0].tally)
    matrix = backend.xp.concat([block.dense() for block in blocks])
    return dense_map(backend, matrix).counted(blocks[0].tally)
