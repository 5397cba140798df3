/* A hypothesis's faults, and how likely each is: estimation/estimate.py and priors.py. */

enum { SPIKE, JUMP, KNOCK, LOAD, STUCK, MODEL_OFF, KINDS };

static const real LOG_PRIOR[KINDS] = {-4, -12, -10, -10, -15, -2};
#define LOG_PRIOR_OF_PAIR (-1)
#define EVENTS_APART 32
#define OLDEST 30000 /* the age at which a fault stops ageing */

static inline int is_event(int kind) { return kind == JUMP || kind == KNOCK || kind == LOAD; }

static inline void copy_estimate(ddmpc_estimate *to, const ddmpc_estimate *from)
{
    memcpy(to, from, offsetof(ddmpc_estimate, faults));
    FOR(i, from->fault_count) to->faults[i] = from->faults[i];
}

static void add_fault(ddmpc_gains *gains, ddmpc_estimate *e, int kind, int channel, moment onset,
                      real size)
{
    if (e->fault_count == DDMPC_KEPT_FAULTS) {
        e->fault_count--;
        FOR(i, DDMPC_KEPT_FAULTS - 1) e->faults[i] = e->faults[i + 1];
    }
    const ddmpc_fault fault = {(short)(e->step - onset), (unsigned char)kind,
                               (unsigned char)channel, size};
    e->faults[e->fault_count++] = fault;
    e->faults_id = gains->serial++;
    if (kind == SPIKE)
        e->has_spikes = 1;
    else
        e->upset_at = e->step;
}

static int has_fault(const ddmpc_estimate *e, const ddmpc_fault *fault)
{
    FOR(i, e->fault_count) {
        const ddmpc_fault *own = e->faults + i;
        if (own->age == fault->age && own->kind == fault->kind && own->size == fault->size)
            return 1;
    }
    return 0;
}

/* Whether it takes a reading from this step on for a spike. */
static int has_spike_from(const ddmpc_estimate *e, moment step)
{
    FOR(i, e->fault_count)
        if (e->faults[i].kind == SPIKE && e->step - e->faults[i].age >= step) return 1;
    return 0;
}

/* The logarithm of the chance of a fault at a step, after those of a hypothesis. */
static real log_prior(int kind, int channel, moment step, const ddmpc_estimate *e)
{
    int count = 0; /* the spikes in a row just before, or the recent events of this kind */
    for (int i = e->fault_count - 1; i >= 0 && is_event(kind); i--) {
        count += e->faults[i].kind == kind && e->step - e->faults[i].age > step - EVENTS_APART;
    }
    if (kind != SPIKE) return LOG_PRIOR[kind] * REAL(1 + count);
    for (int found = 1; found; count += found) { /* each round finds another of its faults */
        found = 0;
        FOR(i, e->fault_count) {
            const ddmpc_fault *f = e->faults + i;
            found |=
                f->kind == SPIKE && f->channel == channel && e->step - f->age == step - count - 1;
        }
    }
    return count == 1 ? LOG_PRIOR_OF_PAIR : LOG_PRIOR[SPIKE] * REAL(count > 1 ? count - 1 : 1);
}
