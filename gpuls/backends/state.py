"""The arrays that a method shares with its fused kernels. Rows are the problems of a batch."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

from gpuls.typing import Array

# FISTA's curvature estimate falls by this factor after a good step and rises at least by the next
# after a refused one, so that it follows the curvature on the support and not that of all of A.
RELAX = 0.98
TIGHTEN = 1.25
# A support wider than p raises the threshold by this factor an iteration, at most.
MAX_ONSAGER = 1.05
# Added to a Gram matrix, relative to its diagonal. A dependent column then gives a long step along
# the null space, which the ratio test cuts: the exchange that a singular face needs.
RIDGE = 2e-14
REFRESH = 1e-4  # the gradient is recomputed when steps have shrunk by this factor
ASTRAY = 30  # an objective this many times the lowest seen means divergence


class Penalty(NamedTuple):
    """lam * sum(weights * abs(x)) + l2/2 * |x|^2 on a box. A constant vector has size 1."""

    lam: Array
    weights: Array
    l2: float
    lb: Array
    ub: Array


@dataclass
class PerProblem:
    def take(self, xp: Any, rows: Array) -> Self:
        """The state of some of the problems."""
        kept = {f.name: xp.take(getattr(self, f.name), rows, axis=0) for f in fields(self)}
        return replace(self, **kept)


@dataclass
class Iterate(PerProblem):
    """A point of a first-order method. Only steps are multiplied by A, so they may be float32."""

    x: Array
    g: Array
    """A'(d - A x), kept up to date from the products with the steps."""
    rr: Array
    """|d - A x|^2, likewise."""
    step: Array
    moved: Array
    """The squared length of the last step's image."""
    L: Array
    """The inverse step length."""
    t: Array
    beta: Array


@dataclass
class AmpIterate(Iterate):
    h: Array
    """A'z, for the corrected residual z."""


@dataclass
class FistaIterate(Iterate):
    trial: Array
    last_step: Array
    last_image: Array
    """A'A times the last accepted step."""


class Sums(NamedTuple):
    """For each row: what a certificate needs of |r|^2 / 2 plus a penalty."""

    objective: Array
    gap: Array
    """The distance to the dual bound."""
    slope: Array
    """The steepest descent left along an unpenalised unit column."""


@dataclass
class Watch(PerProblem):
    """What a first-order method remembers of each problem's progress."""

    best: Array
    """The error at the last improvement."""
    lowest: Array
    """The lowest objective."""
    improved: Array
    """The iteration of the last improvement."""
    stride: Array
    """`moved` when the gradient was last recomputed."""
    leaves: Array
    """1 for a problem that has converged, diverged or stalled."""
