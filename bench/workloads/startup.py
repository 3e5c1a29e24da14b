"""The time to a first answer in a new process."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from bench.race import Row, once, timed

SOLVE = """
import gpuls
A, d, lam, _ = gpuls.generators.spikes(400, kind="gaussian")
assert gpuls.solve_l1(A, d, lam, device={!r}).success
"""
FIRST_CALLS = {
    "a 40 x 10 lasso": ("gpuls.solve_l1(A, A[:, 0], 0.1, **on)", 3),
    "a 40 x 10 NNLS": ("gpuls.solve_nnls(A, A[:, 0] - A[:, 1], **on)", 3),
    "an LP of two variables": ("gpuls.solve_lp([-1, -2], A_ub=[[1, 1]], b_ub=1, lb=0, **on)", 3),
    "TV on 128²": ("gpuls.solve_tv(None, rng.random((128, 128)), 0.1, (128, 128), **on)", 3),
    "the DCT of 2^20": ("gpuls.solve_l1(*gpuls.generators.spikes(2**20)[:3], tol=1e-6, **on)", 6),
}
FIRST = """
import gpuls, numpy
rng, on = numpy.random.default_rng(0), dict(device={!r})
A = rng.standard_normal((40, 10))
assert {}.success
"""


def python(script, cache):
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "CUPY_CACHE_DIR": cache}
    # An installed package has its bytecode compiled.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)


def run(device):
    script = SOLVE.format(device)
    unit, _ = timed(partial(python, "import scipy.optimize", ""), patience=5)
    with tempfile.TemporaryDirectory() as cache:

        def uncached(script):
            python(script, tempfile.mkdtemp(dir=cache))

        for name, start, limit in (
            ("import gpuls", partial(python, "import gpuls", cache), 0.5),
            ("a small solve, kernels cached", partial(python, script, cache), 1.5),
        ):
            seconds, _ = timed(start, patience=15)
            note = f"under {limit} s, with Python's own start"
            yield Row(name, seconds, note=note, holds=seconds < limit)
        for name, (call, most) in FIRST_CALLS.items():
            seconds, _ = once(partial(uncached, FIRST.format(device, call)))
            note = f"{seconds / unit:.1f} times importing scipy.optimize (at most {most})"
            yield Row(f"{name}, empty cache", seconds, note=note, holds=seconds <= most * unit)
