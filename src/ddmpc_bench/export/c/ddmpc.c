/* One step of the loop, as in controller.py.
 *
 *     window -> estimator -> planner -> policy -> command
 *                   |  `-> reference -'    |
 *                   `<----- inputs <-------'
 *
 * Each block is a file that names the Python module which it mirrors. That module has the method,
 * and the reason for each constant. The blocks are compiled here as one unit, so that they add no
 * name to a program, and every size is a constant.
 */
#include "ddmpc.h"

#include "ddmpc_blocks/common.h"
#include "ddmpc_tables.h"

#include "ddmpc_blocks/algebra.h"
#include "ddmpc_blocks/inputs.h"
#include "ddmpc_blocks/gains.h"
#include "ddmpc_blocks/estimate.h"
#include "ddmpc_blocks/kalman.h"
#include "ddmpc_blocks/signatures.h"
#include "ddmpc_blocks/branches.h"
#include "ddmpc_blocks/bank.h"
#include "ddmpc_blocks/no_reading.h"
#include "ddmpc_blocks/validation.h"
#include "ddmpc_blocks/history.h"
#include "ddmpc_blocks/repeats.h"
#include "ddmpc_blocks/stuck.h"
#include "ddmpc_blocks/estimator.h"

#include "ddmpc_blocks/limits.h"
#include "ddmpc_blocks/solver.h"
#include "ddmpc_blocks/steady.h"
#include "ddmpc_blocks/trajectory.h"
#include "ddmpc_blocks/reference.h"
#include "ddmpc_blocks/plan.h"
#if DDMPC_LIMITED_OUTPUTS
#include "ddmpc_blocks/nominal.h"
#include "ddmpc_blocks/margin.h"
#include "ddmpc_blocks/tube.h"
#endif
#include "ddmpc_blocks/planner.h"
#include "ddmpc_blocks/policy.h"

/* Have the next step plan anew, even in an outage, by what is set now. */
static void outdate(ddmpc_state *s)
{
    policy_outdate(&s->policy, HAS_OUTPUT_LIMITS || trajectory_exists(s));
    s->reference.until = LONG_AGO;
}

void ddmpc_init(ddmpc_state *s)
{
    memset(s, 0, sizeof *s);
    reference_init(s);
    inputs_init(&s->inputs, s->reference.target.point + P);
    gains_init(&s->gains);
    validation_init(&s->validation);
    s->estimator.newest = LONG_AGO;
#if DDMPC_LIMITED_OUTPUTS
    tube_init(&s->tube);
#endif
    outdate(s);
}

int ddmpc_step(ddmpc_state *s, const ddmpc_real *window, ddmpc_real *u)
{
    const moment step = s->inputs.next;
    const real *steady = s->reference.target.point + P;
    int planned = 0;

    /* Reference: this step's setpoint, and the input that it needs. */
    if (step >= s->reference.until) s->reference.until = reference_look_up(s, step);

    /* Estimator. `rest` is the input of a step with no command. */
    const real *rest = HAS_RATE ? s->inputs.idle : steady;
    if (window && estimator_update(s, step, window, rest) && estimator_predict(s, step, rest)) {
        /* Planner: from the predicted window, with the disturbances cancelled. */
        if (OFFSET_FREE || HAS_ANGLES) reference_correct(s, step);
        planned = planner_plan(s, step);
    }

    /* Policy: the new plan, or else the rest of the last one while its prediction is any good. */
    const int mode = policy_command(s, step, planned);
    inputs_send(&s->inputs);
    copy(u, s->inputs.command, M);
    return mode;
}

int ddmpc_command(const ddmpc_state *s, const ddmpc_real **rows)
{
    *rows = s->inputs.command;
    return s->inputs.rows;
}

void ddmpc_skip(ddmpc_state *s, ddmpc_time steps)
{
    if (steps > 0 && steps < NEVER / 2 - s->inputs.next) inputs_skip(&s->inputs, steps);
}

int ddmpc_set_setpoint(ddmpc_state *s, const ddmpc_real *setpoint)
{
    const int followed = trajectory_exists(s);
    if (!reference_set(s, setpoint)) return -1;
    if (followed) outdate(s);
    return 0;
}

#if DDMPC_REFERENCE_STEPS
int ddmpc_set_reference(ddmpc_state *s, const ddmpc_real *rows, long count, long delay)
{
    if (!trajectory_accepts(s, rows, count, delay)) return -1;
    if (reference_follow(s, rows, count, s->inputs.next + delay)) outdate(s);
    return 0;
}
#endif

void ddmpc_get_status(const ddmpc_state *s, ddmpc_status *status)
{
    status->step = s->inputs.next;
    copy(status->outputs, s->reference.target.point, P);
    status->misfit = s->estimator.count ? SQRT(s->estimator.hypotheses[0].misfit) : 0;
    FOR(i, P) status->stuck[i] = s->validation.sensors[i].is_stuck;
    status->prediction_lost = s->policy.given_up;
    status->failures = s->failures;
}
