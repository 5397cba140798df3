/* Vectors and matrices. A matrix is stored column by column. A lower triangle is packed row by
 * row, so its entry (i, j) is at TRIANGLE(i) + j. */

static inline real larger(real a, real b) { return a > b ? a : b; }
static inline real smaller(real a, real b) { return a < b ? a : b; }
static inline real clip(real x, real low, real high) { return smaller(larger(x, low), high); }
static inline real square(real x) { return x * x; }
static inline int is_nan(real x) { return x != x; }
static inline int at_most(moment x, int most) { return x < most ? (int)x : most; }

static inline void copy(real *RESTRICT to, const real *RESTRICT from, int count)
{
    FOR(i, count) to[i] = from[i];
}

static inline void fill(real *to, real value, int count)
{
    FOR(i, count) to[i] = value;
}

static inline int equal(const real *a, const real *b, int count)
{
    FOR(i, count)
        if (a[i] != b[i]) return 0;
    return 1;
}

static inline real dot(const real *a, const real *b, int count)
{
    real sum = 0;
    FOR(i, count) sum += a[i] * b[i];
    return sum;
}

static inline int all_finite(const real *x, int count)
{
    int finite = 1;
    FOR(i, count) finite &= ABS(x[i]) < INF;
    return finite;
}

/* y += factor x */
static inline void add_scaled(real *RESTRICT y, real factor, const real *RESTRICT x, int count)
{
    FOR(i, count) y[i] += factor * x[i];
}

/* y += A x */
static inline void add_product(real *RESTRICT y, const real *a, const real *x, int rows,
                               int columns)
{
    FOR(j, columns) add_scaled(y, x[j], a + j * rows, rows);
}

/* y = A x */
static inline void product(real *RESTRICT y, const real *a, const real *x, int rows, int columns)
{
    fill(y, 0, rows);
    add_product(y, a, x, rows, columns);
}

/* |A x| */
static inline real norm_of_product(const real *a, const real *x, int rows, int columns)
{
    real sum = 0;
    FOR(i, rows) {
        real entry = 0;
        FOR(j, columns) entry += a[j * rows + i] * x[j];
        sum += square(entry);
    }
    return SQRT(sum);
}

/* |L^T v|^2: the variance of v^T x, where x has the covariance L L^T. */
static inline real variance_along(const real *root, const real *v, int size)
{
    real sum = 0;
    FOR(j, size) {
        real entry = 0;
        for (int i = j; i < size; i++) entry += v[i] * root[TRIANGLE(i) + j];
        sum += square(entry);
    }
    return sum;
}

static inline void column_of(real *column, const real *root, int j, int size)
{
    FOR(i, size) column[i] = i < j ? 0 : root[TRIANGLE(i) + j];
}

/* (a, b) <- (c a + s b, c b - s a) */
static inline void rotate(real *a, real *b, real c, real s)
{
    const real first = *a;
    *a = c * first + s * *b;
    *b = c * *b - s * first;
}

/* L L^T += v v^T, by Givens rotations. Column after column, this is a QR factorisation that keeps
 * what small columns hold beside large ones. It destroys v. */
static void absorb(real *root, real *v, int size)
{
    FOR(j, size) {
        real *diagonal = root + TRIANGLE(j) + j;
        const real squares = square(*diagonal) + square(v[j]);
        if (v[j] == 0 || squares < TINY) continue;
        const real length = SQRT(squares), c = *diagonal / length, s = v[j] / length;
        *diagonal = length;
        for (int i = j + 1; i < size; i++) rotate(root + TRIANGLE(i) + j, v + i, c, s);
    }
}

/* L L^T += X X^T, for N - 1 columns at once, by Householder reflections. It destroys X. */
static inline void absorb_all(real *RESTRICT root, real (*RESTRICT x)[N - 1], int size)
{
    FOR(j, size) {
        real *diagonal = root + TRIANGLE(j) + j, row[N - 1];
        copy(row, x[j], N - 1);
        const real squares = square(*diagonal) + dot(row, row, N - 1);
        if (squares < TINY) continue;
        /* The reflection along v = (first, row) takes (the diagonal, row) to (-length, 0). */
        const real length = *diagonal < 0 ? -SQRT(squares) : SQRT(squares),
                   first = *diagonal + length;
        const real scale = -1 / (first * length); /* -2 / |v|^2 */
        *diagonal = -length;
        for (int i = j + 1; i < size; i++) {
            real *entry = root + TRIANGLE(i) + j;
            const real share = scale * (first * *entry + dot(row, x[i], N - 1));
            *entry += share * first;
            add_scaled(x[i], share, row, N - 1);
        }
    }
}

/* The median, by Hoare's selection. It reorders the values, none of which may be NaN. */
static real median(real *values, int count)
{
    const int k = count / 2;
    int low = 0, high = count - 1;
    while (low < high) { /* each round takes at least one value off the range */
        const real pivot = values[k];
        int i = low, j = high;
        while (i <= j) {
            while (i < high && values[i] < pivot) i++;
            while (j > low && pivot < values[j]) j--;
            if (i > j) break;
            const real other = values[i];
            values[i++] = values[j];
            values[j--] = other;
        }
        if (j < k) low = i;
        if (k < i) high = j;
    }
    real below = count % 2 ? values[k] : -INF;
    FOR(i, k) below = larger(below, values[i]);
    return (below + values[k]) / 2;
}

/* One step of the filter's model, in deviations: (xi+, y) = [A B; C D] (xi, u). u may be NULL. */
static inline void model_step(real *state, const real *u, real *y)
{
    real next[N + P];
    product(next, MODEL, state, N + P, N);
    if (u) add_product(next, MODEL + (N + P) * N, u, N + P, M);
    copy(state, next, N);
    copy(y, next + N, P);
}

/* The same for the plant's own u and y. The filter's state is held as a deviation from that at the
 * records' CENTRE, or else rounded coefficients times a large offset would bias each prediction. */
static inline void predict_step(real *state, const real *u, real *y)
{
    real away[M];
    FOR(i, M) away[i] = u[i] - CENTRE[P + i];
    model_step(state, away, y);
    add_scaled(y, 1, CENTRE, P);
}

/* The variance of an output's estimate, (C P C^T)_ii. */
static inline real output_variance(const real *root, int output)
{
    real row[N];
    FOR(j, N) row[j] = MODEL[j * (N + P) + N + output];
    return variance_along(root, row, N);
}
