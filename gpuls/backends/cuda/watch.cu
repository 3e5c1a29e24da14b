// The watch on a batch's progress, as one row with an entry for each problem.

struct SumThenMax {
    static INLINE void merge(Figures<4>& a, const Figures<4>& b) {
        a.at[0] += b.at[0];
        for (int m = 1; m < 4; m++) a.at[m] = larger(a.at[m], b.at[m]);
    }
};

KERNEL watch(ROWS, const double* objective, const double* gap, const double* slope,
             const double* moved, double count, double patience, double tol, double margin,
             double* best, double* lowest, double* improved, const double* stride, double* leaves,
             double* summary) {
    Figures<4> all = {};
    FOR_COLUMNS(i) {
        double error = larger(clip(ratio(gap[i], objective[i]), 0.0, 1.0),
                              margin * ratio(slope[i], sqrt(2 * objective[i])));
        bool falls = objective[i] < (1 - 1e-3 * best[i] - 1e-14) * lowest[i];
        if (falls || error < 0.9 * best[i]) {
            best[i] = error;
            improved[i] = count;
        }
        lowest[i] = smaller(lowest[i], objective[i]);
        bool lost = !(objective[i] <= ASTRAY * lowest[i]) || improved[i] < count - patience;
        leaves[i] = lost || error <= tol;
        double is_stale = moved[i] < REFRESH * REFRESH * stride[i];
        SumThenMax::merge(all, {{leaves[i], is_stale, objective[i], error}});
    }
    if (FINISHES_ROW(SumThenMax, all))
        for (int m = 0; m < 4; m++) summary[m] = all.at[m];
}
