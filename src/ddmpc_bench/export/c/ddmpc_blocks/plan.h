/* The best plan from a window, within the limits on the inputs: planning/limited.py and plan.py.
 *
 * A plan is made in deviations from a target: a steady state, or the rows of a trajectory. With no
 * limit active, its limited quantities are q* = those of the target + GAIN (the window - the
 * target's). They are the inputs, their changes, the polytope's faces and the bounds on unstable
 * modes, step by step. The plan is u* + R^-1 x, for the shortest x with lower <= q* + S x <= upper.
 */

#define INPUTS (HORIZON * M)
#define FREE_INPUTS (FREE_STEPS * M)
#define FIRST_FACE (INPUTS * (1 + HAS_RATE))
#define FIRST_MODE (FIRST_FACE + HORIZON * FACES)
#define QUANTITIES (FIRST_MODE + HORIZON * BOUNDED_MODES)
#define MOVING (HAS_TRAJECTORY || HAS_OUTPUT_LIMITS)
#define RAMP_MARGIN REAL(0.01)

/* The limited quantities of a plan that follows the target. Its rows are `stride` apart. */
static inline void quantities_along(real *RESTRICT q, const real *rows, int stride)
{
    FOR(k, HORIZON) {
        const real *u = rows + (LAG + k) * stride + P;
        copy(q + k * M, u, M);
        if (HAS_RATE)
            FOR(i, M) q[INPUTS + k * M + i] = u[i] - u[i - stride];
        FOR(face, FACES) q[FIRST_FACE + k * FACES + face] = dot(NORMALS + face * M, u, M);
        /* h = b u - (z+ - z), one step on: planning/no_return.py */
        FOR(mode, BOUNDED_MODES) {
            real h = dot(MODE_BY_INPUT + mode * M, u + stride, M);
            FOR(i, stride ? WINDOW : 0)
                h -= MODE_FROM_WINDOW[mode * WINDOW + i] *
                     (rows[(k + 2) * ROW + i] - rows[(k + 1) * ROW + i]);
            q[FIRST_MODE + k * BOUNDED_MODES + mode] = h;
        }
    }
}

/* Widen the rate bounds that would leave no plan at all, and find the input to start from.
 * `end` is the first input that the terminal constraint fixes. */
static void keep_rates_feasible(ddmpc_solver *w, const real *applied, const real *steady,
                                const real *end, real *previous)
{
    real reachable[M];
    copy(previous, applied, M);
    copy(reachable, end, M);
    keep_limits(previous, NULL, steady);
    keep_limits(reachable, NULL, steady);
    FOR(row, PLAN_LIMITS) {
        const int change = PLAN_USED[row] - INPUTS, i = (change + INPUTS) % M;
        if (change >= 0 && change < M) {
            w->lower[row] += previous[i] - applied[i];
            w->upper[row] += previous[i] - applied[i];
        } else if (FREE_STEPS < HORIZON && change >= FREE_INPUTS && change < FREE_INPUTS + M) {
            const real reach = (FREE_STEPS + 1 - RAMP_MARGIN) * RATE[i];
            const real shortfall =
                larger(ABS(reachable[i] - previous[i]) - reach, 0) + ABS(end[i] - reachable[i]);
            w->lower[row] -= shortfall;
            w->upper[row] += shortfall;
        }
    }
}

/* Move the inputs, which are the first quantities, so that they keep the limits. */
static inline int limit_plan(ddmpc_solver *w, real *q, const real *applied, const real *steady,
                             const real *end)
{
    real x[FREE_INPUTS], previous[M];
    int passed = 0;
    FOR(row, PLAN_LIMITS) {
        w->lower[row] = PLAN_LOWER[row] - q[PLAN_USED[row]];
        w->upper[row] = PLAN_UPPER[row] - q[PLAN_USED[row]];
        passed |= (w->lower[row] > 0) | (w->upper[row] < 0);
    }
    if (!passed) return 1;
    if (HAS_RATE) keep_rates_feasible(w, applied, steady, end, previous);
    if (!shortest_move(w, PLAN_ROWS, PLAN_SCALE, BOUNDED_MODES > 0 ? PLAN_SOFTNESS : NULL,
                       PLAN_LIMITS, FREE_INPUTS, x))
        return 0;
    add_product(q, PLAN_MOVES, x, FREE_INPUTS, FREE_INPUTS);
    /* What the solver's tolerance leaves beyond a hard limit is cut off. */
    FOR(k, HORIZON)
        keep_limits(q + k * M, k ? q + (k - 1) * M : HAS_RATE ? previous : NULL, steady);
    return 1;
}

/* Replace the policy's plan by one from a window. Returns 0, and changes nothing, if there is none.
 */
static inline int plan_solve(ddmpc_state *s, const real *window, const real *rows, int stride)
{
    ddmpc_plan *plan = &s->policy.plan;
    const real *steady = s->reference.target.point + P, *applied = window + WINDOW - M;
    real deviation[WINDOW], q[QUANTITIES];
    FOR(k, LAG)
        FOR(i, ROW) deviation[k * ROW + i] = window[k * ROW + i] - rows[k * stride + i];
    quantities_along(q, rows, stride);
    add_product(q, GAIN, deviation, QUANTITIES, WINDOW);
    if (!all_finite(q, QUANTITIES)) return 0;
    if (HAS_INPUT_LIMITS) {
        const real *end = stride ? q + at_most(FREE_STEPS, HORIZON - 1) * M : steady;
        if (!limit_plan(&s->work.solver, q, applied, steady, end)) return 0;
        /* With the terminal constraint, the last inputs are the target's, come what may. */
        if (stride && FREE_STEPS < HORIZON)
            FOR(k, HORIZON) keep_limits(q + k * M, k ? q + (k - 1) * M : applied, steady);
    }
    copy(plan->inputs, q, INPUTS);
    copy(plan->deviation, deviation, WINDOW);
    copy(plan->steady, steady, M);
    copy(plan->rows, rows, stride ? DDMPC_TARGET_ROWS * ROW : ROW);
    plan->stride = stride;
    return 1;
}

/* The plan's inputs less the target's. */
static void own_inputs(const ddmpc_plan *plan, real *own)
{
    FOR(k, HORIZON)
        FOR(i, M)
            own[k * M + i] = plan->inputs[k * M + i] - plan->rows[(LAG + k) * plan->stride + P + i];
}

/* The window that a plan expects at an age, up to the horizon. */
static void window_at(const ddmpc_plan *plan, int age, real *window)
{
    real own[INPUTS], outputs[HORIZON * P];
    own_inputs(plan, own);
    product(outputs, OUTPUT_GAIN, plan->deviation, HORIZON * P, WINDOW);
    FOR(j, FREE_INPUTS) {
        FOR(i, WINDOW) own[j] -= GAIN[i * QUANTITIES + j] * plan->deviation[i];
        add_scaled(outputs, own[j], OUTPUT_RESPONSE + j * HORIZON * P, HORIZON * P);
    }
    FOR(k, LAG) {
        const int row = age + k;
        real *to = window + k * ROW;
        copy(to, plan->rows + row * plan->stride, ROW);
        if (row < LAG) {
            add_scaled(to, 1, plan->deviation + row * ROW, ROW);
        } else {
            add_scaled(to, 1, outputs + (row - LAG) * P, P);
            copy(to + P, plan->inputs + (row - LAG) * M, M);
        }
    }
}
