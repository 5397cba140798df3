/* Output limits as a tube: a nominal path keeps them with a margin, and feedback follows that path:
 * tube.py. The path's rows leave out what the disturbance adds. */

#define AS_SENT REAL(0.05)
#define OVERRULED 8

static void tube_init(ddmpc_tube *t)
{
    t->knocked_until = t->upset_at = t->told_at = LONG_AGO;
    t->first_seen = NEVER;
    FOR(i, DDMPC_PATH_ROWS) t->followed[i].step = LONG_AGO;
    FOR(i, DDMPC_LIMITED_OUTPUTS) t->margins[i].resolution = INF;
}

/* The newest window as it came, with NaN for each reading that it lacks. */
static const real *newest_readings(ddmpc_state *s)
{
    return s->estimator.count ? entry_at(&s->history, 0)->window : s->estimator.raw;
}

/* Set the readings since the path was planned against the paths that were followed then. */
static void take_pending(ddmpc_state *s)
{
    ddmpc_tube *t = &s->tube;
    FOR(i, t->pending_count) {
        const moment before = t->pending_since[i], end = t->pending[i].step;
        const real *window = t->pending[i].window;
        /* A sensor may have been found stuck since. */
        FOR(back, at_most(s->history.count, DDMPC_PENDING)) {
            if (entry_at(&s->history, back)->step == end)
                window = entry_at(&s->history, back)->window;
        }
        FOR(row, LAG) {
            const moment step = end - LAG + row;
            const ddmpc_followed *path = t->followed + step % DDMPC_PATH_ROWS;
            const real *y = window + row * ROW;
            if (step < before || path->step != step) continue;
            FOR(output, P)
                if (!is_nan(y[output])) t->read_at[output] = step;
            FOR(which, DDMPC_LIMITED_OUTPUTS) {
                const int j = LIMITED[which];
                if (is_nan(y[j])) continue;
                margin_take(t->margins + which, step - before + 1, y[j], path->outputs[j],
                            path->inside[j], path->inside[P + j]);
            }
        }
    }
    t->pending_count = 0;
}

/* Whether the plant has just been knocked: by a fault after a calm horizon, or by the start of the
 * run. */
static int follows_knock(ddmpc_state *s, moment step, moment before)
{
    ddmpc_tube *t = &s->tube;
    const moment upset_at = s->estimator.hypotheses->upset_at;
    if (s->estimator.count && upset_at != t->upset_at) {
        if (upset_at > t->upset_at + HORIZON)
            t->knocked_until = step + HORIZON;
        else if (upset_at < t->upset_at - HORIZON)
            t->knocked_until = LONG_AGO; /* it has proved to be a spike */
        t->upset_at = upset_at;
        t->told_at = step;
        return 0; /* it may be a wrong reading, which the next window will show */
    }
    const int is_late = step > t->newest && step <= t->first_seen + HORIZON;
    return (is_late || before - t->told_at <= LAG) && step <= t->knocked_until;
}

/* Take the newest window: its readings, and whether the path must start again. */
static void tube_observe(ddmpc_state *s, moment step)
{
    ddmpc_tube *t = &s->tube;
    const moment before = t->seen_at, newest = s->estimator.newest;
    const real *window = newest_readings(s), *shown = window + WINDOW - M,
               *sent = input_at(&s->inputs, newest - 1, shown);
    int overruled = 0;
    t->seen_at = step;
    if (step < t->first_seen) t->first_seen = step;
    FOR(i, M) overruled |= ABS(sent[i] - shown[i]) > AS_SENT * INPUT_SCALE[i];
    if (overruled) {
        t->overruled = at_most(t->overruled + at_most(step - before, OVERRULED / 2), OVERRULED);
    } else {
        if (t->pending_count == DDMPC_PENDING) take_pending(s);
        t->overruled = 0;
        t->pending_since[t->pending_count] = t->newest;
        t->pending[t->pending_count].step = newest;
        copy(t->pending[t->pending_count++].window, window, WINDOW);
    }
    t->newest = newest;
    if (follows_knock(s, step, before) || t->overruled >= OVERRULED) t->has_path = 0;
}

static void update_margin(ddmpc_state *s, moment step, real *margin)
{
    ddmpc_tube *t = &s->tube;
    const real *window = newest_readings(s);
    moment unread[P];
    take_pending(s);
    fill(margin, 0, 2 * P);
    FOR(i, P) {
        unread[i] = t->newest - t->read_at[i];
        FOR(row, LAG)
            if (!is_nan(window[row * ROW + i])) unread[i] = 0;
    }
    FOR(which, BACKS_OFF ? DDMPC_LIMITED_OUTPUTS : 0) {
        real sides[2];
        margin_needed(t->margins + which, which, step - t->seen_at,
                      variance_of_silence(s, which, unread), s->work.numbers, sides);
        margin[LIMITED[which]] = sides[0];
        margin[P + LIMITED[which]] = sides[1];
    }
}

/* Plan the path anew: on from its own rows while it has any, and else from this window. */
static RARE int renew_path(ddmpc_state *s, moment step, const real *window, const real *shift)
{
    ddmpc_tube *t = &s->tube;
    const ddmpc_reference *r = &s->reference;
    real margin[2 * P], steady[ROW], known[WINDOW + KNOTS];
    const real *base = steady;
    const int stride = HAS_TRAJECTORY && r->following ? ROW : 0;
    update_margin(s, step, margin);
    if (stride) {
        base = trajectory_row(s, step) - WINDOW;
    } else {
        if (!disturbed_state(s, steady, r->target.setpoint, margin))
            copy(steady, r->target.point, ROW);
        add_scaled(steady, -1, shift, ROW);
    }
    const int lasts = t->has_path && step - t->step + LAG <= DDMPC_PATH_ROWS;
    FOR(k, LAG)
        FOR(i, ROW) {
            const real start =
                lasts ? t->rows[(step - t->step + k) * ROW + i] : window[k * ROW + i] - shift[i];
            known[k * ROW + i] = start - base[k * stride + i];
        }
    if (!nominal_solve(&s->work.solver, known, base, stride, shift, margin) ||
        !all_finite(known, WINDOW + KNOTS))
        return 0;

    FOR(k, DDMPC_PATH_ROWS) copy(t->rows + k * ROW, base + k * stride, ROW);
    add_product(t->rows, PATH, known, DDMPC_PATH_ROWS * ROW, WINDOW + KNOTS);
    copy(t->margin, margin, 2 * P);
    copy(t->setpoint, r->target.setpoint, P);
    t->version = stride ? s->trajectory.version : -1;
    t->step = step;
    return t->has_path = 1;
}

/* Find the rows that a plan from this window is to follow. Returns 0 if it has failed. */
static int tube_target(ddmpc_state *s, moment step, const real *window, real *rows)
{
    ddmpc_tube *t = &s->tube;
    const ddmpc_reference *r = &s->reference;
    real shift[ROW];
    FOR(i, ROW)
        shift[i] = r->following                   ? r->shift[i]
                   : OFFSET_FREE && r->has_wanted ? r->target.point[i] - r->wanted.point[i]
                                                  : 0;
    const int same = r->following ? t->version == s->trajectory.version
                                  : t->version < 0 && equal(t->setpoint, r->target.setpoint, P);
    if ((!t->has_path || step - t->step >= DDMPC_RENEWAL || !same) &&
        !renew_path(s, step, window, shift))
        return 0;

    FOR(k, DDMPC_TARGET_ROWS)
        FOR(i, ROW) rows[k * ROW + i] = t->rows[(step - t->step + k) * ROW + i] + shift[i];
    int slot = (int)(step % DDMPC_PATH_ROWS);
    FOR(k, 2 * HORIZON) {
        ddmpc_followed *path = t->followed + slot;
        path->step = step + k;
        FOR(i, P) {
            path->outputs[i] = rows[(LAG + k) * ROW + i];
            path->inside[i] = OUTPUT_LIMITS[i] + t->margin[i];
            path->inside[P + i] = OUTPUT_LIMITS[P + i] - t->margin[P + i];
        }
        if (++slot == DDMPC_PATH_ROWS) slot = 0;
    }
    return 1;
}
