"""Sums of norms, solved by Clarabel from dense matrices."""

import clarabel
import numpy as np
import scipy.sparse as sp


def _real(M, is_complex):
    """A complex matrix as a real one, which acts on the real parts and then the imaginary ones."""
    M = np.atleast_2d(M)
    return np.block([[M.real, -M.imag], [M.imag, M.real]]) if is_complex else M


class _ConeProgram:
    """Minimize v'Q v / 2 + c'v, where b - M v lies in a cone for each constraint."""

    def __init__(self, size):
        self.Q = np.zeros((size, size))
        self.c = np.zeros(size)
        self._rows = []
        self._sides = []
        self._cones = []

    def constrain(self, M, b, cone):
        """M may leave out the last variables."""
        self._rows.append(np.pad(M, [(0, 0), (0, self.c.size - M.shape[1])]))
        self._sides.append(b + np.zeros(len(M)))
        self._cones.append(cone(len(M)))

    def minimum(self):
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = 1e-11
        settings.tol_gap_rel = 1e-11
        Q = sp.csc_matrix(np.triu(self.Q))
        M = sp.csc_matrix(np.vstack(self._rows))
        b = np.concatenate(self._sides)
        found = clarabel.DefaultSolver(Q, self.c, M, b, self._cones, settings).solve()
        assert "Solved" in str(found.status)
        return found.obj_val


def least(A, d, blocks, *, sigma=None, l2=0.0, lb=None, ub=None, **rows_given):
    """The least sum of |B x| over blocks, plus the squared fit or subject to |A x - d| <= sigma."""
    is_complex = any(map(np.iscomplexobj, [A, d, *blocks]))
    A = _real(A, is_complex)
    d = np.r_[d.real, d.imag] if is_complex else d
    n = A.shape[1]

    # The variables are x, and then for each block a bound on its norm, which the objective sums.
    program = _ConeProgram(n + len(blocks))
    units = np.eye(n + len(blocks))
    program.c[n:] = 1
    for i, B in enumerate(blocks):
        image = _real(B, is_complex) @ units[:n]
        program.constrain(-np.vstack([units[n + i], image]), 0, clarabel.SecondOrderConeT)

    for sign, bound in ((-1, lb), (1, ub)):
        if bound is not None:
            program.constrain(sign * units[:n], sign * bound, clarabel.NonnegativeConeT)
    for kind, cone in (("eq", clarabel.ZeroConeT), ("ub", clarabel.NonnegativeConeT)):
        if f"A_{kind}" in rows_given:
            program.constrain(rows_given[f"A_{kind}"], np.asarray(rows_given[f"b_{kind}"]), cone)

    if sigma is None:
        program.Q[:n, :n] = A.T @ A + l2 * np.eye(n)
        program.c[:n] = -A.T @ d
        return program.minimum() + d @ d / 2
    if sigma == 0:
        program.constrain(A, d, clarabel.ZeroConeT)
    else:
        program.constrain(np.vstack([np.zeros(n), A]), np.r_[sigma, d], clarabel.SecondOrderConeT)
    return program.minimum()


def value(A, d, blocks, x, l2=0.0):
    squares = np.linalg.norm(A @ x - d) ** 2 + l2 * np.linalg.norm(x) ** 2
    return squares / 2 + sum(np.linalg.norm(B @ x) for B in blocks)


def gradient(shape):
    """The matrix of forward differences, an axis at a time, with zeros at the far edges."""
    units = np.eye(np.prod(shape)).reshape(*shape, -1)
    parts = [np.diff(units, axis=a, append=units.take([-1], a)) for a in range(len(shape))]
    return np.concatenate([part.reshape(units.shape[-1], -1) for part in parts])


def grouped(W, labels, levels):
    """The blocks for `least`: the rows of W that share a label, times that group's level."""
    names = np.unique(labels)
    return [w * W[labels == g] for g, w in zip(names, levels + np.zeros(len(names)), strict=True)]


def variation(shape, lam, isotropic=True):
    """The blocks of lam times the total variation."""
    D = gradient(shape)
    n = np.prod(shape)
    return grouped(D, np.arange(len(D)) % (n if isotropic else len(D)), lam)
