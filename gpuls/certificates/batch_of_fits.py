"""The proof for a batch of l1 or quantile fits on small dense matrices.

It is the proof for programs, which looks at the slope along each column alone. Columns that are
nearly dependent hide a direction of descent from that. So such a fit gets no verdict here, and is
solved again alone, where its proof uses an orthonormal basis.
"""

from __future__ import annotations

import math

from gpuls.certificates.program import Program
from gpuls.certificates.verdict import Candidate, Verdict
from gpuls.linalg.inverses import DEFINITE, inverses
from gpuls.typing import Array


def judge_fits(program: Program, point: Candidate) -> Verdict:
    xp = program.backend.xp
    verdict = program.judge(point)
    is_sound = _has_independent_columns(program)
    return verdict._replace(
        point=verdict.point._replace(dual=-verdict.point.y[:, : program.fitted]),
        error=xp.where(is_sound, verdict.error, math.inf),
        dual_residual=xp.where(is_sound, verdict.dual_residual, math.inf),
    )


def _has_independent_columns(program: Program) -> Array:
    """On the rows as they are weighted. A column that is zero on all of them hides nothing."""
    backend = program.backend
    xp = backend.xp
    assert program.loss is not None
    A = xp.reshape(program.C.dense(), (-1, *program.C.shape))[:, : program.fitted, :]
    weights = program.loss.high - program.loss.low
    weights = backend.ratio(weights, backend.largest(weights)[..., None])
    if not backend.read(xp.all(weights == 1))[0]:
        A = A * weights[..., None]

    G = backend.gram(A)
    is_empty = xp.linalg.diagonal(G) == 0
    _, growth = inverses(backend, backend.add_diagonal(G, backend.as_real(is_empty)))
    return growth < DEFINITE
