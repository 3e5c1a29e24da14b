"""A picture of a solution and of how the solve converged."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from gpuls import Result
from gpuls.io.files import InputError, need, replacing


def check(path: Path) -> None:
    need("matplotlib", "plot")
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: --plot must end in .png, .svg or .pdf")


def draw(path: Path, result: Result, gaps: list[tuple[int, float]]) -> None:
    figure = need("matplotlib.figure", "plot").Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    x = np.abs(result.x) if np.iscomplexobj(result.x) else result.x
    if x.ndim == 1:
        left.plot(x, "." if x.size <= 10_000 else ",")
        left.set(xlabel="variable", ylabel="x")
    elif x.size:
        figure.colorbar(left.imshow(x, aspect="auto"), label="x")
    last = np.max(result.iterations, initial=0), np.max(result.gap, initial=0)
    iterations, values = np.array([*gaps, last]).T
    right.semilogy(iterations, np.clip(values, 1e-17, 1e17), ".-" if x.ndim == 1 else ".")
    right.set(xlabel="iteration", ylabel="relative gap")
    figure.suptitle(f"{result.method} on {result.device}, {result.seconds:.3g} s")
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
