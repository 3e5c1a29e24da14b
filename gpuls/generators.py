"""Seeded test problems, as NumPy arrays and SciPy matrices."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gpuls.operators import DCT
from gpuls.options import check_choice

__all__ = [
    "Bounded",
    "Planted",
    "batch",
    "bounded",
    "correlated",
    "grid",
    "sparse",
    "spikes",
    "tall",
]


class Planted(NamedTuple):
    """Data made from the signal x, with a lam to suit. x is not the minimizer.

    Examples
    --------
    >>> A, d, lam, x = tall(10, 2)
    >>> x.shape
    (2,)
    """

    A: Any
    d: np.ndarray
    lam: float
    x: np.ndarray


class Bounded(NamedTuple):
    """A bounded least-squares problem and its minimizer x.

    Examples
    --------
    >>> A, d, lb, ub, x = bounded(grid(3))
    >>> d.shape
    (16,)
    """

    A: Any
    d: np.ndarray
    lb: float
    ub: float
    x: np.ndarray


def _planted(
    rng: np.random.Generator, A: Any, x: np.ndarray, noise: float, ratio: float
) -> Planted:
    d = A @ x + noise * rng.standard_normal(A.shape[0])
    return Planted(A, d, ratio * float(np.abs(A.T @ d).max()), x)


def _scattered(rng: np.random.Generator, n: int, values: np.ndarray) -> np.ndarray:
    x = np.zeros(n)
    x[rng.choice(n, values.size, replace=False)] = values
    return x


def spikes(
    n: int,
    *,
    kind: str = "dct",
    decades: float = 0,
    noise: float = 0.01,
    ratio: float = 0.01,
    seed: int = 0,
) -> Planted:
    """160 spikes in every 4096 points, seen through n/4 rows of a DCT or a Gaussian matrix.

    The spikes have random signs and sizes 10^U(0, decades); lam is `ratio` times max|A'd|.

    Parameters
    ----------
    n : int
        The signal's length.
    kind : str
        "dct" or "gaussian".
    decades, noise, ratio : float
    seed : int

    Returns
    -------
    Planted
        A, d, lam and x.

    Examples
    --------
    >>> spikes(1024).A.shape
    (256, 1024)
    """
    check_choice("kind", kind, ("dct", "gaussian"))
    rng = np.random.default_rng(seed)
    p = n // 4
    count = max(160 * n // 4096, 1)
    x = _scattered(rng, n, rng.choice([-1.0, 1.0], count) * 10 ** rng.uniform(0, decades, count))
    if kind == "dct":
        return _planted(rng, DCT(n, np.sort(rng.choice(n, p, replace=False))), x, noise, ratio)
    return _planted(rng, rng.standard_normal((p, n)) / np.sqrt(n), x, noise, ratio)


def correlated(
    p: int = 500, n: int = 10_000, *, rho: float = 0.9, count: int = 50, seed: int = 0
) -> Planted:
    """Columns that form an AR(1) chain, `count` normal coefficients, and noise of size 1.

    Parameters
    ----------
    p, n, count : int
    rho : float
        The correlation of neighbouring columns.
    seed : int

    Returns
    -------
    Planted
        A, d, lam and x.

    Examples
    --------
    >>> correlated(20, 60).A.shape
    (20, 60)
    """
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((n, p))
    for j in range(1, n):
        columns[j] = rho * columns[j - 1] + np.sqrt(1 - rho**2) * columns[j]
    return _planted(rng, columns.T, _scattered(rng, n, rng.standard_normal(count)), 1.0, 0.01)


def sparse(
    p: int = 20_000, n: int = 100_000, *, density: float = 5e-4, count: int = 1000, seed: int = 0
) -> Planted:
    """A sparse matrix of normal entries, `count` normal coefficients, and noise of size 0.1.

    Parameters
    ----------
    p, n, count : int
    density : float
    seed : int

    Returns
    -------
    Planted
        A, d, lam and x.

    Examples
    --------
    >>> sparse(50, 200, density=0.1, count=5).d.shape
    (50,)
    """
    import scipy.sparse

    rng = np.random.default_rng(seed)
    size = round(density * p * n)
    places = rng.integers(p, size=size, dtype=np.int32), rng.integers(n, size=size, dtype=np.int32)
    A = scipy.sparse.csc_array((rng.standard_normal(size), places), shape=(p, n))
    return _planted(rng, A, _scattered(rng, n, rng.standard_normal(count)), 0.1, 0.01)


def batch(p: int = 256, n: int = 1024, signals: int = 2000, *, seed: int = 0) -> Planted:
    """One Gaussian matrix and many signals, the columns of x, each 3% non-zero.

    Parameters
    ----------
    p, n, signals : int
    seed : int

    Returns
    -------
    Planted
        A, d, lam and x.

    Examples
    --------
    >>> batch(16, 64, 5).d.shape
    (16, 5)
    """
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((p, n)) / np.sqrt(p)
    x = rng.standard_normal((n, signals)) * (rng.random((n, signals)) < 0.03)
    return Planted(A, A @ x + 0.01 * rng.standard_normal((p, signals)), 0.05, x)


def tall(p: int = 100_000, n: int = 50, *, seed: int = 0) -> Planted:
    """A robust regression: an intercept, Gaussian columns, and Student-t(2) noise. lam is 0.

    Parameters
    ----------
    p, n : int
    seed : int

    Returns
    -------
    Planted
        A, d, lam and x.

    Examples
    --------
    >>> tall(100, 3).A.shape
    (100, 3)
    """
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((p, n))
    x = rng.standard_normal(n)
    A[:, 0] = 1
    return Planted(A, A @ x + rng.standard_t(2, p), 0.0, x)


def grid(k: int, *, seed: int = 0) -> Any:
    """The NFAC matrix of a k x k grid: four rows for each square, uniform on its four corners.

    Parameters
    ----------
    k : int
    seed : int

    Returns
    -------
    sparse matrix

    Examples
    --------
    >>> grid(3).shape
    (16, 9)
    """
    import scipy.sparse

    corners = np.arange(k * k, dtype=np.int32).reshape(k, k)[:-1, :-1].reshape(-1, 1, 1)
    indices = np.broadcast_to(
        corners + np.array([0, 1, k, k + 1], np.int32), (corners.size, 4, 4)
    ).ravel()
    data = np.random.default_rng(seed).random(indices.size)
    indptr = np.arange(0, indices.size + 1, 4, dtype=np.int32)
    return scipy.sparse.csr_array((data, indices, indptr), shape=(indices.size // 4, k * k))


def bounded(A: Any, *, kind: str = "A", free: float = 0.5, seed: int = 0) -> Bounded:
    """Adlers's problem (Algorithm 4.1) on a matrix of full column rank, with bounds 0 and 10.

    A share `free` of the variables is free, and the rest lie on either bound. In kind "B" half of
    those have a zero multiplier, which makes the problem degenerate.

    Parameters
    ----------
    A : matrix
    kind : str
    free : float
    seed : int

    Returns
    -------
    Bounded
        A, d, lb, ub and x.

    Examples
    --------
    >>> bounded(grid(3)).x.shape
    (9,)
    """
    import scipy.sparse
    from scipy.sparse.linalg import splu

    check_choice("kind", kind, ("A", "B"))
    if not 0 <= free <= 1:
        raise ValueError(f"free must lie between 0 and 1, not {free!r}")
    rng = np.random.default_rng(seed)
    n = A.shape[1]
    x = rng.uniform(0.1, 9.9, n)
    w = np.zeros(n)  # These are the multipliers of the bounds.
    for i, group in enumerate(np.array_split(rng.permutation(n)[round(free * n) :], 4)):
        x[group] = 10 * (i % 2)
        if kind == "A" or i < 2:
            w[group] = (-1) ** i * rng.uniform(0.1, 10, group.size)
    # The shortest residual r with A'r = w, refined in extended precision.
    S = scipy.sparse.csc_array(A, dtype=float)
    solve = splu((S.T @ S).tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve
    wide = S.astype(np.longdouble)
    r = np.zeros(A.shape[0], np.longdouble)
    for _ in range(4):
        r += wide @ solve((w - wide.T @ r).astype(float))
    return Bounded(A, (wide @ x - r).astype(float), 0.0, 10.0, x)
