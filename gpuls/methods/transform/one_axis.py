"""Total variation along one axis, with a misfit that treats each sample alone. It is exact."""

from __future__ import annotations

from gpuls.certificates.transform_gap import Duals, TransformProof
from gpuls.typing import Array


def denoise_along_axis(proof: TransformProof) -> tuple[Array, Duals]:
    problem = proof.problem
    backend = problem.backend
    xp = backend.xp
    gradient = proof.transform.gradient
    penalty = problem.penalty
    k = problem.count
    assert proof.separable is not None
    [axis] = gradient.axes
    [spacing] = gradient.spacing
    signal = gradient.signal
    length = signal[axis]

    def as_lines(table: Array) -> Array:
        if len(signal) == 1 or table.shape == (1, 1):
            return table
        whole = xp.reshape(xp.broadcast_to(table, (k, gradient.shape[1])), (k, *signal))
        return xp.reshape(xp.moveaxis(whole, axis + 1, -1), (-1, length))

    def as_signals(lines: Array) -> Array:
        others = [size for i, size in enumerate(signal) if i != axis]
        whole = xp.moveaxis(xp.reshape(lines, (k, *others, length)), -1, axis + 1)
        return backend.contiguous(xp.reshape(whole, (k, -1)))

    curvature, centre, _ = proof.separable
    if problem.facts.ridge:
        centre = backend.ratio(curvature * centre, curvature + penalty.l2)
        curvature = curvature + penalty.l2
    tables = centre, curvature, penalty.levels / spacing, penalty.lb, penalty.ub
    x, u = map(as_signals, backend.kernels.denoise_lines(*map(as_lines, tables)))
    return x, Duals([u if spacing == 1 else u * spacing])
