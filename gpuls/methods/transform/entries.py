"""The methods for a penalty on W x, each in the form that the table of routes takes."""

from __future__ import annotations

import math

from gpuls.certificates.statement import Point, Statement
from gpuls.certificates.transform_gap import TransformProof
from gpuls.certificates.verdict import Verdict
from gpuls.maps.base import LinearMap
from gpuls.methods.run import Run
from gpuls.methods.transform.admm import Admm
from gpuls.methods.transform.blocks import RowBlock
from gpuls.methods.transform.linearized import Linearized
from gpuls.methods.transform.majorizers import majorizer_for
from gpuls.methods.transform.one_axis import denoise_along_axis
from gpuls.methods.transform.preconditioners import has_dense_inverse
from gpuls.methods.transform.primal_dual import PrimalDual
from gpuls.methods.transform.proving import Splitting, until_proved
from gpuls.methods.transform.x_step import Iterative, Spectral, diagonal_forms

# The iterations that each method gets before the next one in the table takes over.
BRIEF = 1000  # ADMM gets this many where a program can finish the work.
DENOISING = 400  # After this many of the primal-dual method, the solves of ADMM repay their cost.
LINEARIZED = 3000  # After this many, ADMM with a majorizer has failed to resolve some of A.

LARGE = 1 << 22  # From this many samples, the memory that ADMM would take matters more than speed.

# Steps are found in float32 from this tol up, if the data and the operators' columns are within the
# next factor of 1. No product can then overflow or flush to zero.
SINGLE_FROM = 1e-6
SINGLE_RANGE = 1e10


def one_axis(problem: Statement, start: Point, run: Run) -> Verdict:
    backend = problem.backend
    monitor = run.monitor
    monitor.uses("dynamic-programming")
    monitor.tally.iterations += 1
    proof = TransformProof(problem)
    x, duals = denoise_along_axis(proof)
    verdict = proof.judge(x, duals)
    worst = backend.read(backend.xp.max(verdict.objective), backend.xp.max(verdict.error))
    monitor.report("dynamic-programming", x, *worst)
    return verdict._replace(point=proof.shown(x, duals)) if run.keeps_duals else verdict


def primal_dual(problem: Statement, start: Point, run: Run) -> Verdict | None:
    def begin(proof: TransformProof, start: Point, age: int, run: Run) -> Splitting:
        return PrimalDual(proof, start, age, run.tol)

    limit = math.inf if problem.A.shape[1] > LARGE else DENOISING
    return until_proved(begin, problem, start, run, limit)


def admm(problem: Statement, start: Point, run: Run) -> Verdict | None:
    return until_proved(_solving_admm, problem, start, run, math.inf)


def brief_admm(problem: Statement, start: Point, run: Run) -> Verdict | None:
    return until_proved(_solving_admm, problem, start, run, BRIEF)


def linearized_admm(problem: Statement, start: Point, run: Run) -> Verdict | None:
    return until_proved(_linearized_admm, problem, start, run, LINEARIZED)


def lacks_exact_solve(problem: Statement) -> bool:
    """Whether the linear system of ADMM would need conjugate gradients, on account of A."""
    form = problem.A.normal_form()
    if problem.constraints is not None or has_dense_inverse(problem):
        return False
    return form is None or not (form.is_diagonal or diagonal_forms(problem, problem.A))


def _solving_admm(proof: TransformProof, start: Point, age: int, run: Run) -> Splitting:
    problem = proof.problem
    A = _unless_separable(proof)
    single = _allows_single(problem, run.tol)
    if forms := diagonal_forms(problem, A):
        spectral = Spectral(problem, A, forms, single)
        return Admm(proof, spectral, start, age, run.tol, run.monitor)
    C = None if proof.rows is None else RowBlock(proof.rows).C
    return Admm(proof, Iterative(problem, A, C, single), start, age, run.tol, run.monitor)


def _linearized_admm(proof: TransformProof, start: Point, age: int, run: Run) -> Splitting | None:
    problem = proof.problem
    P = majorizer_for(problem)
    if P is None:
        return None
    solver = Linearized(problem, P, _allows_single(problem, run.tol))
    return Admm(proof, solver, start, age, run.tol, run.monitor)


def _unless_separable(proof: TransformProof) -> LinearMap | None:
    """A, or None if its misfit treats each entry in its own way, and so goes in their block."""
    misfit = proof.separable
    return None if misfit is not None and misfit.curvature.shape[1] > 1 else proof.problem.A


def _allows_single(problem: Statement, tol: float) -> bool:
    assert problem.transform is not None
    if tol < SINGLE_FROM or problem.facts.data >= SINGLE_RANGE:
        return False
    backend = problem.backend
    maps = problem.A, problem.transform.W
    sizes = backend.read(*(backend.xp.max(M.typical_squares()) for M in maps))
    return all(1 / SINGLE_RANGE < size < SINGLE_RANGE for size in sizes)
