"""Penalised problems with a known minimum, in forms and units that must change nothing.

The minimum is that of the plain problem, from Clarabel. An answer is mapped back to the plain
problem and valued there. Every change is exact in floating point, so both have the same minimum.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import gpuls
from tests import conic

KINDS = ("lasso", "groups", "transform", "least squares", "nnls", "TV", "TV denoising")
FORMS = ("dense", "sparse", "operator", "stack", "batch", "complex", "float32")
CHANGES = ("none", "variables", "objective", "basis", "bounds", "price", "offset", "no data")
SIDE = 5
N = SIDE**2


def applies(kind, form, change):
    is_tv = kind.startswith("TV")
    if form == "complex" and (change == "bounds" or kind == "nnls"):
        return False
    if form == "float32" and change in ("basis", "offset", "no data"):
        return False  # The answer itself could not be written in float32.
    return {
        "variables": not is_tv,
        "basis": not is_tv and kind != "nnls",
        "price": kind in ("lasso", "groups"),
        "offset": is_tv,
        "no data": kind == "TV denoising",
    }.get(change, True)


def on_grid(a):
    """With so few bits that sums and products by the disguises' constants are exact."""
    return np.round(a * 1024) / 1024


@dataclass
class Case:
    seed: int
    kind: str
    form: str
    change: str
    tol: float | None

    def __post_init__(self):
        self.rng = rng = np.random.default_rng(self.seed)
        p = 40 if self.kind in ("least squares", "nnls") else 20
        self.A = np.eye(N) if self.kind == "TV denoising" else on_grid(rng.standard_normal((p, N)))
        if not self.kind.startswith("TV"):
            # The last two columns are a free offset and drift.
            self.A[:, -2] = 1
            self.A[:, -1] = on_grid(np.linspace(-1, 1, p))
        x = np.repeat(rng.standard_normal(SIDE), SIDE) * (rng.random(N) < 0.8)
        self.d = on_grid(self.A @ x + 0.2 * rng.standard_normal(len(self.A)))
        self.lam = 0.5 if self.kind == "TV denoising" else 2.0
        self.labels = np.r_[np.arange(N - 2) // 2, N, N] if self.kind == "groups" else np.arange(N)
        self.weights = np.r_[np.ones(N - 2), 0, 0]
        self.W = np.diff(np.eye(N)[:-2], axis=0) if self.kind == "transform" else np.eye(N)
        if self.change == "no data":
            self.d[:SIDE] = -50
        if self.change == "price":
            # This variable is zero at its usual price too.
            self.A[:, :2] /= 1024

    def blocks(self):
        if self.kind.startswith("TV"):
            return conic.variation((SIDE, SIDE), self.lam)
        if self.kind == "transform":
            return conic.grouped(self.W, np.arange(len(self.W)), self.lam)
        is_penalised = self.kind in ("lasso", "groups")
        return conic.grouped(np.diag(self.weights), self.labels, self.lam * is_penalised)

    def disguised(self):
        """A, d, lam, the weights, W, and the map from their x to the plain one."""
        A = self.A
        d = self.d.copy()
        lam = self.lam
        weights = self.weights.copy()
        T = np.eye(N)
        shift = np.zeros(N)
        if self.change == "variables":
            units = 2.0 ** self.rng.integers(-20, 21, N + 1)[self.labels]
            units = units if self.seed % 2 else np.r_[np.ones(N - 2), 2.0**-25, 2.0**-25]
            T = np.diag(units)
            weights = weights * units
        elif self.change == "objective":
            unit = 2.0 ** self.rng.integers(-15, 16)
            A = unit * A
            d = unit * d
            lam = unit**2 * lam
        elif self.change == "basis":
            T[-2, -1] = 2.0 ** self.rng.integers(10, 28)
        elif self.change == "price":
            weights[:2] = 2.0**40
        elif self.change == "offset":
            shift += 2.0 ** self.rng.integers(8, 16)
            d += A @ shift
        elif self.change == "no data":
            shift[:SIDE] = 50 - 2.0**15
            d += shift
        return A @ T, d, lam, weights, self.W @ T, lambda x: T @ x - shift

    def in_form(self, A, d):
        """A, d, and what picks this problem's entry out of a result's."""
        if self.form == "stack":
            return np.stack([A, A]), np.stack([d, d[::-1]]), lambda v: v[0]
        if self.form == "batch":
            return A, np.stack([d, d[::-1]], axis=1), lambda v: v[..., 0]
        if self.form == "complex":
            return A, 1j * d, lambda v: v / 1j if np.iscomplexobj(v) else v
        if self.form == "float32":
            return A.astype(np.float32), d.astype(np.float32), lambda v: v
        forms = {"dense": np.asarray, "sparse": sp.csr_array, "operator": aslinearoperator}
        return forms[self.form](A), d, lambda v: v

    def outcome(self, run=lambda solve, *args, **keywords: solve(*args, **keywords)):
        """One of "solved", "unsolved" and "false"."""
        A, d, lam, weights, W, to_plain = self.disguised()
        A, d, pick = self.in_form(A, d)
        options = {"tol": self.tol, "max_iter": 20_000}
        if self.change == "bounds":
            options |= {"lb": -(2.0**60), "ub": 2.0**40}
        if self.kind.startswith("TV"):
            result = run(gpuls.solve_tv, A, d, lam, (SIDE, SIDE), **options)
        elif self.kind in ("least squares", "nnls"):
            options |= {"lb": 0} if self.kind == "nnls" else {}
            result = run(gpuls.solve_lsq, A, d, **options)
        elif self.kind == "transform":
            W = aslinearoperator(W) if self.form == "operator" else W
            result = run(gpuls.solve_l1, A, d, lam, transform=W, **options)
        else:
            _, firsts = np.unique(self.labels, return_index=True)
            options |= {"groups": self.labels} if self.kind == "groups" else {}
            result = run(gpuls.solve_l1, A, d, lam, weights=weights[firsts], **options)
        if pick(result.status) != "optimal":
            return "unsolved"

        blocks = self.blocks()
        least = conic.least(self.A, self.d, blocks, lb=0 if self.kind == "nnls" else None)
        value = conic.value(self.A, self.d, blocks, to_plain(pick(result.x)))
        is_loose = self.form == "float32" or self.kind.startswith("TV")
        tol = self.tol or (1e-4 if is_loose else 1e-8)
        # Clarabel's own error is about 1e-10 of the data's size.
        return "solved" if value <= least * (1 + 2 * tol) + 1e-9 * (self.d @ self.d) else "false"


def catalogue(count):
    """Every combination in turn, in an order that mixes them, at tol 1e-4 and the default."""
    every = [case for case in itertools.product(KINDS, FORMS, CHANGES) if applies(*case)]
    order = np.random.default_rng(0).permutation(2 * len(every))
    for seed in range(count):
        place = order[seed % len(order)]
        yield Case(seed, *every[place // 2], 1e-4 if place % 2 else None)
