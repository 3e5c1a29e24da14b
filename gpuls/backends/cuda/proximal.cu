// The first-order kernels of portable.py. WIDE is the type of x, and STEP that of its steps.

typedef WIDE Wide;
typedef STEP Step;
typedef Complex<double> Complex128;

#define PENALTY const double* lam, TABLE(w), TABLE(l2), TABLE(lb), TABLE(ub)
#define METRIC TABLE(metric)

template <class Real>
INLINE Complex128 widen(Complex<Real> a) { return {a.re, a.im}; }

template <class Real>
INLINE void store(Real& to, double a) { to = (Real)a; }
template <class Real>
INLINE void store(Complex<Real>& to, Complex128 a) { to = {(Real)a.re, (Real)a.im}; }

INLINE double dot(double a, double b) { return a * b; }
INLINE double dot(Complex128 a, Complex128 b) { return a.re * b.re + a.im * b.im; }
INLINE double magnitude(double a) { return fabs(a); }
INLINE double magnitude(Complex128 a) { return sqrt(dot(a, a)); }

// The prox of one entry. Its share of the divergence is added to `share`.
INLINE double prox(double v, double threshold, double shrink, double lb, double ub, double& share) {
    double x = (v - clip(v, -threshold, threshold)) * shrink;
    if (x != 0 && x > lb && x < ub) share += shrink;
    return clip(x, lb, ub);
}

INLINE Complex128 prox(Complex128 v, double threshold, double shrink, double, double, double& share) {
    double size = magnitude(v), cut = size > threshold ? threshold / size : 1.0;
    if (cut < 1) share += (1 - cut / 2) * shrink;
    return ((1 - cut) * shrink) * v;
}

#define AMP_STATE Wide* x, Wide* g, Wide* h, Step* step, const double* L, double* t, double* beta, \
                  double* moved, double* rr

// Commits the last step if `commits`, and then proposes the next if `proposes`.
KERNEL amp(ROWS, Index commits, Index proposes, PENALTY, double p, const Step* image, AMP_STATE) {
    enum { MOVED, SLOPE, DIVERGENCE };
    Index i = ROW;
    double s = 1 / L[i], b = beta[i], t_next = 1 + b * t[i];
    double threshold = s * t_next * lam[i];
    Figures<3> sums = {};
    FOR_COLUMNS(j) {
        Index e = i * n + j;
        if (commits) {
            Wide last = widen(step[e]), u = widen(image[e]), old = g[e];
            sums.at[MOVED] += dot(last, u);
            sums.at[SLOPE] += dot(last, old);
            g[e] = old - u;
        }
        if (!proposes) continue;
        Wide old = x[e], pull = g[e] + b * h[e];
        double ridge = AT(l2, i, j), shrink = ridge == 0 ? 1.0 : 1 / (1 + s * t_next * ridge);
        Wide next = prox(old + s * pull, threshold * AT(w, i, j), shrink, AT(lb, i, j), AT(ub, i, j),
                         sums.at[DIVERGENCE]);
        h[e] = pull;
        x[e] = next;
        store(step[e], next - old);
    }
    if (!FINISHES_ROW(Sum, sums)) return;
    if (commits) {
        moved[i] = sums.at[MOVED];
        rr[i] = larger(rr[i] - 2 * sums.at[SLOPE] + sums.at[MOVED], 0.0);
    }
    if (proposes) {
        t[i] = t_next;
        beta[i] = smaller(sums.at[DIVERGENCE] / p, MAX_ONSAGER);
    }
}

KERNEL fista_propose(ROWS, PENALTY, METRIC, const Wide* x, const Wide* g, Wide* trial, Step* step,
                     const Step* last_step, const Step* last_image, const double* L,
                     const double* beta) {
    Index i = ROW;
    double b = beta[i], unused = 0;
    FOR_COLUMNS(j) {
        Index e = i * n + j;
        double s = 1 / (L[i] * AT(metric, i, j));
        double ridge = AT(l2, i, j), shrink = ridge == 0 ? 1.0 : 1 / (1 + s * ridge);
        Wide v = x[e] + b * widen(last_step[e]) + s * (g[e] - b * widen(last_image[e]));
        trial[e] = prox(v, s * lam[i] * AT(w, i, j), shrink, AT(lb, i, j), AT(ub, i, j), unused);
        store(step[e], trial[e] - x[e]);
    }
}

KERNEL fista_judge(ROWS, METRIC, const Wide* g, const Step* step, const Step* image,
                   const Step* last_step, const Step* last_image, double* moved, double* rr,
                   double* L, double* t, double* beta, double* accepted) {
    enum { MOVED, SLOPE, BEND, LENGTH, ALONG };
    Index i = ROW;
    double b = beta[i];
    Figures<5> sums = {};
    FOR_COLUMNS(j) {
        Index e = i * n + j;
        Wide s = widen(step[e]), u = widen(image[e]), turn = s - b * widen(last_step[e]);
        sums.at[MOVED] += dot(s, u);
        sums.at[SLOPE] += dot(s, g[e]);
        sums.at[BEND] += dot(turn, u - b * widen(last_image[e]));
        sums.at[LENGTH] += AT(metric, i, j) * dot(turn, turn);
        sums.at[ALONG] += AT(metric, i, j) * dot(turn, s);
    }
    if (!FINISHES_ROW(Sum, sums)) return;
    double curvature = ratio(sums.at[BEND], sums.at[LENGTH]);
    moved[i] = sums.at[MOVED];
    accepted[i] = curvature <= L[i];
    if (accepted[i] == 0) {
        L[i] = larger(TIGHTEN * L[i], curvature);
        return;
    }
    double t_now = sums.at[ALONG] < 0 ? 1.0 : t[i];
    t[i] = (1 + sqrt(1 + 4 * t_now * t_now)) / 2;
    beta[i] = (t_now - 1) / t[i];
    rr[i] = larger(rr[i] - 2 * sums.at[SLOPE] + sums.at[MOVED], 0.0);
    L[i] = larger(RELAX * L[i], 1e-3);
}

KERNEL fista_accept(ROWS, const double* accepted, Wide* x, Wide* g, const Wide* trial,
                    const Step* step, const Step* image, Step* last_step, Step* last_image) {
    Index i = ROW;
    if (accepted[i] == 0) return;
    FOR_COLUMNS(j) {
        Index e = i * n + j;
        x[e] = trial[e];
        g[e] = g[e] - widen(image[e]);
        last_step[e] = step[e];
        last_image[e] = image[e];
    }
}

// The size of the smooth slope, unless a bound holds it.
INLINE double pull(double x, double g, double l2, double lb, double ub) {
    double v = g - l2 * x;
    return (x >= ub && v > 0) || (x <= lb && v < 0) ? 0.0 : fabs(v);
}

INLINE double pull(Complex128 x, Complex128 g, double l2, double, double) {
    return magnitude(g - l2 * x);
}

// h(x) + h*(v) - v x for the penalty h of one entry.
INLINE double fenchel_young(double x, double v, double lam, double l2, double lb, double ub) {
    double over = fabs(v) - lam, reach = over <= 0 ? 0.0 : over / l2;
    double t = clip(v > 0 ? reach : -reach, lb, ub);
    return fabs(t) == INF ? INF : lam * (fabs(x) - fabs(t)) + (l2 / 2 * (x + t) - v) * (x - t);
}

INLINE double fenchel_young(Complex128 x, Complex128 v, double lam, double l2, double, double) {
    double size = magnitude(x), over = magnitude(v) - lam;
    double conjugate = over <= 0 ? 0.0 : over * over / (2 * l2);
    return lam * size + l2 / 2 * size * size - dot(v, x) + conjugate;
}

// The rows of `out`, each with an entry for each of the k problems.
enum { OBJECTIVE, GAP, FREE_SLOPE, ALPHA };

KERNEL gap_excess(ROWS, PENALTY, METRIC, const Wide* x, const Wide* g, const double* noise, Index k,
                  double* out) {
    enum { EXCESS, SLOPE };
    Index i = ROW;
    Figures<2> peaks = {};
    FOR_COLUMNS(j) {
        double size = pull(x[i * n + j], g[i * n + j], AT(l2, i, j), AT(lb, i, j), AT(ub, i, j));
        double level = lam[i] * AT(w, i, j);
        if (level <= 0)
            peaks.at[SLOPE] = larger(peaks.at[SLOPE], size / sqrt(AT(metric, i, j)) - noise[i]);
        else if (!(size <= peaks.at[EXCESS] * level))
            peaks.at[EXCESS] = larger(peaks.at[EXCESS], size / level);
    }
    if (FINISHES_ROW(Max, peaks)) {
        out[ALPHA * k + i] = 1 / larger(peaks.at[EXCESS] * (1 + 0x1p-50), 1.0);
        out[FREE_SLOPE * k + i] = peaks.at[SLOPE];
    }
}

KERNEL gap_sums(ROWS, PENALTY, METRIC, const Wide* x, const Wide* g, const double* noise, Index k,
                double* out, const double* rr) {
    enum { VALUE, SCALED, WHOLE };
    Index i = ROW;
    double alpha = out[ALPHA * k + i];
    Figures<3> sums = {};
    FOR_COLUMNS(j) {
        Wide xj = x[i * n + j], gj = g[i * n + j];
        double level = lam[i] * AT(w, i, j), size = magnitude(xj);
        if (size == 0 && magnitude(gj) <= level) continue;
        double low = AT(lb, i, j), high = AT(ub, i, j), ridge = AT(l2, i, j);
        sums.at[VALUE] += level * size + ridge / 2 * size * size;
        if (level > 0) {
            sums.at[SCALED] += fenchel_young(xj, alpha * gj, level, ridge, low, high);
            sums.at[WHOLE] += fenchel_young(xj, gj, level, ridge, low, high);
        } else {
            double loose = pull(xj, gj, ridge, low, high) - noise[i] * sqrt(AT(metric, i, j));
            sums.at[SCALED] += larger(loose, 0.0) * size;
            sums.at[WHOLE] += larger(loose, 0.0) * size;
        }
    }
    if (!FINISHES_ROW(Sum, sums)) return;
    out[OBJECTIVE * k + i] = rr[i] / 2 + sums.at[VALUE];
    out[GAP * k + i] =
        smaller((1 - alpha) * (1 - alpha) * rr[i] / 2 + sums.at[SCALED], sums.at[WHOLE]);
}
