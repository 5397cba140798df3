/* From the windows that come, to the window at which a plan starts: estimator.py.
 *
 *     window -> validation -> filter bank -> estimate
 */

#define MEAN_MEMORY 256
#define LOG_OF_MOST_GROWTH REAL(2.302585092994046) /* tenfold */

/* The xi to act on. While the model is off, its delta is a running mean: estimation/averaging.py.
 */
static inline void state_acted_on(const ddmpc_estimator *e, real *state)
{
    copy(state, e->hypotheses->state, N);
    if (e->has_mean) copy(state + ORDER, e->mean, P);
}

/* After k packets that the model has missed, d <- d + (delta - d) / k. */
static void update_mean(ddmpc_estimator *e, const real *last_delta)
{
    const ddmpc_estimate *now = e->hypotheses;
    if (e->missed > 0)
        e->missed *= EXP(-REAL(at_most(now->step - e->mean_step, OLDEST)) / MEAN_MEMORY);
    e->missed +=
        REAL(!now->calm && now->fault_count && now->faults[now->fault_count - 1].kind == MODEL_OFF);
    e->mean_step = now->step;
    if (!e->has_mean) copy(e->mean, last_delta, P);
    e->has_mean = e->missed > 1;
    if (e->has_mean)
        FOR(i, P) e->mean[i] += (now->state[ORDER + i] - e->mean[i]) / e->missed;
}

/* Without the filter, only a window that lacks readings needs the windows before it. */
static int stands_alone(ddmpc_state *s, moment step, const real *window)
{
    ddmpc_estimator *e = &s->estimator;
    const int whole = all_finite(window, WINDOW);
    if (whole) {
        copy(e->raw, window, WINDOW);
        e->newest = step;
        e->has_raw = 1;
        e->count = s->history.count = 0;
    } else if (!e->count && e->has_raw) {
        const measurement seen = measured(e->newest, e->raw);
        e->count = bank_update(s, e->hypotheses, 0, DDMPC_HYPOTHESES, &seen, 1);
    }
    return whole;
}

static RARE void note_spikes(ddmpc_state *s, moment step, const real *window)
{
    const ddmpc_estimate *now = s->estimator.hypotheses;
    s->validation.all_well = 0;
    FOR(i, WATCHES ? now->fault_count : 0) {
        const ddmpc_fault *f = now->faults + i;
        if (f->kind == SPIKE && f->age <= LAG)
            suspect(&s->validation, f->channel, step - f->age,
                    window[(LAG - f->age) * ROW + f->channel], f->size);
    }
}

static RARE void note_stuck(ddmpc_state *s, int output, int certain)
{
    readings r;
    readings_of(&r, &s->history, output, DDMPC_KEPT_WINDOWS);
    const int first = still_from(&r, certain ? 0 : STILL_BAND * NOISE_SIZE[output]);
    if (r.count)
        mark_stuck(&s->validation, output, r.steps[r.count - 1], r.values + first, r.count - first,
                   certain);
}

/* Look for a stuck sensor. If there is one, take its readings out of the estimate. */
static RARE int finds_stuck_sensor(ddmpc_state *s, moment step)
{
    ddmpc_estimator *e = &s->estimator;
    moment wrong_from = 0;
    int output = s->validation.repeats ? examine_repeats(s, step, &wrong_from) : -1;
    const int certain = output >= 0;
    if (!certain) output = examine_rivals(s, &wrong_from);
    if (output < 0) return 0;
    note_stuck(s, output, certain);
    FOR(i, P) e->rivals[i].alive = 0;
    e->has_mean = 0;
    e->missed = 0;
    history_blank(&s->history, output, wrong_from);
    filter_again(s, wrong_from + 1);
    return 1;
}

/* Take the window for a step, and return whether to plan from what it has told. */
static inline int estimator_update(ddmpc_state *s, moment step, const real *given, const real *rest)
{
    ddmpc_estimator *e = &s->estimator;
    const ddmpc_estimate *now = e->hypotheses;
    const int was_whole = s->validation.all_well;
    real window[WINDOW], last_delta[P];
    if (!validate(s, step, given, window, rest)) return 0;
    if (e->newest == LONG_AGO) copy(s->inputs.idle, window + P, M);
    if (!(was_whole && s->validation.all_well))
        filter_again(s, history_share(&s->history, step, window));
    if (!FILTERED && stands_alone(s, step, window)) return 1;

    const measurement seen = measured(step, window);
    const int had_estimate = e->count;
    e->newest = step;
    copy(last_delta, now->state + ORDER, P);
    history_append(&s->history, step, window, e->hypotheses, e->count);
    e->count = bank_update(s, e->hypotheses, e->count, DDMPC_HYPOTHESES, &seen, 1);
    if (had_estimate && (now->faults_id != e->listed || e->has_mean)) {
        update_mean(e, last_delta);
        if (now->calm && e->count == 1) e->listed = now->faults_id;
        if (REJECTS_SPIKES && has_spike_from(now, step - LAG)) note_spikes(s, step, window);
    }

    int doubted = s->validation.repeats || is_surprised(now);
    FOR(i, P) doubted |= e->rivals[i].alive;
    if (!(WATCHES && doubted && finds_stuck_sensor(s, step))) return 1;
    /* The estimate may have lost its newest windows. */
    e->newest = e->count ? now->step : LONG_AGO;
    return e->count && REAL(at_most(step - e->newest, OLDEST)) * LOG_GROWTH < LOG_OF_MOST_GROWTH;
}

/* Make `window` the one from which a plan starts at this step. Returns 0 if it cannot be known. */
static inline int estimator_predict(ddmpc_state *s, moment step, const real *rest)
{
    ddmpc_estimator *e = &s->estimator;
    if (step - e->newest > LONGEST_GAP) return 0;
    e->has_window = 1;
    copy(e->window, e->count ? e->hypotheses->samples : e->raw, WINDOW);
    if (e->count)
        FOR(row, LAG) copy(e->window + row * ROW, e->hypotheses->cleaned + row * P, P);
    if (step == e->newest) return 1;

    real state[N], *last = e->window + WINDOW - ROW;
    state_acted_on(e, state);
    FOR(k, (int)(step - e->newest)) {
        FOR(i, WINDOW - ROW) e->window[i] = e->window[i + ROW];
        copy(last + P, input_at(&s->inputs, e->newest + k, rest), M);
        predict_step(state, last + P, last);
    }
    return 1;
}

/* What the estimated disturbance adds to the predictor's constant; NULL if none is estimated. */
static inline const real *estimated_disturbance(const ddmpc_state *s, real *found)
{
    if (!OFFSET_FREE || !s->estimator.count) return NULL;
    real known[N + M];
    state_acted_on(&s->estimator, known);
    FOR(i, M) known[N + i] = s->reference.target.point[P + i] - CENTRE[P + i];
    product(found, DISTURBANCE, known, P, N + M);
    return found;
}

/* A root of the covariance of the state's error; with no filter, that of a lone window. */
static inline const real *error_root(const ddmpc_estimator *e)
{
    return e->count ? e->hypotheses->uncertainty.root : WARM[0].after.root;
}
