"""The command line's grammar."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path

import gpuls

FITS = {
    "l1": "minimize |Ax - d|^2 / 2 + lam |x|_1",
    "bp": "minimize |x|_1 subject to |Ax - d| <= sigma",
    "nnls": "minimize |Ax - d| subject to x >= 0",
    "lsq": "minimize |Ax - d|, within bounds",
    "lad": "minimize |Ax - d|_1, or fit a quantile",
}
EXIT_CODES = "Exit codes: 0 optimal, 1 not optimal, 2 bad input."


def _delimiter(text: str) -> str:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(text) != 1:
        raise ArgumentTypeError("must be one character, 'tab' or 'space'")
    return text


def _add_device(command: ArgumentParser, default: str = "auto") -> None:
    command.add_argument("--device", default=default, help=f"auto, cpu, cuda or cuda:N ({default})")


def _add_data(command: ArgumentParser) -> None:
    kinds = ".npy, .npz, .mat, HDF5, .mtx, .cfl, CSV, .xlsx or Parquet, compressed or not"
    command.add_argument("data", type=Path, help=f"A, or A and d together: {kinds}")
    command.add_argument("d", type=Path, nargs="?", help="d: a column for each problem, or a cube")
    group = command.add_argument_group("reading")
    group.add_argument("--response", metavar="NAME", help="the column or array that is d")
    group.add_argument(
        "--matrix", metavar="NAME", help="the array that is A, in .npz, .mat or HDF5"
    )
    group.add_argument("--columns", metavar="NAME", nargs="+", help="a table's columns to use in A")
    group.add_argument("--intercept", action="store_true", help="put a free column of ones first")
    group.add_argument("--x0", type=Path, metavar="FILE", help="start from an earlier --output")
    group.add_argument("--encoding", help="of a CSV file that is not Unicode, such as cp1251")
    group.add_argument("--delimiter", type=_delimiter, help="between a CSV file's cells")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    group.add_argument("--header-row", type=int, metavar="N", help="the row of names; 0 for none")
    group.add_argument("--sheet", metavar="NAME", help="of a spreadsheet (the first with numbers)")
    group.add_argument(
        "--drop-incomplete", action="store_true", help="skip rows with missing values"
    )


def _add_samples(command: ArgumentParser) -> None:
    group = command.add_argument_group("samples", "With any of these, NaN in d is missing.")
    group.add_argument(
        "--sample-weight", type=Path, metavar="FILE", help="a factor of each sample's misfit"
    )
    group.add_argument("--mask", type=Path, metavar="FILE", help="zero where d is missing")
    group.add_argument("--nodata", type=float, metavar="VALUE", help="the mark of a missing value")


def _add_picture(command: ArgumentParser) -> None:
    command.add_argument("data", type=Path, help="a picture, a volume or an array")
    level = command.add_mutually_exclusive_group(required=True)
    level.add_argument("--lam", type=float, help="for whole-number PNG, JPEG or TIFF, white is 1")
    level.add_argument("--sigma", type=float, help="the length of the noise, in lam's units")
    command.add_argument("--anisotropic", action="store_true", help="treat each axis by itself")
    command.add_argument("--axes", type=int, nargs="+", metavar="N", help="to smooth along (all)")
    command.add_argument(
        "--spacing", type=float, nargs="+", metavar="H", help="of the points along those axes"
    )
    command.add_argument("--joint-colours", action="store_true", help="let channels share edges")
    command.add_argument("--psf", type=Path, metavar="FILE", help="the blur to undo")
    command.add_argument("--response", metavar="NAME", help="the array or column that is d")
    command.add_argument("--x0", type=Path, metavar="FILE", help="start from an earlier --output")


def _add_terms(name: str, command: ArgumentParser) -> None:
    if name == "l1":
        level = command.add_mutually_exclusive_group(required=True)
        level.add_argument("--lam", type=float, help="the weight of |x|_1")
        level.add_argument("--lam-ratio", type=float, help="lam as a share of max |A'd|")
    if name == "bp":
        command.add_argument("--sigma", type=float, default=0.0, help="the residual allowed (0)")
    if name == "lad":
        command.add_argument("--tau", type=float, help="fit this quantile, by the check loss")
    if name in ("l1", "nnls", "lsq"):
        command.add_argument("--l2", type=float, help="add l2 |x|^2 / 2")
    if name in ("l1", "lsq", "lad", "tv"):
        command.add_argument("--lb", type=float, help="a lower bound on x")
        command.add_argument("--ub", type=float, help="an upper bound on x")


def _add_solving(command: ArgumentParser) -> None:
    group = command.add_argument_group("solving")
    _add_device(command)
    group.add_argument("--method", default="auto", help="as in the Python call")
    group.add_argument("--tol", type=float, help="the relative gap and residuals allowed")
    group.add_argument("--max-iter", type=int, metavar="N", help="stop after N iterations")
    group.add_argument("--time-limit", type=float, metavar="SECONDS", help="stop after this time")
    group.add_argument("-v", "--verbose", action="store_true", help="log each iteration")
    group = command.add_argument_group("writing")
    group.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="x, as an array, a table or a picture"
    )
    group.add_argument("--summary", type=Path, metavar="FILE", help="JSON; - for standard output")
    group.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        nargs="?",
        const=Path("gpuls.png"),
        help="draw the answer and the convergence (gpuls.png)",
    )


def parser() -> ArgumentParser:
    top = ArgumentParser(prog="gpuls", description=gpuls.__doc__, epilog=EXIT_CODES)
    top.add_argument("--version", action="version", version=f"gpuls {gpuls.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, text: str) -> ArgumentParser:
        # An abbreviation that works today would break when a flag is added.
        return commands.add_parser(
            name, help=text, description=text, epilog=EXIT_CODES, allow_abbrev=False
        )

    for name, text in FITS.items():
        _add_data(command := add(name, text))
        _add_terms(name, command)
        _add_samples(command)
        _add_solving(command)
    command = add("tv", "denoise: minimize |x - d|^2 / 2 + lam TV(x)")
    _add_picture(command)
    _add_samples(command)
    _add_terms("tv", command)
    _add_solving(command)
    command = add("solve", "solve a linear or quadratic program")
    command.add_argument("data", type=Path, help="an MPS, QPS or LP file, compressed or not")
    _add_solving(command)
    command = add("demo", "recover a spike signal from a quarter of its DCT")
    command.add_argument("--size", type=int, default=2**20, help="the signal's length (2^20)")
    _add_device(command)
    add("compile", "compile the CPU's kernels now, so that no later solve waits")
    check = add("check", "run every solver and kernel on a device, against the CPU")
    _add_device(check, "cuda")
    check.add_argument("--quick", action="store_true", help="leave out the full-size timed solves")
    return top
