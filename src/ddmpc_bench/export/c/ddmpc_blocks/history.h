/* The recent windows, kept so that the filter can go back when more is known of the past:
 * estimation/history.py. An entry goes by how many are newer than it. */

/* One sensor's readings, oldest first. */
typedef struct {
    int count;
    moment steps[DDMPC_KEPT_WINDOWS * LAG];
    real values[DDMPC_KEPT_WINDOWS * LAG];
} readings;

static inline ddmpc_entry *entry_at(ddmpc_history *h, int back)
{
    return h->entries + (h->newest - back + DDMPC_KEPT_WINDOWS) % DDMPC_KEPT_WINDOWS;
}

/* The hypotheses before an entry's window. */
static inline ddmpc_past *past_at(ddmpc_history *h, int back)
{
    return h->pasts + (h->newest_past - back + DDMPC_KEPT_ESTIMATES) % DDMPC_KEPT_ESTIMATES;
}

static inline void keep_past(ddmpc_past *past, const ddmpc_estimate *hypotheses, int count)
{
    past->count = at_most(count, DDMPC_KEPT_HYPOTHESES);
    FOR(i, past->count) copy_estimate(past->each + i, hypotheses + i);
}

static inline void history_append(ddmpc_history *h, moment step, const real *window,
                                  const ddmpc_estimate *before, int count)
{
    if (++h->newest == DDMPC_KEPT_WINDOWS) h->newest = 0;
    if (++h->newest_past == DDMPC_KEPT_ESTIMATES) h->newest_past = 0;
    h->count = at_most(h->count + 1, DDMPC_KEPT_WINDOWS);
    h->entries[h->newest].step = step;
    copy(h->entries[h->newest].window, window, WINDOW);
    keep_past(h->pasts + h->newest_past, before, count);
}

/* The number of entries from a step on that can be filtered again. */
static int entries_since(ddmpc_history *h, moment step)
{
    int count = 0;
    while (count < at_most(h->count, DDMPC_KEPT_ESTIMATES) && entry_at(h, count)->step >= step)
        count++;
    return count;
}

/* A sensor's readings in the newest windows; none if the very newest has none. */
static void readings_of(readings *r, ddmpc_history *h, int output, int windows)
{
    int any = 0;
    r->count = 0;
    FOR(row, h->count ? LAG : 0) any |= !is_nan(entry_at(h, 0)->window[row * ROW + output]);
    for (int back = any ? at_most(windows, h->count) - 1 : -1; back >= 0; back--) {
        const ddmpc_entry *entry = entry_at(h, back);
        FOR(row, LAG) {
            const moment step = entry->step - LAG + row;
            const real value = entry->window[row * ROW + output];
            if (is_nan(value) || (r->count && step <= r->steps[r->count - 1])) continue;
            r->steps[r->count] = step;
            r->values[r->count++] = value;
        }
    }
}

/* The first of the last readings that lie within a band. */
static int still_from(const readings *r, real band)
{
    real low = INF, high = -INF;
    int first = r->count;
    for (; first; first--) {
        low = smaller(low, r->values[first - 1]);
        high = larger(high, r->values[first - 1]);
        if (high - low > band) break;
    }
    return first;
}

/* Fill the gaps of overlapping windows from one another. Returns the step of the first that gains.
 */
static moment history_share(ddmpc_history *h, moment step, real *window)
{
    moment first = NEVER;
    for (int back = entries_since(h, step - LAG + 1) - 1; back >= 0; back--) {
        ddmpc_entry *entry = entry_at(h, back);
        const int gap = (int)(step - entry->step);
        FOR(i, (LAG - gap) * P) {
            real *ours = window + place(i), *theirs = entry->window + gap * ROW + place(i);
            if (is_nan(*ours)) {
                *ours = *theirs;
            } else if (is_nan(*theirs)) {
                *theirs = *ours;
                if (first == NEVER) first = entry->step;
            }
        }
    }
    return first;
}

/* Put NaN in the place of a sensor's readings from a step on. */
static void history_blank(ddmpc_history *h, int output, moment since)
{
    FOR(back, h->count)
        FOR(row, LAG) {
            ddmpc_entry *entry = entry_at(h, back);
            if (entry->step - LAG + row >= since) entry->window[row * ROW + output] = REAL(NAN);
        }
}

/* Filter each window from a step on again. */
static RARE void filter_again(ddmpc_state *s, moment start)
{
    ddmpc_estimator *e = &s->estimator;
    const int count = entries_since(&s->history, start);
    for (int back = count - 1; back >= 0; back--) {
        ddmpc_past *past = past_at(&s->history, back);
        const ddmpc_entry *entry = entry_at(&s->history, back);
        if (back == count - 1) {
            e->count = past->count;
            FOR(i, past->count) copy_estimate(e->hypotheses + i, past->each + i);
        }
        keep_past(past, e->hypotheses, e->count);
        if (lacks_readings(entry->window)) continue;
        const measurement seen = measured(entry->step, entry->window);
        e->count = bank_update(s, e->hypotheses, e->count, DDMPC_HYPOTHESES, &seen, 1);
    }
}
