// Constants that go to the device, and scalars that come back.

KERNEL fill(ROWS, double* out, double value) {
    FOR_COLUMNS(j) out[j] = value;
}

KERNEL count(ROWS, Index* out) {
    FOR_COLUMNS(j) out[j] = j;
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
