"""The public test problems under $GPULS_DATA, for the benchmarks and the tests."""

import csv
import os
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from gpuls.generators import grid
from gpuls.io.mps import Model, read_model, split_ranges

DATA = Path(os.environ.get("GPULS_DATA", Path(__file__).parents[2] / "shared" / "data"))


def references(folder, **wanted):
    """The rows of a folder's reference.csv with the wanted values; none if the data is absent."""
    if not (path := DATA / folder / "reference.csv").exists():
        return []
    with path.open() as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


def program(folder, name):
    if folder != "qp":
        return read_model(DATA / folder / f"{name}.mps.gz")
    file = scipy.io.loadmat(DATA / "qp" / f"{name}.mat")
    low, high, c = (file[key].astype(float).ravel() for key in "luq")
    low[low < -9e19] = -np.inf
    high[high > 9e19] = np.inf

    # The last n rows of the file's matrix are the bounds.
    n = c.size
    constraints = split_ranges(file["A"].tocsr().astype(float)[:-n], low[:-n], high[:-n])
    constraints |= {"lb": low[-n:], "ub": high[-n:]}
    return Model(file["P"].astype(float), c, float(file["r"].item()), constraints, [])


def program_errors(model, x, reference):
    """The objective's relative error, and the worst violation over 1 + |limit|."""
    k = model.constraints
    value = model.c @ x + model.constant + (0 if model.Q is None else x @ (model.Q @ x) / 2)
    violations = [
        np.abs(k["A_eq"] @ x - k["b_eq"]) / (1 + np.abs(k["b_eq"])),
        (k["A_ub"] @ x - k["b_ub"]) / (1 + np.abs(k["b_ub"])),
        np.maximum(k["lb"] - x, x - k["ub"]) / (1 + np.abs(x)),
    ]
    return abs(value - reference) / (abs(reference) or 1), np.concatenate(violations).max(initial=0)


def sparse_matrix(name):
    return scipy.sparse.csr_array(scipy.io.mmread(DATA / "lsq" / f"{name}.mtx.gz"), dtype=float)


# The factorizations of BLOCK3 in Adlers's Table 7.1, for problems of types A and B.
ADLERS = {
    "ash219": (4, 3),
    "well1033": (5, 6),
    "illc1033": (13, 18),
    "well1850": (7, 7),
    "illc1850": (13, 22),
    "NFAC10": (4, 4),
    "NFAC20": (5, 4),
    **{f"NFAC{k}": (5, 5) for k in range(30, 100, 10)},
}


def adlers_matrix(name):
    return grid(int(name[4:])) if name.startswith("NFAC") else sparse_matrix(name)


def least_squares(name):
    return sparse_matrix(name), scipy.io.mmread(DATA / "lsq" / f"{name}_rhs1.mtx.gz").ravel()


def genes(name):
    file = np.load(DATA / "regression" / f"{name}.npz")
    A = file["X"].astype(float)
    y = file["y"].astype(float)
    A -= A.mean(axis=0)
    return A / np.linalg.norm(A, axis=0), y - y.mean()


def table(file):
    rows = np.loadtxt(DATA / "regression" / file, delimiter=",", skiprows=1)
    return np.column_stack([np.ones(len(rows)), rows[:, 1:]]), rows[:, 0]


def nist(row):
    """A, d and the certified coefficients."""
    data = np.loadtxt(DATA / "regression" / row["file"], skiprows=60)
    d = data[:, 0]
    t = data[:, 1:]
    x = np.array(row["x"].split(), float)
    if row["name"] == "Longley":
        return np.column_stack([np.ones(len(d)), t]), d, x
    return (t if x.size == 1 else t ** np.arange(x.size)), d, x


def unmixing(name, whole=False):
    """A, and as columns the right-hand sides that have references, or all of them."""
    file = np.load(DATA / "unmixing" / f"{name}.npz")
    if name.startswith("nmr"):
        return np.exp(-file["t"][:, None] / file["T2"]), file["Y"][:, file["cases"]]
    Y = file["Y"] / file["scale"]
    return file["A"].astype(float), Y if whole else Y[:, file["pixels"]]


def minerals(pixels=50_000, seed=0):
    rng = np.random.default_rng(seed)
    library = np.load(DATA / "unmixing" / "usgs_library.npz")["A"]
    A = library[:, rng.choice(library.shape[1], 20, replace=False)].astype(float)
    D = A @ rng.dirichlet(np.full(20, 0.2), pixels).T
    D += 0.005 * rng.standard_normal(D.shape)
    return A, D
