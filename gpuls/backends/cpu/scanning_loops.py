"""The loops behind the kernels of `Radon` and `NUFFT`."""

from __future__ import annotations

from numba import int32, uint32, uint64

from gpuls.backends.cpu.jit import ordered, unaliased
from gpuls.typing import Array


@unaliased
def project(
    start: int, stop: int, rows: Array, columns: Array, directions: Array, views: Array
) -> None:
    """The pictures' rows and columns have one zero before them and two after."""
    _, angles, detectors = views.shape
    side = rows.shape[1]
    for task in range(start, stop):
        i = task // angles
        angle = task % angles
        cos = directions[angle, 0]
        sin = directions[angle, 1]
        is_steep = abs(cos) >= abs(sin)
        lines = rows[i] if is_steep else columns[i]
        stride = 1 / cos if is_steep else -1 / sin
        shear = sin / cos if is_steep else cos / sin
        view = views[i, angle]
        for t in range(detectors):
            view[t] = 0
        for j in range(side):
            line = lines[j]
            origin = 1 + side // 2 + shear * (j - side // 2) - stride * (detectors // 2)

            # Only the rays that cross this line are visited.
            one_end = -origin / stride
            other_end = (side + 1 - origin) / stride
            lowest = min(one_end, other_end)
            highest = max(one_end, other_end)
            first = int(lowest) + 1 if lowest >= 0 else 0
            last = min(int(highest) + 1, detectors) if highest >= 0 else 0
            for t in range(uint64(first), uint64(max(last, first))):
                place = origin + stride * int32(t)
                left = int32(place)
                low = line[uint32(left)]
                view[t] += low + (place - left) * (line[uint32(left) + uint32(1)] - low)
        for t in range(detectors):
            view[t] *= abs(stride)


@unaliased
def back_project(start: int, stop: int, views: Array, directions: Array, pictures: Array) -> None:
    """The views have two zeros before them and two after."""
    side = pictures.shape[1]
    detectors = views.shape[2] - 4
    for task in range(start, stop):
        i = task // side
        j = task % side
        row = pictures[i, j]
        for column in range(side):
            row[column] = 0
        for angle in range(directions.shape[0]):
            cos = directions[angle, 0]
            sin = directions[angle, 1]
            view = views[i, angle]
            slope = 1 / max(abs(cos), abs(sin))
            origin = 2 + detectors // 2 - sin * (j - side // 2) - cos * (side // 2)
            for column in range(uint64(side)):
                place = origin + cos * int32(column)
                left = int32(place)
                share = place - left
                near = max(1 - slope * share, 0.0) * view[uint32(left)]
                far = max(1 - slope * (1 - share), 0.0) * view[uint32(left) + uint32(1)]
                row[column] += slope * (near + far)


@ordered
def interpolate(
    start: int, stop: int, grids: Array, starts: Array, weights: Array, order: Array, values: Array
) -> None:
    """The grids are (k, a, b, 2 c) in real numbers, with a length of 1 for a missing axis."""
    k, size_a, size_b, reals = grids.shape
    _, axes, width = weights.shape
    for point in range(start, stop):
        w = weights[point]
        first = starts[point, axes - 1]
        for i in range(k):
            re = im = 0.0
            for a in range(width if axes > 2 else 1):
                at_a = starts[point, 0] + a if axes > 2 else 0
                at_a -= size_a * (at_a >= size_a)
                for b in range(width if axes > 1 else 1):
                    at_b = starts[point, axes - 2] + b if axes > 1 else 0
                    line = grids[i, at_a, at_b - size_b * (at_b >= size_b)]
                    line_re = line_im = 0.0
                    for c in range(width):
                        at = 2 * (first + c)
                        at -= reals * (at >= reals)
                        line_re += w[axes - 1, c] * line[uint64(at)]
                        line_im += w[axes - 1, c] * line[uint64(at + 1)]
                    outer = (w[0, a] if axes > 2 else 1.0) * (w[axes - 2, b] if axes > 1 else 1.0)
                    re += outer * line_re
                    im += outer * line_im
            values[i, 2 * order[point]] = re
            values[i, 2 * order[point] + 1] = im


@ordered
def spread(
    start: int, stop: int, grids: Array, starts: Array, weights: Array, order: Array, values: Array
) -> None:
    """The adjoint, for the points from `start` to `stop`. It adds to the grids."""
    k, size_a, size_b, reals = grids.shape
    _, axes, width = weights.shape
    for i in range(k):
        for point in range(start, stop):
            w = weights[point]
            first = starts[point, axes - 1]
            re = values[i, 2 * order[point]]
            im = values[i, 2 * order[point] + 1]
            for a in range(width if axes > 2 else 1):
                at_a = starts[point, 0] + a if axes > 2 else 0
                at_a -= size_a * (at_a >= size_a)
                for b in range(width if axes > 1 else 1):
                    at_b = starts[point, axes - 2] + b if axes > 1 else 0
                    line = grids[i, at_a, at_b - size_b * (at_b >= size_b)]
                    outer = (w[0, a] if axes > 2 else 1.0) * (w[axes - 2, b] if axes > 1 else 1.0)
                    for c in range(width):
                        at = 2 * (first + c)
                        at -= reals * (at >= reals)
                        line[uint64(at)] += outer * re * w[axes - 1, c]
                        line[uint64(at + 1)] += outer * im * w[axes - 1, c]
