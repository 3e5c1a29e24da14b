"""A call's linear constraints, and the programs that they are part of."""

from __future__ import annotations

from typing import Any, NamedTuple

from gpuls.certificates.program import Program
from gpuls.certificates.verdict import Verdict
from gpuls.linalg.kkt import cut
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import Dense, dense_map
from gpuls.maps.sparse import as_sparse
from gpuls.maps.stack import stack
from gpuls.progress import Monitor
from gpuls.typing import Array

# A dense array of at least this many entries is treated as sparse if under this share are not zero.
SPARSE_FROM, SPARSE_BELOW = 10_000, 0.05


def thinned(A: LinearMap) -> LinearMap:
    """A in sparse form, if it is a dense array of mostly zeros."""
    backend = A.backend
    if not isinstance(A, Dense) or A.entries < SPARSE_FROM or not backend.has_ldl:
        return A
    [filled] = backend.read(backend.xp.count_nonzero(A.matrix))
    return as_sparse(A) if filled < SPARSE_BELOW * A.entries else A


class Constraints(NamedTuple):
    """Checked constraints. lb and ub have size n, or 1 where one value serves all."""

    A_eq: LinearMap
    b_eq: Array
    A_ub: LinearMap
    b_ub: Array
    lb: Array
    ub: Array
    eps: float
    """The precision in which x is returned."""
    kept: Array | None = None
    """The rows of the caller's A_ub that are left, if some had an infinite limit."""
    given: int = 0
    """How many rows the caller's A_ub has."""

    @property
    def rows(self) -> int:
        return self.A_eq.shape[0] + self.A_ub.shape[0]

    def are_none(self) -> bool:
        backend, xp = self.A_eq.backend, self.A_eq.backend.xp
        return not self.rows and bool(
            backend.read(xp.all(xp.isinf(self.lb) & xp.isinf(self.ub)))[0]
        )

    def simplex_row(self) -> Array | None:
        """The row a, if the constraints are a'x = 1 with a > 0 and x >= 0."""
        backend, xp = self.A_eq.backend, self.A_eq.backend.xp
        if self.rows != 1 or self.A_eq.shape[0] != 1 or self.A_eq.shape[1] == 0:
            return None
        row = self.A_eq.adjoint(backend.full(1, 1.0)) / self.b_eq
        is_simplex = (row > 0) & xp.isfinite(row) & (self.lb == 0) & (self.ub * row >= 1)
        return row if backend.read(xp.all(is_simplex))[0] else None

    def pose(
        self,
        monitor: Monitor,
        *,
        A: LinearMap | None = None,
        d: Array | None = None,
        softness: Array | None = None,
        **terms: Any,
    ) -> Program:
        """The program of these terms, the fit of A x to d, and the constraints."""
        A_eq, b_eq, A_ub, b_ub, lb, ub, *_ = self
        backend, xp, n = A_eq.backend, A_eq.backend.xp, A_eq.shape[1]
        if A is None:
            A, d = dense_map(backend, backend.zeros((0, n))), backend.zeros(0)
        e = (
            xp.ones_like(d),
            xp.zeros_like(b_eq) if softness is None else softness,
            xp.zeros_like(b_ub),
        )
        vectors = {"c": 0.0, "q": 0.0, "lb": lb, "ub": ub}
        vectors |= {name: terms.pop(name) for name in ("c", "q", "l1") if name in terms}
        return Program(
            C=stack([thinned(block).counted(monitor.tally) for block in (A, A_eq, A_ub)]),
            b=xp.concat([d, b_eq, b_ub]),
            e=xp.concat(e),
            fitted=A.shape[0],
            inequalities=A_ub.shape[0],
            eps=self.eps,
            **{name: backend.zeros(n) + value for name, value in vectors.items()},
            **terms,
        )

    def trim(self, verdict: Verdict) -> Verdict:
        """One problem's verdict, with the multipliers of the constraints alone."""
        if (y := verdict.point.y) is None:
            return verdict
        return verdict._replace(point=verdict.point._replace(y=cut(y, y.shape[0] - self.rows)[1]))

    def multipliers(self, y: Array) -> dict[str, Array]:
        """A batch's y_eq and y_ub, with a column for each of the caller's rows."""
        backend, xp, first = self.A_eq.backend, self.A_eq.backend.xp, self.A_eq.shape[0]
        y_eq = xp.take(y, backend.arange(first), axis=1)
        y_ub = xp.take(y, first + backend.arange(self.A_ub.shape[0]), axis=1)
        if self.kept is not None:
            y_ub = backend.put(backend.zeros((y.shape[0], self.given)), self.kept, y_ub, axis=-1)
        return {"y_eq": y_eq, "y_ub": y_ub}
