"""Exact methods that sweep along a signal, sample by sample.

No array operation expresses them, so their portable definitions are these plain loops over host
arrays, which the CPU backend compiles as they stand. Each solves the rows from `start` to `stop`.
A table has the shape (1 or k, 1 or n), and `work` has 5 rows of 2 n + 2 numbers.
"""

from __future__ import annotations

import math

from gpuls.typing import Array

WORK_ROWS = 5


def denoise_lines(
    start: int,
    stop: int,
    centre: Array,
    curvature: Array,
    levels: Array,
    lower: Array,
    upper: Array,
    x: Array,
    u: Array,
    work: Array,
) -> None:
    """Minimize sum(curvature (x - centre)^2) / 2 + sum(levels |x[j + 1] - x[j]|) in a box.

    This is Johnson's dynamic programme (2013). The least cost of the samples up to j, as a function
    of x[j], has a derivative that rises piecewise linearly. The penalty clips it to +-level, at two
    places `low` and `high`, and then x[j] is x[j + 1] clipped to those. So the pieces are exactly
    flat. The derivative's knots lie in a queue that changes only at its two ends.

    u gets the dual vector of the differences.
    """
    n = x.shape[1]
    place = work[0]  # The knots of the derivative lie here,
    slope_step = work[1]  # and at each one its slope
    offset_step = work[2]  # and its offset change by this much.
    low = work[3]
    high = work[4]
    for i in range(start, stop):
        b = centre[i]
        s = curvature[i if curvature.shape[0] > 1 else 0]
        level = levels[i if levels.shape[0] > 1 else 0]
        lb = lower[i if lower.shape[0] > 1 else 0]
        ub = upper[i if upper.shape[0] > 1 else 0]

        # A table with one entry for all the samples is read with a step of zero.
        s_step = int(s.shape[0] > 1)
        level_step = int(level.shape[0] > 1)
        lb_step = int(lb.shape[0] > 1)
        ub_step = int(ub.shape[0] > 1)

        # Some minimizer lies within the range of the data and the bounds. Keeping to that range
        # keeps every knot finite, and a level too high to allow a jump can be lowered.
        least = math.inf
        most = -math.inf
        mass = 0.0
        for j in range(n):
            if s[j * s_step] > 0:
                value = min(max(b[j], lb[j * lb_step]), ub[j * ub_step])
                least = min(least, value)
                most = max(most, value)
                mass += s[j * s_step] * (abs(b[j] - value))
        if least > most:
            least = most = min(max(0.0, lb[0]), ub[0])
        weight = 0.0
        for j in range(n):
            least = min(least, ub[j * ub_step])
            most = max(most, lb[j * lb_step])
            weight += s[j * s_step]
        # Bounds that vary may force jumps, and then even the highest levels tell where they fall.
        may_lower = weight > 0 and not (lb_step or ub_step)
        highest_level = 2 * (mass + weight * (most - least)) if may_lower else math.inf

        first = n + 1
        last = n
        before = 0.0  # This is the level of the jump into sample j.
        for j in range(n):
            w = s[j * s_step]
            lam = min(level[j * level_step], highest_level) if j < n - 1 else 0.0
            floor = max(lb[j * lb_step], least)
            ceiling = min(ub[j * ub_step], most)

            # From the left, find where the derivative  slope * x + offset  reaches -lam.
            slope = w
            offset = -before - w * b[j]
            edge = floor
            while first <= last:
                at = place[first]
                if at > floor and (slope * at + offset >= -lam or at >= ceiling):
                    break
                slope += slope_step[first]
                offset += offset_step[first]
                edge = max(edge, at)
                first += 1
            if slope > 0:
                root = (-lam - offset) / slope
            elif offset >= -lam:
                root = least
            else:
                root = most
            next_knot = min(ceiling, place[first]) if first <= last else ceiling
            low[j] = min(max(root, edge), next_knot)

            # From the right, find where it reaches +lam.
            right_slope = w
            right_offset = before - w * b[j]
            edge = ceiling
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
            next_knot = max(low[j], place[last]) if first <= last else low[j]
            high[j] = max(min(root, edge), next_knot)

            if high[j] == low[j]:
                # The derivative is one step. Pieces of no width would hold values beyond +-lam.
                first = n + 1
                last = n
                slope = offset = right_slope = right_offset = 0.0

            first -= 1
            place[first] = low[j]
            slope_step[first] = slope
            offset_step[first] = offset + lam
            last += 1
            place[last] = high[j]
            slope_step[last] = -right_slope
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
            lam = level[j * level_step]
            pull = s[j * s_step] * (x[i, j] - b[j])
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
    start: int, stop: int, pull: Array, curvature: Array, rates: Array, x: Array, work: Array
) -> None:
    """Minimize sum(curvature c^2) / 2 - pull'c  where  x[j] = c[j] - rate c[j - 1] >= 0.

    Between two spikes c only decays, so such a pool of samples has one free height. A pool that
    starts below the end of the one before is merged with it (Friedrich, Zhou and Paninski, 2017).
    """
    n = x.shape[1]
    begins = work[0]
    heights = work[1]
    pulls = work[2]
    masses = work[3]
    falls = work[4]  # This is the factor by which a pool decays over its whole length.
    for i in range(start, stop):
        s = curvature[i if curvature.shape[0] > 1 else 0]
        s_step = int(s.shape[0] > 1)
        rate = rates[i if rates.shape[0] > 1 else 0, 0]
        count = 0
        for j in range(n):
            begin = j
            total = pull[i, j]
            mass = s[j * s_step]
            fall = rate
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
            begins[count] = begin
            heights[count] = height
            pulls[count] = total
            masses[count] = mass
            falls[count] = fall
            count += 1
            x[i, j] = 0.0
        left = 0.0
        for pool in range(count):
            height = max(heights[pool], 0.0) if heights[pool] < math.inf else left
            x[i, int(begins[pool])] = max(height - left, 0.0)
            left = height * falls[pool]
