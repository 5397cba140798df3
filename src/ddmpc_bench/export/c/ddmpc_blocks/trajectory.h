/* A reference as a function of the step, and the predictor's trajectory that best follows it:
 * planning/trajectory.py and tracking.py.
 *
 * Rows that were set in the run replace those that were exported, and both lie on top of the
 * setpoints.
 */

#define PART 512
#define TURN REAL(6.283185307179586)
#define REPLACEABLE                                                                                \
    1000 /* the past steps whose reference may be set; older ones have no effect                   \
          */

static inline real nearest_turn(real angle, real other)
{
    return angle + TURN * MATH(rint)((other - angle) / TURN);
}

static inline int trajectory_exists(const ddmpc_state *s)
{
    return HAS_TRAJECTORY && (s->trajectory.has_given || s->trajectory.has_set);
}

/* The number of the schedule's changes up to a step. */
static inline int changes_until(moment step)
{
    int count = 0;
    FOR(i, SCHEDULED) count += SCHEDULE_STEPS[i] <= step;
    return count;
}

static inline const real *setpoint_at(const ddmpc_state *s, moment step)
{
    return s->reference.is_live ? s->reference.live : SETPOINTS + changes_until(step) * P;
}

static inline real *set_row(ddmpc_trajectory *t, moment step)
{
    return t->values + (step + DDMPC_KEPT_VALUES) % DDMPC_KEPT_VALUES * P;
}

/* The row that holds at a step, with NaN for the setpoint; NULL if there is none yet. */
static const real *row_at(ddmpc_trajectory *t, moment step)
{
    if (t->has_set && step >= t->set_from)
        return set_row(t, step < t->set_last ? step : t->set_last);
    return t->has_given && step >= 0 ? GIVEN + at_most(step, GIVEN_ROWS - 1) * P : NULL;
}

/* The reference at a step: as it was given, or with each angle on the turn that it is meant on. */
static void value_at(ddmpc_state *s, moment step, int turned, real *value)
{
    const real *row = row_at(&s->trajectory, step), *setpoint = setpoint_at(s, step);
    FOR(i, P) {
        value[i] = row && !is_nan(row[i]) ? row[i] : setpoint[i];
        if (turned && s->trajectory.has_turns) value[i] += s->trajectory.turns[i];
    }
}

/* The step from which a reference is constant, if this is its last row, at the step `last`. */
static moment constant_from(const ddmpc_state *s, const real *row, moment last)
{
    const moment last_setpoint = s->reference.is_live ? 0 : LAST_SCHEDULED;
    return (row && all_finite(row, P)) || last > last_setpoint ? last : last_setpoint;
}

static moment trajectory_end(ddmpc_state *s)
{
    ddmpc_trajectory *t = &s->trajectory;
    const moment last = t->has_set ? t->set_last : t->has_given ? GIVEN_ROWS - 1 : 0;
    return constant_from(s, row_at(t, last), last);
}

#if DDMPC_REFERENCE_STEPS
static int trajectory_accepts(ddmpc_state *s, const real *rows, long count, long delay)
{
    if (!rows || count < 1 || delay < -REPLACEABLE || delay > DDMPC_REFERENCE_STEPS) return 0;
    if (count > DDMPC_REFERENCE_STEPS - delay) return 0;
    real largest = -1, farthest[P] = {0}, point[ROW];
    FOR(k, (int)count)
        FOR(i, P) {
            const real size = ABS(rows[k * P + i]);
            if (is_nan(size) != is_nan(rows[i]) || size > SQRT(LARGEST)) return 0;
            if (!(size > largest)) continue;
            largest = size;
            FOR(j, P) farthest[j] = is_nan(rows[j]) ? 0 : rows[k * P + j];
        }
    return largest >= 0 && steady_state(&s->work.solver, point, farthest, NULL, NULL);
}

/* Let rows take over at a step, if `write`. Returns whether any differs from what held there.
 * An angle goes on from the turn that it is on. */
static int trajectory_replace(ddmpc_state *s, const real *rows, int count, moment start, int write)
{
    ddmpc_trajectory *t = &s->trajectory;
    real last[P], old[P];
    int differs = 0;
    value_at(s, start - 1, 0, last);
    if (write && t->has_set && start > t->set_last + 1) { /* the last row is held until then */
        copy(old, set_row(t, t->set_last), P);
        FOR(back, at_most(start - t->set_last - 1, DDMPC_KEPT_VALUES)) {
            if (start - 1 - back >= s->inputs.next - REPLACEABLE)
                copy(set_row(t, start - 1 - back), old, P);
        }
    }
    FOR(k, count) {
        FOR(i, P) last[i] = IS_ANGLE[i] ? nearest_turn(rows[k * P + i], last[i]) : rows[k * P + i];
        if (write) {
            copy(set_row(t, start + k), last, P);
            continue;
        }
        value_at(s, start + k, 0, old);
        FOR(i, P) differs |= old[i] != (is_nan(last[i]) ? setpoint_at(s, start + k)[i] : last[i]);
    }
    if (!write) return differs;
    if (!t->has_set || start < t->set_from) t->set_from = start;
    t->set_last = start + count - 1;
    t->has_set = 1;
    t->has_part = 0;
    t->version++;
    return 1;
}
#endif

/* The linear-quadratic tracking law on the part from a step on. With r less its last value, and
 * w[t] = X (r[t] - r[t+1]) the change of its steady state,
 *     h[t] = (A + B F)^T h[t+1] + P w[t] + PULL r[t+1],    f[t] = BY_H h[t] + BY_R r[t], backwards;
 *     z[t+1] = (A + B F) z[t] + B f[t] + w[t],    (y, u) = steady r + FROM_Z z + FROM_F f,
 * forwards. Between the two passes, each row holds (r, f). */
static RARE void track(ddmpc_state *s, moment first)
{
    ddmpc_trajectory *t = &s->trajectory;
    real end[P], rest[ROW], x[ORDER] = {0}, next[ORDER], change[P];
    FOR(k, DDMPC_PART_ROWS) {
        real *r = t->part + k * ROW;
        value_at(s, first + k, 1, r);
        FOR(i, P) r[i] = clip(r[i], OUTPUT_LIMITS[i], OUTPUT_LIMITS[P + i]);
        if (HAS_ROOM) retreat(r, t->part_shift);
        FOR(i, P) r[i] = clip(r[i], OUTPUT_LIMITS[i], OUTPUT_LIMITS[P + i]);
    }
    copy(end, t->part + (DDMPC_PART_ROWS - 1) * ROW, P);
    unlimited(rest, end, NULL);

    for (int k = DDMPC_PART_ROWS - 1; k >= 0; k--) {
        real *r = t->part + k * ROW;
        add_scaled(r, -1, end, P);
        if (k < DDMPC_PART_ROWS - 1) {
            FOR(i, P) change[i] = r[i] - r[ROW + i];
            FOR(i, ORDER) next[i] = dot(TRACK_CLOSED + i * ORDER, x, ORDER);
            add_product(next, TRACK_COST, change, ORDER, P);
            add_product(next, TRACK_PULL, r + ROW, ORDER, P);
            copy(x, next, ORDER);
        }
        product(r + P, TRACK_BY_H, x, M, ORDER);
        add_product(r + P, TRACK_BY_R, r, M, P);
    }
    fill(x, 0, ORDER);
    FOR(k, DDMPC_PART_ROWS) {
        real *row = t->part + k * ROW, given[ROW];
        copy(given, row, ROW);
        FOR(i, P) change[i] = k < DDMPC_PART_ROWS - 1 ? row[i] - row[ROW + i] : 0;
        copy(row, rest, ROW);
        add_product(row, BY_SETPOINT, given, ROW, P);
        add_product(row, TRACK_FROM_Z, x, ROW, ORDER);
        add_product(row, TRACK_FROM_F, given + P, ROW, M);
        product(next, TRACK_CLOSED, x, ORDER, ORDER);
        add_product(next, TRACK_BY_INPUT, given + P, ORDER, M);
        add_product(next, TRACK_STATE, change, ORDER, P);
        copy(x, next, ORDER);
    }
}

/* The trajectory's row for a step, less the reference's shift. Those around it may be read too. */
static const real *trajectory_row(ddmpc_state *s, moment step)
{
    ddmpc_trajectory *t = &s->trajectory;
    const moment first = step - step % PART - LOOK_AHEAD;
    const real *shift = s->reference.shift + P;
    int stale = !t->has_part || t->part_first != first;
    if (HAS_ROOM)
        FOR(i, M) stale |= ABS(shift[i] - t->part_shift[i]) > ROOM_SLACK[i];
    if (stale) {
        t->has_part = 1;
        t->part_first = first;
        copy(t->part_shift, shift, M);
        track(s, first);
    }
    return t->part + (step - first) * ROW;
}
