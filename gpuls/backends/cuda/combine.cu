// `Kernels.combine`, for entries of the type NUMBER.

typedef NUMBER Number;

KERNEL combine(ROWS, Index m, const Number* factors, Index factors_stride, const Number* blocks,
               Number* total) {
    factors += ROW * factors_stride;
    blocks += ROW * m * n;
    FOR_COLUMNS(j) {
        Number sum = factors[j] * blocks[j];
        for (Index b = 1; b < m; b++) sum = sum + factors[b * n + j] * blocks[b * n + j];
        total[ROW * n + j] = sum;
    }
}
