"""Sparse nonlinear l1, with Jacobians and curvature by differences."""

from functools import partial

import numpy as np

import gpuls
from bench.models import CHAINED, decay
from bench.race import Row, ours, timed


def run(device):
    def solve(name, n, **options):
        fun, x0, pattern = CHAINED[name](n)
        return partial(
            gpuls.solve_nonlinear_l1, fun, x0, jac_sparsity=pattern, device=device, **options
        )

    for name in CHAINED:
        seconds, result = ours(solve(name, 1000))
        small, large = (timed(solve(name, n, max_iter=10))[0] for n in (10**4, 10**5))
        note = (
            f"objective {result.objective:.0e} (under 1e-7) in {result.iterations} iterations; one "
            f"costs {large / small:.1f} times as much at n = 100,000 as at 10,000"
        )
        yield Row(
            f"{name}, n = 1,000",
            seconds,
            note=note,
            holds=result.objective < 1e-7 and large < 15 * small,
        )
    fun, x0, truth = decay()
    seconds, result = ours(partial(gpuls.solve_nonlinear_l1, fun, x0, device=device))
    error = np.abs(result.x - truth).max()
    yield Row(
        "decay with outliers",
        seconds,
        note=f"parameters off by {error:.0e} (under 1e-6)",
        holds=error < 1e-6,
    )
