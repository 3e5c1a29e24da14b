"""The commands that solve a problem from files."""

from __future__ import annotations

import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

import gpuls
from gpuls import Result
from gpuls.cli import large, plot
from gpuls.cli.data import Data, read_data, read_signal
from gpuls.cli.fit import fit
from gpuls.cli.inputs import main_file
from gpuls.cli.restore import in_units_of_lam, restore
from gpuls.cli.samples import nodata_of
from gpuls.io import pictures
from gpuls.io.files import InputError, kind_of, replacing
from gpuls.io.mps import read_model
from gpuls.io.output import summary, write_solution
from gpuls.io.pictures.picture import Picture

SHOWN = 20  # At most this many entries of x are printed.
OPTIONS = ("device", "method", "tol", "max_iter", "time_limit", "verbose")
ARRAYS = (".npy", ".csv", ".mat", ".cfl")
VOLUMES = (".tif", ".tiff", ".nii")


def run(args: Namespace) -> bool:
    for name in ("data", "d"):
        if path := getattr(args, name, None):
            setattr(args, name, main_file(path))
    _check_targets(args)
    options = {name: getattr(args, name) for name in OPTIONS}
    gaps: list[tuple[int, float]] = []
    if args.plot:
        options["callback"] = lambda state: gaps.append((state.iteration, state.gap))
    data = None
    names = None
    if args.command == "solve":
        result, names = _program(args, options)
    elif args.command == "tv":
        result, data = _picture(args, options)
    elif large.is_large(args):
        result = large.fit_in_chunks(args, options)
    else:
        result, data = _fit(args, options)
        names = data.names
    _report(args, result, names)
    if args.plot:
        plot.draw(args.plot, result, gaps, args, data)
    return result.success


def _check_targets(args: Namespace) -> None:
    """Before the solve, so that none is wasted."""
    kinds = ARRAYS + {"tv": pictures.WRITTEN, "solve": ()}.get(args.command, VOLUMES)
    is_packed_nifti = args.output and args.output.name.lower().endswith(".nii.gz")
    if args.output and (".nii" if is_packed_nifti else args.output.suffix.lower()) not in kinds:
        raise InputError(
            f"{args.output}: --output must end in .npy or .csv, or {', '.join(kinds[2:])}"
        )
    if args.plot:
        plot.check(args.plot)
    inputs = [getattr(args, name, None) for name in ("data", "d", "mask", "sample_weight", "psf")]
    taken = {path.resolve() for path in inputs if path}
    targets = [args.output, args.summary, args.plot]
    if args.output and args.output.suffix.lower() == ".cfl":
        targets.append(args.output.with_suffix(".hdr"))
    for path in filter(None, targets):
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise InputError(f"{path}: is not a file in a folder that exists")
        if path.resolve() in taken:
            raise InputError(f"{path}: would overwrite an input or another output")
        taken.add(path.resolve())


def _wants_picture(args: Namespace) -> bool:
    return bool(args.output) and kind_of(args.output) in pictures.WRITTEN


def _tell(notes: list[str]) -> None:
    for note in notes:
        print(f"gpuls: {note}", file=sys.stderr)


def _program(args: Namespace, options: dict[str, Any]) -> tuple[Result, list[str] | None]:
    Q, c, constant, constraints, names, sense = read_model(args.data)
    if Q is None:
        result = gpuls.solve_lp(c, **constraints, **options)
    else:
        result = gpuls.solve_qp(Q, c, **constraints, **options)
    if args.output:
        write_solution(args.output, result.x, names or None)
    return replace(result, objective=sense * (result.objective + constant)), names or None


def _picture(args: Namespace, options: dict[str, Any]) -> tuple[Result, Data]:
    picture = read_signal(args)
    if _wants_picture(args):
        pictures.check_holds(args.output, picture)
    result = restore(args, picture, options)
    if _wants_picture(args):
        like = replace(picture, nodata=nodata_of(args, picture.nodata))
        _tell(pictures.write_picture(args.output, result.x * picture.white, like))
    elif args.output:
        write_solution(args.output, result.x, None)
        if picture.alpha is not None:
            _tell([f"{args.output}: holds the colours alone; .png or .tif would keep the alpha"])
    return result, Data(None, in_units_of_lam(picture), None)


def _fit(args: Namespace, options: dict[str, Any]) -> tuple[Result, Data]:
    data = read_data(args)
    if _wants_picture(args) and not data.cube:
        raise InputError(f"{args.output}: only the fit of a cube is a picture; write .npy or .csv")
    result = fit(args, data, options)
    if data.cube:
        axis, *pixels = data.cube
        maps = np.moveaxis(result.x.reshape(-1, *pixels), 0, -1)
        result = replace(result, x=np.moveaxis(maps, -1, axis))
    if _wants_picture(args):
        like = (data.picture or Picture(maps)).holding(maps)
        _tell(pictures.write_picture(args.output, maps, like))
    elif args.output:
        write_solution(args.output, result.x, data.names)
    return result, data


def _report(args: Namespace, result: Result, names: list[str] | None) -> None:
    text = summary(result, command=args.command, version=gpuls.__version__)
    if str(args.summary) == "-":
        sys.stdout.write(text)
        return
    if args.summary:
        with replacing(args.summary) as file:
            file.write(text.encode())
    print(result, result.message, sep="\n")
    if getattr(args, "sigma", None) and result.lams is not None:
        print(f"The matching lam is {np.array2string(np.asarray(result.lams), precision=4)}.")
    if not args.output:
        print(*_listing(result.x, names), sep="\n")


def _listing(x: np.ndarray, names: list[str] | None) -> list[str]:
    if x.ndim > 1:
        return ["Give --output to keep x."]
    places = np.arange(x.size) if x.size <= SHOWN else np.flatnonzero(x)
    # A name from a file must not steer the terminal, or break one that is not Unicode.
    labels = [ascii(names[j])[1:-1] if names else f"x[{j}]" for j in places[:SHOWN]]
    width = max(map(len, labels), default=0)
    lines = [f"  {label:<{width}}  {x[j]: .10g}" for label, j in zip(labels, places, strict=False)]
    return lines + [f"  {places.size} of {x.size} are not zero; give --output."] * (x.size > SHOWN)
