/* What a hypothesis becomes if one more fault is to explain a window: estimation/branches.py. */

#define SIZES 8 /* tried for a fault: 1/3, 1, 3, ... times the least that explains the packet */
#define STILL_OFF 4
#define JACOBI_SWEEPS 12 /* each squares what is left; four are usual */

/* A window beyond the gate: the hypothesis before it, and the filter's usual steps on it. */
typedef struct {
    const ddmpc_estimate *last;
    measurement seen;
    prediction prior;
    ddmpc_estimate now;
    real innovations[READINGS];
} surprise;

/* A fault theta ~ N(0, alpha^2 I) adds J theta to eps. With J = U diag(s) V^T, the entries of
 * z = U^T eps are independent, with the variances 1 + alpha^2 s^2. */
typedef struct {
    real rows[READINGS][JOINT]; /* diag(s) V^T */
    real z[READINGS], squares[READINGS], alpha[SIZES], score[SIZES];
} explanation;

/* By how many times the noise the model has just been off, if it has. */
static real recent_miss(const ddmpc_estimate *last)
{
    real miss = 0;
    FOR(back, last->calm < STILL_OFF ? at_most(last->fault_count, 2) : 0) {
        const ddmpc_fault *f = last->faults + last->fault_count - 1 - back;
        if (f->kind == MODEL_OFF) miss = larger(miss, ABS(f->size) / NOISE_SIZE[f->channel]);
    }
    return miss;
}

/* The RMS of eps that a wrong model may give: its last, or the predicted motion. */
static real usual_miss(const surprise *it)
{
    real miss = larger(larger(1, SQRT(it->last->misfit)), recent_miss(it->last));
    for (int i = READINGS - it->prior.rows * P; i < READINGS; i++) {
        const real motion = it->prior.expected[i] - it->last->samples[WINDOW - ROW + i % P];
        miss = larger(miss, ABS(motion) / NOISE_SIZE[i % P]);
    }
    return miss;
}

/* The last reading of an output, less its prediction. */
static inline real last_miss(const surprise *it, int output)
{
    return it->now.samples[WINDOW - ROW + output] - it->prior.expected[READINGS - P + output];
}

/* Whether a model that has just been off has missed by less than the plant moved. */
static int follows_motion(const surprise *it)
{
    real miss = 0, motion = 0;
    FOR(i, P) {
        real low = INF, high = -INF;
        FOR(row, 2 * LAG) {
            const real reading =
                (row < LAG ? it->last->samples : it->now.samples)[row % LAG * ROW + i];
            low = smaller(low, reading);
            high = larger(high, reading);
        }
        miss = larger(miss, ABS(last_miss(it, i)) / NOISE_SIZE[i]);
        motion = larger(motion, (high - low) / NOISE_SIZE[i]);
    }
    return recent_miss(it->last) > 0 && miss < motion;
}

/* Leave the window's worst reading out. `spiked` becomes the hypothesis before it, with that spike.
 * Returns 0 if that reading does not stand out from what the model has just missed by. */
static int branch_spike(ddmpc_state *s, surprise *it, ddmpc_estimate *spiked)
{
    /* An error s in reading i adds s W_i to eps. The likeliest is s = W_i^T eps / |W_i|^2, and it
     * takes (s |W_i|)^2 off |eps|^2. */
    const int k = it->prior.rows * P;
    int worst = 0;
    real most = -1, size = 0;
    FOR(i, k) {
        real column[READINGS];
        column_of(column, it->prior.update->whiten, i, k);
        const real length = SQRT(dot(column, column, k)),
                   along = dot(column, it->innovations, k) / length;
        if (!(ABS(along) > most)) continue;
        most = ABS(along);
        size = along / length;
        worst = READINGS - k + i;
    }
    const int channel = worst % P;
    const moment onset = it->seen.step - LAG + worst / P;
    const real deviations = ABS(size) / NOISE_SIZE[channel];
    if (deviations < MOVED * recent_miss(it->last)) return 0;

    if (spiked != it->last) copy_estimate(spiked, it->last);
    spiked->score +=
        (double)(log_prior(SPIKE, channel, onset, spiked) - LOG(larger(deviations, GATE)));
    add_fault(&s->gains, spiked, SPIKE, channel, onset, size);
    it->last = spiked;
    it->seen.lacks = it->seen.missing[worst] = 1;
    return 1;
}

/* Rotate pairs of rows of J until all are orthogonal (Hestenes' singular value decomposition). */
static void orthogonalise(explanation *x, int k, int unknowns)
{
    real total = 0;
    FOR(i, k) total += x->squares[i] = dot(x->rows[i], x->rows[i], unknowns);
    for (int sweep = 0, turned = 1; turned && sweep < JACOBI_SWEEPS; sweep++) {
        turned = 0;
        FOR(i, k)
            FOR(j, i) {
                const real a = x->squares[i], b = x->squares[j],
                           overlap = dot(x->rows[i], x->rows[j], unknowns);
                if (smaller(a, b) <= square(EPSILON) * total ||
                    ABS(overlap) <= 8 * EPSILON * SQRT(a) * SQRT(b))
                    continue;
                const real ratio = (a - b) / (2 * overlap);
                const real tangent = (ratio < 0 ? -1 : 1) / (ABS(ratio) + SQRT(1 + square(ratio)));
                const real c = 1 / SQRT(1 + square(tangent));
                FOR(l, unknowns) rotate(x->rows[i] + l, x->rows[j] + l, c, c * tangent);
                rotate(x->z + i, x->z + j, c, c * tangent);
                x->squares[i] = dot(x->rows[i], x->rows[i], unknowns);
                x->squares[j] = dot(x->rows[j], x->rows[j], unknowns);
                turned = 1;
            }
    }
}

/* The log likelihood of each size of a fault with this signature, and that size's prior. */
static void explain(explanation *x, const surprise *it, const signature *f, int kind)
{
    const ddmpc_update *update = it->prior.update;
    const int k = f->rows * P;
    real strongest = EPSILON, size = it->now.rms / 3;
    FOR(i, k)
        FOR(j, f->unknowns) x->rows[i][j] = dot(update->whiten + TRIANGLE(i), f->effect[j], i + 1);
    copy(x->z, it->innovations, k);
    orthogonalise(x, k, f->unknowns);
    FOR(i, k) strongest = larger(strongest, SQRT(x->squares[i]));

    const real usual = kind == MODEL_OFF ? usual_miss(it) : 1;
    FOR(a, SIZES) {
        const real alpha = x->alpha[a] = size / strongest;
        /* The determinant and the prior are one product, whose logarithm is taken before it
         * overflows. */
        real squares = 0, cost = update->log_det;
        real factors = kind == MODEL_OFF ? square(1 + square(size / usual)) : 1 + square(alpha);
        FOR(i, k) {
            const real variance = 1 + square(alpha) * x->squares[i];
            squares += square(x->z[i]) / variance;
            if (factors > LARGEST) cost += LOG(factors);
            factors = SQRT(variance) * (factors > LARGEST ? 1 : factors);
        }
        x->score[a] =
            log_likelihood(squares, update->readings, it->last->misfit) - cost - LOG(factors);
        size *= 3;
    }
}

/* Add one onset's sizes to a mixture: to its weight so far, its mean, and the root of its
 * covariance sum w (P + (mu_i - mu)(mu_i - mu)^T). Each has the weight w = exp(its score -
 * log_total). */
static void mix(const explanation *x, const ddmpc_update *update, const signature *f,
                real log_total, real *weight, real *mean, real *root)
{
    const int k = f->rows * P;
    real missed[JOINT][N], along[READINGS][N], column[N];
    real whole = 0, left[READINGS] = {0}, taken[READINGS] = {0};
    /* D: the fault's effect on the state, less K times that on eps. */
    FOR(j, f->unknowns) {
        copy(missed[j], f->effect[j] + k, N);
        FOR(i, k)
            add_scaled(missed[j], -dot(update->whiten + TRIANGLE(i), f->effect[j], i + 1),
                       update->gain + i * N, N);
    }
    FOR(i, k) {
        fill(along[i], 0, N);
        FOR(j, f->unknowns) add_scaled(along[i], x->rows[i][j], missed[j], N);
    }
    /* Given eps, v_i^T theta has the variance alpha^2 / (1 + alpha^2 s^2), and the mean s z times
     * that. */
    FOR(a, SIZES) {
        const real w = EXP(x->score[a] - log_total), prior = square(x->alpha[a]);
        if (!(w > 0)) continue;
        FOR(i, N) column[i] = -mean[i];
        FOR(i, k) {
            const real variance = prior / (1 + prior * x->squares[i]);
            add_scaled(column, variance * x->z[i], along[i], N);
            left[i] += w * variance;
            taken[i] += w * prior * variance;
        }
        whole += w * prior;
        /* West's update of a weighted mean and covariance */
        const real share = w / (*weight + w), spread = SQRT(*weight * share);
        *weight += w;
        add_scaled(mean, share, column, N);
        FOR(i, N) column[i] *= spread;
        absorb(root, column, N);
    }
    /* Summed over the sizes, theta has the variance `left` along each v_i, and `whole` across them.
     * A root is sqrt(whole) I - sum (sqrt(whole) - sqrt(left)) v v^T, with whole - left = s^2
     * taken. */
    FOR(j, whole > 0 ? f->unknowns : 0) {
        FOR(i, N) column[i] = SQRT(whole) * missed[j][i];
        FOR(i, k)
            add_scaled(column, -taken[i] / (SQRT(whole) + SQRT(left[i])) * x->rows[i][j], along[i],
                       N);
        absorb(root, column, N);
    }
}

/* Make `found` the estimate with a fault of this kind. Returns 0 if its score is not above `floor`.
 */
static RARE int branch_fault(ddmpc_state *s, int kind, const surprise *it, double floor,
                             ddmpc_estimate *found)
{
    const double before = it->last->score + (double)log_prior(kind, 0, it->seen.step, it->last);
    if (!(before - (double)it->prior.update->log_det > floor))
        return 0; /* even if it explained all */
    if (kind == LOAD && follows_motion(it)) return 0;
    const int gap = (int)(it->seen.step - it->last->step);
    signature f;
    explanation x;

    /* The likeliest size and onset give the score. */
    real best = -INF, total = 0;
    int age = 0;
    signature_first(&f, kind, gap);
    FOR(onset, f.onsets) {
        if (onset) signature_earlier(&f);
        explain(&x, it, &f, kind);
        FOR(a, SIZES) {
            if (x.score[a] > best) {
                total *= EXP(best - x.score[a]);
                best = x.score[a];
                age = f.age;
            }
            if (x.score[a] > -INF) total += EXP(x.score[a] - best);
        }
    }
    const double score = before + (double)best;
    if (!(score > floor)) return 0;

    /* The estimate stays open to all of them. */
    real weight = 0, move[N] = {0};
    copy_estimate(found, &it->now);
    const int again = f.onsets > 1;
    if (again) signature_first(&f, kind, gap);
    FOR(onset, f.onsets) {
        if (onset) signature_earlier(&f);
        if (again) explain(&x, it, &f, kind);
        mix(&x, it->prior.update, &f, best + LOG(total), &weight, move, found->uncertainty.root);
    }
    add_scaled(found->state, 1, move, N);
    found->uncertainty.id = s->gains.serial++;
    found->score = score;

    int channel = 0;
    FOR(i, P) {
        if (ABS(last_miss(it, i) / NOISE_SIZE[i]) >
            ABS(last_miss(it, channel) / NOISE_SIZE[channel]))
            channel = i;
        /* No motion leads across a jump, so the readings before it move too. */
        if (kind == JUMP)
            FOR(row, LAG - age - 1) found->samples[row * ROW + i] += last_miss(it, i);
    }
    add_fault(&s->gains, found, kind, channel, it->seen.step - 1 - age, last_miss(it, channel));
    clean(found);
    return all_finite(found->state, N) && all_finite(found->uncertainty.root, TRIANGLE(N));
}
