"""The interior-point method on large problems: Dehghani and Orban's families, and Saunders's."""

from functools import partial

import gpuls
from bench.models import DCT_CASES, network, relaxation
from bench.race import Row, once, timed
from gpuls.generators import spikes


def row(name, solve, holds=lambda result: True, target=""):
    seconds, r = once(solve)
    note = f"{r.method}; {r.iterations} iterations, {r.products} products{target}; gap {r.gap:.0e}"
    return Row(name, seconds, note=note, holds=r.success and holds(r))


def run(device):
    def lasso(problem):
        return partial(gpuls.solve_l1, *problem[:3], method="ipm", tol=1e-6, device=device)

    lasso(spikes(2**17))()  # the warm-up
    for n in (1024, 4096, 16384):
        yield (last := row(f"Gaussian, {n // 4} x {n}", solve := lasso(spikes(n, kind="gaussian"))))
    times = last.seconds / timed(partial(solve, method="auto"))[0]
    note = f"{times:.1f} times as long as auto (at most 10)"
    yield Row("the same, beside auto", note=note, holds=times <= 10)
    counts = [lasso(spikes(2**16, seed=seed))().products for seed in range(10)]
    note = f"{min(counts)} to {max(counts)} products (at most 800)"
    yield Row("DCT spikes, 2^16, ten seeds", note=note, holds=max(counts) <= 800)
    for power in (12, 18, 20):
        yield row(f"DCT spikes, 2^{power}", lasso(spikes(2**power)))
    within = lambda r: r.iterations <= 25 and r.products <= 900, " (at most 25, 900)"
    for case, options in DCT_CASES.items():
        yield row(f"DCT {case}, 2^16", lasso(spikes(2**16, **options)), *(within * (not options)))
    A, b = network(50_000, 660_000)
    entropy = partial(gpuls.solve_convex, gpuls.objectives.entropy, A_eq=A, b_eq=b, device=device)
    yield row("maximum entropy, 50,001 x 660,000", entropy)
    K, d, _ = relaxation()
    for method in ("ipm", "auto"):
        nnls = partial(gpuls.solve_nnls, K, d, l2=1.0, method=method, tol=1e-6, device=device)
        yield row(f"2-D NMR, 8,000 x 61,952, {method}", nnls)
