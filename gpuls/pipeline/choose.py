"""Step 3: which methods run on each kind of problem, and in what order.

A table is read from top to bottom. Each method whose condition holds gets the problems that are
still open, until none is. A new method is a file and a row.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from gpuls.backends.generic import Backend
from gpuls.certificates import free
from gpuls.certificates.as_program import limits_of, vector_of
from gpuls.certificates.constraints import Constraints
from gpuls.certificates.quantile import Quantile
from gpuls.certificates.statement import Point, Statement
from gpuls.certificates.verdict import Verdict
from gpuls.maps.base import LinearMap
from gpuls.methods import as_programs
from gpuls.methods.bounded import entries as smooth
from gpuls.methods.ipm.newton import LINEAR_SOLVERS
from gpuls.methods.ipm.path import Settings
from gpuls.methods.ipm.steps import STEP_RULES
from gpuls.methods.isotonic import isotonic
from gpuls.methods.lasso import entries as lasso
from gpuls.methods.lasso import screening, shared_set
from gpuls.methods.lasso.elimination import without_free_variables
from gpuls.methods.lasso.working_set import MAX_SIZE
from gpuls.methods.quantile import simplex
from gpuls.methods.quantile.affine import affine_scaling
from gpuls.methods.quantile.dual import frisch_newton
from gpuls.methods.quantile.subsampling import is_tall, solve_tall
from gpuls.methods.run import Method, Run
from gpuls.methods.transform import entries as splitting
from gpuls.methods.transform import primal_dual, rebasing
from gpuls.options import Options, check_choice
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


class Case(NamedTuple):
    """What a condition may look at."""

    problem: Statement
    point: Point
    run: Run


Condition = Callable[[Case], object]


def always(case: Case) -> bool:
    return True


class Route(NamedTuple):
    method: Method
    when: Condition = always
    times: int = 1
    """The most turns that it gets in a row, while its condition holds."""


def routes(problem: Statement, method: str) -> list[Route]:
    if problem.transform is not None:
        return WITH_TRANSFORM
    if is_smooth(problem, method):
        return WITHOUT_PENALTY
    if problem.constraints is not None:
        return WITH_ROWS
    if method != "auto":
        return BY_NAME
    return CURVED if problem.groups is not None or problem.is_complex else PLAIN


def is_smooth(problem: Statement, method: str) -> bool:
    """With no penalty there is no duality gap to close, and least squares is the accurate way."""
    return not (problem.is_penalised or problem.is_complex) and method in BOUNDED


def is_lasso(problem: Statement, method: str) -> bool:
    """Whether it is judged by the gap at a multiple of its residual, which needs only x."""
    if problem.transform is not None or problem.constraints is not None:
        return False
    return problem.is_penalised or not is_smooth(problem, method)


def is_auto(case: Case) -> bool:
    return case.run.method == "auto"


def named(name: str) -> Condition:
    return lambda case: case.run.method == name


# Conditions for the lasso

CALL_COST = 1e5  # This many multiplications take as long as the Python around one product.
SMALL_GRAM = 3e7  # A Gram matrix of at most this many operations is all but free,
SMALL_ORDER = 300  # if it also has at most this many columns.
PRODUCTS_SAVED = 400  # Beside FISTA, pivoting saves this many for each problem of a batch.

# The most columns for pivots on a Gram matrix, which costs their square in memory.
MAX_TALL = 500  # for one tall problem
MAX_SHARED = 4096  # for a batch that shares the matrix
MAX_STACKED = 256  # for a batch in which each problem has its own
MAX_WEIGHTED = 1024  # for a batch in which each problem weights the rows of one matrix

FORMED_ENTRIES = 1 << 24  # An operator's matrix of this many entries takes 128 MB.
FORMED_COLUMNS = 100  # Forming it may cost each problem this many products.

# Message passing needs columns that act as random ones would.
AMP_CURVATURE = 1.5  # The curvature may be this many times the largest that random columns have.
ALIKE = 3  # A squared column norm may be this many times the mean.

# A batch on a short operator ends by pivots on its Gram matrix, within these limits.
FINISHED_ROWS = 400  # The support is at most this large.
FINISHED_COLUMNS = 2048
GRAM_SHARE = 10  # The most products that the Gram matrix may cost each problem.

NEWTON_ROWS = 400  # A second-order finish costs the cube of the real rows, so they are limited.
NEWTON_ENTRIES = 1_000_000  # So are the entries of A.
PATH_SUPPORT = 150  # A whole path runs as one batch if no support can be larger than this.
PATH_CELLS = 4_000_000  # That batch's x has at most this many entries.


def gram_matrix_pays(A: LinearMap, batch_size: int) -> bool:
    """Whether the whole Gram matrix costs less than a few products for each problem."""
    p, n = A.shape
    if A.stacked:
        return n <= MAX_STACKED or (A.is_dense and n <= MAX_WEIGHTED and p <= MAX_STACKED)
    is_small = p * n * n <= SMALL_GRAM and n <= SMALL_ORDER
    if is_small or (A.is_dense and n <= min(p, MAX_TALL)):
        return True
    saved = PRODUCTS_SAVED * batch_size * (A.entries + CALL_COST)
    return batch_size > 1 and n <= MAX_SHARED and p * n * n <= saved


def forming_pays(A: LinearMap, batch_size: int) -> bool:
    """Whether an operator's matrix, at a product for each column, is soon repaid by pivoting.

    Message passing needs few products on an incoherent operator, and a decay has its own method.
    """
    p, n = A.shape
    if A.decay is not None or A.is_complex or not A.backend.compiled or p * n > FORMED_ENTRIES:
        return False
    is_small = p * n * n <= SMALL_GRAM and n <= SMALL_ORDER
    is_repaid = n <= FORMED_COLUMNS * batch_size and not A.acts_as_random
    return batch_size > 1 and (is_small or (is_repaid and gram_matrix_pays(A, batch_size)))


def can_pivot(case: Case) -> bool:
    A = case.problem.A
    return A.explicit and A.backend.compiled and gram_matrix_pays(A, case.run.batch_size)


def is_decay_of_spikes(case: Case) -> bool:
    """Whether A convolves with a decaying exponential, and x >= 0 is the only bound."""
    problem = case.problem
    xp = problem.backend.xp
    is_plain = problem.constraints is None and not (problem.facts.ridge or case.run.min_norm)
    if problem.A.unweighted()[0].decay is None or not (is_plain and is_auto(case)):
        return False
    is_non_negative = xp.all(problem.penalty.lb == 0) & xp.all(problem.penalty.ub == math.inf)
    return bool(problem.backend.read(is_non_negative)[0])


def starts_exactly(problem: Statement, point: Point, run: Run) -> bool:
    """Whether a lasso's first method is one that cannot go astray."""
    if routes(problem, run.method) is not PLAIN or problem.has_free_variables:
        return False
    case = Case(problem, point, run)
    return can_pivot(case) or is_decay_of_spikes(case)


def has_hidden_variables(case: Case) -> bool:
    return free.are_hidden(case.problem)


def can_sweep(case: Case) -> bool:
    A = case.problem.A
    return A.explicit and A.backend.sequential and case.problem.count == 1


def has_large_incoherent_support(case: Case) -> bool:
    if case.run.tried[lasso.screened]:
        return True
    is_cold = case.run.support == 0 and case.problem.facts.spread < ALIKE
    return can_sweep(case) and is_cold and screening.suits(case.problem, case.point)


def acts_as_random_matrix(case: Case) -> bool:
    """Message passing takes one step length for all columns. Wavelets never suit it."""
    problem = case.problem
    backend = problem.backend
    A = problem.A
    is_plain = problem.groups is None and A.column_bands is None and problem.facts.spread < ALIKE
    sweeps_do_better = can_sweep(case) and not problem.is_complex
    if not (is_plain and case.run.memory.trusts_amp) or sweeps_do_better:
        return False
    if A.acts_as_random:
        return True

    # Random columns have no curvature beyond the edge of Marchenko and Pastur's law.
    g = case.point.g
    image = A.forward(g)
    curvatures = backend.ratio(backend.dot(image, image), backend.dot(g, g * problem.metric))
    [curvature] = backend.read(backend.xp.max(curvatures))
    edge = (1 + math.sqrt(A.shape[1] / max(A.rows_in_use, 1))) ** 2
    return curvature < AMP_CURVATURE * edge


def may_end_by_pivots(case: Case) -> bool:
    """On a CPU, one factor of a support of a hundred costs about twenty fast products."""
    A = case.problem.A
    p, n = A.shape
    is_short = p <= FINISHED_ROWS and n <= min(FINISHED_COLUMNS, GRAM_SHARE * case.run.batch_size)
    is_shared_operator = not (A.explicit or A.stacked)
    return A.backend.sequential and is_short and is_shared_operator and acts_as_random_matrix(case)


def has_rough_support(case: Case) -> bool:
    return case.run.tried[lasso.rough_message_passing] > 0


def exact_method_costs_more(case: Case) -> bool:
    """The working set needs two products for each column of the support, and a factorization."""
    A = case.problem.A
    support = case.run.support
    cost = (0 if A.explicit else support) + support**3 / (A.entries + CALL_COST)
    return lasso.spent_in_turns(case.run) <= cost


def support_is_small(case: Case) -> bool:
    return case.run.support < MAX_SIZE


def is_operator(case: Case) -> bool:
    return not case.problem.A.explicit


def is_real_matrix(case: Case) -> bool:
    problem = case.problem
    return problem.A.explicit and problem.groups is None and not problem.is_complex


def has_few_rows(case: Case) -> bool:
    problem = case.problem
    p, n = problem.A.shape
    is_plain = not problem.facts.bounded and problem.penalty.l2.shape[1] == 1
    return is_plain and (1 + problem.is_complex) * p <= NEWTON_ROWS and p * n <= NEWTON_ENTRIES


def needed_newton_before(case: Case) -> bool:
    return case.run.memory.needs_newton and has_few_rows(case)


def is_one_group_lasso_on_a_matrix(case: Case) -> bool:
    problem = case.problem
    is_alone = problem.groups is not None and problem.count == 1
    return is_alone and problem.A.has_cheap_columns and not has_few_rows(case)


PLAIN = [
    Route(isotonic, when=is_decay_of_spikes),
    Route(without_free_variables, when=has_hidden_variables),
    Route(lasso.gram_pivoting, when=can_pivot),
    Route(lasso.screened, when=has_large_incoherent_support, times=5),
    Route(lasso.working_set, when=can_sweep),
    Route(lasso.rough_message_passing, when=may_end_by_pivots),
    Route(lasso.gram_pivoting, when=has_rough_support),
    Route(lasso.message_passing, when=acts_as_random_matrix),
    Route(lasso.fista_turn, when=exact_method_costs_more, times=4),
    Route(without_free_variables, when=has_hidden_variables),
    Route(lasso.working_set, when=support_is_small),
    Route(lasso.fista_turn, when=is_operator, times=2),
    Route(lasso.interior_point),
    Route(lasso.fista),
    Route(as_programs.one_by_one, when=is_real_matrix),
]

# Groups and complex data have penalties that no pivoting solves.
CURVED = [
    Route(without_free_variables, when=has_hidden_variables),
    Route(lasso.newton_on_lengths, when=needed_newton_before),
    Route(lasso.group_sets, when=is_one_group_lasso_on_a_matrix),
    Route(lasso.message_passing, when=acts_as_random_matrix),
    Route(lasso.brief_fista, when=has_few_rows),
    Route(lasso.newton_on_lengths, when=has_few_rows),
    Route(lasso.fista),
    Route(without_free_variables, when=has_hidden_variables),
    Route(lasso.fista),
]

BY_NAME = [
    Route(lasso.message_passing, when=named("amp"), times=2),
    Route(lasso.working_set, when=named("working-set")),
    Route(lasso.interior_point, when=named("ipm")),
    Route(lasso.fista, times=2),
    Route(as_programs.one_by_one, when=is_real_matrix),
]


def path_shares_a_set(options: Options, problem: Statement, count: int) -> bool:
    """With few rows the supports are small, and the time of a path would go to its Python."""
    A = problem.A
    p, n = A.shape
    is_plain = problem.groups is None and problem.transform is None and not problem.is_complex
    is_small = A.is_dense and 0 < min(p, n) <= PATH_SUPPORT and count * n <= PATH_CELLS
    # A callback and a log see the lams one after another.
    is_free = options.method == "auto" and options.callback is None and not options.verbose
    return is_free and is_plain and is_small and A.backend.compiled and count > shared_set.STRIDE


# Conditions for programs, and for fits under constraints

# Pivoting on the dual inverts the Hessian, and holds a square matrix of all the constraints.
DUAL_COLUMNS = 200  # It takes at most this many variables.
DUAL_ORDER = 600  # It takes at most this many constraints, counting the bounds.
SHARED_DUAL_ORDER = 2000  # A batch of fits that shares that matrix may have this many.
DUAL_CELLS = 1_000_000  # The rows of the fit and of the constraints have at most this many entries.


def pivots_on_dual(
    method: str, constraints: Constraints, count: int, terms: dict[str, Any]
) -> bool:
    """A lone problem with no Hessian is left to methods that are made for it."""
    backend = constraints.A_eq.backend
    A = terms.get("A")
    Q = terms.get("Q")
    n = constraints.A_eq.shape[1]
    p = 0 if A is None else A.shape[0]
    matrices = [M for M in (A, Q, constraints.A_eq, constraints.A_ub) if M is not None]
    is_explicit = all(M.explicit for M in matrices)
    order = constraints.rows + 2 * n + (p if "loss" in terms else 0)
    has_own_ridge = terms.get("q") is not None and terms["q"].ndim == 2
    has_own_matrix = (
        has_own_ridge or constraints.kept is not None or any(M.stacked for M in matrices)
    )
    is_shared = count > 1 and "loss" not in terms and not has_own_matrix
    most = SHARED_DUAL_ORDER if is_shared else DUAL_ORDER
    is_small = 0 < n <= DUAL_COLUMNS and order <= most and (p + order) * n <= DUAL_CELLS
    if not (method == "auto" and is_explicit and is_small and backend.compiled):
        return False
    if "loss" in terms:
        return count > 1 and p >= n
    return count > 1 or any(M is not None and M.is_dense for M in (Q, A))


def has_small_dual(case: Case) -> bool:
    problem, _, run = case
    if problem.constraints is None or run.min_norm or run.tried[smooth.gram_pivoting]:
        return False
    terms = {"A": problem.A, "q": vector_of(problem.penalty.l2)}
    return pivots_on_dual(run.method, problem.constraints, problem.count, terms)


WITH_ROWS = [
    Route(as_programs.dual_pivoting, when=has_small_dual),
    Route(as_programs.one_by_one),
]

# Conditions for least squares with no penalty

# The most columns for pivots on the Gram matrix. Beyond them, block steps are faster.
PIVOTS_PORTABLE = 150  # on a backend with no compiled kernel
PIVOTS_DENSE = 2048  # for a batch on a dense matrix
PIVOTS_SPARSE = 512  # for a batch on a sparse one
PIVOTS_TALL = 128  # for one tall problem
PIVOTS_WIDE = 1024  # for one wide problem
FEW_PROBLEMS = 3  # Up to this many, the factorizations of a sparse matrix beat shared products.


def takes_any_minimizer(case: Case) -> bool:
    return is_auto(case) and not case.run.min_norm and case.problem.A.shape[1] > 0


def has_one_factorization(case: Case) -> bool:
    problem = case.problem
    A = problem.A
    is_free = problem.constraints is None and not problem.facts.bounded
    is_shared = not A.stacked and problem.penalty.l2.shape[0] == 1
    return takes_any_minimizer(case) and is_free and is_shared and A.is_dense and A.shape[0] > 0


def can_pivot_in_box(case: Case) -> bool:
    """Block steps do better on one large, tall A."""
    problem = case.problem
    A = problem.A
    p, n = A.shape
    is_simplex = problem.constraints is not None
    if not (takes_any_minimizer(case) and A.explicit) or case.run.tried[smooth.direct]:
        return False
    if is_simplex and limits_of(problem).simplex_row() is None:
        return False
    is_batch = case.run.batch_size > 1 or is_simplex
    if not A.backend.compiled:
        return n <= PIVOTS_PORTABLE and (is_batch or n > p)
    if is_batch:
        return n <= (PIVOTS_DENSE if A.is_dense else PIVOTS_SPARSE)
    return A.is_dense and n <= (PIVOTS_WIDE if p < 2 * n else PIVOTS_TALL)


def is_stiff_batch(case: Case) -> bool:
    """Whether pivots on the Gram matrix have left some of a batch open."""
    problem = case.problem
    is_plain = problem.constraints is None and problem.c is None and not problem.facts.ridge
    has_pivoted = case.run.tried[smooth.gram_pivoting] > 0
    return has_pivoted and is_plain and problem.A.is_dense and problem.count > 1


def shares_only_products(case: Case) -> bool:
    problem = case.problem
    is_batch = problem.count > (FEW_PROBLEMS if problem.A.explicit else 1)
    is_first = not any(case.run.tried.values())
    return takes_any_minimizer(case) and problem.constraints is None and is_batch and is_first


WITHOUT_PENALTY = [
    Route(isotonic, when=is_decay_of_spikes),
    Route(smooth.direct, when=has_one_factorization),
    Route(smooth.gram_pivoting, when=can_pivot_in_box),
    Route(smooth.orthogonal_steps, when=is_stiff_batch),
    Route(as_programs.dual_pivoting, when=has_small_dual),
    Route(smooth.gradient_projection, when=shares_only_products),
    Route(smooth.one_by_one),
]

# Conditions for a penalty on W x

JOINT_ENTRIES = 5_000_000  # A batch is one program if its matrices have at most this many entries.


def is_program(problem: Statement) -> bool:
    assert problem.transform is not None
    return not (problem.transform.is_curved or problem.is_complex)


def is_sparse_program(case: Case) -> bool:
    problem = case.problem
    assert problem.transform is not None
    maps = problem.A, problem.transform.W
    return is_auto(case) and is_program(problem) and all(M.explicit or M.is_banded for M in maps)


def is_one_axis_denoising(case: Case) -> bool:
    problem = case.problem
    assert problem.transform is not None
    gradient = problem.transform.gradient
    if gradient is None or len(gradient.axes) > 1 or problem.constraints is not None:
        return False
    form = problem.A.normal_form()
    return is_auto(case) and is_program(problem) and form is not None and form.is_diagonal


def starts_as_program(case: Case) -> bool:
    problem = case.problem
    assert problem.transform is not None
    if case.run.method == "ipm" or (problem.constraints is not None and is_program(problem)):
        return True
    return is_sparse_program(case) and problem.transform.gradient is None


def is_batch_of_sparse_programs(case: Case) -> bool:
    problem = case.problem
    A, _ = problem.A.unweighted()
    assert problem.transform is not None
    is_shared = problem.count > 1 and not A.stacked and problem.constraints is None
    is_small = problem.count * (A.entries + problem.transform.W.entries) <= JOINT_ENTRIES
    return is_shared and is_small and starts_as_program(case) and is_sparse_program(case)


def is_even_denoising(case: Case) -> bool:
    return case.run.method != "ipm" and primal_dual.suits(case.problem)


def may_end_as_program(case: Case) -> bool:
    return is_sparse_program(case) and not starts_as_program(case)


def may_split(case: Case) -> bool:
    """Where constraints have defeated the interior-point method, ADMM would do no better."""
    has_defeated = case.problem.constraints is not None and starts_as_program(case)
    return case.run.method != "ipm" and not has_defeated


def lacks_exact_solve(case: Case) -> bool:
    return may_split(case) and splitting.lacks_exact_solve(case.problem)


def may_have_unseen_variables(case: Case) -> bool:
    return rebasing.may_have_unseen_variables(case.problem)


WITH_TRANSFORM = [
    Route(rebasing.in_orthonormal_basis, when=may_have_unseen_variables),
    Route(splitting.one_axis, when=is_one_axis_denoising),
    Route(as_programs.joint_program, when=is_batch_of_sparse_programs),
    Route(as_programs.one_by_one, when=starts_as_program),
    Route(splitting.primal_dual, when=is_even_denoising),
    Route(splitting.brief_admm, when=may_end_as_program),
    Route(as_programs.one_by_one, when=may_end_as_program),
    Route(splitting.linearized_admm, when=lacks_exact_solve),
    Route(splitting.admm, when=may_split),
]

# l1 fits without constraints

SMALL_FIT = 3e6  # Below this many operations for a QR, affine scaling's light iterations win.
FEW_ENTRIES = 40_000  # Up to this many, pivots on all the rows take less time than subsampling.
# Affine scaling's theory does not cover degenerate problems, and on a few it stalls.
AFFINE_ITERATIONS = {"auto": 40, "affine-scaling": 300}


def has_few_columns(A: LinearMap) -> bool:
    """Whether an operator is better fitted as its matrix, whose factors cope with any scaling."""
    p, n = A.shape
    return n <= SMALL_ORDER and p * n * n <= SMALL_GRAM


def pivots_batch_of_fits(backend: Backend, shape: tuple[int, int], options: Options) -> bool:
    """Whether fits without constraints go through the simplex kernel together."""
    has_defaults = options.method == "auto" and ipm_settings(options) == Settings()
    is_small = math.prod(shape) <= FEW_ENTRIES
    return has_defaults and is_small and simplex.suits_shape(backend, shape, options)


def quantile_methods(
    method: str, problem: Quantile, is_warm: bool, monitor: Monitor, settings: Settings
) -> Iterator[Callable[[float], Verdict | None]]:
    """Each takes a tolerance, and solves for a correction to a rough fit."""
    p, n = problem.A.shape
    is_small = problem.A.is_dense and p * n * n <= SMALL_FIT and settings == Settings()
    may_pivot = method == "auto" and settings == Settings() and simplex.suits(problem, monitor)
    if method == "auto" and is_tall(problem) and not (may_pivot and p * n <= FEW_ENTRIES):
        start = problem.backend.zeros(n) if is_warm else None
        yield lambda tol: solve_tall(problem, start, tol, monitor, settings)
    else:
        if may_pivot:
            yield lambda tol: simplex.simplex(problem, tol, monitor)
        if method == "affine-scaling" or (method == "auto" and is_small):
            yield lambda tol: affine_scaling(problem, tol, monitor, AFFINE_ITERATIONS[method])
    yield lambda tol: frisch_newton(problem, tol, monitor, settings)
