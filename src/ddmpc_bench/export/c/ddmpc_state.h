/* What a run remembers, block by block. It is here only so that a caller can make room for it. */
#ifndef DDMPC_STATE_H
#define DDMPC_STATE_H

#include "ddmpc_sizes.h"

typedef long long ddmpc_time; /* a step, or a serial number */

/* A row is (y, u). A window has DDMPC_LAG rows. */
#define DDMPC_ROW (DDMPC_OUTPUTS + DDMPC_INPUTS)
#define DDMPC_WINDOW (DDMPC_LAG * DDMPC_ROW)
#define DDMPC_READINGS (DDMPC_LAG * DDMPC_OUTPUTS)
#define DDMPC_TRIANGLE(n) ((n) * ((n) + 1) / 2)

/* The best hypothesis, its nearest rival, and one for each of the three kinds of event. */
#define DDMPC_HYPOTHESES 5

/* ---- inputs.h */

typedef struct {
    ddmpc_real applied[DDMPC_KEPT_INPUTS * DDMPC_INPUTS]; /* a ring by step; NaN if unknown */
    ddmpc_real idle[DDMPC_INPUTS];                        /* before the first window */
    ddmpc_real command[DDMPC_HORIZON * DDMPC_INPUTS];
    int rows;
    ddmpc_time sent_at, next;
} ddmpc_inputs;

/* ---- gains.h */

typedef struct {
    ddmpc_time id;
    ddmpc_real root[DDMPC_TRIANGLE(DDMPC_STATES)];
} ddmpc_uncertainty;

typedef struct {
    ddmpc_real whiten[DDMPC_TRIANGLE(DDMPC_READINGS)];
    ddmpc_real gain[DDMPC_STATES * DDMPC_READINGS];
    ddmpc_real log_det;
    int readings;
    ddmpc_real variances[DDMPC_STATES - 1]; /* those that it leaves */
    ddmpc_uncertainty after;
} ddmpc_update;

typedef struct {
    ddmpc_time from;
    int gap;
    short next;
    unsigned char missing[DDMPC_READINGS];
    ddmpc_update update;
} ddmpc_edge;

typedef struct {
    ddmpc_time serial;
    int count;
    /* Two hash tables with chains: of all edges, and of those that have made a node. */
    short by_origin[DDMPC_KEPT_GAINS], by_gap[DDMPC_KEPT_GAINS], next_node[DDMPC_KEPT_GAINS];
    ddmpc_edge edges[DDMPC_KEPT_GAINS];
} ddmpc_gains;

/* ---- estimate.h */

typedef struct {
    short age; /* the estimate's step less the onset */
    unsigned char kind, channel;
    ddmpc_real size;
} ddmpc_fault;

typedef struct {
    ddmpc_time step, upset_at, faults_id;
    double score; /* a sum over the whole run, for which single precision would not do */
    ddmpc_uncertainty uncertainty;
    ddmpc_real state[DDMPC_STATES], samples[DDMPC_WINDOW], cleaned[DDMPC_READINGS], rms, misfit;
    short calm;
    unsigned char has_spikes, fault_count;
    ddmpc_fault faults[DDMPC_KEPT_FAULTS];
} ddmpc_estimate;

/* ---- validation.h */

typedef struct {
    int is_stuck, away;
    ddmpc_real value, band;
    ddmpc_time newest, until;
} ddmpc_sensor;

typedef struct {
    int alive, is_named;
    ddmpc_real value, size, other;
    ddmpc_time other_at, left_at;
} ddmpc_suspect;

typedef struct {
    ddmpc_real before[DDMPC_WINDOW];
    int has_before, all_well, repeats, frozen, has_suspects;
    ddmpc_time last_copy, trial;
    ddmpc_sensor sensors[DDMPC_OUTPUTS];
    ddmpc_suspect suspects[DDMPC_OUTPUTS];
} ddmpc_validation;

/* ---- history.h */

typedef struct {
    ddmpc_time step;
    ddmpc_real window[DDMPC_WINDOW];
} ddmpc_entry;

typedef struct {
    int count;
    ddmpc_estimate each[DDMPC_KEPT_HYPOTHESES];
} ddmpc_past;

typedef struct {
    int count, newest, newest_past;
    ddmpc_entry entries[DDMPC_KEPT_WINDOWS];
    ddmpc_past pasts[DDMPC_KEPT_ESTIMATES];
} ddmpc_history;

/* ---- stuck.h */

typedef struct {
    int alive, count, windows, inputs_seen, was_found;
    ddmpc_time since;
    ddmpc_real value, start, found_at;
    ddmpc_real lowest[DDMPC_INPUTS], highest[DDMPC_INPUTS], newest[DDMPC_INPUTS];
    ddmpc_estimate held, stuck[DDMPC_KEPT_RIVALS];
} ddmpc_rivals;

/* ---- estimator.h */

typedef struct {
    int count, has_raw, has_mean, has_window;
    ddmpc_time newest, listed, mean_step, coarse_until[DDMPC_OUTPUTS];
    ddmpc_real raw[DDMPC_WINDOW], window[DDMPC_WINDOW], mean[DDMPC_OUTPUTS], missed;
    ddmpc_estimate hypotheses[DDMPC_HYPOTHESES];
    ddmpc_rivals rivals[DDMPC_OUTPUTS];
} ddmpc_estimator;

/* ---- reference.h and trajectory.h */

typedef struct {
    ddmpc_real setpoint[DDMPC_OUTPUTS], point[DDMPC_ROW];
} ddmpc_target;

typedef struct {
    ddmpc_target target, wanted;
    int has_wanted, is_live, is_turned, following;
    ddmpc_time until;
    ddmpc_real live[DDMPC_OUTPUTS], turned_from[DDMPC_OUTPUTS], turned[DDMPC_OUTPUTS];
    ddmpc_real shift[DDMPC_ROW];
} ddmpc_reference;

/* The trajectory is worked out for 512 steps at once, with 256 more on each side. */
#define DDMPC_PART_ROWS (1024 + DDMPC_LAG + 2 * DDMPC_HORIZON)
#define DDMPC_KEPT_VALUES (1024 + DDMPC_REFERENCE_STEPS)

typedef struct {
    int has_given, has_set, has_turns, has_part;
    ddmpc_time set_from, set_last, version, part_first;
    ddmpc_real turns[DDMPC_OUTPUTS], part_shift[DDMPC_INPUTS];
    ddmpc_real values[DDMPC_REFERENCE_STEPS ? DDMPC_KEPT_VALUES * DDMPC_OUTPUTS : 1];
    ddmpc_real part[DDMPC_REFERENCE_STEPS ? DDMPC_PART_ROWS * DDMPC_ROW : 1];
} ddmpc_trajectory;

/* ---- plan.h and policy.h */

/* A plan follows rows for its window, its own steps and as many again; or else one steady row. */
#define DDMPC_TARGET_ROWS                                                                          \
    (DDMPC_REFERENCE_STEPS + DDMPC_LIMITED_OUTPUTS ? DDMPC_LAG + 2 * DDMPC_HORIZON : 1)

typedef struct {
    ddmpc_real inputs[DDMPC_HORIZON * DDMPC_INPUTS], deviation[DDMPC_WINDOW], steady[DDMPC_INPUTS];
    int stride; /* from one of the rows to the next */
    ddmpc_real rows[DDMPC_TARGET_ROWS * DDMPC_ROW];
} ddmpc_plan;

typedef struct {
    ddmpc_plan plan;
    int has_plan, is_continued, continues, lasting, outdated, given_up, fades, rests, tail_steps;
    ddmpc_time planned_at, start, due, given_up_at;
    ddmpc_real fading_from[DDMPC_INPUTS], resting[DDMPC_INPUTS];
    ddmpc_real tail_state[DDMPC_STATES], tail_input[DDMPC_INPUTS];
} ddmpc_policy;

/* ---- margin.h and tube.h */

#if DDMPC_LIMITED_OUTPUTS
#define DDMPC_RENEWAL 8 /* the steps after which a path is planned anew */
#define DDMPC_PATH_ROWS (DDMPC_LAG + DDMPC_RENEWAL + 2 * DDMPC_HORIZON)
#define DDMPC_PENDING (DDMPC_RENEWAL + DDMPC_SOLVE_EVERY + 1)

typedef struct {
    int count, next;
    ddmpc_real offset, reading, resolution, when_read[2];
    ddmpc_real record[5][DDMPC_KEPT_ERRORS];
} ddmpc_margin;

typedef struct {
    ddmpc_time step;
    ddmpc_real outputs[DDMPC_OUTPUTS], inside[2 * DDMPC_OUTPUTS];
} ddmpc_followed;

typedef struct {
    int has_path, overruled, pending_count;
    ddmpc_time step, version, knocked_until, upset_at, told_at, first_seen, seen_at, newest;
    ddmpc_time read_at[DDMPC_OUTPUTS], pending_since[DDMPC_PENDING];
    ddmpc_entry pending[DDMPC_PENDING];
    ddmpc_real setpoint[DDMPC_OUTPUTS], margin[2 * DDMPC_OUTPUTS];
    ddmpc_real rows[DDMPC_PATH_ROWS * DDMPC_ROW];
    ddmpc_followed followed[DDMPC_PATH_ROWS];
    ddmpc_margin margins[DDMPC_LIMITED_OUTPUTS];
} ddmpc_tube;
#endif

/* ---- Room to work in, which holds nothing from step to step. */

typedef struct {
    int count;
    ddmpc_estimate each[DDMPC_CANDIDATES + 1];
} ddmpc_candidates;

typedef struct {
    ddmpc_real lower[DDMPC_SOLVER_ROWS], upper[DDMPC_SOLVER_ROWS], values[DDMPC_SOLVER_ROWS];
    ddmpc_real softness[DDMPC_SOLVER_ROWS], scale[DDMPC_SOLVER_ROWS], free[DDMPC_SOLVER_ROWS];
    ddmpc_real basis[(DDMPC_SOLVER_ACTIVE + 1) * DDMPC_SOLVER_WIDTH];
    ddmpc_real triangle[(DDMPC_SOLVER_ACTIVE + 1) * (DDMPC_SOLVER_ACTIVE + 1)];
    ddmpc_real multipliers[DDMPC_SOLVER_ACTIVE + 1], change[DDMPC_SOLVER_ACTIVE + 1];
    int active[DDMPC_SOLVER_ACTIVE + 1], slack[DDMPC_SOLVER_ACTIVE + 1];
    unsigned char is_active[DDMPC_SOLVER_ROWS], slack_taken[DDMPC_SOLVER_WIDTH];
} ddmpc_solver;

typedef struct {
    ddmpc_time failures;
    ddmpc_validation validation;
    ddmpc_reference reference;
    ddmpc_policy policy;
    ddmpc_estimator estimator;
    ddmpc_inputs inputs;
    ddmpc_history history;
    ddmpc_gains gains;
    ddmpc_trajectory trajectory;
#if DDMPC_LIMITED_OUTPUTS
    ddmpc_tube tube;
#endif
    union {
        ddmpc_candidates candidates;
        ddmpc_solver solver;
        ddmpc_real numbers[2 * DDMPC_KEPT_ERRORS];
    } work;
} ddmpc_state;

#endif
