/* The shortest move that keeps some limits, and passes the soft ones at a price:
 * planning/least_distance.py and soft_limits.py.
 *
 *     minimise |x|^2 + sum (s_i / softness_i)^2   subject to   lower <= S x + s <= upper,
 *
 * where s_i is zero for a hard limit. With s_i / softness_i appended to x, each limit is a half
 * space a^T x >= b with |a| = 1.
 *
 * The method is the dual one of Goldfarb and Idnani, "A Numerically Stable Dual Method for Solving
 * Strictly Convex Quadratic Programs". From x = 0, the limit that is passed most becomes active,
 * and those whose multipliers reach zero on the way are dropped. The active normals are held as A =
 * Q R, where Q has orthonormal columns. A slack has an entry of x only while its limit is active.
 */

#define WIDTH DDMPC_SOLVER_WIDTH
#define MOST_ACTIVE DDMPC_SOLVER_ACTIVE
#define BASIS(j) (w->basis + (j) * WIDTH)
#define R(i, j) w->triangle[(j) * (MOST_ACTIVE + 1) + (i)]

/* A limit is kept if it is passed by less than this share of |x|, and a normal lies in the span of
 * the active ones if less than this much of it is left. */
#define KEPT (DDMPC_FLOAT ? REAL(2e-6) : REAL(1e-11))

/* Drop the active limit j of `count`, and make R a triangle again by Givens rotations. */
static void drop_active(ddmpc_solver *w, int j, int count, int width)
{
    const int slack = w->slack[j];
    w->is_active[w->active[j]] = 0;
    for (; j < count - 1; j++) {
        w->active[j] = w->active[j + 1];
        w->slack[j] = w->slack[j + 1];
        w->multipliers[j] = w->multipliers[j + 1];
        const real a = R(j, j + 1), b = R(j + 1, j + 1), length = SQRT(a * a + b * b),
                   c = a / length, s = b / length;
        for (int later = j + 1; later < count; later++)
            rotate(&R(j, later), &R(j + 1, later), c, s);
        FOR(i, width) rotate(BASIS(j) + i, BASIS(j + 1) + i, c, s);
        FOR(i, j + 1) R(i, j) = R(i, j + 1);
    }
    if (!slack) return;
    w->slack_taken[slack] = 0;
    FOR(i, count - 1) BASIS(i)[slack] = 0;
}

/* Split the vector in column `count` of Q into Q d, with d in that column of R, and a rest that is
 * orthogonal to Q. Returns the rest's squared length. Gram-Schmidt needs a second pass if it is
 * short. */
static inline real split_off(ddmpc_solver *w, int count, int width)
{
    real *rest = BASIS(count), *d = &R(0, count), left = 1;
    fill(d, 0, count);
    for (int pass = 0; count && pass < 2 && (!pass || left < REAL(1. / 64)); pass++) {
        FOR(j, count) w->change[j] = dot(BASIS(j), rest, width);
        FOR(j, count) {
            add_scaled(rest, -w->change[j], BASIS(j), width);
            d[j] += w->change[j];
        }
        left = dot(rest, rest, width);
    }
    return left;
}

/* Solve for S = `rows`, (count, size), and the workspace's lower and upper bounds. `scale` is
 * 1 / |(S_i, softness_i)|, and `softness` is NULL if all limits are hard. Returns 0 if the limits
 * contradict one another. If it runs out of rounds or of room, x keeps the limits that are passed
 * most. The workspace's values are S x. */
static inline int shortest_move(ddmpc_solver *w, const real *rows, const real *scale,
                                const real *softness, int count, int size, real *RESTRICT x)
{
    int active = 0, width = size, rounds = 4 * (count + size);
    fill(x, 0, size);
    fill(w->values, 0, count);
    FOR(i, count) w->is_active[i] = 0;

    while (rounds > 0) {
        const real length = SQRT(dot(x, x, size));
        real miss = KEPT * length;
        int worst = -1, slack = 0;
        FOR(i, count) {
            const real beyond =
                larger(w->lower[i] - w->values[i], w->values[i] - w->upper[i]) * scale[i];
            if (beyond > miss && !w->is_active[i]) {
                miss = beyond;
                worst = i;
            }
        }
        if (worst < 0 || (width > size && (active == MOST_ACTIVE || width == WIDTH))) break;
        const real sign = w->values[worst] < w->lower[worst] ? scale[worst] : -scale[worst];
        if (softness && softness[worst] > 0) {
            for (slack = size; slack < width && w->slack_taken[slack];) slack++;
            if (slack == width)
                FOR(j, active) BASIS(j)[slack] = 0;
            if (slack == width) width++;
            w->slack_taken[slack] = 1;
        }

        w->is_active[worst] = 1;
        for (real multiplier = 0; rounds-- > 0;) {
            /* a = Q d + z. To move x by t z changes the multipliers by -t R^-1 d. */
            real *z = BASIS(active), partial = INF;
            int leaving = -1;
            FOR(j, size) z[j] = sign * rows[j * count + worst];
            if (softness) fill(z + size, 0, width - size);
            if (slack) z[slack] = softness[worst] * scale[worst];
            const real left = split_off(w, active, softness ? width : size);
            copy(w->change, &R(0, active), active);
            for (int j = active - 1; j >= 0; j--) {
                const real change = w->change[j] /= R(j, j);
                add_scaled(w->change, -change, &R(0, j), j);
                if (change > 0 && w->multipliers[j] < partial * change) {
                    partial = w->multipliers[j] / change;
                    leaving = j;
                }
            }
            const int moves = left > KEPT * KEPT && active < MOST_ACTIVE && scale[worst] < LARGEST;
            if (!moves && leaving < 0) { /* it is passed over, if rounding may be the cause */
                if (miss > SQRT(KEPT) * length) return 0;
                break;
            }
            const int arrives = moves && miss <= partial * left;
            const real t = arrives ? miss / left : partial;
            if (moves) add_scaled(x, t, z, size);
            if (moves) miss -= t * left;
            FOR(j, active) w->multipliers[j] = larger(w->multipliers[j] - t * w->change[j], 0);
            multiplier += t;
            if (arrives) {
                const real norm = R(active, active) = SQRT(left), inverse = 1 / norm;
                FOR(j, softness ? width : size) z[j] *= inverse;
                w->multipliers[active] = multiplier;
                w->slack[active] = slack;
                w->active[active++] = worst;
                break;
            }
            drop_active(w, leaving, active--, width);
        }
        product(w->values, rows, x, count, size);
    }
    return all_finite(x, size);
}

#undef R
