"""The methods that solve a statement as the general program."""

from __future__ import annotations

from gpuls.backends.state import Penalty
from gpuls.certificates.as_program import as_program, from_program, limits_of, terms_of, written_out
from gpuls.certificates.statement import Point, Statement
from gpuls.certificates.transform import Transform
from gpuls.certificates.transform_gap import Duals, TransformProof
from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.maps.base import LinearMap
from gpuls.maps.sparse import as_sparse, repeated
from gpuls.methods import rows
from gpuls.methods.dual_pivoting import solve_on_dual
from gpuls.methods.run import Run
from gpuls.methods.transform.balance import Balance
from gpuls.typing import Array

# The sum of many gaps is held this many times under tol, so that each one is under it.
JOINT_MARGIN = 100


def dual_pivoting(problem: Statement, start: Point, run: Run) -> Verdict | None:
    limits = limits_of(problem)
    program = limits.pose(run.monitor.tally, problem.count, **terms_of(problem))
    verdict = solve_on_dual(program, problem.ids, run.tol, run.ledger)
    return verdict and limits.trim(verdict)


def one_by_one(problem: Statement, start: Point, run: Run) -> Verdict:
    """By the interior-point method, with a dual point of its own. No heavy row blurs that."""
    return rows.one_by_one(run.ledger, problem.ids, lambda i: _alone(problem.one(i), run))


def _alone(problem: Statement, run: Run) -> Verdict:
    found = run.solve_program(as_program(problem), run.tol, run.monitor, run.settings)
    point = from_program(problem, found.point)
    if not run.keeps_duals:
        point = point._replace(dual=None, dual_penalty=None)
    found = found._replace(point=point, worst_gap=1.0)
    if problem.transform is None:
        return found

    # W x is t only up to rounding, and lam may make much of that.
    [objective] = problem.backend.read(problem.objective(point.x[None, :]))
    gap = found.gap + (max(1 - found.objective / objective, 0.0) if objective else 0.0)
    return found._replace(objective=objective, gap=gap, error=max(found.error, gap))


def joint_program(problem: Statement, start: Point, run: Run) -> Verdict:
    """A batch with a sparse transform, as one program whose matrices are block-diagonal.

    Each problem is put in units in which |d| is 1, so that none swamps another.
    """
    backend = problem.backend
    xp = backend.xp
    k = problem.count
    penalty = problem.penalty
    transform = problem.transform
    assert transform is not None
    m, n = transform.W.shape
    size = backend.norm(problem.d)[:, None]
    size = xp.where(size > 0, size, 1.0)

    def flat(table: Array, width: int) -> Array:
        return xp.reshape(xp.broadcast_to(table, (k, width)), (1, -1))

    levels = penalty.lam[:, None] * transform.entry_weights(penalty) / size
    bounds = (flat(bound / size, n) for bound in (penalty.lb, penalty.ub))
    joint = Statement.of(
        _block_diagonal(problem.A, k),
        flat(problem.d / size, problem.A.shape[0]),
        Penalty(backend.full(1, 1.0), flat(levels, m), flat(penalty.l2, n), *bounds),
        transform=Transform(_block_diagonal(transform.W, k)),
    )
    monitor = run.monitor.through(lambda x: size * xp.reshape(x[: k * n], (k, n)))
    found = run.solve_program(as_program(joint), run.tol / JOINT_MARGIN, monitor, run.settings)
    point = from_program(joint, found.point)
    x, y, u = (size * xp.reshape(v, (k, -1)) for v in (point.x, point.dual, point.dual_penalty))

    # Scaling back must leave a variable that was on its bound exactly there.
    for scaled, bound in zip(joint.penalty[3:], penalty[3:], strict=True):
        x = xp.where(xp.reshape(point.x == scaled, (k, n)), bound, x)
    x = problem.clip(x)
    proof = TransformProof(problem)
    duals = Duals(transform.split(u), y)
    if proof.separable is None:
        duals = Balance(proof, run.monitor).closed(x, duals)
    verdict = proof.judge(x, duals)
    shown = proof.shown(x, duals)
    return verdict._replace(point=shown if run.keeps_duals else Candidate(x, z=shown.z))


def _block_diagonal(M: LinearMap, k: int) -> LinearMap:
    xp = M.backend.xp
    plain, roots = M.unweighted()
    whole = repeated(as_sparse(written_out(plain)), k).counted(M.tally)
    if roots is None:
        return whole
    return whole.scaled(xp.reshape(xp.broadcast_to(roots, (k, M.shape[0])), (-1,)), None)
