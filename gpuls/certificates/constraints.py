"""A call's linear constraints, and the programs that they are part of."""

from __future__ import annotations

from typing import Any, NamedTuple

from gpuls.backends.generic import Backend
from gpuls.certificates.program import Program
from gpuls.certificates.verdict import Verdict
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import Dense, dense_map
from gpuls.maps.sparse import as_sparse
from gpuls.maps.stack import stack
from gpuls.progress import Tally
from gpuls.typing import Array

# A dense array of at least this many entries is treated as sparse if under this share are not zero.
SPARSE_FROM = 10_000
SPARSE_BELOW = 0.05


def thinned(A: LinearMap) -> LinearMap:
    """A in sparse form, if it is a dense array of mostly zeros."""
    backend = A.backend
    if not isinstance(A, Dense) or A.entries < SPARSE_FROM or A.stacked or not backend.has_ldl:
        return A
    [filled] = backend.read(backend.xp.count_nonzero(A.matrix))
    return as_sparse(A) if filled < SPARSE_BELOW * A.entries else A


def _dense_stack(blocks: list[LinearMap], Q: LinearMap | None) -> LinearMap:
    """Where all the matrices are shared, so is this one, and with it what is derived from it."""
    backend = blocks[0].backend
    given = [A for A in (*blocks, Q) if A is not None and A.shape[0]]

    def build() -> LinearMap:
        matrices = [A.dense() for A in blocks]
        lead = max(M.shape[:-2] for M in matrices)
        matrices = [backend.xp.broadcast_to(M, (*lead, *M.shape[-2:])) for M in matrices]
        return dense_map(backend, backend.xp.concat(matrices, axis=-2))

    if not given or any(A.stacked for A in given):
        return build()
    return given[0].remember(("stack", *(A.identity for A in given)), lambda: (build(), given))[0]


class Constraints(NamedTuple):
    """Checked constraints. lb and ub have size n, or 1 where one value serves all.

    Any of them may have a first axis with an entry for each problem.
    """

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

    @property
    def vary(self) -> bool:
        """Whether they differ between the problems."""
        vectors = self.b_eq, self.b_ub, self.lb, self.ub
        return self.A_eq.stacked or self.A_ub.stacked or any(v.ndim == 2 for v in vectors)

    def take(self, problems: Array) -> Constraints:
        """Those of some problems. For just one, they no longer vary."""
        if not self.vary:
            return self
        xp = self.A_eq.backend.xp
        vectors = {name: xp.take(v, problems, axis=0) for name, v in self._own_vectors().items()}
        some = self._replace(
            A_eq=self.A_eq.select(problems), A_ub=self.A_ub.select(problems), **vectors
        )
        return some.one(0) if problems.shape[0] == 1 else some

    def some(self, span: slice) -> Constraints:
        if not self.vary:
            return self
        if span.stop - span.start == 1:
            return self.one(span.start)
        vectors = {name: v[span, :] for name, v in self._own_vectors().items()}
        return self._replace(A_eq=self.A_eq.span(span), A_ub=self.A_ub.span(span), **vectors)

    def one(self, i: int) -> Constraints:
        if not self.vary:
            return self
        vectors = {name: v[i, :] for name, v in self._own_vectors().items()}
        return self._replace(A_eq=self.A_eq.member(i), A_ub=self.A_ub.member(i), **vectors)

    def _own_vectors(self) -> dict[str, Array]:
        vectors = {"b_eq": self.b_eq, "b_ub": self.b_ub, "lb": self.lb, "ub": self.ub}
        return {name: v for name, v in vectors.items() if v.ndim == 2}

    @classmethod
    def of_box(cls, backend: Backend, n: int, lb: Array, ub: Array, eps: float) -> Constraints:
        no_rows = dense_map(backend, backend.zeros((0, n)))
        nothing = backend.zeros(0)
        return cls(no_rows, nothing, no_rows, nothing, lb, ub, eps)

    def are_none(self) -> bool:
        if self.rows:
            return False
        backend = self.A_eq.backend
        xp = backend.xp
        return bool(backend.read(xp.all(xp.isinf(self.lb) & xp.isinf(self.ub)))[0])

    def simplex_row(self) -> Array | None:
        """The row a, if the constraints are a'x = 1 with a > 0 and x >= 0."""
        backend = self.A_eq.backend
        xp = backend.xp
        is_one_equation = self.rows == self.A_eq.shape[0] == 1 and self.A_eq.shape[1] > 0
        if not is_one_equation or self.A_eq.stacked or self.b_eq.ndim == 2:
            return None
        row = self.A_eq.adjoint(backend.full(1, 1.0)) / self.b_eq
        is_open = self.ub * row >= 1
        # A problem may leave some variables out, as long as it keeps one.
        is_slack = (is_open | (self.ub == 0)) & xp.any(is_open, axis=-1, keepdims=True)
        is_simplex = (row > 0) & xp.isfinite(row) & (self.lb == 0) & is_slack
        return row if backend.read(xp.all(is_simplex))[0] else None

    def pose(
        self,
        tally: Tally,
        count: int = 0,
        *,
        A: LinearMap | None = None,
        d: Array | None = None,
        softness: Array | None = None,
        **terms: Any,
    ) -> Program:
        """The program of these terms, the fit of A x to d, and the constraints.

        Given a `count`, it is a dense batch of that many.
        """
        A_eq, b_eq, A_ub, b_ub, lb, ub, *_ = self
        backend = A_eq.backend
        xp = backend.xp
        n = A_eq.shape[1]
        if self.kept is not None and not backend.read(xp.all(is_set := xp.isfinite(b_ub)))[0]:
            # A row that only other problems of the batch limit becomes 0 <= 1.
            mask = backend.as_real(is_set)
            b_ub = xp.where(is_set, b_ub, 1.0)
            if count:
                A_ub = dense_map(backend, A_ub.dense() * mask[..., None])
            else:
                A_ub = A_ub.scaled(mask, None)
        if A is None or d is None:
            A = dense_map(backend, backend.zeros((0, n)))
            d = backend.zeros(0)
        e = backend.zeros(A_eq.shape[0]) if softness is None else softness
        e = backend.full(A.shape[0], 1.0), e, backend.zeros(A_ub.shape[0])
        if count:
            sides = [xp.broadcast_to(v, (count, v.shape[-1])) for v in (d, b_eq, b_ub)]
            C = _dense_stack([A, A_eq, A_ub], terms.get("Q")).counted(tally)
        else:
            sides = [d, b_eq, b_ub]
            C = stack([thinned(block).counted(tally) for block in (A, A_eq, A_ub)])
        vectors = {"c": 0.0, "q": 0.0, "lb": lb, "ub": ub}
        vectors |= {name: terms.pop(name) for name in ("c", "q", "l1") if name in terms}
        return Program(
            C=C,
            b=xp.concat(sides, axis=-1),
            e=xp.concat(e),
            fitted=A.shape[0],
            inequalities=A_ub.shape[0],
            eps=self.eps,
            **{name: backend.zeros(n) + value for name, value in vectors.items()},
            **terms,
        )

    def trim(self, verdict: Verdict) -> Verdict:
        """The verdict with the multipliers of the constraints alone."""
        if (y := verdict.point.y) is None:
            return verdict
        y = y[..., y.shape[-1] - self.rows :] if self.rows else y[..., :0]
        return verdict._replace(point=verdict.point._replace(y=y))

    def multipliers(self, y: Array) -> dict[str, Array]:
        """A batch's y_eq and y_ub, with a column for each of the caller's rows."""
        backend = self.A_eq.backend
        first = self.A_eq.shape[0]
        y_eq = y[:, :first]
        y_ub = y[:, first:] if first < y.shape[1] else y[:, :0]
        if self.kept is not None:
            y_ub = backend.put(backend.zeros((y.shape[0], self.given)), self.kept, y_ub, axis=-1)
        return {"y_eq": y_eq, "y_ub": y_ub}
