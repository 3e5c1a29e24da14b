"""The time to a first answer in a new process."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from bench.race import Row, timed

SOLVE = """
import gpuls
A, d, lam, _ = gpuls.generators.spikes(400, kind="gaussian")
assert gpuls.solve_l1(A, d, lam, device={!r}).success
"""


def python(script, cache):
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "CUPY_CACHE_DIR": cache}
    # An installed package has its bytecode compiled.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)


def run(device):
    script = SOLVE.format(device)
    with tempfile.TemporaryDirectory() as cache:

        def uncached():
            python(script, tempfile.mkdtemp(dir=cache))

        for name, start, limit in (
            ("import gpuls", partial(python, "import gpuls", cache), 0.5),
            ("a small solve, compiling its kernels", uncached, 10),
            ("a small solve, kernels cached", partial(python, script, cache), 1.5),
        ):
            seconds, _ = timed(start, patience=15)
            note = f"under {limit} s, with Python's own start"
            yield Row(name, seconds, note=note, holds=seconds < limit)
