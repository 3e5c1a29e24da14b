"""A picture of a solution and of how the solve converged."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from gpuls import Result
from gpuls.cli.data import Data
from gpuls.io.files import InputError, need, replacing

MAX_NAMED = 40  # Up to this many variables are shown by name.
MAX_MAPS = 4  # Of a cube's components, this many of the largest are drawn.


def check(path: Path) -> None:
    need("matplotlib", "plot")
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: --plot must end in .png, .svg or .pdf")


def _variables(axes: Any, x: np.ndarray, names: list[str] | None) -> None:
    if x.ndim == 1:
        axes.plot(x, "." if x.size <= 10_000 else ",")
        axes.set(xlabel="variable", ylabel="x")
    elif x.size:
        shown = axes.imshow(x.T, aspect="auto", interpolation="nearest")
        axes.figure.colorbar(shown, label="x")
        axes.set(xlabel="variable", ylabel="problem")
    if names and len(names) <= MAX_NAMED:
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right", parse_math=False)


def _fit(panels: Any, d: np.ndarray, fitted: np.ndarray, name: str) -> None:
    panels[0].axline((fitted.mean(),) * 2, slope=1, color="0.6", linewidth=1)
    panels[1].axhline(0, color="0.6", linewidth=1)
    for axes, values, label in zip(panels, (d, d - fitted), (name, "residual"), strict=False):
        axes.plot(fitted, values, ".")
        axes.set_xlabel(f"fitted {name}", parse_math=False)
        axes.set_ylabel(label, parse_math=False)


def _pictures(panels: Any, pictures: dict[str, np.ndarray], **style: Any) -> None:
    for axes, (title, picture) in zip(panels, pictures.items(), strict=False):
        if picture.ndim == 1:
            axes.plot(picture)
        elif picture.ndim == 3 and picture.shape[-1] == 3:
            axes.imshow(np.clip(picture, 0, 1))
        else:
            middle = picture
            while middle.ndim > 2:
                middle = middle[len(middle) // 2]
            axes.figure.colorbar(axes.imshow(middle, **style), shrink=0.7)
        axes.set_title(title, parse_math=False)


def _sizes(a: np.ndarray) -> np.ndarray:
    return np.abs(a) if np.iscomplexobj(a) else a


def draw(
    path: Path, result: Result, gaps: list[tuple[int, float]], args: Namespace, data: Data | None
) -> None:
    figure = need("matplotlib.figure", "plot").Figure(layout="constrained")
    x = _sizes(result.x)

    def panels(count: int) -> Any:
        figure.set_size_inches(3.6 * (count + 1), 3.6)
        return figure.subplots(1, count + 1)

    if data and data.A is None:
        given = _sizes(data.d)
        style = {"cmap": "gray", "vmin": np.nanmin(given), "vmax": np.nanmax(given)}
        row = panels(2)
        _pictures(row, {"given": given, "denoised": x}, **style)
    elif data and data.cube:
        maps = np.moveaxis(x, data.cube[0], 0)
        largest = sorted(np.argsort(-np.abs(maps).reshape(len(maps), -1).sum(axis=1))[:MAX_MAPS])
        titles = data.names or [f"x[{j}]" for j in range(len(maps))]
        row = panels(len(largest))
        _pictures(row, {titles[j]: maps[j] for j in largest})
    elif data and x.ndim == 1 and args.command in ("lad", "lsq"):
        row = panels(2)
        _fit(row, _sizes(data.d), _sizes(data.A @ result.x), args.response or "d")
    else:
        row = panels(1)
        is_stack = data and data.A.ndim == 3
        _variables(row[0], x.T if is_stack else x, data.names if data else None)
    right = row[-1]
    last = np.max(result.iterations, initial=0), np.max(result.gap, initial=0)
    iterations, values = np.array([*gaps, last]).T
    right.semilogy(iterations, np.clip(values, 1e-17, 1e17), ".-" if x.ndim == 1 else ".")
    right.locator_params(axis="x", integer=True, min_n_ticks=1)
    right.set(xlabel="iteration", ylabel="relative gap")
    figure.suptitle(f"{result.method} on {result.device}, {result.seconds:.3g} s")
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
