/* The nominal plan: a path free of noise that keeps the limits, on the outputs too:
 * planning/nominal.py and path_limits.py.
 *
 * The path is a base + PATH (w, z), for its first window w less the base, and a correction z.
 * The limits are checked at the rows CHECKED. z is the shortest that keeps them, where each is
 * soft.
 */

#define PATH_LIMITS (CHECKS * PATH_KINDS)
#define PRICES 5
#define HARDER 2

static const real PRICE[PRICES] = {REAL(1e6), 3, REAL(0.3), REAL(0.03), REAL(0.003)};

/* Whether one of a check's limits is on an output. PATH_MARGINS says which margin draws in each
 * side. */
static inline int is_on_output(int kind) { return PATH_MARGINS[PATH_KINDS + kind] >= 0; }

/* How far a path's inputs go from the base, in their typical changes. */
static real path_effort(const real *known)
{
    real inputs[CHECKS * M], most = 0;
    product(inputs, PATH_INPUTS, known, CHECKS * M, WINDOW + KNOTS);
    FOR(i, CHECKS * M) most = larger(most, ABS(inputs[i]));
    return most;
}

/* Find z for a price on the outputs. Returns whether it keeps the input limits, or -1 if it has
 * failed. */
static int path_priced(ddmpc_solver *w, int price, real *z)
{
    const real on_outputs = 1 / SQRT(PRICE[price]), on_inputs = 1 / SQRT(PRICE[0]);
    real passed = 0;
    FOR(check, CHECKS)
        FOR(kind, PATH_KINDS) {
            const int i = check * PATH_KINDS + kind;
            w->softness[i] = PATH_EASE[i] * (is_on_output(kind) ? on_outputs : on_inputs);
            w->scale[i] = 1 / SQRT(square(PATH_LENGTHS[i]) + square(w->softness[i]));
        }
    if (!shortest_move(w, PATH_BY_MOVE, w->scale, w->softness, PATH_LIMITS, KNOTS, z)) return -1;
    FOR(i, PATH_LIMITS) {
        const real beyond = larger(w->lower[i] - w->values[i], w->values[i] - w->upper[i]);
        if (beyond > 0 && !is_on_output(i % PATH_KINDS)) passed += square(beyond / w->softness[i]);
    }
    return passed <= dot(z, z, KNOTS);
}

/* Whether outputs start beyond a limit, and with z = 0 are soon less so. */
static int comes_back(const ddmpc_solver *w, const real *margin)
{
    int outside = 0;
    FOR(side, 2)
        FOR(kind, PATH_KINDS) {
            const int drawn_in = PATH_MARGINS[side * PATH_KINDS + kind];
            const real *bound = (side ? w->upper : w->lower) + kind, sign = side ? -1 : 1;
            if (drawn_in < 0 || !(sign * bound[0] > margin[drawn_in])) continue;
            outside = 1;
            for (int check = DDMPC_RENEWAL; check < CHECKS; check++) {
                if (!(sign * bound[check * PATH_KINDS] < sign * bound[0])) return 0;
            }
        }
    return outside;
}

/* Plan a path. `known` begins with w, and gets z behind it. The base's rows are `stride` apart, and
 * `shift` is added to each. Returns 0 if it has failed. */
static int nominal_solve(ddmpc_solver *w, real *known, const real *base, int stride,
                         const real *shift, const real *margin)
{
    real *z = known + WINDOW;
    int passed = 0;
    product(w->free, PATH_BY_WINDOW, known, PATH_LIMITS, WINDOW);
    FOR(check, CHECKS) {
        real now[ROW], before[ROW], *free = w->free + check * PATH_KINDS;
        FOR(i, ROW) {
            now[i] = base[CHECKED[check] * stride + i] + shift[i];
            before[i] = base[(CHECKED[check] - 1) * stride + i] + shift[i];
        }
        add_product(free, PATH_NOW, now, PATH_KINDS, ROW);
        if (HAS_RATE) add_product(free, PATH_BEFORE, before, PATH_KINDS, ROW);
        FOR(kind, PATH_KINDS) {
            const int i = check * PATH_KINDS + kind, low = PATH_MARGINS[kind],
                      high = PATH_MARGINS[PATH_KINDS + kind];
            w->lower[i] = PATH_BOUNDS[kind] + (low < 0 ? 0 : margin[low]) - free[kind];
            w->upper[i] =
                PATH_BOUNDS[PATH_KINDS + kind] - (high < 0 ? 0 : margin[high]) - free[kind];
            passed |= (w->lower[i] > 0) | (w->upper[i] < 0);
        }
    }
    fill(z, 0, KNOTS);
    if (!passed) return 1;

    /* Outputs have the highest price at which the path keeps the input limits, and takes at most
     * HARDER times the input that it takes with no limits, or with the second price. */
    real most = HARDER * path_effort(known), strict[KNOTS], needed = INF;
    FOR(price, PRICES) {
        const int kept = path_priced(w, price, z);
        if (kept < 0) return 0;
        const real effort = path_effort(known);
        if (price == 0) {
            copy(strict, z, KNOTS);
            needed = kept ? effort : INF;
        }
        if (price == 1 && !comes_back(w, margin)) most = larger(most, HARDER * effort);
        if (needed <= most) copy(z, strict, KNOTS);
        if (needed <= most || (kept && effort <= most)) break;
    }
    return 1;
}
