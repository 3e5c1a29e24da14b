"""Each certificate passes a right answer, and refuses it once it is spoiled."""

import numpy as np
import pytest

from gpuls.backends.state import Penalty
from gpuls.certificates import free, gap
from gpuls.certificates.bounded import Bounded
from gpuls.certificates.first_order import FirstOrder, Linearization
from gpuls.certificates.program import Program
from gpuls.certificates.pursuit import Pursuit
from gpuls.certificates.quantile import Quantile
from gpuls.certificates.rays import with_farkas, with_ray
from gpuls.certificates.statement import Statement
from gpuls.certificates.verdict import Candidate
from gpuls.maps.dense import dense_map

TOL, INF = 1e-8, np.inf


class Bench:
    """Builds statements on a backend from plain numbers."""

    def __init__(self, backend):
        self.backend = backend

    def __call__(self, values):
        return self.backend.upload(np.array(values, float))

    def matrix(self, values):
        return dense_map(self.backend, self(values))

    def program(self, c, A_ub, b_ub, lb=-INF, ub=INF, Q=None):
        zeros = np.zeros(len(c))
        return Program(
            c=self(c), q=self(zeros), Q=Q and self.matrix(Q), C=self.matrix(A_ub), b=self(b_ub),
            e=self(np.zeros(len(b_ub))), inequalities=len(b_ub),
            lb=self(zeros + lb), ub=self(zeros + ub),
        )  # fmt: skip

    def judge(self, program, x, y):
        return program.judge(Candidate(self(x), self(y)))

    def passes(self, verdict):
        error = verdict.error
        return (error if isinstance(error, float) else self.backend.read(error)[0]) <= TOL


@pytest.fixture
def on(backend):
    with backend.inner.active():
        yield Bench(backend.inner)


@pytest.mark.parametrize("limit", [1e6, 1e12, 1e30])
def test_a_loose_limit_lends_no_slack(on, limit):
    qp = on.program([-1, 1], [[1, 1]], [limit], lb=0, ub=limit, Q=[[2, 1], [1, 2]])
    assert on.passes(on.judge(qp, [0.5, 0], [0]))
    for x, y in ([0, 0], [0]), ([0.501, 0], [0]), ([0.5, 1e-6], [0]), ([0, 0], [1]):
        assert not on.passes(on.judge(qp, x, y))


@pytest.mark.parametrize("far", [0, 1e6, 1e9, 1e12, 1e15])
def test_a_far_out_x_lends_no_slack(on, far):
    clash = on.program([1, 1], [[1, 1], [-1, -1]], [1, -2])
    assert not on.passes(on.judge(clash, [far + 1.5, -far], [0, 1]))
    line = on.program([1, 1], [[-1, -1]], [-2])
    assert not on.passes(on.judge(line, [far + 2.25, -far], [1]))


@pytest.mark.parametrize("far", [1e6, 1e12, 1e15])
def test_far_out_multipliers_lend_no_slack(on, far):
    lp = on.program([1, 2], [[1, 1], [-1, -1]], [1, -1], lb=0)
    assert on.passes(on.judge(lp, [1, 0], [0, 1]))
    assert not on.passes(on.judge(lp, [0, 1], [far, far + 2]))


@pytest.mark.parametrize("price", [1e6, 1e15])
def test_a_high_price_lends_no_slack(on, price):
    qp = on.program([-1, price], [[1, -1]], [3], lb=[-INF, 0], Q=[[1, 0], [0, 0]])
    assert on.passes(on.judge(qp, [1, 0], [0]))
    assert not on.passes(on.judge(qp, [1.001, 0], [0]))
    assert not on.passes(on.judge(qp, [1, 1e-6 / price], [0]))


def test_a_heavy_row_does_not_hide_a_light_one(on):
    lp = on.program([1, 1], [[-1e12, 0], [0, -1e-12]], [-1e12, -1e-12])
    assert on.passes(on.judge(lp, [1, 1], [1e-12, 1e12]))
    assert not on.passes(on.judge(lp, [1, 1 - 1e-6], [1e-12, 1e12]))


@pytest.mark.parametrize("leak", [0, 2.0**-26, 2.0**-40, 2.0**-47])
def test_a_ray_or_a_combination_that_leaks_proves_nothing(on, leak):
    wedge = on.program([-1, 0], [[1, -1], [leak - 1, 1]], [0, 1])
    inside = on.judge(wedge, [0, 0], [0, 0])
    assert (with_ray(wedge, inside, on([1, 1]), TOL) is not None) == (leak == 0)
    assert with_ray(wedge, on.judge(wedge, [1, 0], [0, 0]), on([1, 1]), TOL) is None
    assert with_ray(wedge, inside, on([-1, -1]), TOL) is None
    apart = on.program([0, 0], [[1, -1], [leak - 1, 1]], [0, -1])
    assert (with_farkas(apart, inside, on([1, 1])) is not None) == (leak == 0)
    assert with_farkas(apart, inside, on([-1, -1])) is None


@pytest.mark.parametrize("outlier", [10, 1e12, 9.97e36])
def test_an_outlier_lends_no_slack(on, outlier):
    fit = Quantile(on.matrix(np.ones((5, 1))), on([1, 2, 3, 4, outlier]), on([-1] * 5), on([1] * 5))
    assert on.passes(fit.judge(Candidate(on([3]), dual=on([-1, -1, 0, 1, 1]))))
    for x, u in (
        ([3.00001], [-1, -1, 0, 1, 1]),
        ([4], [-1, -1, -1, 0, 1]),
        ([4], [-1, -1, -1, 2, 1]),
    ):
        assert not on.passes(fit.judge(Candidate(on(x), dual=on(u))))


def nearly_dependent():
    """The second column is the first but for 1e-13, and along that lies half of d."""
    rng = np.random.default_rng(0)
    a, v, rest = np.linalg.qr(rng.standard_normal((40, 3)))[0].T
    return np.column_stack([a, a + 1e-13 * v]), a + v + rest


def test_a_dropped_direction_proves_nothing(on):
    (A, d), zeros, x = nearly_dependent(), on([0, 0]), on([[0.5, 0.5]])
    problem = Bounded(on.matrix(A), on([d]), zeros, zeros, on([-INF]), on([INF]))
    assert not on.passes(problem.judge(problem.point(x), TOL))
    assert not on.passes(problem.judge_on_face(problem.point(x)))
    penalty = Penalty(on([1]), on([[0, 0]]), on([[0]]), on([[-INF]]), on([[INF]]))
    lasso = Statement.of(on.matrix(A), on([d]), penalty)
    assert not on.passes(free.judge(lasso, lasso.point(x)))
    median = np.argsort(d / A[:, 0])
    u = np.sign(
        d
        - A[:, 0]
        * (
            level := np.interp(
                0.5, np.cumsum(np.abs(A[median, 0])) / np.abs(A[:, 0]).sum(), (d / A[:, 0])[median]
            )
        )
    )
    fit = Quantile(on.matrix(A), on(d), on(-np.ones(40)), on(np.ones(40)))
    assert not on.passes(fit.judge(Candidate(on([level, 0]), dual=on(u))))


def test_a_heavy_row_hides_no_descent(on):
    A, d = on.matrix([[1e8, 1e8], [1, 0], [0, 1]]), on([[2e8, 2, 0.5]])
    problem = Bounded(A, d, on([0, 0]), on([0, 0]), on([0]), on([INF]))
    assert on.passes(problem.judge_on_face(problem.point(on([[1.75, 0.25]]))))
    for x in [1, 1], [2, 0]:
        assert not on.passes(problem.judge(problem.point(on([x])), TOL))
        assert not on.passes(problem.judge_on_face(problem.point(on([x]))))


def test_lasso(on):
    penalty = Penalty(on([1]), on([[1, 1e15]]), on([[0]]), on([[-1e30]]), on([[1e30]]))
    lasso = Statement.of(on.matrix(np.eye(2)), on([[3, 5]]), penalty)
    assert on.passes(gap.judge(lasso, lasso.point(on([[2, 0]]))))
    for x in [2.01, 0], [2, 1e-20]:
        assert not on.passes(gap.judge(lasso, lasso.point(on([x]))))


def test_basis_pursuit_sees_each_row(on):
    unit = np.array([1e6, 1e-6])
    problem = Pursuit(
        on.matrix(unit[:, None] * [[1, 0, 1], [0, 1, -1]]), on([unit]), on([0]), on([[1]])
    )
    assert on.passes(problem.judge(Candidate(on([[1, 1, 0]]), dual=on([1 / unit]))))
    ignores_a_row = problem.judge(Candidate(on([[1, 0, 0]]), dual=on([[1e-6, 0]])))
    assert not on.passes(ignores_a_row)
    assert problem.with_separation(ignores_a_row, on([[0, 1]])) is None


@pytest.mark.parametrize(
    ("fun", "x", "is_minimum"),
    [
        (lambda x: x - 1e15 * np.array([0.9, 1, 1.2]), 1.0, False),
        (lambda x: np.exp(-x) - np.array([0.5, 0.4, 0.3]), 900.0, False),
        (lambda x: (x - 2) ** 2 + np.ones(3), 2.0, True),
        (lambda x: 0 * x + np.ones(3), 2.0, True),
    ],
    ids=["rounded away", "plateau", "smooth minimum", "unused"],
)
def test_a_jacobian_of_zeros_proves_nothing_by_itself(on, fun, x, is_minimum):
    proof = FirstOrder(lambda x: on(fun(on.backend.download(x))), on.backend.eps)
    at = Linearization(on([x]), on(fun(x)), on.matrix(np.zeros((3, 1))), on([0]))
    verdict, lower = proof.judge(at, on(np.sign(fun(x))), TOL, may_search=True)
    assert (on.passes(verdict), lower is None) == (is_minimum, is_minimum)
