"""What every method for a statement is given, and what it may give back."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from gpuls.certificates.program import Program
from gpuls.certificates.statement import Point, Statement
from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.maps.base import altered
from gpuls.methods.ipm.path import Settings
from gpuls.methods.ledger import Ledger
from gpuls.progress import Monitor
from gpuls.typing import Array

# New points for the whole batch: x alone, or with its gradient, or with the verdict of a
# certificate, where that needed dual vectors. None declines the problem.
Proposal = Array | Point | Verdict | None


class Method(Protocol):
    def __call__(self, problem: Statement, start: Point, run: Run) -> Proposal: ...


class SolveProgram(Protocol):
    def __call__(
        self,
        program: Program,
        tol: float,
        monitor: Monitor,
        settings: Settings,
        *,
        judge: Callable[[Candidate], Verdict] | None = None,
    ) -> Verdict:
        """Presolve and the interior-point method, which stops by `judge` if that is given."""


@dataclass
class Memory:
    """What one solve leaves for the next on the same A, as along a path."""

    trusts_amp: bool = True
    needs_newton: bool = False
    dual_gain: float | None = None
    """The factor by which a better dual point was seen to cut the gap."""
    working_set: Any = None


@dataclass
class Run:
    ledger: Ledger
    tol: float
    """What the verdict must reach."""
    method: str
    """The caller's choice."""
    settings: Settings
    batch_size: int
    """Of the caller's whole batch, of which the statement may be a part."""
    solve: Callable[[Statement, Array | None, Run], Verdict]
    """The driver, for a method that leaves a simpler statement to be solved."""
    solve_program: SolveProgram
    min_norm: bool = False
    keeps_duals: bool = False
    """Whether verdicts are to hold the dual vectors that proved them."""
    memory: Memory = field(default_factory=Memory)

    # The driver keeps these up to date.
    tried: defaultdict[Method, int] = field(default_factory=lambda: defaultdict(int))
    """How many turns each method has had."""
    is_warm: bool = False
    """Whether the start is better than a guess."""
    support: float = 0.0
    """The most non-zeros in a problem that is still open."""

    @property
    def monitor(self) -> Monitor:
        return self.ledger.monitor

    def but(self, **changes: Any) -> Run:
        """A copy with some fields changed."""
        return altered(self, **changes)
