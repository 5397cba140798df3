/* The chance that a working sensor gives exactly the same reading several times in a row:
 * estimation/repeats.py. q is its resolution. */

#define IMPOSSIBLE REAL(1e-9)
#define FEWEST_READINGS 6
#define MOST_READINGS 32
#define ROUNDING_OF_READING REAL(4e-7)
#define ROUNDING_OF_NOISE REAL(1e-3)
#define RESOLUTION_ROUNDS 4
#define FINE REAL(0.01)
#define LEAST_CHANCE REAL(2e-5)
#define RAGGED 3 /* in ten */
#define SLOWING REAL(0.8)

/* Add a value to a sorted set that keeps its MOST_READINGS smallest. Returns the set's new size. */
static int insert_sorted(real *set, int count, real value)
{
    int at = count;
    while (at && set[at - 1] > value) at--;
    if (at == MOST_READINGS || (at && set[at - 1] == value)) return count;
    count = at_most(count + 1, MOST_READINGS);
    for (int i = count - 1; i > at; i--) set[i] = set[i - 1];
    set[at] = value;
    return count;
}

/* An upper bound on q. As in Euclid's algorithm, any difference of multiples of q is a smaller
 * multiple. */
static real resolution(const real *values, int count, real noise)
{
    real known[MOST_READINGS + 1], apart[MOST_READINGS], largest = 0;
    int size = 0;
    FOR(i, count) {
        largest = larger(largest, ABS(values[i]));
        size = insert_sorted(known, size, values[i]);
    }
    const real rounding = smaller(ROUNDING_OF_READING * largest, ROUNDING_OF_NOISE * noise);
    FOR(round, RESOLUTION_ROUNDS) {
        int found = 0;
        FOR(i, size)
            FOR(j, i)
                if (known[i] - known[j] > rounding)
                    found = insert_sorted(apart, found, known[i] - known[j]);
        known[0] = 0;
        copy(known + 1, apart, found);
        size = found + 1;
    }
    return size > 1 ? known[1] : INF;
}

/* Whether these differences change sign as often as those of noise. */
static int is_ragged(const real *changes, int count)
{
    int turns = 0;
    FOR(i, count - 1) turns += changes[i] * changes[i + 1] < 0;
    return 10 * turns >= RAGGED * (count - 1);
}

/* The chance of so many repeats of the last of `count` readings; 1 if they are usual. */
static real chance_of_repeats(const moment *steps, const real *values, int count, real noise,
                              int repeats)
{
    if (count <= FEWEST_READINGS) return 1;
    real speeds[MOST_READINGS], changes[MOST_READINGS], low = INF, high = -INF;
    int found = 0, still = 0;
    FOR(i, count - 1) {
        speeds[i] = (values[i + 1] - values[i]) / REAL(at_most(steps[i + 1] - steps[i], OLDEST));
        still += speeds[i] == 0;
        low = smaller(low, values[i]);
        high = larger(high, values[i]);
    }
    /* The highest differences that consecutive steps give, so that a steady motion is taken off. */
    for (int order = 2; found <= 2 && order >= 0; order--) {
        found = 0;
        FOR(i, order ? count - 1 - order : count - 2) {
            if (order && steps[i + order] - steps[i] != order) continue;
            changes[found++] = order == 2 ? speeds[i + 1] - speeds[i] : speeds[i];
        }
    }
    const int noisy = is_ragged(changes, found) || is_ragged(speeds, count - 1);
    const int sudden =
        ABS(speeds[count - 2]) > larger(SLOWING * ABS(speeds[count - 3]), STILL_BAND * noise);
    if (!noisy && !sudden) return 1;
    FOR(i, found) changes[i] = ABS(changes[i]);
    const real size = sudden ? noise : smaller(median(changes, found), noise);
    real chance = size > 0 ? resolution(values, count - 1, noise) / size : 1;
    chance = larger(larger(chance, REAL(still) / REAL(count - 1)), LEAST_CHANCE);
    if (!(noisy && high - low <= STILL_BAND * noise) && !(chance < FINE)) return 1;
    return MATH(pow)(smaller(chance, 1), REAL(repeats + sudden));
}

/* Return any output whose repeats are no chance, or -1, and the step from which it has misled. */
static RARE int examine_repeats(ddmpc_state *s, moment step, moment *wrong_from)
{
    readings r;
    FOR(output, P) {
        if (step < s->estimator.coarse_until[output]) continue;
        readings_of(&r, &s->history, output, 3);
        if (r.count - still_from(&r, 0) < 2) continue;
        readings_of(&r, &s->history, output, DDMPC_KEPT_WINDOWS);
        const int first = still_from(&r, 0), repeats = r.count - first - 1;
        const int count = at_most(first + 1, MOST_READINGS), from = first + 1 - count;
        const real chance =
            chance_of_repeats(r.steps + from, r.values + from, count, NOISE_SIZE[output], repeats);
        if (chance < IMPOSSIBLE) {
            *wrong_from = r.steps[first];
            return output;
        }
        if (chance > MATH(pow)(REAL(0.5), REAL(repeats)))
            s->estimator.coarse_until[output] = step + MOST_READINGS;
    }
    return -1;
}
