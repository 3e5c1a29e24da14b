"""Exact methods that sweep along a signal, sample by sample.

No array operation expresses them, so their portable definitions are these plain loops over host
arrays, which the CPU backend compiles as they stand. Each solves the rows from `start` to `stop`.
A table has the shape (1 or k, 1 or n), and `work` has 5 rows of 2 n + 2 numbers.
"""

from __future__ import annotations

import math
from typing import Any

WORK_ROWS = 5


def denoise_lines(
    start: int,
    stop: int,
    centre: Any,
    curvature: Any,
    levels: Any,
    lower: Any,
    upper: Any,
    x: Any,
    u: Any,
    work: Any,
) -> None:
    """Minimize sum(curvature (x - centre)^2) / 2 + sum(levels |x[j + 1] - x[j]|) in a box.

    This is Johnson's dynamic programme (2013). The least cost of the samples up to j, as a function
    of x[j], has a derivative that rises piecewise linearly. The penalty clips it to +-level, at two
    places `low` and `high`, and then x[j] is x[j + 1] clipped to those. So the pieces are exactly
    flat. The derivative's knots lie in a queue that changes only at its two ends.

    u gets the dual vector of the differences.
    """
    n = x.shape[1]
    place, slope_step, offset_step, low, high = work[0], work[1], work[2], work[3], work[4]
    for i in range(start, stop):
        b = centre[i]
        s = curvature[i if curvature.shape[0] > 1 else 0]
        level = levels[i if levels.shape[0] > 1 else 0]
        lb = lower[i if lower.shape[0] > 1 else 0]
        ub = upper[i if upper.shape[0] > 1 else 0]
        s_step, level_step = int(s.shape[0] > 1), int(level.shape[0] > 1)
        lb_step, ub_step = int(lb.shape[0] > 1), int(ub.shape[0] > 1)

        # Some minimizer lies within the range of the data and the bounds. Keeping to that range
        # keeps every knot finite, and a level too high to allow a jump can be lowered.
        least, most, mass = math.inf, -math.inf, 0.0
        for j in range(n):
            if s[j * s_step] > 0:
                value = min(max(b[j], lb[j * lb_step]), ub[j * ub_step])
                least, most = min(least, value), max(most, value)
                mass += s[j * s_step] * (abs(b[j] - value))
        if least > most:
            least = most = min(max(0.0, lb[0]), ub[0])
        weight = 0.0
        for j in range(n):
            least, most = min(least, ub[j * ub_step]), max(most, lb[j * lb_step])
            weight += s[j * s_step]
        # Bounds that vary may force jumps, and then even the highest levels tell where they fall.
        may_lower = weight > 0 and not (lb_step or ub_step)
        highest_level = 2 * (mass + weight * (most - least)) if may_lower else math.inf

        first, last, before = n + 1, n, 0.0
        for j in range(n):
            w = s[j * s_step]
            lam = min(level[j * level_step], highest_level) if j < n - 1 else 0.0
            floor, ceiling = max(lb[j * lb_step], least), min(ub[j * ub_step], most)

            # From the left, find where the derivative  slope * x + offset  reaches -lam.
            slope, offset, edge = w, -before - w * b[j], floor
            while first <= last:
                at = place[first]
                if at > floor and (slope * at + offset >= -lam or at >= ceiling):
                    break
                slope += slope_step[first]
                offset += offset_step[first]
                edge = max(edge, at)
                first += 1
            root = (-lam - offset) / slope if slope > 0 else least if offset >= -lam else most
            low[j] = min(max(root, edge), min(ceiling, place[first]) if first <= last else ceiling)

            # From the right, find where it reaches +lam.
            right_slope, right_offset, edge = w, before - w * b[j], ceiling
            while first <= last:
                at = place[last]
                if at < ceiling and (right_slope * at + right_offset <= lam or at <= low[j]):
                    break
                right_slope -= slope_step[last]
                right_offset -= offset_step[last]
                edge = min(edge, at)
                last -= 1
            if right_slope > 0:
                root = (lam - right_offset) / right_slope
            else:
                root = most if right_offset <= lam else least
            high[j] = max(min(root, edge), max(low[j], place[last]) if first <= last else low[j])

            if high[j] == low[j]:
                # The derivative is one step. Pieces of no width would hold values beyond +-lam.
                first = n + 1
                last = n
                slope = offset = right_slope = right_offset = 0.0

            first -= 1
            place[first], slope_step[first], offset_step[first] = low[j], slope, offset + lam
            last += 1
            place[last], slope_step[last] = high[j], -right_slope
            offset_step[last] = lam - right_offset
            before = lam

        value = low[n - 1]
        for j in range(n - 1, -1, -1):
            value = min(max(value, low[j]), high[j])
            x[i, j] = value

        # u is the running sum of the misfit's slopes, less the multipliers of the bounds. Going
        # forward gives the interval that each entry may lie in, and going back picks one.
        bottom = top = 0.0
        for j in range(n - 1):
            lam, pull = level[j * level_step], s[j * s_step] * (x[i, j] - b[j])
            bottom = -math.inf if x[i, j] == lb[j * lb_step] else bottom + pull
            top = math.inf if x[i, j] == ub[j * ub_step] else top + pull
            from_ = lam if x[i, j + 1] > x[i, j] else -lam
            to = -lam if x[i, j + 1] < x[i, j] else lam
            low[j] = bottom = min(max(bottom, from_), to)
            high[j] = top = min(max(top, from_), to)
        value = u[i, n - 1] = 0.0
        for j in range(n - 1, 0, -1):
            value -= s[j * s_step] * (x[i, j] - b[j])
            # A sample with no weight could not make up for any rounding that is left at it.
            is_inside = lb[j * lb_step] < x[i, j] < ub[j * ub_step]
            if s[j * s_step] == 0 and is_inside:
                value = min(max(value, -level[(j - 1) * level_step]), level[(j - 1) * level_step])
            else:
                value = min(max(value, low[j - 1]), high[j - 1])
            u[i, j - 1] = value


def pool_decays(
    start: int, stop: int, pull: Any, curvature: Any, rates: Any, x: Any, work: Any
) -> None:
    """Minimize sum(curvature c^2) / 2 - pull'c  where  x[j] = c[j] - rate c[j - 1] >= 0.

    Between two spikes c only decays, so such a pool of samples has one free height. A pool that
    starts below the end of the one before is merged with it (Friedrich, Zhou and Paninski, 2017).
    """
    n = x.shape[1]
    begins, heights, pulls, masses, falls = work[0], work[1], work[2], work[3], work[4]
    for i in range(start, stop):
        s = curvature[i if curvature.shape[0] > 1 else 0]
        s_step = int(s.shape[0] > 1)
        rate = rates[i if rates.shape[0] > 1 else 0, 0]
        count = 0
        for j in range(n):
            begin, total, mass, fall = j, pull[i, j], s[j * s_step], rate
            while True:
                height = total / mass if mass > 0 else math.inf if total > 0 else -math.inf
                if count == 0 or height >= falls[count - 1] * heights[count - 1]:
                    break
                count -= 1
                begin = int(begins[count])
                total = pulls[count] + falls[count] * total
                mass = masses[count] + falls[count] ** 2 * mass
                # A decay that has died out is kept clear of subnormal numbers, which are slow.
                fall = max(fall * falls[count], 1e-100)
            begins[count], heights[count] = begin, height
            pulls[count], masses[count], falls[count] = total, mass, fall
            count += 1
            x[i, j] = 0.0
        left = 0.0
        for pool in range(count):
            height = max(heights[pool], 0.0) if heights[pool] < math.inf else left
            x[i, int(begins[pool])] = max(height - left, 0.0)
            left = height * falls[pool]
