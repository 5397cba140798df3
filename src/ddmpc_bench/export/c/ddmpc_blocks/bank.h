/* One Kalman filter for each hypothesis of what has happened; the best steers: estimation/bank.py.
 */

#define SCORE_RANGE 25.0
#define SETTLED 10

/* Take the candidate that has been written after the last. If there is no room, the worst goes. */
static void accept_candidate(ddmpc_candidates *found)
{
    if (found->count < DDMPC_CANDIDATES) {
        found->count++;
        return;
    }
    int worst = DDMPC_CANDIDATES;
    FOR(i, DDMPC_CANDIDATES)
        if (found->each[i].score < found->each[worst].score) worst = i;
    if (worst < DDMPC_CANDIDATES)
        copy_estimate(found->each + worst, found->each + DDMPC_CANDIDATES);
}

/* Add the hypothesis that x and delta are wholly wrong, at the price of so large a jump. */
static RARE void bank_afresh(ddmpc_state *s, const ddmpc_estimate *last, const measurement *seen,
                             real rms)
{
    ddmpc_estimate blank, *now = s->work.candidates.each + s->work.candidates.count;
    copy_estimate(&blank, last);
    fill(blank.state, 0, N - 1);
    kalman_restart(s, &blank, seen, now);
    now->score += (double)(LOG_PRIOR[JUMP] - 2 * LOG(rms < LARGEST ? rms : LARGEST));
    now->calm = 0;
    accept_candidate(&s->work.candidates);
}

/* Add the hypothesis with each kind of fault. Then leave the worst reading out, and begin again. */
static RARE void bank_branch(ddmpc_state *s, surprise *it, int with_events)
{
    static const int kinds[] = {MODEL_OFF, JUMP, KNOCK, LOAD};
    ddmpc_candidates *found = &s->work.candidates;
    ddmpc_estimate spiked;
    double floor = -(double)INF;
    FOR(i, found->count)
        if (found->each[i].score - SCORE_RANGE > floor) floor = found->each[i].score - SCORE_RANGE;

    FOR(spikes, READINGS) {
        if (it->last->score < floor) break;
        FOR(i, it->now.rms < UNKNOWN ? (with_events ? 4 : 1) : 0) {
            ddmpc_estimate *with_fault = found->each + found->count;
            if (!branch_fault(s, kinds[i], it, floor, with_fault)) continue;
            if (with_fault->score - SCORE_RANGE > floor) floor = with_fault->score - SCORE_RANGE;
            accept_candidate(found);
        }
        if (!branch_spike(s, it, &spiked) || !(spiked.score > floor)) break;
        if (!kalman_predict(s, &spiked, &it->seen, 0, &it->prior)) break;
        kalman_update(&spiked, &it->prior, &it->seen, &it->now, it->innovations);
        if (it->now.rms < UNKNOWN) {
            copy_estimate(found->each + found->count, &it->now);
            found->each[found->count].calm = 0;
            accept_candidate(found);
        }
        if (it->now.calm) break;
    }
    it->last = NULL;
}

/* Keep the best, its nearest rival, and the best with each kind of event that it lacks. */
static RARE int bank_survivors(ddmpc_state *s, ddmpc_estimate *hypotheses, int count, int room,
                               const measurement *seen)
{
    ddmpc_candidates *found = &s->work.candidates;
    const ddmpc_estimate *ranked[DDMPC_CANDIDATES], *best = NULL;
    const moment since = count && !REJECTS_SPIKES ? hypotheses[0].step : NEVER;
    FOR(i, found->count) {
        int at = i;
        for (; at && ranked[at - 1]->score < found->each[i].score; at--)
            ranked[at] = ranked[at - 1];
        ranked[at] = found->each + i;
    }
    if (found->count == 1 && ranked[0]->calm) best = ranked[0];
    FOR(i, found->count)
        if (!best && !has_spike_from(ranked[i], since)) best = ranked[i];
    if (!best) {
        kalman_restart(s, count ? hypotheses : NULL, seen, found->each + found->count);
        best = found->each + found->count;
    }

    int kept = 1, met[KINDS] = {0};
    copy_estimate(hypotheses, best);
    FOR(i, best->calm < SETTLED ? found->count : 0) {
        const ddmpc_estimate *other = ranked[i];
        int own = SPIKE; /* no event of its own */
        if (other == best) continue;
        FOR(j, other->fault_count) {
            if (is_event(other->faults[j].kind) && !has_fault(best, other->faults + j))
                own = other->faults[j].kind;
        }
        if (!met[own]++ && other->score >= best->score - SCORE_RANGE && kept < room)
            copy_estimate(hypotheses + kept++, other);
    }
    return kept;
}

/* Take `count` hypotheses over a window, in place. Returns how many there are then, at most `room`.
 */
static int bank_update(ddmpc_state *s, ddmpc_estimate *hypotheses, int count, int room,
                       const measurement *seen, int keep)
{
    ddmpc_candidates *found = &s->work.candidates;
    surprise it;
    found->count = 0;
    FOR(i, count) {
        if (!kalman_predict(s, hypotheses + i, seen, keep && count == 1, &it.prior)) continue;
        kalman_update(hypotheses + i, &it.prior, seen, &it.now, it.innovations);
        if (count == 1 && it.now.calm) {
            copy_estimate(hypotheses, &it.now);
            return 1;
        }
        if (it.now.rms < UNKNOWN) {
            copy_estimate(found->each + found->count, &it.now);
            accept_candidate(found);
        } else if (i == 0) {
            bank_afresh(s, hypotheses, seen, it.now.rms);
        }
        it.last = hypotheses + i;
        it.seen = *seen;
        /* Two events at once are too rare to follow, so only the best may have another. */
        if (!it.now.calm) bank_branch(s, &it, i == 0);
    }
    return bank_survivors(s, hypotheses, count, room, seen);
}
