// The steps before and after the real FFT of a DCT with AXES axes, in the precision REAL.
//
// With V the FFT of the reordered signal, w the twiddles, and s running over a sign for each axis,
//     X[k] = 2^-AXES sum_s prod_axes (s > 0 ? w[k] : conj(w[k])) V[s k].
// Terms come in conjugate pairs, so only the one in the stored half of the last axis is summed.

typedef REAL Real;

#define SHAPE Index n0, Index n1, Index n2
#define SIZES {(unsigned)n0, (unsigned)n1, (unsigned)n2}

// Where entry j of the reordered signal comes from: the even entries, then the odd ones backwards.
INLINE unsigned origin(unsigned j, const unsigned* size) {
    unsigned place = 0, stride = 1;
    for (int a = AXES - 1; a >= 0; a--) {
        unsigned k = a > 0 ? j % size[a] : j;
        place += stride * (2 * k < size[a] ? 2 * k : 2 * (size[a] - k) - 1);
        stride *= size[a];
        j /= size[a];
    }
    return place;
}

INLINE void unravel(unsigned j, const unsigned* size, unsigned last_size, unsigned* k) {
    for (int a = AXES - 1; a > 0; a--) {
        unsigned length = a == AXES - 1 ? last_size : size[a];
        k[a] = j % length;
        j /= length;
    }
    k[0] = j;
}

KERNEL reorder(ROWS, SHAPE, const Real* x, Real* v) {
    const unsigned size[] = SIZES;
    FOR_COLUMNS(j) v[ROW * n + j] = x[ROW * n + origin((unsigned)j, size)];
}

KERNEL unreorder(ROWS, SHAPE, const Real* v, Real* x) {
    const unsigned size[] = SIZES;
    FOR_COLUMNS(j) x[ROW * n + origin((unsigned)j, size)] = v[ROW * n + j];
}

// Coefficient `row`, from one signal's V. The axes' twiddles lie one after another in w.
INLINE Real coefficient(unsigned row, const unsigned* size, const Complex<Real>* w,
                        const Complex<Real>* V) {
    unsigned k[AXES], half = size[AXES - 1] / 2 + 1;
    unravel(row, size, size[AXES - 1], k);
    Real total = 0;
    for (unsigned signs = 0; signs < 1 << (AXES - 1); signs++) {
        Complex<Real> factor = {1, 0};
        unsigned place = 0, table = 0;
        for (int a = 0; a < AXES; table += size[a++]) {
            bool is_last = a == AXES - 1, flips = is_last ? k[a] >= half : signs >> a & 1;
            factor = factor * (flips ? conjugate(w[table + k[a]]) : w[table + k[a]]);
            place = place * (is_last ? half : size[a]) + (flips && k[a] ? size[a] - k[a] : k[a]);
        }
        total += (factor * V[place]).re;
    }
    return total / (1 << (AXES - 1));
}

// The adjoint of that: entry j of the half spectrum whose unscaled inverse FFT is the reordered
// signal. It gathers, by each coefficient's place in y or -1, so no two threads write one entry.
template <class Source>
INLINE Complex<Real> wave(unsigned j, const unsigned* size, const int* slots,
                          const Complex<Real>* w, Source source) {
    unsigned m[AXES];
    unravel(j, size, size[AXES - 1] / 2 + 1, m);
    Complex<Real> total = {0, 0};
    for (unsigned signs = 0; signs < 1 << AXES; signs++) {
        unsigned k[AXES], place = 0, table = 0;
        for (int a = 0; a < AXES; a++) {
            k[a] = signs >> a & 1 && m[a] ? size[a] - m[a] : m[a];
            place = place * size[a] + k[a];
        }
        if (slots[place] < 0) continue;
        Complex<Real> term = {source(place) / (1 << AXES), 0};
        for (int a = 0; a < AXES; table += size[a++])
            term = term * (signs >> a & 1 ? w[table + k[a]] : conjugate(w[table + k[a]]));
        total = total + term;
    }
    return total;
}

KERNEL sample(ROWS, SHAPE, const int* rows, const Complex<Real>* w, const Complex<Real>* V,
              Index V_size, Real* y) {
    const unsigned size[] = SIZES;
    FOR_COLUMNS(j) y[ROW * n + j] = coefficient(rows[j], size, w, V + ROW * V_size);
}

KERNEL spread(ROWS, SHAPE, const int* slots, const Complex<Real>* w, const Real* y, Index p,
              Complex<Real>* V) {
    const unsigned size[] = SIZES;
    auto source = [&](unsigned row) { return y[ROW * p + slots[row]]; };
    FOR_COLUMNS(j) V[ROW * n + j] = wave((unsigned)j, size, slots, w, source);
}

// `spread` after `sample`, with no y between them.
KERNEL mask(ROWS, SHAPE, const int* slots, const Complex<Real>* w, const Complex<Real>* given,
            Complex<Real>* V) {
    const unsigned size[] = SIZES;
    auto source = [&](unsigned row) { return coefficient(row, size, w, given + ROW * n); };
    FOR_COLUMNS(j) V[ROW * n + j] = wave((unsigned)j, size, slots, w, source);
}
