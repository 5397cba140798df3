/* The margin by which the nominal path keeps clear of an output's limits, from a run's own
 * readings: design/margin.py and backoff.py. It is b + z sigma, for the offset b and the deviation
 * sigma of the output about that path. `which` counts the outputs that have limits. */

#define FEWEST_ERRORS 24
#define SHORT_RECORD 100
#define OUTLYING REAL(3.5)
#define BY_CHANCE 2
#define MISTAKEN REAL(0.2)
#define MOST_OVER_MODEL REAL(1.5)
#define SAFETY REAL(1.1)

enum { ERROR, STRAY, AGE, UNDER, OVER };

typedef struct {
    real count, mean, variance;
} statistics;

/* The variance that the model expects, so many steps after a window. */
static inline real variance_at(int which, moment age)
{
    return VARIANCES[which * AGES + at_most(age, AGES - 1)];
}

/* Take a reading, `age` steps after the window before, against the path that was followed. */
static void margin_take(ddmpc_margin *m, moment age, real reading, real nominal, real low,
                        real high)
{
    const real change = ABS(reading - m->reading);
    m->record[ERROR][m->next] = reading - nominal;
    m->record[STRAY][m->next] = reading - nominal - m->offset;
    m->record[AGE][m->next] = REAL(at_most(age, AGES));
    m->record[UNDER][m->next] = smaller(low, nominal) - reading;
    m->record[OVER][m->next] = reading - larger(high, nominal);
    if (m->count && change > 0 && change < m->resolution) m->resolution = change;
    m->reading = reading;
    m->next = (m->next + 1) % DDMPC_KEPT_ERRORS;
    m->count = at_most(m->count + 1, DDMPC_KEPT_ERRORS);
}

/* Copy the last `count` of a field, oldest first. */
static real *recall(const ddmpc_margin *m, int field, int count, real *to)
{
    FOR(i, count)
        to[i] = m->record[field][(m->next - count + i + DDMPC_KEPT_ERRORS) % DDMPC_KEPT_ERRORS];
    return to;
}

/* Those of the errors that do not lie out: from their median if `centred`, and else from zero.
 * As much room again must follow the errors. */
static statistics usual(real *errors, int count, int centred)
{
    real *sizes = errors + count;
    statistics found = {0, 0, 0};
    copy(sizes, errors, count);
    const real centre = centred ? median(sizes, count) : 0;
    FOR(i, count) sizes[i] = ABS(errors[i] - centre);
    const real most = OUTLYING * 3 / 2 * median(sizes, count);
    FOR(i, count)
        if (ABS(errors[i] - centre) <= most) {
            found.count++;
            found.mean += errors[i];
        }
    found.mean /= found.count;
    FOR(i, count)
        if (ABS(errors[i] - centre) <= most) found.variance += square(errors[i] - found.mean);
    found.variance /= found.count;
    return found;
}

/* -b and b. Each side takes the worst of the lasting offset and, with no integral action, the newer
 * ones. */
static void margin_offsets(ddmpc_margin *m, statistics newer, real *work, real *margin)
{
    real offset = usual(recall(m, ERROR, m->count, work), m->count, 1).mean, low = offset,
         high = offset;
    if (!OFFSET_FREE) {
        real least = INF, most = -INF;
        if (ABS(newer.mean - offset) > OUTLYING * SQRT(newer.variance / newer.count))
            offset = newer.mean;
        low = smaller(low, offset);
        high = larger(high, offset);
        recall(m, ERROR, FEWEST_ERRORS, work);
        FOR(i, FEWEST_ERRORS) {
            least = smaller(least, work[i]);
            most = larger(most, work[i]);
        }
        if (offset < least || offset > most) offset = median(work, FEWEST_ERRORS);
    }
    m->offset = offset;
    margin[0] = -smaller(low, offset);
    margin[1] = larger(high, offset);
}

/* How far the lower and the upper limit are drawn in, `blind` steps after the newest window.
 * `silence` is the variance that comes of it, if that window had no reading of this output. */
static void margin_needed(ddmpc_margin *m, int which, moment blind, real silence, real *work,
                          real *margin)
{
    const real *room = MARGIN_ROOM + 2 * which, link = square(LINK_NOISE[which]),
               step_error = square(STEP_ERROR[which]);
    if (m->count < FEWEST_ERRORS) { /* the model must do */
        FOR(side, 2)
            margin[side] = smaller(
                QUANTILE * SQRT(variance_at(which, blind > 1 ? blind : 1) + silence), room[side]);
        return;
    }
    const int count = m->count, lately = count / 3 > FEWEST_ERRORS ? count / 3 : FEWEST_ERRORS;
    const real n = REAL(count);
    real expected = 0;
    FOR(i, count) expected += variance_at(which, (int)m->record[AGE][i]) / n;
    const statistics newer = usual(recall(m, ERROR, lately, work), lately, 1);
    const statistics stray = usual(recall(m, STRAY, count, work), count, 0);
    const real scatter = smaller(stray.variance + square(stray.mean), BY_CHANCE * newer.variance);

    /* White noise adds twice its variance to a difference of readings, whatever was stated. */
    recall(m, ERROR, count, work);
    FOR(i, count - 1) work[i] = work[i + 1] - work[i];
    const statistics changes = usual(work, count - 1, 0);
    const real noise = smaller(link, BY_CHANCE * (changes.variance + square(changes.mean)) / 2) *
                       (1 + OUTLYING / SQRT(n));
    real variance =
        clip(expected + MISTAKEN * step_error, scatter - noise, scatter * (1 + SHORT_RECORD / n));
    variance = square(SAFETY) * (variance + scatter / n); /* with that of b */
    const real unseen = larger(variance_at(which, blind) - expected, 0) + silence +
                        (m->resolution < INF ? square(m->resolution) / 12 : link);

    margin_offsets(m, newer, work, margin);
    FOR(side, 2) {
        real passed = 0;
        recall(m, UNDER + side, lately, work);
        FOR(i, lately) passed = larger(passed, work[i]);
        const real most =
            MOST_OVER_MODEL * (QUANTILE * SQRT(expected + step_error + unseen) + passed);
        margin[side] = smaller(margin[side] + QUANTILE * SQRT(variance + unseen), most);
        margin[side] = clip(margin[side], silence > 0 ? m->when_read[side] : 0, room[side]);
        if (!blind && !(silence > 0)) m->when_read[side] = margin[side];
    }
}

/* The variance that an output gains from the steps for which each has been `unread`. */
static real variance_of_silence(const ddmpc_state *s, int which, const moment *unread)
{
    const int output = LIMITED[which];
    if (unread[output] <= 0) return 0;
    const real own = smaller(output_variance(error_root(&s->estimator), output),
                             variance_at(which, unread[output]));
    real drift = 0;
    if (!OFFSET_FREE) {
        /* The fit's error biases each prediction by beta, whose root is affine in the target.
         * DRIFT adds it up, for each set of silent sensors and each power of two of steps. */
        real weights[P * (ROW + 1)];
        int silent = 0, level = 0;
        FOR(i, P) {
            silent |= (unread[i] > 0) << i;
            while (level < DRIFT_LEVELS - 1 && (moment)1 << level < unread[i]) level++;
        }
        const real *sum =
            DRIFT + ((silent * DRIFT_LEVELS + level) * DDMPC_LIMITED_OUTPUTS + which) * P;
        FOR(j, ROW + 1)
            FOR(i, P)
                weights[j * P + i] =
                    sum[i] * (j < ROW ? s->reference.target.point[j] - CENTRE[j] : 1);
        drift = smaller(norm_of_product(BIAS_ROOT, weights, P * (ROW + 1), P * (ROW + 1)), LARGEST);
    }
    return square(SQRT(own + square(STEP_ERROR[which])) + drift);
}
