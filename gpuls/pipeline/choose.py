"""Which methods run on each kind of problem, and in what order. No other module chooses."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from gpuls.certificates.analysis import Analysis, Variation
from gpuls.certificates.bounded import Bounded
from gpuls.certificates.groups import GroupLasso
from gpuls.certificates.lasso import Lasso, LassoPoint
from gpuls.certificates.quantile import Quantile
from gpuls.certificates.verdict import Verdict
from gpuls.linalg.sketch import PROBES, SLOW, sketch
from gpuls.maps.dense import Dense
from gpuls.maps.gradient import GradientMap
from gpuls.maps.groups import Joint
from gpuls.maps.transforms import Dct
from gpuls.methods.analysis.splitting import nested_fista, primal_dual
from gpuls.methods.bounded.block import steepest_curvature
from gpuls.methods.bounded.search import Search
from gpuls.methods.bounded.working_set import MAX_SET
from gpuls.methods.ipm.newton import LINEAR_SOLVERS
from gpuls.methods.ipm.path import Settings
from gpuls.methods.ipm.steps import STEP_RULES
from gpuls.methods.lasso import screening, shared_set
from gpuls.methods.lasso.first_order import Fista, MessagePassing
from gpuls.methods.lasso.grouped import GroupFista
from gpuls.methods.lasso.stages import LONG, Stage, Stages
from gpuls.methods.lasso.working_set import MAX_SIZE
from gpuls.methods.quantile.affine import affine_scaling
from gpuls.methods.quantile.dual import frisch_newton
from gpuls.methods.quantile.subsampling import is_tall, solve_tall
from gpuls.options import Options, check_choice
from gpuls.pipeline.constraints import Constraints
from gpuls.progress import Monitor

# The values of `method` for each problem.
LASSO = ("auto", "amp", "fista", "working-set", "ipm")
COMPLEX_LASSO = LASSO[:3]
GROUPS = ("auto", "fista")
ANALYSIS = ("auto", "fista", "ipm")
BOUNDED = ("auto", "block3", "block2", "ipm")
QUANTILE = ("auto", "affine-scaling", "ipm")
PROGRAM = ("auto", "ipm")
NONLINEAR = ("auto", "trust-region")


def ipm_settings(options: Options) -> Settings:
    check_choice("linear_solver", options.linear_solver, LINEAR_SOLVERS)
    check_choice("step_rule", options.step_rule, STEP_RULES)
    return Settings(options.step_rule, options.linear_solver)


def implied(method: str, settings: Settings) -> str:
    """Giving one of the interior-point method's keywords selects it."""
    return "ipm" if method == "auto" and settings != Settings() else method


# The lasso

FIRST_FISTA = 400  # iterations before an exact method may be thought cheaper
SCREENINGS = 5  # each gains a few digits
CALL_COST = 1e5  # multiplications that take as long as the Python around one product
SMALL_GRAM, SMALL_ORDER = 3e7, 300  # operations and columns; such a Gram matrix is all but free
MAX_TALL, MAX_STACKED, MAX_SHARED = 500, 256, 4096  # columns for pivots on the Gram matrix
PRODUCTS_SAVED = 400  # by pivoting, for each problem of a batch
AMP_CURVATURE = 1.5  # times the largest that random columns would have
NEWTON_ROWS, NEWTON_ENTRIES = 400, 1_000_000  # real rows and entries, for a second-order finish
BEFORE_NEWTON = 100  # iterations
PATH_SUPPORT, PATH_CELLS = 150, 4_000_000  # the most for a whole path as one batch
ALIKE = 3  # the most that a squared column norm may exceed the mean, for message passing


def lasso_stages(
    method: str, stages: Stages, ipm: Stage, problem: Lasso, point: LassoPoint
) -> Iterator[Stage]:
    """Later choices see the support that earlier stages left."""
    A, backend, is_real = problem.A, problem.backend, not problem.backend.is_complex(problem.d)
    amp = partial(stages.first_order, MessagePassing, LONG)
    fista = partial(stages.first_order, GroupFista if isinstance(problem, GroupLasso) else Fista)
    exact = partial(stages.working_set, backend.sequential and A.explicit)
    if method != "auto":
        first: dict[str, list[Stage]] = {"amp": [amp, amp], "working-set": [exact], "ipm": [ipm]}
        yield from first.get(method, [])
        yield from [partial(fista, LONG)] * 2
        return
    if isinstance(problem, GroupLasso) or not is_real:
        yield from _curved_stages(stages, amp, fista, problem, point)
        return
    if A.explicit and backend.compiled and _gram_pays(problem, stages.batch_size):
        yield stages.pivots
    if A.explicit and backend.sequential and problem.ids.shape[0] == 1:
        if stages.support == 0 and screening.suits(problem, point) and _columns_are_alike(problem):
            yield from (partial(stages.screened, i == 0) for i in range(SCREENINGS))
        yield exact
    elif stages.trusts_amp and _suits_amp(problem, point):
        yield amp
        stages.trusts_amp = not stages.was_undone  # it would go astray for the next lam too
    # An exact method needs two products for each column of the support, so FISTA is given about as
    # many first.
    spent = 0
    while spent < 8 * FIRST_FISTA and (not spent or spent < _exact_cost(problem, stages.support)):
        yield partial(fista, FIRST_FISTA + spent)
        spent += FIRST_FISTA + spent
    if stages.support < MAX_SIZE:
        yield exact
    if not A.explicit:
        yield partial(fista, 20 * FIRST_FISTA)
    yield ipm
    yield partial(fista, LONG)


def _curved_stages(
    stages: Stages, amp: Stage, fista: Any, problem: Lasso, point: LassoPoint
) -> Iterator[Stage]:
    """For groups and complex data, whose penalties no pivoting solves."""
    A, (p, n), width = problem.A, problem.A.shape, 1 + problem.backend.is_complex(problem.d)
    is_small = width * p <= NEWTON_ROWS and p * n <= NEWTON_ENTRIES
    if is_small and stages.needs_newton:
        yield stages.newton
    if isinstance(problem, GroupLasso):
        is_explicit = (A.A if isinstance(A, Joint) else A).explicit
        if is_explicit and problem.ids.shape[0] == 1 and not is_small:
            yield stages.group_sets
    elif stages.trusts_amp and _suits_amp(problem, point):
        yield amp
        stages.trusts_amp = not stages.was_undone
    if is_small:
        yield from (partial(fista, BEFORE_NEWTON), stages.newton)
    yield from [partial(fista, LONG)] * 2


def path_shares_a_set(options: Options, problem: Lasso, count: int) -> bool:
    """With few rows the supports are small, and the time of a path would go to its Python."""
    A, (p, n) = problem.A, problem.A.shape
    is_plain = type(problem) is Lasso and not problem.backend.is_complex(problem.d)
    is_small = isinstance(A, Dense) and 0 < min(p, n) <= PATH_SUPPORT and count * n <= PATH_CELLS
    # A callback and a log see the lams one after another.
    is_free = options.method == "auto" and options.callback is None and not options.verbose
    return is_free and is_plain and is_small and A.backend.compiled and count > shared_set.STRIDE


def _suits_amp(problem: Lasso, point: LassoPoint) -> bool:
    """Message passing needs an A that acts as a random one would. Wavelets never do."""
    backend, A, (p, n) = problem.backend, problem.A, problem.A.shape
    if A.column_bands is not None or not _columns_are_alike(problem):
        return False
    if isinstance(A, Dct):
        return True
    image, squares = A.forward(point.g), backend.dot(point.g, point.g * problem.metric)
    [curvature] = backend.read(backend.xp.max(backend.ratio(backend.dot(image, image), squares)))
    return curvature < AMP_CURVATURE * (1 + math.sqrt(n / p)) ** 2


def _exact_cost(problem: Lasso, support: float) -> float:
    """What the working set would cost, in first-order iterations."""
    return (0 if problem.A.explicit else support) + support**3 / (problem.A.entries + CALL_COST)


def _gram_pays(problem: Lasso, batch_size: int) -> bool:
    """Whether the whole Gram matrix costs less than a few products for each problem."""
    A, (p, n) = problem.A, problem.A.shape
    if A.stacked:
        return n <= MAX_STACKED
    if (p * n * n <= SMALL_GRAM and n <= SMALL_ORDER) or (
        isinstance(A, Dense) and n <= min(p, MAX_TALL)
    ):
        return True
    saved = PRODUCTS_SAVED * batch_size * (A.entries + CALL_COST)
    return batch_size > 1 and n <= MAX_SHARED and p * n * n <= saved


def _columns_are_alike(problem: Lasso) -> bool:
    """Message passing takes one step length for all columns."""
    if not problem.A.stacked:
        return problem.facts.spread < ALIKE
    xp = problem.backend.xp
    spread = xp.max(xp.max(problem.metric, axis=-1) / xp.mean(problem.metric, axis=-1))
    return problem.backend.read(spread)[0] < ALIKE


# Programs, and fits under constraints

DUAL_COLUMNS, DUAL_ORDER, DUAL_CELLS = 200, 600, 1_000_000  # the most for pivoting on the dual


def pivots_on_dual(
    options: Options, constraints: Constraints, count: int, terms: dict[str, Any]
) -> bool:
    """A lone problem with no Hessian is left to methods that are made for it."""
    A, Q, n = terms.get("A"), terms.get("Q"), constraints.A_eq.shape[1]
    backend, p = constraints.A_eq.backend, 0 if A is None else A.shape[0]
    is_auto = implied(options.method, Settings(options.step_rule, options.linear_solver)) == "auto"
    is_explicit = all(M is None or M.explicit for M in (A, Q, constraints.A_eq, constraints.A_ub))
    order = constraints.rows + 2 * n + (p if "loss" in terms else 0)
    is_small = 0 < n <= DUAL_COLUMNS and order <= DUAL_ORDER and (p + order) * n <= DUAL_CELLS
    if not (is_auto and is_explicit and is_small and backend.compiled):
        return False
    if "loss" in terms:
        return count > 1 and p >= n
    return count > 1 or isinstance(Q or A, Dense)


# A penalty on W x

BEFORE_PROGRAM = 1000  # first-order iterations


def analysis_methods(method: str, problem: Analysis, rows: int) -> tuple[Any, float, bool]:
    """A first-order method or None, its iterations, and whether a program can finish the work."""
    term, A = problem.term, problem.A
    is_joined = term.isotropic and term.W.axes > 1 if isinstance(term, Variation) else term.groups
    is_program = not (is_joined or problem.backend.is_complex(problem.d))
    if (rows or method == "ipm") and not is_program:
        raise ValueError(
            "method 'ipm', A_eq and A_ub need real data, no groups, and isotropic=False"
        )
    is_sparse = (term.W.explicit or isinstance(term.W, GradientMap)) and (A is None or A.explicit)
    is_exact = method == "auto" and is_program and is_sparse
    if rows or method == "ipm" or (is_exact and not isinstance(term, Variation)):
        return None, 0, True
    denoises = A is None and not problem.penalty.l2
    return (
        primal_dual if denoises else nested_fista,
        BEFORE_PROGRAM if is_exact else math.inf,
        is_exact,
    )


# Bounded least squares

# The most columns for pivots on the Gram matrix: without a compiled kernel; in a batch, dense and
# sparse; and for one problem, tall and wide.
PIVOTS_PORTABLE, PIVOTS_DENSE, PIVOTS_SPARSE, PIVOTS_TALL, PIVOTS_WIDE = 150, 2048, 512, 128, 1024
GRADIENT_STEPS = 40
FIRST_BLOCKS = 12  # iterations on an operator, before other methods are tried
SETTLES_WITHIN = 60  # iterations of "auto" before it tries the interior-point method
COHERENT = 4  # times the largest curvature that random columns would have


def bounded_batch_method(method: str, problem: Bounded, batch_size: int) -> str | None:
    """What solves a whole batch at once. Block steps do better on one large, tall A."""
    A, (p, n), is_simplex = problem.A, problem.A.shape, problem.row is not None
    if method != "auto" or not A.explicit or n == 0:
        return None
    if isinstance(A, Dense) and not A.stacked and p and not is_simplex and problem.is_free():
        return "direct"
    if not A.backend.compiled:
        pays = n <= PIVOTS_PORTABLE and (batch_size > 1 or is_simplex or n > p)
    elif batch_size > 1 or is_simplex:
        pays = n <= (PIVOTS_DENSE if isinstance(A, Dense) else PIVOTS_SPARSE)
    else:
        pays = isinstance(A, Dense) and n <= (PIVOTS_WIDE if p < 2 * n else PIVOTS_TALL)
    return "pivoting" if pays else None


def search_bounded(method: str, search: Search) -> None:
    """A block active-set method, after cheaper steps that find most of the active set."""
    problem = search.problem
    if method != "auto":
        search.gradient_steps(GRADIENT_STEPS)
        search.blocks(10 * problem.A.shape[1] + 200, method)
    elif problem.is_free():
        search.blocks(SETTLES_WITHIN)
    elif not problem.A.explicit:
        _search_operator(search)
    elif search.is_over or not _has_poor_faces(search):
        search.gradient_steps(GRADIENT_STEPS)
        search.blocks(SETTLES_WITHIN)
    else:
        if search.is_warm:
            search.blocks(2)
        if not search.is_over:
            if not search.grow_set(search.point):
                search.gradient_steps(GRADIENT_STEPS)
            search.blocks(SETTLES_WITHIN)


def _has_poor_faces(search: Search) -> bool:
    """Whether A is wide, or its columns are far more alike than random ones would be."""
    A, (p, n) = search.problem.A, search.problem.A.shape
    if not A.backend.compiled or not (isinstance(A, Dense) or p <= MAX_SET):
        return False
    if n > 2 * p or not isinstance(A, Dense):
        return n > 2 * p
    [curvature] = A.backend.read(steepest_curvature(search.faces, A.normal))
    return curvature > COHERENT * (1 + math.sqrt(n / p)) ** 2


def _search_operator(search: Search) -> None:
    # CG would spend thousands of products on a nearly singular face, only to be blocked.
    search.faces.max_steps, patience = SLOW, search.faces.max_steps
    search.gradient_steps(GRADIENT_STEPS)
    search.blocks(FIRST_BLOCKS)
    if search.is_over:
        return
    search.faces.max_steps = patience
    is_low_rank = sketch(search.problem.A, search.monitor, PROBES) is not None
    if not is_low_rank:
        search.gradient_steps(10 * GRADIENT_STEPS)
    # At low rank, gradient steps only spread x, and a sketch speeds the interior-point method.
    start = search.at(None) if is_low_rank else search.point
    is_near = search.backend.compiled and search.grow_set(start)
    if not search.is_over and (is_near or not is_low_rank):
        search.blocks(3 * SETTLES_WITHIN)


# l1 fits without constraints

SMALL_FIT = 3e6  # operations for a QR; below this affine scaling's light iterations win
# Affine scaling's theory does not cover degenerate problems, and on a few it stalls.
AFFINE_ITERATIONS = {"auto": 40, "affine-scaling": 300}


def quantile_methods(
    method: str, problem: Quantile, is_warm: bool, monitor: Monitor, settings: Settings
) -> Iterator[Callable[[float], Verdict | None]]:
    """Each takes a tolerance, and solves for a correction to a rough fit."""
    p, n = problem.A.shape
    is_small = isinstance(problem.A, Dense) and p * n * n <= SMALL_FIT and settings == Settings()
    if method == "auto" and is_tall(problem):
        start = problem.backend.zeros(n) if is_warm else None
        yield lambda tol: solve_tall(problem, start, tol, monitor, settings)
    elif method == "affine-scaling" or (method == "auto" and is_small):
        yield lambda tol: affine_scaling(problem, tol, monitor, AFFINE_ITERATIONS[method])
    yield lambda tol: frisch_newton(problem, tol, monitor, settings)
