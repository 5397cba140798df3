/* From a window and the reference to a plan: planner.py. */

/* Replace the policy's plan by one that starts at a step. Returns 0 if that has failed. */
static int plan_from(ddmpc_state *s, moment step, const real *window)
{
    real moving[DDMPC_TARGET_ROWS * ROW];
    const real *rows = s->reference.target.point;
    int found = 1, stride = 0;
#if DDMPC_LIMITED_OUTPUTS
    found = tube_target(s, step, window, moving);
    rows = moving;
    stride = ROW;
#else
    if (HAS_TRAJECTORY && s->reference.following) {
        const real *ahead = trajectory_row(s, step) - WINDOW;
        FOR(k, DDMPC_TARGET_ROWS)
            FOR(i, ROW) moving[k * ROW + i] = ahead[k * ROW + i] + s->reference.shift[i];
        rows = moving;
        stride = ROW;
    }
#endif
    found = found && plan_solve(s, window, rows, stride);
    s->failures += !found;
    return found;
}

/* Plan from the estimator's window, if a plan is due. */
static inline int planner_plan(ddmpc_state *s, moment step)
{
#if DDMPC_LIMITED_OUTPUTS
    tube_observe(s, step);
#endif
    return step >= s->policy.due && plan_from(s, step, s->estimator.window);
}

/* Plan anew with no new window, from the one that the plan expects at this age. */
static RARE int planner_continue(ddmpc_state *s, moment step, int age)
{
    real window[WINDOW];
    window_at(&s->policy.plan, age, window);
    return plan_from(s, step, window);
}

/* Whether some unstable mode z is expected to be further from its target than the inputs could
 * bring back: planning/worth.py. Each complex row of the tables is its real and its imaginary part.
 */
static int is_worthless(const ddmpc_state *s, moment step)
{
    const ddmpc_plan *plan = &s->policy.plan;
    const real *root = error_root(&s->estimator);
    real spans[M];
    FOR(i, M) {
        real low = RECORDED_INPUTS[i], high = RECORDED_INPUTS[M + i];
        FOR(k, HORIZON) {
            const real planned = plan->inputs[k * M + i],
                       wanted = plan->rows[(LAG + k) * plan->stride + P + i];
            low = smaller(low, smaller(planned, wanted));
            high = larger(high, larger(planned, wanted));
        }
        spans[i] = high - low;
    }
    FOR(mode, UNSTABLE_MODES) {
        /* With g = |lambda|^2, each step takes the variance v to g v + that of the noise. */
        const real g = MODE_GROWTH[mode],
                   grown =
                       MATH(pow)(g, REAL(at_most(step - s->estimator.newest, MOST_GROWING_STEPS)));
        real squares = (grown - 1) / (g - 1) * MODE_NOISE[mode];
        for (int part = 2 * mode; part < 2 * mode + 2; part++) {
            squares += grown * variance_along(root, MODE_FROM_STATE + part * ORDER, ORDER);
            squares += square(dot(MODE_STRAY + part * WINDOW, plan->deviation, WINDOW));
        }
        if (!(SQRT(squares) <= dot(MODE_RECOVERABLE + mode * M, spans, M))) return 1;
    }
    return 0;
}
