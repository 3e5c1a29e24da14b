"""`gpuls compile`."""

from __future__ import annotations

import time
from argparse import Namespace

from gpuls.backends.cpu.patience import compiling_at_once
from gpuls.cli.check import cases


def run(args: Namespace) -> bool:
    """Solving a small problem of each kind compiles the kernels that large ones use."""
    with compiling_at_once():
        for name, solve in cases():
            start = time.perf_counter()
            solve(device="cpu")
            print(f"{name:36}{time.perf_counter() - start:6.1f} s", flush=True)
    print("The kernels are compiled, and kept for later runs.")
    return True
