/* Which setpoint holds at a step, and the steady state that gives it: reference.py.
 * `wanted` is that with no disturbance, and `target` cancels the estimated one. */

static void reference_init(ddmpc_state *s)
{
    copy(s->reference.target.setpoint, SETPOINTS, P);
    copy(s->reference.target.point, FIRST_TARGET, ROW);
    s->trajectory.has_given = GIVEN_ROWS > 0;
}

static void want(ddmpc_state *s, const real *setpoint)
{
    ddmpc_reference *r = &s->reference;
    copy(r->wanted.setpoint, setpoint, P);
    r->has_wanted = 1;
    if (steady_state(&s->work.solver, r->wanted.point, setpoint, NULL, NULL)) return;
    copy(r->wanted.point, r->target.point, ROW);
    s->failures++;
}

/* The steady state for a setpoint, under the disturbance that is estimated. */
static inline int disturbed_state(ddmpc_state *s, real *point, const real *setpoint,
                                  const real *margin)
{
    real found[P];
    return steady_state(&s->work.solver, point, setpoint, estimated_disturbance(s, found), margin);
}

static inline void retarget(ddmpc_state *s)
{
    ddmpc_target found = s->reference.wanted;
    if (OFFSET_FREE && !disturbed_state(s, found.point, found.setpoint, NULL)) {
        found = s->reference.wanted;
        s->failures++;
    }
    s->reference.target = found;
}

/* Work out what the disturbance adds to the trajectory. */
static void cancel(ddmpc_state *s)
{
    real found[P];
    fill(s->reference.shift, 0, ROW);
    if (estimated_disturbance(s, found)) product(s->reference.shift, BY_DISTURBANCE, found, ROW, P);
}

static moment on_trajectory(ddmpc_state *s, moment step)
{
    ddmpc_reference *r = &s->reference;
    ddmpc_trajectory *t = &s->trajectory;
    real value[P];
    if (HAS_ANGLES && !t->has_turns && s->estimator.has_window) {
        const real *outputs = s->estimator.window + WINDOW - ROW;
        value_at(s, step, 0, value);
        FOR(i, P) t->turns[i] = IS_ANGLE[i] ? nearest_turn(value[i], outputs[i]) - value[i] : 0;
        t->has_turns = 1;
        t->has_part = 0;
    }
    value_at(s, step, 1, value);
    if (step >= trajectory_end(s)) {
        want(s, value);
        retarget(s);
        return NEVER;
    }
    if (!r->has_wanted) {
        want(s, value);
        cancel(s);
    }
    copy(r->target.setpoint, value, P);
    copy(r->target.point, trajectory_row(s, step), ROW);
    add_scaled(r->target.point, 1, r->shift, ROW);
    keep_limits(r->target.point + P, NULL, r->wanted.point + P);
    r->following = 1;
    return step + 1;
}

/* Set the target for a step. Returns the step from which to look it up again. */
static moment reference_look_up(ddmpc_state *s, moment step)
{
    ddmpc_reference *r = &s->reference;
    const int was_following = r->following;
    r->following = 0;
    if (trajectory_exists(s)) return on_trajectory(s, step);

    const real *setpoint = setpoint_at(s, step), *outputs = s->estimator.window + WINDOW - ROW;
    if (HAS_ANGLES && s->estimator.has_window) { /* an angle's is taken on the nearest turn */
        if (!r->is_turned || !equal(setpoint, r->turned_from, P)) {
            copy(r->turned_from, setpoint, P);
            FOR(i, P)
                r->turned[i] = IS_ANGLE[i] ? nearest_turn(setpoint[i], outputs[i]) : setpoint[i];
            r->is_turned = 1;
        }
        setpoint = r->turned;
    }
    if (was_following || !r->has_wanted || !equal(setpoint, r->wanted.setpoint, P)) {
        want(s, setpoint);
        retarget(s);
    }
    if (HAS_ANGLES && !r->is_turned) return step;
    const int done = changes_until(step);
    return !r->is_live && done < SCHEDULED ? SCHEDULE_STEPS[done] : NEVER;
}

/* Set the target once the estimate has changed. The first tells each angle's turn. */
static inline void reference_correct(ddmpc_state *s, moment step)
{
    ddmpc_reference *r = &s->reference;
    if (HAS_TRAJECTORY && r->following) cancel(s);
    if (r->following || (HAS_ANGLES && !r->is_turned && !s->trajectory.has_turns))
        reference_look_up(s, step);
    if (OFFSET_FREE && r->has_wanted && !r->following) retarget(s);
}

/* Let a setpoint take over. Returns 0, and changes nothing, if it has no steady state. */
static int reference_set(ddmpc_state *s, const real *setpoint)
{
    ddmpc_reference *r = &s->reference;
    real point[ROW];
    if (!setpoint) return 0;
    FOR(i, P)
        if (!(ABS(setpoint[i]) <= SQRT(LARGEST))) return 0;
    if (!steady_state(&s->work.solver, point, setpoint, NULL, NULL)) return 0;
    if (trajectory_exists(s)) {
        s->trajectory.has_given = s->trajectory.has_set = s->trajectory.has_turns = 0;
        r->is_turned = r->has_wanted = 0;
    }
    copy(r->live, setpoint, P);
    r->is_live = 1;
    r->until = LONG_AGO;
    return 1;
}

#if DDMPC_REFERENCE_STEPS
/* Let rows take over at a step. Returns 0 if none is new. */
static int reference_follow(ddmpc_state *s, const real *rows, long count, moment start)
{
    const moment stop = start + count;
    const int ends = trajectory_end(s) < stop && constant_from(s, rows, stop - 1) < stop;
    if (ends && !trajectory_replace(s, rows, (int)count, start, 0)) return 0;
    trajectory_replace(s, rows, (int)count, start, 1);
    s->reference.has_wanted = 0;
    return 1;
}
#endif
