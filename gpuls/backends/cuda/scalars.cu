// Constants that go to the device, and scalars that come back.

KERNEL fill(ROWS, double* out, double value) {
    FOR_COLUMNS(j) out[j] = value;
}

KERNEL count(ROWS, Index* out) {
    FOR_COLUMNS(j) out[j] = j;
}

INLINE double hashed(Index j, double seed) {
    double value = sin(j * 12.9898 + 78.233 * seed + 1) * 43758.5453;
    return value - floor(value);
}

// These three are the pseudo-random numbers of arithmetic.py.
KERNEL uniform(ROWS, double* out, double seed) {
    FOR_COLUMNS(j) out[j] = hashed(j, seed);
}

KERNEL signs(ROWS, double* out, double seed) {
    FOR_COLUMNS(j) out[j] = hashed(j, seed) < 0.5 ? -1 : 1;
}

KERNEL gaussian(ROWS, double* out, double seed) {
    FOR_COLUMNS(j) {
        double radius = sqrt(-2 * log(1 - hashed(j, 2 * seed + 1000)));
        out[j] = radius * cos(6.283185307179586 * hashed(j, 2 * seed + 1001));
    }
}

// Each comes as its address, and NumPy's letter for its type.
#define SCALAR(i) Index address##i, Index code##i

INLINE double scalar(Index address, Index code) {
    switch (code) {
        case 'd': return *(const double*)address;
        case 'f': return *(const float*)address;
        case 'l': return *(const Index*)address;
        case 'i': return *(const int*)address;
        default: return *(const bool*)address;
    }
}

// Scalars of any type, side by side, so that one copy brings them all to the host.
KERNEL gather(Index count, double* out, SCALAR(0), SCALAR(1), SCALAR(2), SCALAR(3), SCALAR(4),
              SCALAR(5), SCALAR(6), SCALAR(7)) {
    Index addresses[] = {address0, address1, address2, address3, address4, address5, address6, address7};
    Index codes[] = {code0, code1, code2, code3, code4, code5, code6, code7};
    if (threadIdx.x < count) out[threadIdx.x] = scalar(addresses[threadIdx.x], codes[threadIdx.x]);
}
