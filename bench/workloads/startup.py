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


def run(device):
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "CUPY_CACHE_DIR": cache}
        # An installed package has its bytecode compiled.
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        python = partial(subprocess.run, check=True, env=environment)
        for name, script, clock, limit in (
            ("import gpuls", "import gpuls", timed, 0.5),
            ("a small solve, compiling its kernels", SOLVE.format(device), once, 10),
            ("a small solve, kernels cached", SOLVE.format(device), timed, 1.5),
        ):
            seconds, _ = clock(partial(python, [sys.executable, "-c", script]))
            yield Row(
                name,
                seconds,
                note=f"under {limit} s, with Python's own start",
                holds=seconds < limit,
            )
