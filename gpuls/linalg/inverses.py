"""The inverses of a stack of small positive semidefinite matrices."""

from __future__ import annotations

import math

from gpuls.backends.generic import Backend
from gpuls.typing import Array

# This share of the diagonal is added, so that a singular matrix has an inverse to be judged by.
SHIFT = 1e-13

# A matrix is definite if, for unit columns, its inverse amplifies by no more than this.
DEFINITE = 1e7


def inverses(backend: Backend, H: Array) -> tuple[Array, Array]:
    """The inverses, and how much each amplifies."""
    xp = backend.xp
    diagonal = xp.linalg.diagonal(H)
    shifted = backend.add_diagonal(H, xp.where(diagonal > 0, SHIFT * diagonal, 1.0))
    inverse = backend.kernels.invert(shifted)
    growth = xp.where(diagonal > 0, xp.abs(xp.linalg.diagonal(inverse)) * diagonal, math.inf)
    return inverse, backend.largest(growth)
