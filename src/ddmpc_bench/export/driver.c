/* Runs an exported controller for compiled.py. CALL(name) gives a name its prefix.
 *
 * A request is three doubles: what to do, a number, and how many doubles follow. A reply is the
 * result, the seconds that a step took or else -1, the rows in the command, and room for a whole
 * plan. With an argument, replies are sent only at the end, so that a whole run can be timed.
 */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { STEP, SKIP, SETPOINT, REFERENCE, STATE_SIZE };

int main(int arguments, char **given)
{
    static CALL(state) state;
    double request[3], reply[3 + SIZE(HORIZON) * SIZE(INPUTS)] = {0};
    (void)given;
    CALL(init)(&state);
    while (fread(request, sizeof request, 1, stdin) == 1) {
        const int what = (int)request[0], count = (int)request[2];
        CALL(real)
        u[SIZE(INPUTS)],
            *values = count ? (CALL(real) *)malloc((size_t)count * sizeof *values) : NULL;
        const CALL(real) * rows;
        struct timespec began, ended;
        for (int i = 0; i < count; i++) {
            double value;
            if (!values || fread(&value, sizeof value, 1, stdin) != 1) return 1;
            values[i] = (CALL(real))value;
        }

        reply[0] = what == STATE_SIZE ? (double)sizeof state : -1;
        clock_gettime(CLOCK_MONOTONIC, &began);
        if (what == STEP) reply[0] = CALL(step)(&state, values, u);
        clock_gettime(CLOCK_MONOTONIC, &ended);
        if (what == SKIP) CALL(skip)(&state, (CALL(time))request[1]);
        if (what == SETPOINT) reply[0] = CALL(set_setpoint)(&state, values);
#if SIZE(REFERENCE_STEPS)
        if (what == REFERENCE)
            reply[0] = CALL(set_reference)(&state, values, count / SIZE(OUTPUTS), (long)request[1]);
#endif
        free(values);

        reply[1] =
            (double)(ended.tv_sec - began.tv_sec) + 1e-9 * (double)(ended.tv_nsec - began.tv_nsec);
        if (what != STEP) reply[1] = -1;
        reply[2] = CALL(command)(&state, &rows);
        for (int i = 0; i < (int)reply[2] * SIZE(INPUTS); i++) reply[3 + i] = (double)rows[i];
        if (fwrite(reply, sizeof reply, 1, stdout) != 1 || (arguments == 1 && fflush(stdout)))
            return 1;
    }
    return 0;
}
