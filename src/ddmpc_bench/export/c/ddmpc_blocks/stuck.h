/* The hypothesis that a sensor is stuck, although noise on its value hides that:
 * estimation/stuck.py.
 *
 *     stuck   a bank that goes without it. Its readings are a constant plus noise
 *     held    a filter that believes it, after any jump and knock, and a modest load
 */

#define FRICTION REAL(0.05)
#define GAIN_ERROR REAL(0.15)
#define LOOKS_BACK 4
#define RIVALS_LIFE 16

/* Whether the newest window fits badly, or one of the last few needed a fault. */
static inline int is_surprised(const ddmpc_estimate *now)
{
    return now->rms > MOVED || (now->calm < LOOKS_BACK && now->fault_count);
}

static void rivals_begin(ddmpc_state *s, ddmpc_rivals *r, const ddmpc_estimate *before, int output,
                         moment since, int again)
{
    r->since = since + !again > before->step ? since + !again : before->step;
    r->start = before->cleaned[READINGS - P + output];
    r->windows = r->inputs_seen = 0;
    r->count = 1;
    copy_estimate(r->stuck, before);
    widen(&s->gains, &r->stuck->uncertainty, BY_LOAD, P, FRICTION);
    r->stuck->score += again ? 0 : (double)LOG_PRIOR[STUCK];
    copy_estimate(&r->held, before);
    widen(&s->gains, &r->held.uncertainty, BY_JUMP, P, 1);
    widen(&s->gains, &r->held.uncertainty, BY_KNOCK, ORDER, 1);
    widen(&s->gains, &r->held.uncertainty, BY_LOAD, P, GAIN_ERROR);
}

/* Keep the range of the inputs, but for the newest, which has had no time to act. */
static void rivals_note_input(ddmpc_rivals *r, const real *u)
{
    FOR(i, M) {
        r->lowest[i] = r->inputs_seen ? smaller(r->lowest[i], r->newest[i]) : u[i];
        r->highest[i] = r->inputs_seen ? larger(r->highest[i], r->newest[i]) : u[i];
        r->newest[i] = u[i];
    }
    r->inputs_seen = 1;
}

static RARE void follow_held(ddmpc_state *s, ddmpc_estimate *held, const measurement *seen)
{
    prediction prior;
    ddmpc_estimate now;
    real innovations[READINGS];
    if (!kalman_predict(s, held, seen, 0, &prior)) return;
    kalman_update(held, &prior, seen, &now, innovations);
    /* The events are free, so it gets back what its wide covariance has cost it. */
    now.score += (double)larger(prior.update->log_det, 0);
    copy_estimate(held, &now);
}

/* Give both the next window. */
static void rivals_follow(ddmpc_state *s, ddmpc_rivals *r, int output, const ddmpc_entry *entry,
                          real misfit)
{
    measurement seen = measured(entry->step, entry->window);
    const moment last = r->stuck->step, start = last > r->since ? last : r->since;
    follow_held(s, &r->held, &seen);

    real squares = 0;
    int count = 0;
    FOR(row, LAG) {
        const moment step = entry->step - LAG + row;
        const real reading = entry->window[row * ROW + output];
        if (step >= r->since) seen.missing[row * P + output] = 1;
        if (step < start || is_nan(reading)) continue;
        squares += square((reading - r->value) / NOISE_SIZE[output]);
        count++;
    }
    seen.lacks = 1;
    r->count = bank_update(s, r->stuck, r->count, DDMPC_KEPT_RIVALS, &seen, 0);
    FOR(i, r->count) r->stuck[i].score += (double)log_likelihood(squares, count, misfit);

    const moment steps = entry->step - start;
    if (steps > LAG && outage_is_known(&s->inputs, start, entry->step, entry->window)) {
        FOR(k, (int)steps) rivals_note_input(r, s->inputs.applied + ring_of_inputs(start + k));
    } else {
        for (int row = steps > 0 ? LAG - at_most(steps, LAG) : 0; row < LAG; row++)
            rivals_note_input(r, entry->window + row * ROW + P);
    }
    r->windows++;
}

/* Whether `stuck` is the best, fits the other sensors, and is beyond friction. */
static int rivals_prove(const ddmpc_rivals *r, int output, const ddmpc_estimate *now)
{
    const ddmpc_estimate *best = r->stuck;
    if (best->score <= now->score || best->score <= r->held.score) return 0;
    if (best->calm < at_most(r->windows > 2 ? r->windows - 1 : 1, LOOKS_BACK)) return 0;
    real pushed = 0;
    FOR(i, M)
        pushed += STEP_RESPONSE[i * P + output] *
                  ((r->highest[i] - r->lowest[i]) / INPUT_SCALE[i] - GATE * FRICTION);
    const real unsure = pushed > 0 ? 0 : output_variance(best->uncertainty.root, output);
    return ABS(best->cleaned[READINGS - P + output] - r->start) >
           GATE * SQRT(unsure + square(NOISE_SIZE[output]));
}

/* Return how many of the newest entries a sensor's rivals must follow, after starting them if need
 * be. */
static RARE int rivals_due(ddmpc_state *s, int output, int surprised)
{
    ddmpc_rivals *r = s->estimator.rivals + output;
    const real band = STILL_BAND * NOISE_SIZE[output];
    readings seen;
    readings_of(&seen, &s->history, output, LOOKS_BACK + (r->alive ? r->windows : 0));
    const int first = still_from(&seen, band), count = seen.count - first;
    if (r->alive && count && seen.steps[first] <= r->since) return 1;
    if (!surprised || count <= 2) return 0;

    int entries = at_most(entries_since(&s->history, seen.steps[first] + 1), LOOKS_BACK);
    while (entries && !past_at(&s->history, entries - 1)->count) entries--;
    if (!entries) return 0;
    /* One that has not moved since it was last found is as likely stuck as not. */
    const int again = r->was_found && ABS(r->found_at - seen.values[seen.count - 1]) < band;
    rivals_begin(s, r, past_at(&s->history, entries - 1)->each, output, seen.steps[first], again);
    r->value = 0;
    FOR(i, count) r->value += (seen.values[first + i] - seen.values[first]) / REAL(count);
    r->value += seen.values[first];
    return entries;
}

/* Take the newest window. Return any output that is stuck, or -1, and the step from which it has
 * misled. */
static int examine_rivals(ddmpc_state *s, moment *wrong_from)
{
    const ddmpc_estimate *now = s->estimator.hypotheses;
    const int surprised = is_surprised(now);
    FOR(output, P) {
        ddmpc_rivals *r = s->estimator.rivals + output;
        const int entries = r->alive || surprised ? rivals_due(s, output, surprised) : 0;
        r->alive = 0;
        if (!entries) continue;
        FOR(i, entries)
            rivals_follow(s, r, output, entry_at(&s->history, entries - 1 - i), now->misfit);
        if (rivals_prove(r, output, now)) {
            r->was_found = 1;
            r->found_at = r->value;
            *wrong_from = r->since - 1;
            return output;
        }
        /* Once the surprise is over, they go on only if half the prior has been made up. */
        r->alive = r->windows < RIVALS_LIFE &&
                   (surprised || r->stuck->score > now->score + (double)LOG_PRIOR[STUCK] / 2);
    }
    return -1;
}
