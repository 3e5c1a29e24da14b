"""The commands that fit A x to d."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np

import gpuls
from gpuls import Result
from gpuls.cli.data import Data
from gpuls.cli.inputs import read_start
from gpuls.io.files import InputError

FREE = {"l2": 0.0, "lb": -np.inf, "ub": np.inf, "weights": 0.0}  # These are an intercept's terms.


def fit(args: Namespace, data: Data, options: dict[str, Any]) -> Result:
    A, d = data[:2]
    options = options | _terms(args, A) | {"x0": args.x0 and _start(args, data)}
    if data.sample_weight is not None:
        options["sample_weight"] = data.sample_weight
    if args.command == "l1":
        return gpuls.solve_l1(A, d, _lam(args, data), **options)
    if args.command == "bp":
        return gpuls.solve_bp(A, d, args.sigma, **options)
    if args.command != "lad":
        return gpuls.solve_lsq(A, d, **options)
    if args.tau is None:
        return gpuls.solve_lad(A, d, **options)
    return gpuls.solve_quantile(A, d, args.tau, **options)


def _terms(args: Namespace, A: Any) -> dict[str, Any]:
    if args.intercept and (args.command == "bp" or (args.command == "l1" and args.l2)):
        raise InputError("--intercept does not go with bp, or with l1's --l2; centre the data")
    given = {name: getattr(args, name, None) for name in ("l2", "lb", "ub")}
    terms = {name: value for name, value in given.items() if value is not None}
    terms |= {"nnls": {"lb": 0.0}, "l1": {"weights": 1.0}}.get(args.command, {})
    if not args.intercept:
        return terms
    return {
        name: np.r_[FREE[name], np.full(A.shape[1] - 1, value)]
        for name, value in terms.items()
        if value or name != "l2"
    }


def _start(args: Namespace, data: Data) -> np.ndarray:
    x = read_start(args.x0)
    if not data.cube:
        return x
    n = data.A.shape[-1]
    has_bands_last = data.cube[0] == -1
    return x.reshape(-1, n).T if has_bands_last else x.reshape(n, -1)


def _lam(args: Namespace, data: Data) -> Any:
    if args.lam is not None:
        return args.lam
    A, d = data[:2]
    if A.ndim != 2 or d.shape[:1] != A.shape[:1]:
        raise InputError(f"--lam-ratio needs a matrix and d to match, not {A.shape} and {d.shape}")
    weights = np.broadcast_to(1.0, d.shape) if data.sample_weight is None else data.sample_weight
    weighted = weights * np.where(weights > 0, d, 0.0)
    if args.intercept:
        mean = weighted.sum(axis=0) / np.maximum(weights.sum(axis=0), np.finfo(float).tiny)
        weighted = weighted - weights * mean
    largest = np.abs(A.T @ weighted.conj()).max(axis=0, initial=0)
    if not np.isfinite(largest).all():
        raise InputError("A or d contains NaN or infinity")
    return args.lam_ratio * largest
