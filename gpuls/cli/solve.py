"""The commands that solve a problem from files."""

from __future__ import annotations

import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

import gpuls
from gpuls import Result
from gpuls.cli import plot
from gpuls.cli.data import Data, read_data, read_signal, read_start
from gpuls.io.files import InputError, kind_of, replacing
from gpuls.io.mps import read_model
from gpuls.io.output import summary, write_solution
from gpuls.io.pictures import FORMATS

SHOWN = 20  # entries of x


def run(args: Namespace) -> bool:
    _check_targets(args)
    options = {k: getattr(args, k) for k in ("device", "method", "tol", "max_iter", "time_limit")}
    options["verbose"] = args.verbose
    gaps: list[tuple[int, float]] = []
    if args.plot:
        options["callback"] = lambda state: gaps.append((state.iteration, state.gap))
    data, names = None, None
    if args.command == "solve":
        result, names = _program(args, options)
    elif args.command == "tv":
        result, data = _denoise(args, options)
    else:
        result, names = _fit(args, data := read_data(args), options), data.names
    if data and data.cube:
        axis, *shape = data.cube
        result = replace(result, x=np.moveaxis(result.x.reshape(-1, *shape), 0, axis))
    if args.output:
        write_solution(args.output, result.x, names)
    text = summary(result, command=args.command, version=gpuls.__version__)
    if str(args.summary) == "-":
        sys.stdout.write(text)
    else:
        if args.summary:
            with replacing(args.summary) as file:
                file.write(text.encode())
        print(result, result.message, *([] if args.output else _listing(result.x, names)), sep="\n")
    if args.plot:
        plot.draw(args.plot, result, gaps, args, data)
    return result.success


def _check_targets(args: Namespace) -> None:
    """Before the solve, so that none is wasted."""
    kinds = ".npy", ".csv", ".mat", *(FORMATS if args.command == "tv" else ())
    if args.output and args.output.suffix.lower() not in kinds:
        raise InputError(
            f"{args.output}: --output must end in .npy or .csv, or {', '.join(kinds[2:])}"
        )
    if args.plot:
        plot.check(args.plot)
    taken = {path.resolve() for path in (args.data, getattr(args, "d", None)) if path}
    for path in filter(None, (args.output, args.summary, args.plot)):
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise InputError(f"{path}: is not a file in a folder that exists")
        if path.resolve() in taken:
            raise InputError(f"{path}: would overwrite an input or another output")
        taken.add(path.resolve())


def _program(args: Namespace, options: dict[str, Any]) -> tuple[Result, list[str] | None]:
    Q, c, constant, constraints, names, sense = read_model(args.data)
    if Q is None:
        result = gpuls.solve_lp(c, **constraints, **options)
    else:
        result = gpuls.solve_qp(Q, c, **constraints, **options)
    return replace(result, objective=sense * (result.objective + constant)), names or None


def _denoise(args: Namespace, options: dict[str, Any]) -> tuple[Result, Data]:
    """A picture's colours are solved as a batch."""
    d, is_picture = read_signal(args), kind_of(args.data) in FORMATS
    if args.output and kind_of(args.output) in FORMATS and not (is_picture or d.ndim == 2):
        raise InputError(f"{args.output}: an array of shape {d.shape} is not a picture")
    x0 = args.x0 and read_start(args.x0)
    options |= {"lb": args.lb, "ub": args.ub, "x0": x0 if x0 is None else x0.reshape(d.shape)}
    shape = d.shape[:2] if is_picture else d.shape
    result = gpuls.solve_tv(None, d, args.lam, shape, not args.anisotropic, **options)
    return result, Data(None, d, None)


def _start(args: Namespace, data: Data) -> np.ndarray:
    x, n = read_start(args.x0), data.A.shape[-1]
    if data.cube and data.cube[0]:
        x = x.reshape(-1, n).T
    return x.reshape(n, -1) if data.cube else x


def _fit(args: Namespace, data: Data, options: dict[str, Any]) -> Result:
    if args.intercept and (args.command == "bp" or (args.command == "l1" and args.l2)):
        raise InputError("--intercept does not go with bp, or with l1's --l2; centre the data")
    A, d, command = data.A, data.d, args.command
    terms = {k: v for k in ("l2", "lb", "ub") if (v := getattr(args, k, None)) is not None}
    terms |= {"nnls": {"lb": 0.0}, "l1": {"weights": 1.0}}.get(command, {})
    if args.intercept:
        free = {"l2": 0.0, "lb": -np.inf, "ub": np.inf, "weights": 0.0}
        terms = {
            k: np.r_[free[k], np.full(A.shape[1] - 1, v)]
            for k, v in terms.items()
            if v or k != "l2"
        }
    options |= terms | {"x0": args.x0 and _start(args, data)}
    if command == "l1":
        return gpuls.solve_l1(A, d, _lam(args, A, d), **options)
    if command == "bp":
        return gpuls.solve_bp(A, d, args.sigma, **options)
    if command != "lad":
        return gpuls.solve_lsq(A, d, **options)
    if args.tau is None:
        return gpuls.solve_lad(A, d, **options)
    return gpuls.solve_quantile(A, d, args.tau, **options)


def _lam(args: Namespace, A: Any, d: np.ndarray) -> Any:
    if args.lam is not None:
        return args.lam
    if A.ndim != 2 or d.shape[:1] != A.shape[:1]:
        raise InputError(f"--lam-ratio needs a matrix and d to match, not {A.shape} and {d.shape}")
    centred = d - args.intercept * d.mean(axis=0, dtype=np.result_type(d, float))
    if not np.isfinite(top := np.abs(A.T @ centred.conj()).max(axis=0, initial=0)).all():
        raise InputError("A or d contains NaN or infinity")
    return args.lam_ratio * top


def _listing(x: np.ndarray, names: list[str] | None) -> list[str]:
    if x.ndim > 1:
        return ["Give --output to keep x."]
    places = np.arange(x.size) if x.size <= SHOWN else np.flatnonzero(x)
    # A name from a file must not steer the terminal, or break one that is not Unicode.
    labels = [ascii(names[j])[1:-1] if names else f"x[{j}]" for j in places[:SHOWN]]
    width = max(map(len, labels), default=0)
    lines = [f"  {label:<{width}}  {x[j]: .10g}" for label, j in zip(labels, places, strict=False)]
    return lines + [f"  {places.size} of {x.size} are not zero; give --output."] * (x.size > SHOWN)
