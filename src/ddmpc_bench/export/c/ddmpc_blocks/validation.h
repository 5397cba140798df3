/* What is wrong with a window that needs no model to be seen: estimation/validation.py and
 * frozen.py. */

#define WILD 100
#define FIRST_TRIAL 50

static void validation_init(ddmpc_validation *v)
{
    v->all_well = 1;
    v->last_copy = -1;
    v->trial = FIRST_TRIAL;
}

/* Whether a window's readings are too few to go by. SHOWS_ALL_MODES has an entry for each set of
 * silent sensors. */
static int lacks_readings(const real *window)
{
    int without = 0;
    FOR(i, P) {
        int silent = 1;
        FOR(row, LAG) silent &= is_nan(window[row * ROW + i]);
        without |= silent << i;
    }
    return without == (1 << P) - 1 || !SHOWS_ALL_MODES[without];
}

/* Whether repeated inputs are old ones: they vary, or were commanded just once, and lately. */
static int is_stale(const ddmpc_inputs *inputs, const real *window, moment recent)
{
    int count = 0, lately = 0;
    FOR(row, LAG)
        if (!equal(window + row * ROW + P, window + P, M)) return 1;
    FOR(back, DDMPC_KEPT_INPUTS) {
        const moment step = inputs->next - 1 - back;
        const real *sent = input_at(inputs, step, NULL);
        if (!sent || !equal(sent, window + P, M)) continue;
        count++;
        lately = step >= recent - LAG;
    }
    return count == 1 && lately;
}

/* Whether a window repeats the one `gap` steps before, against what is known of its own steps. */
static int is_frozen(ddmpc_validation *v, const ddmpc_inputs *inputs, moment step,
                     const real *window, moment gap)
{
    int exact = 1, shows_inputs = 1, all_vary = 1;
    FOR(row, LAG)
        FOR(i, ROW) {
            const real change = ABS(window[row * ROW + i] - v->before[row * ROW + i]);
            if (change > (i < P ? STILL_BAND * NOISE_SIZE[i] : 0)) return v->frozen = 0;
            exact &= !(change > 0);
            shows_inputs &= i < P || !is_nan(window[row * ROW + i]);
        }
    if (v->frozen) return 1;
    const int shared = LAG - at_most(gap, LAG);
    FOR(row, shared)
        FOR(i, ROW) {
            const real change =
                ABS(window[row * ROW + i] - v->before[(LAG - shared + row) * ROW + i]);
            if (change > (i < P && !exact ? STILL_BAND * NOISE_SIZE[i] : 0)) return v->frozen = 1;
        }
    if (shows_inputs)
        return v->frozen =
                   !as_commanded(inputs, step, window) && is_stale(inputs, window, step - 2 * gap);
    FOR(i, P) {
        int varies = 0;
        FOR(row, LAG) {
            varies |= window[row * ROW + i] != window[i];
            all_vary &= !is_nan(window[row * ROW + i]);
        }
        all_vary &= varies;
    }
    if (exact && all_vary) { /* an encoder that flickers may repeat a window, but hardly twice */
        v->frozen = v->last_copy == step - gap;
        v->last_copy = step;
    }
    return v->frozen;
}

/* A stuck sensor's readings are missing, until two in a row have moved or it is tried again. */
static void leave_out_stuck(ddmpc_sensor *sensor, moment step, real *column)
{
    int left_out = LAG;
    FOR(row, LAG) {
        if (step - LAG + row <= sensor->newest || is_nan(column[row * ROW])) continue;
        sensor->newest = step - LAG + row;
        sensor->away = ABS(column[row * ROW] - sensor->value) > sensor->band ? sensor->away + 1 : 0;
    }
    if (sensor->away > 1 || step >= sensor->until) {
        sensor->is_stuck = 0;
        left_out -= sensor->away ? sensor->away : 1;
    }
    FOR(row, left_out) column[row * ROW] = REAL(NAN);
}

static RARE int validate_in_full(ddmpc_state *s, moment step, real *window, const real *rest)
{
    ddmpc_validation *v = &s->validation;
    int any_reading = 0;
    FOR(i, WINDOW) {
        if (!(ABS(window[i]) < LARGEST) && !(TAKES_PARTIAL && is_nan(window[i]))) return 0;
        any_reading |= i % ROW < P && !is_nan(window[i]);
    }
    if (!any_reading) return 0;
    v->all_well = 0;
    if (WATCHES && v->has_before &&
        is_frozen(v, &s->inputs, step, window, step - s->estimator.newest))
        return 0;

    v->all_well = 1;
    FOR(row, LAG)
        FOR(i, M) {
            real *u = window + row * ROW + P + i;
            if (is_nan(*u)) *u = input_at(&s->inputs, step - LAG + row, rest)[i];
        }
    FOR(i, P)
        if (v->sensors[i].is_stuck) leave_out_stuck(v->sensors + i, step, window + i);
    FOR(i, WINDOW) v->all_well &= !is_nan(window[i]);
    return !lacks_readings(window);
}

/* Put NaN in the place of each input that no plant can have applied. */
static RARE void leave_out_wild_inputs(const ddmpc_inputs *inputs, moment step, real *window)
{
    FOR(row, LAG) {
        const real *sent = input_at(inputs, step - LAG + row, NULL), *centre = CENTRE + P;
        real *shown = window + row * ROW + P;
        FOR(i, sent ? M : 0) {
            const real usual = larger(
                INPUT_SCALE[i], larger(ABS(sent[i] - centre[i]), ABS(inputs->idle[i] - centre[i])));
            const real off = smaller(ABS(shown[i] - sent[i]), ABS(shown[i] - centre[i]));
            if (off > WILD * usual && ABS(shown[i]) < LARGEST) shown[i] = REAL(NAN);
        }
    }
}

/* Copy a window, with NaN for each reading to go without. Returns 0 if it counts as lost. */
static inline int validate(ddmpc_state *s, moment step, const real *given, real *window,
                           const real *rest)
{
    ddmpc_validation *v = &s->validation;
    int usual = v->all_well, far = 0;
    real taken[WINDOW];
    copy(window, given, WINDOW);
    if (ANY_NO_READING || v->has_suspects) leave_out_no_readings(v, step, window);
    FOR(row, LAG)
        FOR(i, M) far |= ABS(window[row * ROW + P + i] - CENTRE[P + i]) > WILD * INPUT_SCALE[i];
    if (far) leave_out_wild_inputs(&s->inputs, step, window);
    copy(taken, window, WINDOW);
    FOR(i, WINDOW) usual &= ABS(window[i]) < LARGEST;
    v->repeats = 0;
    if (WATCHES && v->has_before)
        FOR(i, ROW) v->repeats |= window[WINDOW - ROW + i] == v->before[WINDOW - ROW + i];
    const int usable = (usual && !v->repeats) || validate_in_full(s, step, window, rest);
    copy(v->before, taken, WINDOW);
    v->has_before = 1;
    return usable;
}

/* Leave out a sensor whose readings up to a step have been these. It is `certain` if no model was
 * needed. */
static void mark_stuck(ddmpc_validation *v, int output, moment step, real *values, int count,
                       int certain)
{
    ddmpc_sensor *sensor = v->sensors + output;
    sensor->is_stuck = 1;
    sensor->away = 0;
    sensor->newest = step;
    sensor->value = median(values, count);
    sensor->band = 0;
    sensor->until = NEVER;
    v->all_well = 0;
    if (certain) return;

    real mean = 0, variance = 0;
    int without = 0;
    FOR(i, count) mean += (values[i] - sensor->value) / REAL(count);
    FOR(i, count) variance += square(values[i] - sensor->value - mean) / REAL(count);
    sensor->band = GATE / SQRT(2) * larger(SQRT(variance), NETWORK_NOISE[output]);
    FOR(i, P) without |= v->sensors[i].is_stuck << i;
    if (!SHOWS_ALL_MODES[without]) {
        sensor->until = step + v->trial;
        if (v->trial < NEVER / 4) v->trial *= 2;
    }
}
