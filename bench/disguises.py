"""Small problems with known answers, changed in ways that do not matter: other units, limits that
never bind, high prices on slacks that stay zero, and outliers moved further out."""

import itertools
import sys
from dataclasses import dataclass, field

import numpy as np
import scipy.optimize
import scipy.sparse

import gpuls

CONSTRAINED = ("lp", "qp", "lsq", "l1", "convex", "lad", "quantile")
CALLS = (*CONSTRAINED, "nnls", "lasso", "path", "bp", "free lad", "nonlinear")
WAYS = ("loose", "units", "price", "outlier")
MIXES = [mix for size in range(1, 5) for mix in itertools.combinations(WAYS, size)]
LIMITS = (1e6, 1e8, 1e10, 1e12, 1e15, float(sys.maxsize), 1e20, 1e30)
PRICES = (1e4, 1e6, 1e9, 1e12, 1e15)
FILLS = (1e4, 1e8, 1e12, 1e20, 9.97e36)
OUTLIER = 1000.0  # already beyond any fit
ACCURACY = 1e-6


@dataclass
class Case:
    """Minimize c'x + x'Qx / 2 + sum(l1 |x|) + the fit of A x to d, in the plain units.

    The solver sees x / unit, each row times its factor, and the objective times `value_unit`.
    """

    call: str
    c: np.ndarray
    A_eq: np.ndarray
    b_eq: np.ndarray
    A_ub: np.ndarray
    b_ub: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    Q: np.ndarray
    A: np.ndarray
    d: np.ndarray
    l1: np.ndarray
    weights: np.ndarray
    tau: float = 0.5
    status: str = "optimal"
    least: float = np.nan
    fill: float = OUTLIER
    unit: np.ndarray = 1.0
    row_factors: tuple = (1.0, 1.0)
    value_unit: float = 1.0
    is_sparse: bool = False
    centre: np.ndarray = field(default=0.0)

    @property
    def is_l1_fit(self):
        return self.call in ("lad", "quantile", "free lad", "nonlinear")

    def value(self, x):
        r = self.d - self.A @ x
        fit = (
            self.weights @ np.maximum(self.tau * r, (self.tau - 1) * r)
            if self.is_l1_fit
            else r @ r / 2
        )
        bend = np.cosh(x - self.centre).sum() if self.call == "convex" else x @ self.Q @ x / 2
        return self.c @ x + bend + self.l1 @ np.abs(x) + fit

    def constraints(self):
        """As the solver sees them."""
        eq, ub = self.row_factors
        form = scipy.sparse.csr_array if self.is_sparse else np.asarray
        return {
            "A_eq": form((self.A_eq.T * eq).T * self.unit),
            "b_eq": self.b_eq * eq,
            "A_ub": form((self.A_ub.T * ub).T * self.unit),
            "b_ub": self.b_ub * ub,
            "lb": self.lb / self.unit,
            "ub": self.ub / self.unit,
        }

    def quadratic(self):
        """Q and c as the solver sees them."""
        unit = self.unit + 0 * self.c
        return self.value_unit * self.Q * np.outer(unit, unit), self.value_unit * self.c * unit

    def solve(self, run=lambda solver, *args, **options: solver(*args, **options), **options):
        wrap = getattr(run, "function", lambda f: f)
        k = self.constraints()
        Q, c = self.quadratic()
        s = self.value_unit if self.is_l1_fit else self.value_unit**0.5
        far = np.abs(self.d) == OUTLIER
        A = s * self.A * self.unit
        d = s * np.where(far, np.sign(self.d) * self.fill, self.d)
        l1 = self.value_unit * self.l1 * self.unit
        box = {"lb": k["lb"], "ub": k["ub"]}
        M = scipy.sparse.csr_array(A) if self.is_sparse else A
        weighted = {"sample_weight": self.weights}
        solver, args, keywords = {
            "lp": (gpuls.solve_lp, [c], k),
            "qp": (gpuls.solve_qp, [Q, c], k),
            "lsq": (gpuls.solve_lsq, [M, d], k | {"c": c}),
            "l1": (gpuls.solve_l1, [M, d, 1.0], k | {"weights": l1}),
            "convex": (gpuls.solve_convex, [wrap(self._smooth)], k),
            "lad": (gpuls.solve_lad, [M, d], k | {"sample_weight": self.weights / 2}),
            "quantile": (gpuls.solve_quantile, [M, d, self.tau], k | weighted),
            "nnls": (gpuls.solve_lsq, [M, d], box | {"c": c}),
            "lasso": (gpuls.solve_l1, [M, d, 1.0], box | {"weights": l1}),
            "path": (gpuls.l1_path, [M, d, np.array([3.0, 1.0])], box | {"weights": l1}),
            "bp": (gpuls.solve_bp, [k["A_eq"], k["b_eq"]], {}),
            "free lad": (gpuls.solve_quantile, [M, d, self.tau], weighted),
            "nonlinear": (
                gpuls.solve_nonlinear_l1,
                [wrap(lambda x: A @ x - d), 0 * c],
                {} if self.is_sparse else {"jac": wrap(lambda x: A)},
            ),
        }[self.call]
        return run(solver, *args, **keywords, **options)

    def _smooth(self, scaled):
        x = self.unit * scaled
        v = self.value_unit
        t = x - self.centre
        return (
            v * (self.c @ x + np.cosh(t).sum()),
            v * self.unit * (self.c + np.sinh(t)),
            v * self.unit**2 * np.cosh(t),
        )

    def outcome(self, status, x):
        """ "solved", "false", or "open" where no verdict was given. x is in the solver's units."""
        if self.call == "path":
            status = status[-1]
            x = x[:, -1]
        if status not in ("optimal", "infeasible", "unbounded"):
            return "open"
        if status != "optimal" or self.status != "optimal":
            return "solved" if status == self.status else "false"
        x = self.unit * x
        misses = [
            np.abs(self.A_eq @ x - self.b_eq),
            self.A_ub @ x - self.b_ub,
            self.lb - x,
            x - self.ub,
        ]
        is_feasible = np.concatenate(misses).max() <= ACCURACY
        scale = 1 if self.is_l1_fit else max(1, abs(self.least))  # An outlier lends no slack.
        is_least = is_feasible and self.value(x) - self.least <= 10 * ACCURACY * scale**0.5
        return "solved" if is_least else "false"


def _integers(rng, *shape, size=3):
    return rng.integers(-size, size + 1, shape) * (rng.random(shape) < 0.8) * 1.0


def _planted(rng, call):
    """Constraints with a known point and multipliers, and an objective that makes it optimal."""
    n = int(rng.integers(2, 8))
    is_boxed = call in (*CONSTRAINED, "nnls", "lasso", "path")
    equalities, inequalities = rng.integers([0, 1], [n, 7]) * (call in CONSTRAINED)
    x = _integers(rng, n)
    A_eq = _integers(rng, equalities, n)
    A_ub = _integers(rng, inequalities, n)
    slack = rng.integers(0, 3, inequalities) * 1.0
    kinds = rng.integers(0, 5, n) * is_boxed
    lb = np.choose(kinds, [-np.inf, x, x - 2, -np.inf, x])
    ub = np.choose(kinds, [np.inf, np.inf, x + 1, x, x + 3])
    z = rng.integers(0, 4, n) * ((lb == x) * 1.0 - (ub == x))
    y_eq = _integers(rng, equalities)
    y_ub = rng.integers(0, 4, inequalities) * (slack == 0)
    g = z - A_eq.T @ y_eq - A_ub.T @ y_ub
    zeros = np.zeros(n)
    none = np.zeros((0, n))
    case = Case(
        call,
        zeros,
        A_eq,
        A_eq @ x,
        A_ub,
        A_ub @ x + slack,
        lb,
        ub,
        np.zeros((n, n)),
        none,
        zeros[:0],
        zeros,
        zeros[:0],
    )
    if case.is_l1_fit or call == "bp":
        return _by_highs(rng, case, x)
    if call in ("l1", "lasso", "path"):
        case.l1 = rng.integers(0, 4, n) * 1.0
        g = g - case.l1 * np.where(x == 0, rng.choice([-0.5, 0, 1], n), np.sign(x))
    if call in ("lp", "qp", "convex"):
        B = _integers(rng, int(rng.integers(1, n + 2)) * (call == "qp"), n)
        case.Q = B.T @ B
        case.centre = x + rng.integers(-1, 2, n)
        case.c = g - (np.sinh(x - case.centre) if call == "convex" else case.Q @ x)
    else:
        B = _integers(rng, 4, n)
        r = _integers(rng, 4)
        case.A = np.vstack([B, np.eye(n)])
        case.d = case.A @ x - np.r_[r, g - B.T @ r]
    case.least = case.value(x)
    return case


def _by_highs(rng, case, x):
    """An l1 fit or basis pursuit, whose minimum HiGHS finds in the plain units."""
    n = x.size
    if case.call == "bp":
        case.A_eq = _integers(rng, max(n // 2, 1), n)
        case.l1 = np.ones(n)
        case.b_eq = case.A_eq @ x
        split = np.hstack([case.A_eq, -case.A_eq])
        case.least = scipy.optimize.linprog(np.ones(2 * n), A_eq=split, b_eq=case.b_eq).fun
        return case
    p = 6 * n + 8
    case.tau = 0.5 if case.call in ("lad", "nonlinear") else rng.choice([0.25, 0.5, 0.625])
    case.A = _integers(rng, p, n) if rng.random() < 0.5 else rng.standard_normal((p, n))
    case.d = case.A @ (x + _integers(rng, n, size=1)) + rng.choice(
        [_integers(rng, p), rng.standard_normal(p)]
    )
    case.d[:2] = rng.choice([-OUTLIER, OUTLIER], 2)
    case.weights = np.full(p, 2.0)
    pad = ((0, 0), (0, 2 * p))
    costs = np.r_[np.zeros(n), case.tau * case.weights, (1 - case.tau) * case.weights]
    found = scipy.optimize.linprog(
        costs,
        np.pad(case.A_ub, pad),
        case.b_ub,
        np.vstack([np.hstack([case.A, np.eye(p), -np.eye(p)]), np.pad(case.A_eq, pad)]),
        np.r_[case.d, case.b_eq],
        [*zip(case.lb, case.ub, strict=True), *[(0, None)] * (2 * p)],
    )
    case.least = case.value(found.x[:n])
    return case


def _add_rows(case, rows, limits):
    case.A_ub = np.vstack([case.A_ub, rows])
    case.b_ub = np.r_[case.b_ub, limits]


def _add_variable(case, column, cost, ub=np.inf):
    """One that is not negative, with this column in A_ub."""
    n = case.c.size
    case.A_ub = np.column_stack([case.A_ub, column])
    case.A_eq, case.A = (np.pad(M, ((0, 0), (0, 1))) for M in (case.A_eq, case.A))
    case.Q = np.pad(case.Q, (0, 1))
    case.centre = np.r_[case.centre + np.zeros(n), 0]
    case.lb = np.r_[case.lb, 0]
    case.ub = np.r_[case.ub, ub]
    is_l1 = case.call in ("l1", "lasso", "path")
    case.c = np.r_[case.c, cost * (not is_l1 and not case.is_l1_fit)]
    case.l1 = np.r_[case.l1, cost * is_l1]
    if case.is_l1_fit:
        case.A = np.vstack([case.A, np.eye(n + 1)[n]])
        case.d = np.r_[case.d, 0]
        case.weights = np.r_[case.weights, cost]
    case.least += case.call == "convex"  # The new variable adds cosh(0).


def _spoil(rng, case):
    """Make some problems infeasible, by a wide or a narrow margin, and some unbounded."""
    chance = rng.random()
    if chance < 0.15:
        y = rng.integers(1, 4, case.b_ub.size)
        _add_rows(case, -y @ case.A_ub, -y @ case.b_ub - rng.choice([1.0, 2.0**-20]))
        case.status = "infeasible"
    elif chance < 0.25 and case.call in ("lp", "qp", "lsq"):
        _add_variable(case, -rng.integers(0, 3, case.b_ub.size), -1.0)
        case.status = "unbounded"


def draw(seed, call, ways):
    """A problem for this call, disguised in those of these ways that apply to it."""
    rng = np.random.default_rng(seed)
    case = _planted(rng, call)
    case.is_sparse = rng.random() < 0.3
    if call in CONSTRAINED:
        _spoil(rng, case)
    has_bounds = call not in ("bp", "free lad", "nonlinear")
    if "price" in ways and has_bounds and case.status != "infeasible":
        price = rng.choice(PRICES)
        for row in (
            np.eye(case.b_ub.size)[rng.random(case.b_ub.size) < 0.7] if case.b_ub.size else [[]]
        ):
            _add_variable(case, -np.array(row), price)
    if "loose" in ways and has_bounds and case.status != "unbounded":
        n = case.c.size
        limit = rng.choice(LIMITS)
        far = limit if rng.random() < 0.7 else rng.choice(LIMITS, n)
        chosen = rng.random(n) < rng.choice([0.5, 1])
        case.lb = np.where(np.isinf(case.lb) & chosen, -far, case.lb)
        case.ub = np.where(np.isinf(case.ub) & chosen, far, case.ub)
        if call in CONSTRAINED:
            count = int(rng.integers(0, 8))
            _add_rows(
                case, _integers(rng, count, n), np.full(count, rng.choice([limit, *LIMITS[:3]]))
            )
    if "outlier" in ways:
        case.fill = rng.choice(FILLS)
    if "units" in ways:
        span = rng.choice([10, 20, 40])

        def powers(size=None):
            return 2.0 ** rng.integers(-span, span + 1, size)

        case.unit = powers(None if call == "bp" else case.c.size)
        case.row_factors = (powers(case.b_eq.size), powers(case.b_ub.size))
        case.value_unit = 4 ** (np.log2(powers()) // 2)
    return case


def catalogue(count):
    """Every call in turn, under every mix of disguises in turn."""
    for seed in range(count):
        yield draw(seed, CALLS[seed % len(CALLS)], MIXES[seed // len(CALLS) % len(MIXES)])
