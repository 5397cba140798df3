/* A Kalman filter from window to window: estimation/kalman.py. */

#define FREEDOM 10
#define MOST_COUNTED 4
#define MISFIT_MEMORY 48
#define GUESSED 3
#define MOST_CALM 1000 /* where the count of calm packets stops */

/* The window for a step, and the readings to go without. */
typedef struct {
    moment step;
    const real *window;
    int lacks;
    unsigned char missing[READINGS];
} measurement;

/* The model followed up to a window, and the update for that window. */
typedef struct {
    real state[N], expected[READINGS], window[WINDOW];
    int rows; /* the new ones */
    const ddmpc_update *update;
    ddmpc_update room;
} prediction;

/* The place in a window of its reading i. */
static inline int place(int i) { return i / P * ROW + i % P; }

static inline measurement measured(moment step, const real *window)
{
    measurement seen;
    seen.step = step;
    seen.window = window;
    seen.lacks = 0;
    FOR(row, LAG)
        FOR(i, P)
            seen.lacks |= seen.missing[row * P + i] = (unsigned char)is_nan(window[row * ROW + i]);
    return seen;
}

/* Student's t: -(nu + k) / 2 log(1 + |eps|^2 / (nu s^2)) - k / 2 log s^2, with s^2 at least 1. */
static inline real log_likelihood(real squares, int count, real misfit)
{
    if (misfit <= 1) return -REAL(FREEDOM + count) * LOG1P(squares / FREEDOM) / 2;
    return -(REAL(FREEDOM + count) * LOG1P(squares / (FREEDOM * misfit)) +
             REAL(count) * LOG(misfit)) /
           2;
}

/* Follow the model over the new rows. */
static inline void expect(prediction *prior)
{
    for (int row = LAG - prior->rows; row < LAG; row++) {
        predict_step(prior->state, prior->window + row * ROW + P, prior->expected + row * P);
    }
}

/* The outputs of the noise-free window that ends in an estimate. */
static inline void clean(ddmpc_estimate *e)
{
    real known[N + WINDOW], outputs[READINGS];
    copy(known, e->state, N);
    FOR(row, LAG)
        FOR(i, ROW) known[N + row * ROW + i] = e->samples[row * ROW + i] - CENTRE[i];
    product(outputs, CLEANING, known, READINGS, N + WINDOW);
    FOR(row, LAG)
        FOR(i, P) e->cleaned[row * P + i] = outputs[row * P + i] + CENTRE[i];
}

/* The time updates up to a window. Returns 0 if the estimate tells nothing of it any more. */
static int kalman_predict(ddmpc_state *s, const ddmpc_estimate *last, const measurement *seen,
                          int keep, prediction *prior)
{
    if (seen->step - last->step > LAG &&
        !outage_is_known(&s->inputs, last->step, seen->step, seen->window))
        return 0;
    const int gap = (int)(seen->step - last->step), rows = at_most(gap, LAG);
    const unsigned char *missing = seen->lacks ? seen->missing : NULL;
    prior->update = gains_update(&s->gains, &last->uncertainty, gap, missing, keep, &prior->room);
    if (!prior->update) return 0;

    copy(prior->state, last->state, N);
    copy(prior->window, seen->window, WINDOW);
    FOR(k, gap - rows)
        predict_step(prior->state, s->inputs.applied + ring_of_inputs(last->step + k),
                     prior->expected);
    prior->rows = rows;
    FOR(row, LAG - rows) {
        const real *taken = last->samples + (row + rows) * ROW;
        copy(prior->expected + row * P, taken, P);
        if (REJECTS_SPIKES || last->has_spikes) copy(prior->window + row * ROW, taken, P);
    }
    expect(prior);
    if (missing)
        FOR(i, READINGS)
            if (missing[i]) prior->window[place(i)] = prior->expected[i];
    return 1;
}

/* The measurement update. It also gives the normalised innovations eps of the new readings. */
static void kalman_update(const ddmpc_estimate *last, const prediction *prior,
                          const measurement *seen, ddmpc_estimate *RESTRICT now,
                          real *RESTRICT innovations)
{
    const ddmpc_update *update = prior->update;
    const int k = prior->rows * P, gap = at_most(seen->step - last->step, OLDEST);
    real misses[READINGS], state[N], squares = 0;
    FOR(row, LAG)
        FOR(i, P) misses[row * P + i] = prior->window[row * ROW + i] - prior->expected[row * P + i];
    copy(state, prior->state, N);
    FOR(i, k) {
        innovations[i] = dot(update->whiten + TRIANGLE(i), misses + READINGS - k, i + 1);
        squares += square(innovations[i]);
        add_scaled(state, innovations[i], update->gain + i * N, N);
    }
    copy(now->state, state, N);
    copy(now->samples, prior->window, WINDOW);
    clean(now);
    if (seen->lacks) { /* the cleaned window leans a little on the guesses, so it is made anew */
        FOR(i, READINGS)
            if (seen->missing[i]) now->samples[place(i)] = now->cleaned[i];
        clean(now);
    }

    now->step = seen->step;
    now->uncertainty = update->after;
    now->rms = SQRT(squares / REAL(update->readings ? update->readings : 1));
    now->score = last->score + (double)(log_likelihood(squares, update->readings, last->misfit) -
                                        update->log_det);
    now->misfit = last->misfit + (square(smaller(now->rms, MOST_COUNTED)) - last->misfit) *
                                     REAL(at_most(gap, 3)) / MISFIT_MEMORY;
    now->calm = (short)(now->rms < GATE ? at_most(last->calm + 1, MOST_CALM) : 0);
    now->upset_at = last->upset_at;
    now->has_spikes = last->has_spikes;
    now->faults_id = last->faults_id;
    now->fault_count = last->fault_count;
    FOR(i, last->fault_count) {
        now->faults[i] = last->faults[i];
        now->faults[i].age = (short)at_most(last->faults[i].age + gap, OLDEST);
    }
}

/* Put guesses in the place of missing readings: between an output's other readings, or else its
 * last value. Returns the decades by which they are less sure than a reading. */
static int guess(real *window, const unsigned char *missing, const real *last)
{
    real miss = GUESSED;
    FOR(i, READINGS) {
        const int output = i % P;
        int before = i, after = i;
        while (before >= 0 && missing[before]) before -= P;
        while (after < READINGS && missing[after]) after += P;
        if (before < 0) before = after;
        if (after >= READINGS) after = before;
        if (before >= READINGS) {
            window[place(i)] = last[output];
        } else if (missing[i]) {
            const real share = after == before ? 0 : REAL(i - before) / REAL(after - before);
            window[place(i)] =
                window[place(before)] + share * (window[place(after)] - window[place(before)]);
        } else {
            miss = larger(miss, ABS(window[place(i)] - last[output]) / NOISE_SIZE[output]);
        }
    }
    int decades = 1;
    for (real size = 10; size < smaller(GUESSED * miss, UNKNOWN); size *= 10) decades++;
    return decades;
}

/* Take x from this window alone, and keep delta. `last` is NULL at the start of a run. */
static RARE void kalman_restart(ddmpc_state *s, const ddmpc_estimate *last, const measurement *seen,
                                ddmpc_estimate *now)
{
    prediction prior;
    ddmpc_estimate none;
    real innovations[READINGS];
    int decades = 0;
    copy(prior.window, seen->window, WINDOW);
    if (seen->lacks)
        decades = guess(prior.window, seen->missing, last ? last->samples + WINDOW - ROW : CENTRE);
    prior.update = gains_start(&s->gains, last != NULL, seen->lacks ? seen->missing : NULL, decades,
                               &prior.room);
    if (!last) {
        memset(&none, 0, sizeof none);
        none.step = seen->step;
        none.state[N - 1] = 1;
        last = &none;
    }
    FOR(i, N) prior.state[i] = i < ORDER ? 0 : last->state[i];
    prior.rows = LAG;
    expect(&prior);
    kalman_update(last, &prior, seen, now, innovations);
    /* A window that contradicts itself tells nothing of delta. */
    if (!now->calm) copy(now->state + ORDER, last->state + ORDER, P + 1);
    now->rms = 0;
    now->upset_at = seen->step;
    now->misfit = last->misfit;
    now->score = last->score;
}
