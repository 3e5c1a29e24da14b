"""Sums of norms, solved by Clarabel from dense matrices."""

import clarabel
import numpy as np
import scipy.sparse as sp


def _real(M, is_complex):
    M = np.atleast_2d(M)
    return np.block([[M.real, -M.imag], [M.imag, M.real]]) if is_complex else M


def least(A, d, blocks, *, sigma=None, l2=0.0, lb=None, ub=None, **rows_given):
    """The least sum of |B x| over blocks, plus the squared fit or subject to |A x - d| <= sigma."""
    is_complex = any(map(np.iscomplexobj, [A, d, *blocks]))
    A, blocks = _real(A, is_complex), [_real(B, is_complex) for B in blocks]
    d, n, m = np.r_[d.real, d.imag] if is_complex else d, A.shape[1], len(blocks)
    rows, sides, cones, eye = [], [], [], np.eye(n + m)

    def constrain(M, b, cone):
        rows.append(np.pad(M, [(0, 0), (0, n + m - M.shape[1])]))
        sides.append(b + np.zeros(len(M)))
        cones.append(cone(len(M)))

    for i, B in enumerate(blocks):
        constrain(-np.vstack([eye[n + i], B @ eye[:n]]), 0, clarabel.SecondOrderConeT)
    for sign, bound in ((-1, lb), (1, ub)):
        if bound is not None:
            constrain(sign * eye[:n], sign * bound, clarabel.NonnegativeConeT)
    for kind, cone in (("eq", clarabel.ZeroConeT), ("ub", clarabel.NonnegativeConeT)):
        if f"A_{kind}" in rows_given:
            constrain(rows_given[f"A_{kind}"], np.asarray(rows_given[f"b_{kind}"]), cone)
    Q, c = np.zeros((n + m, n + m)), np.r_[np.zeros(n), np.ones(m)]
    if sigma is None:
        Q[:n, :n], c[:n] = A.T @ A + l2 * np.eye(n), -A.T @ d
    elif sigma:
        constrain(np.vstack([np.zeros(n), A]), np.r_[sigma, d], clarabel.SecondOrderConeT)
    else:
        constrain(A, d, clarabel.ZeroConeT)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-11, 1e-11
    problem = sp.csc_matrix(np.triu(Q)), c, sp.csc_matrix(np.vstack(rows)), np.concatenate(sides)
    found = clarabel.DefaultSolver(*problem, cones, settings).solve()
    assert "Solved" in str(found.status)
    return found.obj_val + (d @ d / 2 if sigma is None else 0)


def value(A, d, blocks, x, l2=0.0):
    squares = np.linalg.norm(A @ x - d) ** 2 + l2 * np.linalg.norm(x) ** 2
    return squares / 2 + sum(np.linalg.norm(B @ x) for B in blocks)


def gradient(shape):
    units = np.eye(np.prod(shape)).reshape(*shape, -1)
    parts = [np.diff(units, axis=a, append=units.take([-1], a)) for a in range(len(shape))]
    return np.concatenate([part.reshape(units.shape[-1], -1) for part in parts])


def grouped(W, labels, levels):
    names = np.unique(labels)
    return [w * W[labels == g] for g, w in zip(names, levels + np.zeros(len(names)), strict=True)]


def variation(shape, lam, isotropic=True):
    D, n = gradient(shape), np.prod(shape)
    return grouped(D, np.arange(len(D)) % (n if isotropic else len(D)), lam)
