/* A data-driven predictive controller that rides through lost packets.
 *
 * Call ddmpc_init once, and then ddmpc_step once in each period. README.md has this controller's
 * channels and sizes. The functions keep all that they know in the state, so each loop needs one
 * of its own. Calls on one state must not interrupt one another.
 */
#ifndef DDMPC_H
#define DDMPC_H

#include "ddmpc_state.h"

#ifdef __cplusplus
extern "C" {
#endif

/* What ddmpc_step has done. */
enum {
    DDMPC_SOLVE,  /* made a new plan */
    DDMPC_REPLAY, /* gone on with the last one */
    DDMPC_ZERO    /* the plan has run out, so the inputs go to rest */
};

typedef struct {
    ddmpc_time step;                   /* the next; the first is DDMPC_LAG */
    ddmpc_real outputs[DDMPC_OUTPUTS]; /* where it steers to: the setpoint, if that is in reach */
    ddmpc_real misfit;                 /* of recent windows, in standard deviations: 1 is usual */
    int stuck[DDMPC_OUTPUTS];          /* whether each sensor is left out as stuck */
    int prediction_lost;               /* whether an outage has made the prediction worthless */
    ddmpc_time failures;               /* the solves that have failed */
} ddmpc_status;

/* Begin a run, with the setpoints or the reference that were exported. */
void ddmpc_init(ddmpc_state *state);

/* Write this step's DDMPC_INPUTS inputs to u. They are finite, and within their limits. A rate
 * limit counts from the input that the window shows as applied, or with no window from the last u.
 *
 * The window has a row for each of the last DDMPC_LAG steps, oldest first: the outputs, and then
 * the inputs that were applied. It is NULL if the packet is lost. NaN is a reading that is missing,
 * or an input that was as commanded. A window with an infinite value, or no reading, counts as
 * lost.
 */
int ddmpc_step(ddmpc_state *state, const ddmpc_real *window, ddmpc_real *u);

/* Return the number of rows in the last command, and point to them. The first is that step's u.
 * An actuator that keeps the others can ride through lost commands too. */
int ddmpc_command(const ddmpc_state *state, const ddmpc_real **rows);

/* Note that so many periods have passed with no call, in which the plant ran on the last command.
 */
void ddmpc_skip(ddmpc_state *state, ddmpc_time steps);

/* Steer to these DDMPC_OUTPUTS outputs from the next step on, in place of any schedule or
 * reference. Returns 0; or -1, with nothing changed, if they are not finite or no input can hold
 * the plant. */
int ddmpc_set_setpoint(ddmpc_state *state, const ddmpc_real *setpoint);

#if DDMPC_REFERENCE_STEPS
/* Follow these rows of outputs, and then hold the last. They are copied, and replace any reference
 * from `delay` steps after the next step on; that may be up to 1,000 steps in the past. A column
 * that is all NaN keeps its setpoint, but one must have values. Returns as ddmpc_set_setpoint does.
 * It is -1 too if delay + count > DDMPC_REFERENCE_STEPS. */
int ddmpc_set_reference(ddmpc_state *state, const ddmpc_real *rows, long count, long delay);
#endif

void ddmpc_get_status(const ddmpc_state *state, ddmpc_status *status);

#ifdef __cplusplus
}
#endif
#endif
