/* Which inputs the plant has applied, as far as the controller can know: estimation/inputs.py. */

#define SAME_INPUT REAL(1e-6)

static inline int ring_of_inputs(moment step)
{
    return (int)((unsigned long)step % DDMPC_KEPT_INPUTS) * M; /* a power of two */
}

static void inputs_init(ddmpc_inputs *inputs, const real *rest)
{
    fill(inputs->applied, REAL(NAN), DDMPC_KEPT_INPUTS * M);
    copy(inputs->idle, rest, M);
    inputs->next = LAG;
}

/* The input that was commanded for a step, or else `otherwise`. */
static inline const real *input_at(const ddmpc_inputs *inputs, moment step, const real *otherwise)
{
    if (step >= inputs->next || step < inputs->next - DDMPC_KEPT_INPUTS) return otherwise;
    const real *u = inputs->applied + ring_of_inputs(step);
    return is_nan(u[0]) ? otherwise : u;
}

/* The input that this step's follows on from. */
static inline const real *input_before(const ddmpc_inputs *inputs)
{
    return input_at(inputs, inputs->next - 1, inputs->idle);
}

/* Note that `command` has been sent, and go on to the next step. */
static inline void inputs_send(ddmpc_inputs *inputs)
{
    copy(inputs->applied + ring_of_inputs(inputs->next), inputs->command, M);
    inputs->sent_at = inputs->next++;
}

static void inputs_skip(ddmpc_inputs *inputs, moment steps)
{
    inputs->next += steps;
    FOR(back, at_most(steps, DDMPC_KEPT_INPUTS)) {
        const moment step = inputs->next - 1 - back, age = step - inputs->sent_at;
        real *u = inputs->applied + ring_of_inputs(step);
        if (age < inputs->rows)
            copy(u, inputs->command + age * M, M);
        else
            fill(u, REAL(NAN), M);
    }
}

/* Whether the window for `end` shows the inputs that were commanded, where those are known. */
static inline int as_commanded(const ddmpc_inputs *inputs, moment end, const real *window)
{
    FOR(row, LAG) {
        const real *shown = window + row * ROW + P;
        const real *sent = input_at(inputs, end - LAG + row, shown);
        FOR(i, M)
            if (!(ABS(sent[i] - shown[i]) <= SAME_INPUT * ABS(sent[i]))) return 0;
    }
    return 1;
}

/* Whether the inputs of an outage are known: only if the window after it bears the commands out. */
static inline int outage_is_known(const ddmpc_inputs *inputs, moment start, moment end,
                                  const real *window)
{
    if (end - start > LONGEST_GAP) return 0;
    FOR(k, (int)(end - start))
        if (!input_at(inputs, start + k, NULL)) return 0;
    return as_commanded(inputs, end, window);
}
