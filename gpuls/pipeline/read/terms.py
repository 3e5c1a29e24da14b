"""Reading the terms of a statement: its weights, ridge, groups, transform and constraints."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuls.backends.arithmetic import to_numpy
from gpuls.backends.state import Penalty
from gpuls.certificates.constraints import Constraints
from gpuls.certificates.statement import Statement
from gpuls.certificates.transform import Transform
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import dense_map
from gpuls.maps.groups import Groups, Joint
from gpuls.maps.sparse import as_sparse, repeated
from gpuls.options import check_choice
from gpuls.pipeline.read.batch import Chunk
from gpuls.pipeline.read.fit import Fit
from gpuls.pipeline.read.tables import Table
from gpuls.progress import Tally
from gpuls.typing import Array


class Terms:
    """Everything but A and d, checked, and ready to state any chunk of the batch."""

    def __init__(
        self,
        fit: Fit,
        levels: Callable[[], Array],
        *,
        weights: Any = None,
        l2: Any = 0.0,
        c: Any = None,
        groups: Any = None,
        transform: Any = None,
    ) -> None:
        """levels() reads lam, which may make one d a batch. `transform` is the caller's, or else a
        `Transform` whose weights are given for each point."""
        call = fit.call
        backend = call.backend
        self.fit = fit
        joins_columns = isinstance(groups, str)
        if joins_columns:
            check_choice("groups", groups, ["rows"])
        else:
            self.lam = levels()

        # These are laid out as the caller's x is, so they are read before any columns are joined.
        self._n = n = fit.n
        self.constraints = call.constraints(n)
        self._l2 = Table(call, "l2", l2, n)
        self._c = None if c is None else Table(call, "c", c, n, is_signed=True)
        W = None
        if transform is not None and not isinstance(transform, Transform):
            W = call.matrix("transform", transform, columns=n, complex_ok=call.is_complex)
            W = W.counted(Tally())
        size = n if W is None else W.shape[0]
        if joins_columns:
            fit.join_columns()
            if fit.joins:
                self.constraints = _joined(self.constraints, fit.joins)
            labels = backend.arange(size * (fit.joins or 1)) % max(size, 1)
            self.groups: Groups | None = Groups(backend, labels, size)
            self.lam = levels()
        else:
            self.groups = _checked_groups(fit, groups, size)
        count = self.groups.count if self.groups else size
        if isinstance(transform, Transform) and transform.groups is not None:
            count = transform.groups.count
        self._weights = Table(call, "weights", 1.0 if weights is None else weights, count)

        self.transform: Transform | None = transform if isinstance(transform, Transform) else None
        if W is not None and self._can_change_basis(transform):
            fit.change_basis(W)
        elif W is not None:
            self.transform = Transform(Joint(W, fit.joins) if fit.joins else W, self.groups)
            self.groups = None
        if call.is_complex and not self._is_unconstrained():
            raise ValueError(
                "with complex data without real=True there are no constraints: lb, ub, A_eq and "
                "A_ub must be None"
            )

    def _is_unconstrained(self) -> bool:
        are_left_out = all(limit is None for limit in self.fit.call.options.limits)
        return are_left_out or self.constraints.are_none()

    def _can_change_basis(self, source: Any) -> bool:
        """Whether the problem is a lasso in W x."""
        is_plain = self._l2.width == 1 and self._is_unconstrained()
        return is_plain and getattr(source, "_is_unitary", False)

    @property
    def has_ridge(self) -> bool:
        return not self._l2.is_shared or self.fit.call.extents["l2"].high > 0

    @property
    def has_own_ridge(self) -> bool:
        return not self._l2.is_shared

    def _of_x(self, table: Table, chunk: Chunk) -> Array:
        xp = self.fit.call.backend.xp
        joins = self.fit.joins
        if not joins:
            return table.rows(chunk.span)
        return _flat(xp, table.rows(slice(0, joins)), joins, self._n)

    def state(self, chunk: Chunk, A: LinearMap, d: Array) -> Statement:
        call = self.fit.call
        backend = call.backend
        xp = backend.xp
        limits = self.constraints.some(chunk.span)
        lb, ub = (v if v.ndim == 2 else v[None, :] for v in (limits.lb, limits.ub))
        l2 = self._of_x(self._l2, chunk)
        if self.fit.n == 2 * self._n and not self.fit.joins and l2.shape[1] > 1:
            # The real and the imaginary parts each get the ridge.
            l2 = xp.concat([l2, l2], axis=1)
        lam = backend.copy(self.lam[chunk.span])
        return Statement.of(
            A,
            d,
            Penalty(lam, self._weights.rows(chunk.span), l2, lb, ub),
            c=None if self._c is None else self._of_x(self._c, chunk),
            transform=self.transform,
            groups=self.groups,
            constraints=limits,
            eps=call.eps,
        )


def _checked_groups(fit: Fit, groups: Any, size: int) -> Groups | None:
    backend = fit.call.backend
    if groups is None:
        return None
    labels = to_numpy(groups)
    if labels.shape != (size,) or (size and labels.dtype.kind not in "iu"):
        raise ValueError(
            f'groups must be "rows" or {size} integer labels, '
            f"not {labels.dtype} of shape {labels.shape}"
        )
    names, labels = np.unique(labels, return_inverse=True)
    return Groups(backend, backend.as_index(backend.upload(labels)), names.size)


def _flat(xp: Any, table: Array, k: int, size: int) -> Array:
    """A table for k problems as one for the problem that joins them."""
    if table.shape == (1, 1):
        return table
    return xp.reshape(xp.broadcast_to(table, (k, size)), (1, -1))


def _joined(limits: Constraints, k: int) -> Constraints:
    """The constraints on each of k columns, as those on them all."""
    backend = limits.A_eq.backend
    xp = backend.xp
    n = limits.A_eq.shape[1]

    def copies(M: LinearMap) -> LinearMap:
        if M.shape[0] == 0:
            return dense_map(backend, backend.zeros((0, k * n)))
        return repeated(as_sparse(M), k) if M.explicit else Joint(M, k)

    def flat(v: Array, size: int) -> Array:
        return xp.reshape(xp.broadcast_to(v, (k, size)), (-1,))

    kept = limits.kept
    if kept is not None:
        kept = xp.reshape(backend.arange(k)[:, None] * limits.given + kept, (-1,))
    lb, ub = (v if v.shape == (1,) else flat(v, n) for v in (limits.lb, limits.ub))
    return Constraints(
        copies(limits.A_eq),
        flat(limits.b_eq, limits.A_eq.shape[0]),
        copies(limits.A_ub),
        flat(limits.b_ub, limits.A_ub.shape[0]),
        lb,
        ub,
        limits.eps,
        kept,
        k * limits.given,
    )
