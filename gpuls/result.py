"""What every solver returns."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from gpuls.typing import Array


class Status(StrEnum):
    """How a solve ended. Members compare equal to their lower-case names.

    Examples
    --------
    >>> Status.OPTIMAL == "optimal"
    True
    """

    OPTIMAL = "optimal"
    INACCURATE = "inaccurate"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"
    NUMERICAL_ERROR = "numerical_error"

    def __repr__(self) -> str:
        return repr(self.value)


ADVICE = {
    Status.OPTIMAL: "The answer is optimal to the requested tolerance.",
    Status.INACCURATE: "Progress stopped short of the tolerance; x is the best point found. "
    "Loosen tol, or rescale or regularize the problem.",
    Status.INFEASIBLE: "No point meets the constraints; the multipliers hold the certificate.",
    Status.UNBOUNDED: "The objective falls without limit along the direction in `ray`. "
    "Variables are free unless you bound them: did you mean lb=0?",
    Status.MAX_ITER: "The iteration limit was reached; x is the best point found. "
    "Raise max_iter or loosen tol.",
    Status.TIME_LIMIT: "The time limit was reached; x is the best point found. "
    "Raise time_limit or loosen tol.",
    Status.STOPPED: "The callback stopped the solve.",
    Status.NUMERICAL_ERROR: "The arithmetic broke down; x is the best point found. "
    "Check that operators and functions return finite values, and rescale extreme data.",
}

CUT_SHORT = (Status.MAX_ITER, Status.TIME_LIMIT, Status.STOPPED)

PER_PROBLEM = (
    "status",
    "objective",
    "gap",
    "primal_residual",
    "dual_residual",
    "iterations",
    "factorizations",
    "products",
)


def advice(status: Status, method: str) -> str:
    """What a status means, and what to do next. An interior point gains nothing from a start."""
    can_resume = status in CUT_SHORT and not method.rpartition("+")[2].startswith(("ipm", "none"))
    return ADVICE[status] + " Pass x as x0 to go on." * can_resume


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """A solution with the evidence for it.

    Vectors come back in the caller's array type and place. Figures are Python numbers, or for a
    batch NumPy arrays with an entry per problem. `gap` and the residuals are relative. The
    multipliers satisfy grad f + A_eq' y_eq + A_ub' y_ub - z = 0 with y_ub >= 0.

    Attributes
    ----------
    x : array
        The solution, or the best point found.
    status, success, message
        The verdict, whether it is `optimal` for every problem, and advice.
    objective, gap, primal_residual, dual_residual
        Recomputed from x. It is optimal if none of the last three is over `tol`.
    y_eq, y_ub, z, dual, ray
        The multipliers, the dual vector of an l1 fit, and the direction of an unbounded problem.
    dual_penalty, lams
        The dual vector of a transform, and the lams of a path or of a noise level.
    iterations, factorizations, products, method, device, seconds
        What the solve took.

    Examples
    --------
    >>> import gpuls
    >>> result = gpuls.solve_nnls([[1, 0], [0, 1]], [2, -1])
    >>> result.success, result.x.tolist(), result.z.tolist()
    (True, [2.0, 0.0], [0.0, 1.0])
    """

    x: Array
    status: Any
    message: str
    objective: Any
    gap: Any
    primal_residual: Any
    dual_residual: Any
    y_eq: Array
    y_ub: Array
    z: Array
    iterations: Any
    factorizations: Any
    products: Any
    method: str
    device: str
    seconds: float
    dual: Array = None
    """The dual vector of an l1 fit or of basis pursuit, and of a lasso that needed its own."""
    ray: Array = None
    """The direction that proves a problem unbounded."""
    lams: Array = None
    """The penalties of a path, or those that match a noise level."""
    dual_penalty: Array = None
    """The dual vector of W x, if `dual=True` asked for it."""

    @property
    def success(self) -> bool:
        """Whether every problem is optimal."""
        if isinstance(self.status, str):
            return self.status == Status.OPTIMAL
        return bool((self.status == Status.OPTIMAL.value).all())

    def __repr__(self) -> str:
        if isinstance(self.status, str):
            names = ["gap"] if self.success else ["gap", "primal_residual", "dual_residual"]
            figures = "".join(f"{name}={getattr(self, name):.1e}, " for name in names)
            verdict = (
                f"{self.status}, objective={self.objective:.10g}, {figures}"
                f"iterations={self.iterations}"
            )
        elif hasattr(self.status, "compute"):
            verdict = f"{self.status.size} problems, lazy"
        else:
            solved = int((self.status == Status.OPTIMAL.value).sum())
            verdict = f"{solved} of {self.status.size} optimal"
        return (
            f"Result({verdict}, x: {tuple(self.x.shape)}, method={self.method!r}, "
            f"device={self.device!r}, seconds={self.seconds:.3g})"
        )
