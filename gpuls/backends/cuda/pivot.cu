// The pivoting kernel of portable.py, with one block to a problem.
//
// The face holds the m free variables. Triangular solves are sequential, so in place of a Cholesky
// factor of their Gram matrix H it keeps a square W with W'W = inverse(H). Every update and solve
// is then a product with W, which all threads share. Each step starts from the true slopes, so
// rounding errors in W cost pivots and not accuracy.

#define LANES 4
#define FOR_THREADS(j, count) for (Index j = threadIdx.x; j < (count); j += blockDim.x)

// The largest value, and the first place where it stands.
struct Best {
    static INLINE void merge(Figures<2>& a, const Figures<2>& b) {
        if (b.at[0] > a.at[0] || (b.at[0] == a.at[0] && b.at[1] < a.at[1])) a = b;
    }
};

// One problem's row of a table.
struct Row {
    const double* entries;
    Index stride;
    INLINE double operator[](Index j) const { return entries[j * stride]; }
};
#define ROW_OF(name, i) Row{name + (i) * name##_row, name##_stride}

// All threads of a block call each method together, and each method ends with a barrier.
struct Face {
    Index n, capacity, m;
    double* G;
    Row squares, l2;
    // With p > 0, a row of G is computed as A' diag(sample_weight) A when its variable enters.
    Index p;
    const double *A, *sample_weight;
    double *W, *u, *q, *e;
    Index* members;

    INLINE double& at(Index i, Index c) { return W[i * capacity + c]; }

    // out = W v. LANES neighbouring threads share a row, so that they read whole memory sectors.
    INLINE void times(const double* v, double* out) {
        __shared__ double totals[MAX_THREADS];
        for (Index first = 0; first < m; first += blockDim.x / LANES) {
            Index i = first + threadIdx.x / LANES;
            double total = 0;
            for (Index c = threadIdx.x % LANES; i < m && c < m; c += LANES) total += at(i, c) * v[c];
            totals[threadIdx.x] = total;
            __syncthreads();
            if (i < m && threadIdx.x % LANES == 0) {
                for (int lane = 1; lane < LANES; lane++) total += totals[threadIdx.x + lane];
                out[i] = total;
            }
            __syncthreads();
        }
    }

    // out = W'v
    INLINE void times_transposed(const double* v, double* out) {
        FOR_THREADS(c, m) {
            double total = 0;
            for (Index i = 0; i < m; i++) total += at(i, c) * v[i];
            out[c] = total;
        }
        __syncthreads();
    }

    INLINE double dot(const double* a, const double* b) {
        Figures<1> sum = {};
        FOR_THREADS(i, m) sum.at[0] += a[i] * b[i];
        return block_reduce<Sum>(sum).at[0];
    }

    INLINE void gram_row(Index j) {
        FOR_THREADS(c, n) {
            double total = 0;
            for (Index i = 0; i < p; i++)
                if (sample_weight[i] > 0) total += sample_weight[i] * A[i * n + j] * A[i * n + c];
            G[j * n + c] = total;
        }
        __syncthreads();
    }

    INLINE void append(Index j) {
        if (p > 0) gram_row(j);
        FOR_THREADS(i, m) q[i] = G[j * n + members[i]];
        __syncthreads();
        times(q, u);
        double whole = squares[j] + l2[j];
        double square = larger(whole - dot(u, u), 0.0) + RIDGE * whole;
        double scale = 1 / sqrt(square);
        times_transposed(u, q);
        FOR_THREADS(c, m) {
            at(m, c) = -scale * q[c];
            at(c, m) = 0;
        }
        if (threadIdx.x == 0) {
            at(m, m) = scale;
            members[m] = j;
        }
        m++;
        __syncthreads();
    }

    // A reflection turns column `out` into the last unit vector; that row and column then go.
    INLINE void remove(Index out) {
        Index last = m - 1;
        FOR_THREADS(i, m) u[i] = at(i, out);
        __syncthreads();
        double length = sqrt(dot(u, u)), end = at(last, out);
        if (threadIdx.x == 0) u[last] = end + (end < 0 ? -length : length);
        __syncthreads();
        times_transposed(u, q);
        double scale = 1 / (length * (length + fabs(end)));
        FOR_THREADS(c, m)
            for (Index i = 0; i < last; i++) at(i, c) -= scale * u[i] * q[c];
        __syncthreads();
        FOR_THREADS(i, last) at(i, out) = at(i, last);
        if (threadIdx.x == 0) members[out] = members[last];
        m--;
        __syncthreads();
    }
};

// `sign` is 1 or -1 on the face, and else says whether a variable may enter.
#define OPEN 0.0
#define BARRED 2.0

struct Problem {
    double lam, *x, *g, *sign, *units;
    Row w, lb, ub;
    const double* row;

    // Leaves the Newton step on the face in e, and returns the equality's multiplier.
    INLINE double newton(Face& f) {
        double nu = 0;
        FOR_THREADS(i, f.m) {
            Index j = f.members[i];
            f.e[i] = g[j] - lam * w[j] * sign[j];
        }
        __syncthreads();
        f.times(f.e, f.u);
        if (row) {
            FOR_THREADS(i, f.m) f.e[i] = row[f.members[i]];
            __syncthreads();
            f.times(f.e, f.q);
            double along = f.dot(f.u, f.q);
            nu = ratio(along, f.dot(f.q, f.q));
            FOR_THREADS(i, f.m) f.u[i] -= nu * f.q[i];
            __syncthreads();
        }
        f.times_transposed(f.u, f.e);
        return nu;
    }

    // The bound or kink that variable j meets if it moves the way of e.
    INLINE double wall(Index j, double e) {
        double bound = e > 0 ? ub[j] : lb[j];
        return lam * w[j] > 0 && e * sign[j] < 0 && bound * sign[j] < 0 ? 0.0 : bound;
    }

    // Steps as far as the nearest wall, and returns the place on the face that blocks, or m.
    INLINE Index advance(Face& f) {
        Figures<2> nearest = {{-1.0, (double)f.m}};
        FOR_THREADS(i, f.m) {
            Index j = f.members[i];
            double room = f.e[i] == 0 ? INF : (wall(j, f.e[i]) - x[j]) / f.e[i];
            if (room < 1) Best::merge(nearest, {{-larger(room, 0.0), (double)i}});
        }
        nearest = block_reduce<Best>(nearest);
        double alpha = -nearest.at[0];
        Index out = (Index)nearest.at[1];
        FOR_THREADS(i, f.m) {
            Index j = f.members[i];
            double stop = wall(j, f.e[i]), next = x[j] + alpha * f.e[i];
            if (i == out || (next - stop) * f.e[i] > 0) next = stop;
            f.e[i] = next - x[j];
            x[j] = next;
            g[j] -= f.l2[j] * f.e[i];
            // A variable that is thrown out as it enters was let in by rounding, and stays out.
            if (i == out) sign[j] = alpha > 0 || out < f.m - 1 ? OPEN : BARRED;
        }
        __syncthreads();
        FOR_THREADS(j, f.n) {
            double total = 0;
            for (Index i = 0; i < f.m; i++) total += f.e[i] * f.G[f.members[i] * f.n + j];
            g[j] -= total;
        }
        __syncthreads();
        return out;
    }

    // The rate of descent from freeing variable j, negative if it should move down.
    INLINE double gain(Index j, double nu) {
        double slope = g[j] - (row ? nu * row[j] : 0.0), level = lam * w[j];
        double up = slope - (x[j] >= 0 ? level : -level), down = slope + (x[j] <= 0 ? level : -level);
        return up > 0 && x[j] < ub[j] ? up : down < 0 && x[j] > lb[j] ? down : 0.0;
    }

    // The variable to free, with its sign set; or n.
    INLINE Index steepest(Face& f, double nu, double noise) {
        Figures<2> best = {{noise, (double)f.n}};
        FOR_THREADS(j, f.n) {
            double rate = sign[j] == OPEN ? fabs(gain(j, nu)) * units[j] : 0.0;
            if (rate > noise) Best::merge(best, {{rate, (double)j}});
        }
        Index j = (Index)block_reduce<Best>(best).at[1];
        if (threadIdx.x == 0 && j < f.n) sign[j] = (x[j] != 0 ? x[j] : gain(j, nu)) > 0 ? 1.0 : -1.0;
        __syncthreads();
        return j;
    }
};

// G steps by G_problem for each problem, or by G_block for each block if it is room for rows.
KERNEL pivot(Index k, Index n, Index capacity, Index limit, const double* lam, TABLE(w), TABLE(l2),
             TABLE(lb), TABLE(ub), TABLE(squares), const double* row, Index has_row, double* G,
             Index G_problem, Index G_block, Index samples, const double* A, Index A_problem,
             const double* sample_weight, Index weight_problem, double* x, double* g,
             const double* noise, double* pivots, double* reals, Index* members) {
    double* own = reals + blockIdx.x * (capacity * (capacity + 3) + 2 * n);
    double *W = own + 2 * n, *u = W + capacity * capacity;
    for (Index i = blockIdx.x; i < k; i += gridDim.x) {
        Face f = {n, capacity, 0, G + i * G_problem + blockIdx.x * G_block,
                  ROW_OF(squares, i), ROW_OF(l2, i),
                  samples, A + i * A_problem, sample_weight + i * weight_problem,
                  W, u, u + capacity, u + 2 * capacity, members + blockIdx.x * capacity};
        Problem p = {lam[i], x + i * n, g + i * n, own, own + n,
                     ROW_OF(w, i), ROW_OF(lb, i), ROW_OF(ub, i), has_row ? row : nullptr};
        FOR_THREADS(j, n) {
            p.units[j] = ratio(1.0, sqrt(f.squares[j] + f.l2[j]));
            bool is_free = p.x[j] != 0 && p.x[j] > p.lb[j] && p.x[j] < p.ub[j] && p.units[j] > 0;
            p.sign[j] = !is_free ? OPEN : p.x[j] > 0 ? 1.0 : -1.0;
        }
        __syncthreads();
        for (Index j = 0; j < n; j++)
            if (p.sign[j] != OPEN) f.append(j);
        Index steps = 0;
        // Two steps with no pivot end it: the second removes what rounding and the ridge left.
        for (int calm = 0; limit > 0 && calm < 2;) {
            double nu = p.newton(f);
            Index out = p.advance(f);
            if (steps == limit) break;
            Index in = out < f.m ? n : p.steepest(f, nu, noise[i]);
            bool changes = out < f.m || in < n;
            if (out < f.m) f.remove(out);
            if (in < n) f.append(in);
            steps += changes;
            calm = changes ? 0 : calm + 1;
        }
        if (threadIdx.x == 0) pivots[i] = (double)steps;
        __syncthreads();
    }
}
