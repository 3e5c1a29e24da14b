"""Reading a penalty: its weights, its groups and its bounds."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpuls.backends.arithmetic import to_numpy
from gpuls.backends.state import Penalty
from gpuls.certificates.groups import GroupLasso
from gpuls.certificates.lasso import Lasso
from gpuls.maps.base import LinearMap
from gpuls.maps.groups import Groups
from gpuls.options import check_choice
from gpuls.pipeline import choose
from gpuls.pipeline.constraints import Constraints
from gpuls.pipeline.fit import Fit
from gpuls.typing import Array


def checked_groups(fit: Fit, groups: Any, size: int) -> Groups | None:
    """For `size` penalised entries. "rows" also joins the batch into one problem."""
    backend = fit.call.backend
    if groups is None:
        return None
    if isinstance(groups, str):
        check_choice("groups", groups, ["rows"])
        return Groups(backend, backend.arange(size * fit.join_columns()) % max(size, 1), size)
    labels = to_numpy(groups)
    if labels.shape != (size,) or (size and labels.dtype.kind not in "iu"):
        raise ValueError(
            f'groups must be "rows" or {size} integer labels, '
            f"not {labels.dtype} of shape {labels.shape}"
        )
    names, labels = np.unique(labels, return_inverse=True)
    return Groups(backend, backend.as_index(backend.upload(labels)), names.size)


def checked_penalty(
    fit: Fit, lam: Array, weights: Any, l2: Any, constraints: Constraints,
    groups: Groups | None = None, size: int | None = None,
) -> Penalty:  # fmt: skip
    """With a weight for each group, or else for each of `size` entries, by default those of x."""
    call, method = fit.call, fit.call.options.method
    size = groups.count if groups else fit.n if size is None else size
    weights = call.non_negative("weights", 1.0 if weights is None else weights, size, compact=True)
    if getattr(l2, "ndim", 0) or isinstance(l2, list | tuple):
        raise ValueError("l2 must be a scalar")
    call.non_negative("l2", l2, 1)
    if call.is_complex or groups:
        cause = "complex data without real=True" if call.is_complex else "groups"
        if not constraints.are_none():
            raise ValueError(
                f"with {cause} there are no constraints: lb, ub, A_eq and A_ub must be None"
            )
        check_choice(
            f"method for {cause}", method, choose.GROUPS if groups else choose.COMPLEX_LASSO
        )
    if constraints.rows:
        check_choice("method with A_eq or A_ub", method, choose.PROGRAM)
    return Penalty(lam, weights, float(call.extents["l2"].high), constraints.lb, constraints.ub)


def lasso_of(A: LinearMap, d: Array, penalty: Penalty, groups: Groups | None) -> Lasso:
    return Lasso.build(A, d, penalty) if groups is None else GroupLasso.of(A, d, penalty, groups)


def lasso_bytes(fit: Fit) -> int:
    """The memory for one problem: a dozen vectors of length n + p."""
    return 8 * 12 * (fit.n + fit.p) + fit.stack_bytes
