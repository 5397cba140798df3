/* The paper's algorithm: solve on a packet, replay in an outage, rest when the plan runs out:
 * policy.py. */

/* Note that any plan was made for another reference. It is then continued by a new one, and if
 * `lasting` so is each later plan when it runs out. */
static void policy_outdate(ddmpc_policy *p, int lasting)
{
    p->continues = p->outdated = 1;
    p->lasting = lasting;
    p->due = LONG_AGO;
}

/* The input to rest at. Gives up a plan whose prediction has become worthless. */
static const real *resting_input(ddmpc_state *s, moment step, real *room)
{
    ddmpc_policy *p = &s->policy;
    const real *steady = s->reference.target.point + P;
    if (!p->given_up) {
        p->rests = 0;
        if (!(p->has_plan && step - p->planned_at >= HORIZON && is_worthless(s, step)))
            return steady;
        p->given_up = 1;
        p->given_up_at = step;
        p->fades = p->continues || HAS_TAIL; /* else it rests already */
        copy(p->fading_from, input_before(&s->inputs), M);
    }
    if (HAS_TRAJECTORY && !p->rests && s->reference.following) { /* its input would go on moving */
        real point[ROW];
        copy(p->resting,
             disturbed_state(s, point, s->reference.target.setpoint, NULL) ? point + P : steady, M);
        p->rests = 1;
    }
    if (!p->rests) return steady;
    copy(room, p->resting, M);
    keep_limits(room, NULL, steady);
    return room;
}

/* Add the LQR tail's input at this age after the plan, less the steady one: planning/terminal.py.
 *     u = F x, within the limits;    x+ = A x + B u. */
static void add_tail(ddmpc_policy *p, int age, real *u)
{
    const real *steady = p->plan.steady;
    if (!p->tail_steps) {
        real own[INPUTS];
        own_inputs(&p->plan, own);
        fill(p->tail_state, 0, N);
        add_product(p->tail_state, REACH, p->plan.deviation, ORDER, WINDOW);
        add_product(p->tail_state, REACH + ORDER * WINDOW, own, ORDER, INPUTS);
        copy(p->tail_input, own + INPUTS - M, M);
    }
    for (; p->tail_steps <= age; p->tail_steps++) {
        real wanted[M], previous[M], y[P];
        FOR(i, M) previous[i] = steady[i] + p->tail_input[i];
        product(wanted, TAIL_FEEDBACK, p->tail_state, M, ORDER);
        add_scaled(wanted, 1, steady, M);
        keep_limits(wanted, previous, steady);
        FOR(i, M) p->tail_input[i] = wanted[i] - steady[i];
        model_step(p->tail_state, p->tail_input, y);
    }
    add_scaled(u, 1, p->tail_input, M);
}

/* Make the command the plan's rows from an age on. */
static inline void send_rows(ddmpc_state *s, int age, int rows)
{
    s->inputs.rows = rows;
    copy(s->inputs.command, s->policy.plan.inputs + age * M, rows * M);
}

/* The command of a step with no new plan. */
static int ride_through(ddmpc_state *s, moment step)
{
    ddmpc_policy *p = &s->policy;
    real *u = s->inputs.command, room[M];
    const real *rest =
        UNSTABLE_MODES > 0 ? resting_input(s, step, room) : s->reference.target.point + P;
    const int age = at_most(step - p->planned_at, HORIZON + LOOK_AHEAD), left = HORIZON - age;
    int mode = DDMPC_ZERO;
    s->inputs.rows = 1;
    copy(u, rest, M);

    if (p->given_up) { /* a ramp to rest, which is as long as a plan */
        const int steps = at_most(step - p->given_up_at + 1, HORIZON);
        if (p->fades)
            FOR(i, M) u[i] += (p->fading_from[i] - rest[i]) * (1 - REAL(steps) / HORIZON);
    } else if (MOVING && p->has_plan && p->continues &&
               (p->is_continued || p->outdated || left <= 0)) {
        const int own_age = at_most(step - p->start, HORIZON);
        if ((own_age == HORIZON || p->outdated) && planner_continue(s, step, own_age)) {
            p->start = step;
            p->is_continued = 1;
            p->outdated = 0;
        }
        /* A command holds no more steps than the plan from the last window had left. */
        const int from = at_most(step - p->start, HORIZON);
        if (from < HORIZON) send_rows(s, from, at_most(left > 1 ? left : 1, HORIZON - from));
        if (left > 0) mode = DDMPC_REPLAY;
    } else if (p->has_plan && left > 0) {
        send_rows(s, age, left);
        return DDMPC_REPLAY;
    } else if (HAS_TAIL && p->has_plan && -left < LOOK_AHEAD) {
        add_tail(p, -left, u);
    }
    if (!all_finite(u, s->inputs.rows * M))
        FOR(k, s->inputs.rows) copy(u + k * M, rest, M);
    FOR(k, s->inputs.rows)
        keep_limits(u + k * M, k ? u + (k - 1) * M : input_before(&s->inputs), rest);
    return mode;
}

/* Write a step's command, and return its mode. */
static inline int policy_command(ddmpc_state *s, moment step, int planned)
{
    ddmpc_policy *p = &s->policy;
    if (!planned) return ride_through(s, step);
    p->has_plan = 1;
    p->planned_at = p->start = step;
    p->due = step + DDMPC_SOLVE_EVERY;
    p->given_up = p->is_continued = p->outdated = p->tail_steps = 0;
    p->continues = p->lasting;
    send_rows(s, 0, HORIZON);
    return DDMPC_SOLVE;
}
