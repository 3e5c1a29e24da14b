"""Runs workloads beside their peers and prints a Markdown table: python -m bench [NAME ...]."""

import argparse
import importlib
import os
import pkgutil
import platform
import sys
from pathlib import Path

import gpuls
from bench import workloads

NAMES = [module.name for module in pkgutil.iter_modules(workloads.__path__)]


def seconds(value):
    return "" if value is None else "failed" if value == float("inf") else f"{value:.3g}"


def line(row):
    peers = ", ".join(f"{name} {seconds(value)}" for name, value in row.peers.items())
    ratio = "" if row.ratio is None else f"{row.ratio:.3g}x"
    target = f" ({row.speedup:.2g}x)" if row.speedup else ""
    cells = row.name, seconds(row.seconds), peers, ratio + target, row.note, row.verdict
    return f"| {' | '.join(cells)} |"


def plot(rows, path):
    from matplotlib.figure import Figure

    rows = [row for row in rows if row.ratio and row.ratio < float("inf")][::-1]
    figure = Figure(figsize=(8, 1 + 0.27 * len(rows)), layout="constrained")
    axes = figure.subplots()
    labels = [f"{row.name} ({min(row.peers, key=row.peers.get)})" for row in rows]
    bars = axes.barh(labels, [row.ratio - 1 for row in rows], left=1)
    axes.bar_label(
        bars,
        [f"{row.ratio:.2g}x" if row.ratio < 99 else f"{row.ratio:.0f}x" for row in rows],
        padding=3,
    )
    axes.set(xscale="log", xlabel="speed relative to the fastest peer")
    axes.set_xlim(min(row.ratio for row in rows) / 2, 2 * max(row.ratio for row in rows))
    axes.margins(y=0.01)
    axes.axvline(1, color="black", linewidth=0.8)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
    parser.add_argument("--device", default="cpu", help="where gpuls runs; peers use the CPU")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the speed-ups")
    args, rows = parser.parse_args(), []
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
    if args.plot:
        plot(rows, args.plot)
    return any(row.verdict == "MISSED" for row in rows)


sys.exit(main())
