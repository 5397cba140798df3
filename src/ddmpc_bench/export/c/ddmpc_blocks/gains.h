/* The filter's updates: estimation/gains.py and filter_updates.py.
 *
 * A Kalman filter's gain depends on which readings came, and not on their values. The covariances
 * that are met form a graph, whose edges are the gaps between packets. The part that usual outages
 * need is in the tables. Any other edge is worked out when it is met, and kept.
 */

#define SAME_COVARIANCE REAL(0.02)
#define NO_READING REAL(1e7) /* a missing reading has this many times the noise */
#define JOINT (READINGS + N)

static const unsigned char NONE_MISSING[READINGS] = {0};

static void gains_forget(ddmpc_gains *gains)
{
    gains->count = 0;
    FOR(i, DDMPC_KEPT_GAINS) gains->by_origin[i] = gains->by_gap[i] = -1;
}

static void gains_init(ddmpc_gains *gains)
{
    gains->serial = WARM_UPDATES; /* a node of the tables has the number of its first update */
    gains_forget(gains);
    gains->count = 1; /* as if the table had just overflowed, so that it fills when Python's does */
}

/* A root L, row by row. The state's last entry is exactly 1, so the last column is left out. */
static inline void unpack(real (*x)[N - 1], const real *root)
{
    FOR(i, N)
        FOR(j, N - 1) x[i][j] = j <= i ? root[TRIANGLE(i) + j] : 0;
}

/* Y = A X, for some rows of an A whose columns are `stride` apart. Most entries of A are zero. */
static inline void map_errors(real (*RESTRICT y)[N - 1], const real *a, int stride,
                              real (*RESTRICT x)[N - 1], int rows)
{
    FOR(i, rows) {
        real sum[N - 1] = {0};
        FOR(j, N - 1)
            if (a[j * stride + i] != 0) add_scaled(sum, a[j * stride + i], x[j], N - 1);
        copy(y[i], sum, N - 1);
    }
}

/* The measurement update for `rows` new samples, from the root L. A reading that is missing has
 * `size` times the noise added.
 *
 * The innovations and the predicted state's error are J (the error before, the noise w).
 * Reflections turn the root of their joint covariance, [J_xi L, J_w], into
 *     [S^1/2  0 ]
 *     [K      L+],   and then   eps = S^-1/2 (y - its prediction),   xi+ = its prediction + K eps.
 */
static void measurement_update(ddmpc_update *update, const real *root, int rows,
                               const unsigned char *missing, real size)
{
    const int k = rows * P;
    real joint[TRIANGLE(JOINT)], column[JOINT], errors[JOINT][N - 1], state[N][N - 1];
    copy(joint, JOINT_NOISE + (rows - 1) * TRIANGLE(JOINT), TRIANGLE(JOINT));
    unpack(state, root);
    FOR(row, rows) {
        if (row) memcpy(state, errors + k, sizeof state);
        map_errors(errors + row * P, MODEL + N, N + P, state, P);
        map_errors(errors + k, MODEL, N + P, state, N);
    }
    absorb_all(joint, errors, k + N - 1);
    missing += READINGS - k;
    FOR(i, k)
        if (missing[i]) {
            fill(column, 0, JOINT);
            column[i] = size * NOISE_SIZE[i % P];
            absorb(joint, column, k + N);
        }

    update->log_det = 0;
    update->readings = 0;
    FOR(i, k) {
        const real *row = joint + TRIANGLE(i);
        FOR(j, i + 1) { /* forward substitution */
            real sum = i == j;
            for (int l = j; l < i; l++) sum -= row[l] * update->whiten[TRIANGLE(l) + j];
            update->whiten[TRIANGLE(i) + j] = sum / row[i];
        }
        if (missing[i]) continue;
        update->log_det += LOG(ABS(row[i]) / NOISE_SIZE[i % P]);
        update->readings++;
    }
    FOR(i, N) {
        const real *row = joint + TRIANGLE(k + i);
        FOR(j, k) update->gain[j * N + i] = row[j];
        copy(update->after.root + TRIANGLE(i), row + k, i + 1);
        if (i < N - 1) update->variances[i] = dot(row + k, row + k, i + 1);
    }
}

/* P <- A^k P A^kT + G_k G_k^T, for k steps that no window holds, by the powers of two in k.
 * Returns whether enough digits are left. */
static int time_update(real *root, int steps)
{
    FOR(level, POWERS)
        if (steps >> level & 1) {
            real before[N][N - 1], moved[N - 1][N - 1];
            unpack(before, root);
            map_errors(moved, POWER + level * N * N, N, before, N - 1);
            copy(root, POWER_NOISE + level * TRIANGLE(N), TRIANGLE(N));
            absorb_all(root, moved, N - 1);
        }
    FOR(i, ORDER)
        FOR(j, i + 1) {
            if (!(ABS(root[TRIANGLE(i) + j]) <= HOPELESS * NOISE_SIZE[i % P])) return 0;
        }
    return 1;
}

/* Whether two updates leave |P_ij - P'_ij| <= same sqrt(P_ii P_jj), for all i and j. */
static inline int is_alike(const ddmpc_update *one, const ddmpc_update *other)
{
    const real *a = one->after.root, *b = other->after.root, *variances = one->variances;
    real excess = 0;
    FOR(i, N - 1)
        excess = larger(excess,
                        ABS(variances[i] - other->variances[i]) - SAME_COVARIANCE * variances[i]);
    if (excess > 0) return 0;
    FOR(i, N - 1)
        FOR(j, i) {
            const real difference = dot(a + TRIANGLE(i), a + TRIANGLE(j), j + 1) -
                                    dot(b + TRIANGLE(i), b + TRIANGLE(j), j + 1);
            if (!(ABS(difference) <= SAME_COVARIANCE * SQRT(variances[i]) * SQRT(variances[j])))
                return 0;
        }
    return 1;
}

static inline int bucket(moment origin, int gap)
{
    return (int)(((unsigned)origin * 31u + (unsigned)gap) % DDMPC_KEPT_GAINS);
}

static inline int is_edge(const ddmpc_edge *edge, int gap, const unsigned char *missing)
{
    FOR(i, READINGS)
        if (edge->missing[i] != missing[i]) return 0;
    return edge->gap == gap;
}

static const ddmpc_update *find_edge(const ddmpc_gains *gains, moment from, int gap,
                                     const unsigned char *missing)
{
    for (int i = gains->by_origin[bucket(from, gap)]; i >= 0; i = gains->edges[i].next) {
        if (gains->edges[i].from == from && is_edge(gains->edges + i, gap, missing))
            return &gains->edges[i].update;
    }
    return NULL;
}

/* Keep an update. It leads to the oldest node that is like its own, of those that such edges lead
 * to. */
static const ddmpc_update *add_edge(ddmpc_gains *gains, moment from, int gap,
                                    const unsigned char *missing, const ddmpc_update *update)
{
    const ddmpc_uncertainty *node = NULL;
    if (missing == NONE_MISSING && gap <= WARM_GAPS) {
        for (int i = WARM_NODES_FROM[gap - 1]; !node && i < WARM_NODES_FROM[gap]; i++) {
            if (is_alike(update, WARM + WARM_NODES[i])) node = &WARM[WARM_NODES[i]].after;
        }
    }
    if (gains->count == DDMPC_KEPT_GAINS) gains_forget(gains);
    short *nodes = gains->by_gap + bucket(0, gap), *origins = gains->by_origin + bucket(from, gap);
    for (int i = node ? -1 : *nodes; i >= 0; i = gains->next_node[i]) { /* newest first */
        const ddmpc_edge *other = gains->edges + i;
        if (is_alike(update, &other->update) && is_edge(other, gap, missing))
            node = &other->update.after;
    }

    const short index = (short)gains->count++;
    ddmpc_edge *edge = gains->edges + index;
    edge->from = from;
    edge->gap = gap;
    FOR(i, READINGS) edge->missing[i] = missing[i];
    edge->update = *update;
    edge->next = *origins;
    *origins = index;
    if (node) {
        edge->update.after = *node;
    } else {
        gains->next_node[index] = *nodes;
        *nodes = index;
    }
    return &edge->update;
}

static RARE const ddmpc_update *gains_work_out(ddmpc_gains *gains, const ddmpc_uncertainty *before,
                                               int gap, const unsigned char *missing, int keep,
                                               ddmpc_update *room)
{
    const ddmpc_update *found = find_edge(gains, before->id, gap, missing);
    if (found) return found;
    real root[TRIANGLE(N)];
    copy(root, before->root, TRIANGLE(N));
    if (!time_update(root, gap > LAG ? gap - LAG : 0)) return NULL;
    measurement_update(room, root, at_most(gap, LAG), missing, NO_READING);
    room->after.id = gains->serial++;
    return keep ? add_edge(gains, before->id, gap, missing, room) : room;
}

/* The update for the next window; NULL if it is hopeless. `missing` may be NULL. One that has to
 * be worked out is kept if `keep`, and else lies in `room`. */
static inline const ddmpc_update *gains_update(ddmpc_gains *gains, const ddmpc_uncertainty *before,
                                               int gap, const unsigned char *missing, int keep,
                                               ddmpc_update *room)
{
    unsigned char lacking[READINGS];
    int lacks = 0;
    if (missing)
        FOR(i, READINGS) lacks |= lacking[i] = missing[i] && i / P >= LAG - gap;
    if (!lacks && before->id < WARM_UPDATES && gap <= WARM_GAPS) {
        const int known = WARM_AFTER[before->id * WARM_GAPS + gap - 1];
        if (known) return WARM + known;
    }
    return gains_work_out(gains, before, gap, lacks ? lacking : NONE_MISSING, keep, room);
}

/* The update that takes x from a lone window: the first of a run, or a later one (1). With
 * `missing`, each guess counts as a reading with 10^decades times the noise. */
static const ddmpc_update *gains_start(ddmpc_gains *gains, int later, const unsigned char *missing,
                                       int decades, ddmpc_update *room)
{
    const ddmpc_update *found = missing ? find_edge(gains, later, -decades, missing) : WARM + later;
    if (found) return found;
    real root[TRIANGLE(N)] = {0}, size = 1;
    FOR(i, N - 1)
        root[TRIANGLE(i) + i] = i < ORDER ? UNKNOWN * NOISE_SIZE[i % P] : START_DEVIATION[later];
    FOR(i, decades) size *= 10;
    measurement_update(room, root, LAG, missing, size);
    room->after.id = gains->serial++;
    return add_edge(gains, later, -decades, missing, room);
}

/* P += (factor F) (factor F)^T */
static void widen(ddmpc_gains *gains, ddmpc_uncertainty *uncertainty, const real *directions,
                  int count, real factor)
{
    FOR(j, count) {
        real column[N];
        FOR(i, N) column[i] = factor * directions[j * N + i];
        absorb(uncertainty->root, column, N);
    }
    uncertainty->id = gains->serial++;
}
