"""Runs workloads beside their peers and prints a Markdown table: python -m bench [NAME ...]."""

import argparse
import importlib
import os
import pkgutil
import platform
import sys

import gpuls
from bench import workloads
from gpuls.backends.cpu.patience import compiling_at_once

NAMES = [module.name for module in pkgutil.iter_modules(workloads.__path__)]


def seconds(value):
    return "" if value is None else "failed" if value == float("inf") else f"{value:.3g}"


def line(row):
    peers = ", ".join(f"{name} {seconds(value)}" for name, value in row.peers.items())
    ratio = "" if row.ratio is None else f"{row.ratio:.3g}x"
    target = f" ({row.speedup:.2g}x)" if row.speedup else ""
    cells = row.name, seconds(row.seconds), peers, ratio + target, row.note, row.verdict
    return f"| {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
    parser.add_argument("--device", default="cpu", help="where gpuls runs; peers use the CPU")
    args = parser.parse_args()
    rows = []
    if unknown := set(args.names) - set(NAMES):
        parser.error(f"no workload is called {', '.join(unknown)}")
    device = gpuls.solve_lsq([[1.0]], [1.0], device=args.device).device
    print(f"gpuls {gpuls.__version__} on {device}; {os.cpu_count()} cores, {platform.machine()}")
    for name in args.names or NAMES:
        print(f"\n### {name}\n\n| workload | gpuls, s | peers, s | speed-up (target) | notes | |")
        print("|---" * 6 + "|")
        for row in importlib.import_module(f"bench.workloads.{name}").run(args.device):
            rows.append(row)
            print(line(row), flush=True)
    return any(row.verdict == "MISSED" for row in rows)


# Dask's workers import this module too.
if __name__ == "__main__":
    # The races are between warm programs, and `startup` measures cold ones.
    with compiling_at_once():
        sys.exit(main())
