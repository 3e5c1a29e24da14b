// The filter bank of portable.py, in the precision REAL, with a thread for each pair of outputs.

typedef REAL Real;

KERNEL filter_bank(ROWS, Index length, Index inner, const double* taps, Index count, Index first,
                   Index merges, const Real* x, Real* out) {
    Index half = length / 2;
    Index step_in = merges ? 1 : 2, next_in = (merges ? length - half : 1) * inner;
    Index step_out = merges ? 2 : 1, next_out = (merges ? 1 : length - half) * inner;
    FOR_COLUMNS(j) {
        Index i = j / inner % half, origin = j / (inner * half) * length * inner + j % inner;
        if (i == 0 && length % 2)  // The odd sample passes through.
            out[origin + (merges ? length - 1 : half) * inner] = x[origin + (merges ? half : length - 1) * inner];
        Index row = ((i + first) % half + half) % half;
        Real u = 0, v = 0;
        for (const double* f = taps; f < taps + 4 * count; f += 4) {
            Real p = x[origin + step_in * row * inner], q = x[origin + step_in * row * inner + next_in];
            u += (Real)f[0] * p + (Real)f[1] * q;
            v += (Real)f[2] * p + (Real)f[3] * q;
            row = row + 1 < half ? row + 1 : 0;
        }
        out[origin + step_out * i * inner] = u;
        out[origin + step_out * i * inner + next_out] = v;
    }
}
