"""What does not matter changes nothing, for every call."""

import os

import numpy as np
import pytest

from bench.disguises import CALLS, MIXES, WAYS, draw
from tests import exact

ROUNDS = int(os.environ.get("GPULS_EXAMPLES", "6")) // 6
pytestmark = pytest.mark.filterwarnings("ignore::gpuls.ConvergenceWarning")


@pytest.mark.parametrize("call", CALLS)
def test_the_verdict_and_the_answer_stand(backend, call):
    mixes = MIXES if backend.name == "cpu" else [WAYS]
    for seed, mix in enumerate(mixes * ROUNDS):
        case = draw(seed, call, mix)
        result = case.solve(backend)
        assert case.outcome(result.status, result.x) == "solved", (seed, mix)
        if case.status == "optimal":  # and not the middle of a long face
            assert np.abs(result.x.T * case.unit).max() < 1e4, (seed, mix)


@pytest.mark.parametrize("call", ["lp", "qp"])
@pytest.mark.parametrize("mix", MIXES, ids="+".join)
def test_proofs_hold_in_exact_arithmetic(call, mix):
    for seed in range(100, 100 + 6 * ROUNDS):
        case = draw(seed, call, mix)
        exact.assert_verdict(case.solve(), *case.quadratic(), case.constraints())


@pytest.mark.parametrize("call", ["lp", "qp", "lsq"])
@pytest.mark.parametrize("seed", range(5))
def test_the_method_sees_the_same_problem_in_any_units(call, seed):
    plain, odd = draw(seed, call, []), draw(seed, call, ["units"])
    first, second = plain.solve(method="ipm"), odd.solve(method="ipm")
    assert first.iterations == second.iterations
    assert first.x == pytest.approx(odd.unit * second.x, abs=1e-9)


@pytest.mark.parametrize("call", [call for call in CALLS if call != "path"])
@pytest.mark.parametrize(
    "limit", [{"max_iter": k} for k in (0, 1, 3, 5)] + [{"time_limit": 0}], ids=str
)
def test_a_solve_that_is_cut_short_does_not_flatter_itself(call, limit):
    for seed in range(4 * ROUNDS):
        case = draw(seed, call, ["loose"])
        result = case.solve(**limit)
        assert case.outcome(result.status, result.x) != "false"
        if case.status == "optimal" and not result.success:
            assert result.gap * abs(result.objective) >= (
                result.objective - case.least
            ) - 1e-9 or np.isinf(result.gap)
            worst = max(result.gap, result.primal_residual, result.dual_residual)
            assert f"={worst:.1e}" in repr(result)
