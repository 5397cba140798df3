/* The hard limits, and how to keep them without a solver: planning/constraints.py and
 * input_sets.py. A polytope's faces are NORMALS u <= its offsets. */

/* A table of limits holds, one after the other: */
#define LOWEST(limits) (limits)
#define HIGHEST(limits) ((limits) + M)
#define OFFSETS(limits) ((limits) + 2 * M)
#define INNER_OFFSETS(limits) ((limits) + 2 * M + FACES) /* drawn in by a hair, for the solver */

static inline int in_region(const real *limits, const real *u)
{
    FOR(face, FACES)
        if (dot(NORMALS + face * M, u, M) > OFFSETS(limits)[face]) return 0;
    return 1;
}

static inline int admits(const real *limits, const real *u)
{
    FOR(i, M)
        if (!(LOWEST(limits)[i] <= u[i] && u[i] <= HIGHEST(limits)[i])) return 0;
    return in_region(limits, u);
}

static inline void into_box(const real *limits, real *u)
{
    FOR(i, M) u[i] = clip(u[i], LOWEST(limits)[i], HIGHEST(limits)[i]);
}

/* Move an input that is outside the polytope towards `inner`, which is inside, in growing steps. */
static inline void pull_inside(const real *limits, real *u, const real *inner)
{
    for (real share = DDMPC_FLOAT ? EPSILON : REAL(1e-15); share < 4 && !in_region(limits, u);
         share *= 4) {
        FOR(i, M) u[i] = share < 1 ? u[i] + share * (inner[i] - u[i]) : inner[i];
    }
}

/* Go from `previous` as far towards u as the rate limit and the box allow. */
static inline void approach(real *u, const real *previous)
{
    if (FACES > 0) { /* on a straight line it stays inside a convex set */
        real wanted[M], steps = 1;
        copy(wanted, u, M);
        FOR(i, M) steps = larger(steps, ABS(u[i] - previous[i]) / RATE[i]);
        FOR(i, M) u[i] = previous[i] + (u[i] - previous[i]) / steps;
        pull_inside(LIMITS, u, wanted);
    } else {
        FOR(i, M) u[i] = clip(u[i], previous[i] - RATE[i], previous[i] + RATE[i]);
    }
    into_box(LIMITS, u);
}

/* Make u a near input that may follow `previous`, which may be NULL. `steady` keeps the limits. */
static inline void keep_limits(real *u, const real *previous, const real *steady)
{
    into_box(LIMITS, u);
    pull_inside(LIMITS, u, steady);
    if (HAS_RATE && previous) approach(u, previous);
}
