// One level of a wavelet transform along two axes, in the precision REAL.
//
// The signal is (outer, rows, middle, columns, inner). Along an axis, each pair of outputs is a
// combination of a few inputs, which tables list: DOWN of them along the rows, and ACROSS along
// the columns. A thread makes the four outputs of one pair of rows and one pair of columns.

typedef REAL Real;

// For each pair: the places of its inputs and then of its two outputs, where -1 is none; and the
// two weights of each input.
#define BANK(axis) Index axis##_pairs, const int* axis##_places, const Real* axis##_weights
// A signal whose corner of `height` x `width` is kept in an array of its own.
#define SPLIT(name, Type) Type* name##_corner, Type* name##_rest, Index name##_height, Index name##_width
#define PART(name, row, column) \
    ((row) < name##_height && (column) < name##_width ? name##_corner : name##_rest)

KERNEL wavelet_level(ROWS, Index rows, Index middle, Index columns, Index inner, BANK(row),
                     BANK(column), SPLIT(in, const Real), SPLIT(out, Real)) {
    Index row_stride = middle * columns * inner;
    FOR_COLUMNS(j) {
        Index rest = j / inner;
        Index column_pair = rest % column_pairs;
        rest /= column_pairs;
        Index origin = rest % middle * columns * inner + j % inner;
        rest /= middle;
        Index row_pair = rest % row_pairs;
        origin += rest / row_pairs * rows * row_stride;

        const int* down = row_places + row_pair * (DOWN + 2);
        const int* across = column_places + column_pair * (ACROSS + 2);
        const Real* down_weights = row_weights + row_pair * 2 * DOWN;
        const Real* across_weights = column_weights + column_pair * 2 * ACROSS;
        Real sums[2][2] = {};
        for (int s = 0; s < DOWN; s++) {
            Real line[2] = {};
            for (int t = 0; t < ACROSS; t++) {
                Real value = PART(in, down[s], across[t])[origin + down[s] * row_stride + across[t] * inner];
                line[0] += across_weights[2 * t] * value;
                line[1] += across_weights[2 * t + 1] * value;
            }
            for (int a = 0; a < 2; a++)
                for (int b = 0; b < 2; b++) sums[a][b] += down_weights[2 * s + a] * line[b];
        }

        for (int a = 0; a < 2; a++) {
            for (int b = 0; b < 2; b++) {
                int row = down[DOWN + a], column = across[ACROSS + b];
                if (row >= 0 && column >= 0)
                    PART(out, row, column)[origin + row * row_stride + column * inner] = sums[a][b];
            }
        }
    }
}
