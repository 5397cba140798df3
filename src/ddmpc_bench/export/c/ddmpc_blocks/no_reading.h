/* Values that stand for "no reading": estimation/no_reading.py. */

#define SUSPECT_PATIENCE 50

/* Note a reading that was left out as a spike of this size. */
static void suspect(ddmpc_validation *v, int output, moment onset, real value, real size)
{
    ddmpc_suspect *known = v->suspects + output;
    if (is_nan(value) || ABS(size) < 2 * GATE * NOISE_SIZE[output]) return;
    if (known->alive && value == known->value)
        known->size = smaller(known->size, ABS(size));
    else if (!known->alive || !(known->is_named || onset - 1 <= known->left_at)) {
        known->alive = v->has_suspects = 1;
        known->is_named = 0;
        known->value = value;
        known->size = ABS(size);
        known->other = value - size;
        known->other_at = onset;
        known->left_at = NEVER;
    }
}

/* Put NaN in their place, in the window for a step. */
static RARE void leave_out_no_readings(ddmpc_validation *v, moment step, real *window)
{
    v->has_suspects = 0;
    FOR(i, P) {
        ddmpc_suspect *known = v->suspects + i;
        FOR(row, LAG) {
            const moment sample = step - LAG + row;
            real *value = window + row * ROW + i;
            if (HAS_NO_VALUE[i] && *value == NO_VALUE[i]) *value = REAL(NAN);
            if (!known->alive || is_nan(*value)) continue;
            if (*value != known->value) {
                if (sample <= known->other_at) continue;
                known->other = *value;
                known->other_at = sample;
                if (sample < known->left_at) known->left_at = sample;
            } else if (known->left_at < sample && sample < known->other_at + SUSPECT_PATIENCE &&
                       ABS(known->other - *value) > known->size / 2) {
                *value = REAL(NAN);
                known->is_named = 1;
            }
        }
        known->alive &= known->is_named || ABS(known->other - known->value) > known->size / 2;
        v->has_suspects |= known->alive;
    }
}
