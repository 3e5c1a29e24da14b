// The loops of sweeps.py, with a thread for each signal.

// One of a thread's rows of work. Neighbouring threads have neighbouring entries.
struct Row {
    double* first;
    Index stride;
    __device__ double& operator[](Index j) const { return first[j * stride]; }
};

INLINE Row work_row(double* work, Index row, Index n, Index lane, Index lanes) {
    return {work + row * (2 * n + 2) * lanes + lane, lanes};
}

KERNEL denoise_lines(Index k, Index n, Index lanes, TABLE(b), TABLE(s), TABLE(level), TABLE(lb),
                     TABLE(ub), double* xs, double* us, double* work) {
    Index lane = blockIdx.x * (Index)blockDim.x + threadIdx.x;
    if (lane >= lanes) return;
    Row place = work_row(work, 0, n, lane, lanes), slope_step = work_row(work, 1, n, lane, lanes);
    Row offset_step = work_row(work, 2, n, lane, lanes);
    Row low = work_row(work, 3, n, lane, lanes), high = work_row(work, 4, n, lane, lanes);
    for (Index i = lane; i < k; i += lanes) {
        double *x = xs + i * n, *u = us + i * n;
        double least = INF, most = -INF, mass = 0, weight = 0;
        for (Index j = 0; j < n; j++) {
            if (AT(s, i, j) > 0) {
                double value = clip(AT(b, i, j), AT(lb, i, j), AT(ub, i, j));
                least = smaller(least, value);
                most = larger(most, value);
                mass += AT(s, i, j) * fabs(AT(b, i, j) - value);
            }
        }
        if (least > most) least = most = clip(0.0, AT(lb, i, 0), AT(ub, i, 0));
        for (Index j = 0; j < n; j++) {
            least = smaller(least, AT(ub, i, j));
            most = larger(most, AT(lb, i, j));
            weight += AT(s, i, j);
        }
        bool may_lower = weight > 0 && !lb_stride && !ub_stride;
        double highest_level = may_lower ? 2 * (mass + weight * (most - least)) : INF;

        Index first = n + 1, last = n;
        double before = 0;
        for (Index j = 0; j < n; j++) {
            double w = AT(s, i, j), lam = j < n - 1 ? smaller(AT(level, i, j), highest_level) : 0;
            double floor = larger(AT(lb, i, j), least), ceiling = smaller(AT(ub, i, j), most);

            double slope = w, offset = -before - w * AT(b, i, j), edge = floor;
            for (; first <= last; first++) {
                double at = place[first];
                if (at > floor && (slope * at + offset >= -lam || at >= ceiling)) break;
                slope += slope_step[first];
                offset += offset_step[first];
                edge = larger(edge, at);
            }
            double root = slope > 0 ? (-lam - offset) / slope : offset >= -lam ? least : most;
            low[j] = clip(root, edge, first <= last ? smaller(ceiling, place[first]) : ceiling);

            double right_slope = w, right_offset = before - w * AT(b, i, j);
            for (edge = ceiling; first <= last; last--) {
                double at = place[last];
                if (at < ceiling && (right_slope * at + right_offset <= lam || at <= low[j])) break;
                right_slope -= slope_step[last];
                right_offset -= offset_step[last];
                edge = smaller(edge, at);
            }
            root = right_slope > 0 ? (lam - right_offset) / right_slope : right_offset <= lam ? most : least;
            high[j] = larger(smaller(root, edge), first <= last ? larger(low[j], place[last]) : low[j]);

            if (high[j] == low[j]) {
                first = n + 1;
                last = n;
                slope = offset = right_slope = right_offset = 0;
            }
            place[--first] = low[j];
            slope_step[first] = slope;
            offset_step[first] = offset + lam;
            place[++last] = high[j];
            slope_step[last] = -right_slope;
            offset_step[last] = lam - right_offset;
            before = lam;
        }

        double value = low[n - 1];
        for (Index j = n - 1; j >= 0; j--) x[j] = value = clip(value, low[j], high[j]);

        double bottom = 0, top = 0;
        for (Index j = 0; j < n - 1; j++) {
            double lam = AT(level, i, j), pull = AT(s, i, j) * (x[j] - AT(b, i, j));
            double from = x[j + 1] > x[j] ? lam : -lam, to = x[j + 1] < x[j] ? -lam : lam;
            low[j] = bottom = clip(x[j] == AT(lb, i, j) ? -INF : bottom + pull, from, to);
            high[j] = top = clip(x[j] == AT(ub, i, j) ? INF : top + pull, from, to);
        }
        value = u[n - 1] = 0;
        for (Index j = n - 1; j > 0; j--) {
            value -= AT(s, i, j) * (x[j] - AT(b, i, j));
            bool is_inside = AT(lb, i, j) < x[j] && x[j] < AT(ub, i, j);
            double lam = AT(level, i, j - 1);
            value = AT(s, i, j) == 0 && is_inside ? clip(value, -lam, lam) : clip(value, low[j - 1], high[j - 1]);
            u[j - 1] = value;
        }
    }
}

KERNEL pool_decays(Index k, Index n, Index lanes, TABLE(pull), TABLE(s), TABLE(rates), double* xs,
                   double* work) {
    Index lane = blockIdx.x * (Index)blockDim.x + threadIdx.x;
    if (lane >= lanes) return;
    Row begins = work_row(work, 0, n, lane, lanes), heights = work_row(work, 1, n, lane, lanes);
    Row pulls = work_row(work, 2, n, lane, lanes), masses = work_row(work, 3, n, lane, lanes);
    Row falls = work_row(work, 4, n, lane, lanes);
    for (Index i = lane; i < k; i += lanes) {
        double* x = xs + i * n;
        Index count = 0;
        for (Index j = 0; j < n; j++) {
            double begin = j, total = AT(pull, i, j), mass = AT(s, i, j), fall = AT(rates, i, 0), height;
            while (true) {
                height = mass > 0 ? total / mass : total > 0 ? INF : -INF;
                if (count == 0 || height >= falls[count - 1] * heights[count - 1]) break;
                begin = begins[--count];
                total = pulls[count] + falls[count] * total;
                mass = masses[count] + falls[count] * falls[count] * mass;
                fall = larger(fall * falls[count], 1e-100);
            }
            begins[count] = begin;
            heights[count] = height;
            pulls[count] = total;
            masses[count] = mass;
            falls[count++] = fall;
            x[j] = 0;
        }
        double left = 0;
        for (Index pool = 0; pool < count; pool++) {
            double height = heights[pool] < INF ? larger(heights[pool], 0.0) : left;
            x[(Index)begins[pool]] = larger(height - left, 0.0);
            left = height * falls[pool];
        }
    }
}
