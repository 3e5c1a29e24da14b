// Numbers and reductions for all kernels. No header is included, so NVRTC needs none installed.

typedef long long Index;

#define KERNEL extern "C" __global__ void __launch_bounds__(MAX_THREADS)
#define INLINE __device__ inline
#define INF __longlong_as_double(0x7ff0000000000000LL)

template <class Real>
struct alignas(2 * sizeof(Real)) Complex {
    Real re, im;
};

template <class Real>
INLINE Complex<Real> operator+(Complex<Real> a, Complex<Real> b) { return {a.re + b.re, a.im + b.im}; }
template <class Real>
INLINE Complex<Real> operator-(Complex<Real> a, Complex<Real> b) { return {a.re - b.re, a.im - b.im}; }
template <class Real>
INLINE Complex<Real> operator*(Real a, Complex<Real> b) { return {a * b.re, a * b.im}; }
template <class Real>
INLINE Complex<Real> operator*(Complex<Real> a, Complex<Real> b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
template <class Real>
INLINE Complex<Real> conjugate(Complex<Real> a) { return {a.re, -a.im}; }

// Unlike fmax and fmin these keep a NaN, which must never be graded as converged.
INLINE double larger(double a, double b) { return a > b || a != a ? a : b; }
INLINE double smaller(double a, double b) { return a < b || a != a ? a : b; }
INLINE double clip(double a, double low, double high) { return smaller(larger(a, low), high); }
INLINE double ratio(double a, double b) { return a / (b > 0 ? b : INF); }

// The rest of what generated kernels call.
INLINE double choose(bool condition, double a, double b) { return condition ? a : b; }
INLINE double accumulate(double total, double term) { return total + term; }
INLINE double widen(double a) { return a; }
INLINE bool within(Index index, Index size) { return index >= 0 && index < size; }

// An entry for each problem i and variable j. A stride is 0 along an axis where one value serves all.
#define TABLE(name) const double* name, Index name##_row, Index name##_stride
#define AT(name, i, j) name[(i) * name##_row + (j) * name##_stride]

template <int M>
struct Figures {
    double at[M];
};

// A way of merging figures. Zeros are neutral for Sum, and for Max of figures that are not negative.
// MAXIMA has a bit for each figure.
template <int MAXIMA>
struct SumOrMax {
    template <int M>
    static INLINE void merge(Figures<M>& a, const Figures<M>& b) {
        for (int m = 0; m < M; m++)
            a.at[m] = MAXIMA >> m & 1 ? larger(a.at[m], b.at[m]) : a.at[m] + b.at[m];
    }
};

typedef SumOrMax<0> Sum;
typedef SumOrMax<0xffff> Max;

// The figures of all threads in a block, merged in a fixed order so that a run repeats exactly.
// It is also a barrier for the block's writes to memory.
template <class How, int M>
INLINE Figures<M> block_reduce(Figures<M> own) {
    __shared__ Figures<M> cells[MAX_THREADS];
    cells[threadIdx.x] = own;
    __syncthreads();
    for (unsigned half = blockDim.x / 2; half > 0; half /= 2) {
        if (threadIdx.x < half) How::merge(cells[threadIdx.x], cells[threadIdx.x + half]);
        __syncthreads();
    }
    own = cells[0];
    __syncthreads();
    return own;
}

// Each of the batch's rows, of n entries, is shared by `parts` blocks.
#define ROWS Index n, Index parts, double* partials, unsigned* tickets
#define ROW ((Index)(blockIdx.x / (unsigned)parts))
#define FOR_ENTRIES(j, size) \
    for (Index j = (Index)(blockIdx.x % (unsigned)parts) * blockDim.x + threadIdx.x; j < (size); \
         j += parts * blockDim.x)
#define FOR_COLUMNS(j) FOR_ENTRIES(j, n)
#define FINISHES_ROW(How, figures) row_reduce<How>(figures, parts, partials, tickets)

// Merges figures over a row, and is true in the one thread that then holds the result. That is in
// the last block to arrive, so it may overwrite the row's scalars: all others have read them.
template <class How, int M>
INLINE bool row_reduce(Figures<M>& figures, Index parts, volatile double* partials, unsigned* tickets) {
    __shared__ bool is_last;
    figures = block_reduce<How>(figures);
    if (parts == 1) return threadIdx.x == 0;
    if (threadIdx.x == 0) {
        for (int m = 0; m < M; m++) partials[blockIdx.x * M + m] = figures.at[m];
        __threadfence();
        is_last = atomicAdd(&tickets[ROW], 1u) == parts - 1;
    }
    __syncthreads();
    if (!is_last) return false;
    figures = {};
    for (Index part = threadIdx.x; part < parts; part += blockDim.x) {
        Figures<M> other;
        for (int m = 0; m < M; m++) other.at[m] = partials[(ROW * parts + part) * M + m];
        How::merge(figures, other);
    }
    figures = block_reduce<How>(figures);
    if (threadIdx.x == 0) tickets[ROW] = 0;
    return threadIdx.x == 0;
}
