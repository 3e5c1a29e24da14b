"""Least absolute deviations."""

from functools import partial

import numpy as np
import scipy.optimize
from statsmodels.regression.quantile_regression import QuantReg

import gpuls
from bench.models import POLYNOMIAL_FITS, planted_lad, polynomial_fit
from bench.race import Row, loosest, once, ours
from bench.workloads.bounded import references
from gpuls.generators import tall

# The steps in Coleman and Li's tables. Random problems by m and n:
RANDOM = {
    50: {10: 9, 20: 12, 30: 10, 40: 9},
    100: {10: 10, 20: 13, 40: 13, 50: 11, 70: 11, 90: 10},
    150: {10: 10, 20: 13, 50: 17, 70: 11, 90: 13, 135: 12, 140: 9},
    200: {10: 13, 20: 17, 50: 16, 70: 19, 100: 15, 140: 14, 160: 14, 190: 9},
}
# and degenerate ones with m = 100, by n and the degree of degeneracy.
DEGENERATE = {
    ("dual", "unit_multipliers"): {(50, 5): 14, (50, 10): 13, (70, 15): 11, (70, 20): 10},
    ("primal", "extra_zeros"): {(20, 5): 9, (40, 10): 12, (70, 15): 10, (90, 9): 2},
}


def race(device):
    A, d, _, _ = tall()
    seconds, result = ours(partial(gpuls.solve_lad, A, d, device=device))
    highs, dual = once(
        lambda: scipy.optimize.linprog(
            -d, A_eq=A.T, b_eq=np.zeros(50), bounds=(-1, 1), method="highs-ipm"
        )
    )

    def error(x):
        return abs(np.abs(A @ x - d).sum() / dual.fun + 1)

    irls = loosest(
        lambda tol: QuantReg(d, A).fit(0.5, p_tol=tol, max_iter=5000).params,
        lambda x: error(x) <= 1e-9,
        [1e-4, 1e-5, 1e-6, 1e-7, 1e-8],
    )
    note = f"objective off by {error(result.x):.0e} (under 1e-9)"
    return Row(
        "tall LAD, 100,000 x 50",
        seconds,
        {"statsmodels": irls, "HiGHS": highs},
        15,
        note,
        error(result.x) < 1e-9,
    )


def steps(name, problems, published, device, limit=None):
    results = [
        gpuls.solve_lad(A, d, method="affine-scaling", device=device) for A, d, *_ in problems
    ]
    counts = [result.iterations for result in results]
    note = (
        f"iterations {' '.join(map(str, counts))}; Coleman and Li {' '.join(map(str, published))}"
    )
    return Row(
        name, note=note, holds=all(r.success for r in results) and max(counts) <= (limit or np.inf)
    )


def run(device):
    yield (small := race(device))
    seconds, _ = ours(partial(gpuls.solve_lad, *tall(10**6)[:2], device=device))
    growth = seconds / small.seconds
    yield Row(
        "tall LAD, 1,000,000 x 50",
        seconds,
        note=f"{growth:.1f} times as long (at most 10)",
        holds=growth <= 10,
    )
    yield references("lad", gpuls.solve_lad, device)
    for kind in ("exp", "sin", "step"):
        cases = {case: count for case, count in POLYNOMIAL_FITS.items() if case[0] == kind}
        yield steps(
            f"polynomial fits to {kind} (at most 16)",
            [polynomial_fit(*c) for c in cases],
            cases.values(),
            device,
            16,
        )
    rng = np.random.default_rng(0)
    for m, counts in RANDOM.items():
        problems = [(rng.standard_normal((m, n)), rng.standard_normal(m)) for n in counts]
        yield steps(f"random, m = {m}", problems, counts.values(), device)
    for (side, keyword), counts in DEGENERATE.items():
        problems = [planted_lad(100, n, **{keyword: degree}) for n, degree in counts]
        yield steps(f"{side} degenerate, m = 100", problems, counts.values(), device)
