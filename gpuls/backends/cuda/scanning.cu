// The kernels of scanning.py, in the precision REAL, with a thread for each output or point.

typedef REAL Real;

// A line's entries near a place, by a triangle of half-width `reach`.
INLINE double sampled(const Real* line, Index stride, Index length, double place, double reach) {
    Index left = (Index)(place + 4 * length) - 4 * length;
    double total = 0;
    for (Index at = left; at <= left + 1; at++)
        if (within(at, length)) total += larger(1 - fabs(place - at) / reach, 0.0) * line[at * stride];
    return total;
}

KERNEL project(ROWS, Index side, Index angles, Index detectors, const double* directions,
               const Real* pictures, Real* views) {
    FOR_COLUMNS(j) {
        Index angle = j / detectors % angles;
        const Real* picture = pictures + j / (detectors * angles) * side * side;
        double cos = directions[2 * angle], sin = directions[2 * angle + 1];
        double t = j % detectors - detectors / 2, total = 0;
        bool is_steep = fabs(cos) >= fabs(sin);
        for (Index line = 0; line < side; line++) {
            double across = line - side / 2;
            if (is_steep) total += sampled(picture + line * side, 1, side, (t + sin * across) / cos + side / 2, 1);
            else total += sampled(picture + line, side, side, (cos * across - t) / sin + side / 2, 1);
        }
        views[j] = total / larger(fabs(cos), fabs(sin));
    }
}

KERNEL back_project(ROWS, Index side, Index angles, Index detectors, const double* directions,
                    const Real* views, Real* pictures) {
    FOR_COLUMNS(j) {
        const Real* own = views + j / (side * side) * angles * detectors;
        double x = j % side - side / 2, y = j / side % side - side / 2, total = 0;
        for (Index angle = 0; angle < angles; angle++) {
            double cos = directions[2 * angle], sin = directions[2 * angle + 1];
            double pace = larger(fabs(cos), fabs(sin)), t = cos * x - sin * y + detectors / 2;
            total += sampled(own + angle * detectors, 1, detectors, t, pace) / pace;
        }
        pictures[j] = total;
    }
}

// The grids have three axes, of which the first 3 - axes have a length of 1.
KERNEL resample(ROWS, Index spreads, Index points, Index axes, Index width, Index size_a,
                Index size_b, Index size_c, const Index* starts, const double* weights,
                const Index* order, Real* grids, Real* values) {
    Index sizes[3] = {size_a, size_b, size_c}, entries = 1;
    for (Index axis = 0; axis < axes; axis++) entries *= width;
    FOR_COLUMNS(j) {
        Index point = j % points;
        Real* grid = grids + 2 * (j / points) * size_a * size_b * size_c;
        Real* value = values + 2 * (j - point + order[point]);
        double re = 0, im = 0;
        for (Index entry = 0; entry < entries; entry++) {
            Index at = 0, rest = entry;
            double weight = 1;
            for (Index axis = 0; axis < axes; axis++, rest /= width) {
                Index size = sizes[3 - axes + axis], own = point * axes + axis;
                at = at * size + (starts[own] + rest % width) % size;
                weight *= weights[own * width + rest % width];
            }
            if (spreads) {
                atomicAdd(grid + 2 * at, (Real)(weight * value[0]));
                atomicAdd(grid + 2 * at + 1, (Real)(weight * value[1]));
            } else {
                re += weight * grid[2 * at];
                im += weight * grid[2 * at + 1];
            }
        }
        if (!spreads) {
            value[0] = re;
            value[1] = im;
        }
    }
}
