/* The steady state that a setpoint asks for: planning/target.py. A point is a row (y, u).
 *
 * Other rest points are the point + MOVES x, and |x| is what that adds to the weighted error.
 * STEADY_ROWS says how x moves y, u and the polytope's faces.
 */

#define STEADY_LIMITS (ROW + FACES)
#define SOFT_OUTPUT REAL(1e-2)
#define PROBABLY 3
#define RETREAT_SWEEPS 50

/* The rest point nearest to a setpoint, with no limits. `disturbance` may be NULL. */
static inline void unlimited(real *point, const real *setpoint, const real *disturbance)
{
    real away[P];
    FOR(i, P) away[i] = setpoint[i] - CENTRE[i];
    copy(point, AT_CENTRE, ROW);
    add_product(point, BY_SETPOINT, away, ROW, P);
    if (disturbance) add_product(point, BY_DISTURBANCE, disturbance, ROW, P);
}

/* Move a point by the shortest x that keeps the input limits, and any soft output limits `inside`.
 */
static int move_within(ddmpc_solver *w, real *point, const real *limits, const real *inside)
{
    real x[M];
    FOR(i, STEADY_LIMITS) {
        const real length = STEADY_LENGTHS[i];
        if (i < P) {
            const int used = inside && NEGLIGIBLE[i] < INF;
            w->lower[i] = used ? inside[i] - point[i] : -INF;
            w->upper[i] = used ? inside[P + i] - point[i] : INF;
        } else if (i < ROW) {
            w->lower[i] = LOWEST(limits)[i - P] - point[i];
            w->upper[i] = HIGHEST(limits)[i - P] - point[i];
        } else {
            w->lower[i] = -INF;
            w->upper[i] =
                INNER_OFFSETS(limits)[i - ROW] - dot(NORMALS + (i - ROW) * M, point + P, M);
        }
        w->softness[i] = inside ? length * (i < P ? SOFT_OUTPUT : square(SOFT_OUTPUT)) : 0;
        w->scale[i] = length > 0 ? 1 / SQRT(square(length) + square(w->softness[i]))
                      : inside   ? 0
                                 : LARGEST;
    }
    if (!shortest_move(w, STEADY_ROWS, w->scale, inside ? w->softness : NULL, STEADY_LIMITS, M, x))
        return 0;
    add_product(point, MOVES, x, ROW, M);
    return 1;
}

static int within_limits(ddmpc_solver *w, real *point, const real *limits)
{
    real beyond[M];
    copy(beyond, point + P, M);
    if (!move_within(w, point, limits, NULL)) return 0;
    FOR(i, M) beyond[i] = point[P + i] + REAL(1e-3) * (point[P + i] - beyond[i]);
    pull_inside(limits, point + P, beyond);
    into_box(limits, point + P);
    return 1;
}

/* Whether a move between rest points really gains room: its input changes by more than the fit's
 * error, and it ends no further out than it began, or than the records' range. */
static int is_retreat(const real *to, const real *from)
{
    real move[ROW], before[P], after[P];
    int is_real = 0;
    FOR(i, ROW) move[i] = to[i] - from[i];
    FOR(i, M)
        is_real |= ABS(move[P + i]) >
                   PROBABLY * norm_of_product(INPUT_ERRORS + i * ROW * ROW, move, ROW, ROW);
    FOR(i, P) {
        before[i] = from[i] - CENTRE[i];
        after[i] = to[i] - CENTRE[i];
    }
    return is_real && norm_of_product(WEIGHT, after, P, P) <=
                          larger(norm_of_product(WEIGHT, before, P, P), RECORDED_RANGE);
}

/* Move a point to the nearest with room for feedback, or else to the nearest within the limits. */
static RARE int with_room(ddmpc_solver *w, real *point)
{
    real roomy[ROW];
    copy(roomy, point, ROW);
    if (HAS_ROOM && within_limits(w, roomy, ROOMY_LIMITS) && is_retreat(roomy, point)) {
        copy(point, roomy, ROW);
        return 1;
    }
    return admits(LIMITS, point + P) || within_limits(w, point, LIMITS);
}

/* Find the steady state for a setpoint. Returns 0 if there is none within the input limits.
 * `disturbance` is the estimated one, and `margin` draws in the lower and the upper output limits.
 * Either may be NULL. */
static inline int steady_state(ddmpc_solver *w, real *point, const real *setpoint,
                               const real *disturbance, const real *margin)
{
    real inside[2 * P], allowed[P];
    int shifted = !RESTS_AT_ZERO || disturbance, beyond = 0;
    FOR(i, P) {
        inside[i] = OUTPUT_LIMITS[i] + (margin ? margin[i] : 0);
        inside[P + i] = OUTPUT_LIMITS[P + i] - (margin ? margin[P + i] : 0);
        allowed[i] = clip(setpoint[i], inside[i], inside[P + i]);
        shifted |= setpoint[i] != 0;
    }
    if (!shifted) {
        fill(point, 0, ROW);
        return 1;
    }
    unlimited(point, allowed, disturbance);
    if (HAS_INPUT_LIMITS && !admits(ROOMY_LIMITS, point + P) && !with_room(w, point)) return 0;
    if (HAS_OUTPUT_LIMITS)
        FOR(i, P) beyond |= larger(inside[i] - point[i], point[i] - inside[P + i]) > NEGLIGIBLE[i];
    if (beyond) {
        move_within(w, point, LIMITS, inside);
        if (!with_room(w, point)) return 0;
    }
    return all_finite(point, ROW);
}

/* Move a value of a reference so that its steady input, plus `shift`, has room. It is projected
 * on the face that it passes most, in turns. */
static void retreat(real *value, const real *shift)
{
    real start[ROW], point[ROW], u[M], x[M];
    unlimited(start, value, NULL);
    copy(point, start, ROW);
    FOR(sweep, RETREAT_SWEEPS) {
        real most = 0;
        int worst = -1;
        FOR(i, M) u[i] = point[P + i] + shift[i];
        for (int i = P; i < STEADY_LIMITS; i++) {
            const real excess = i < ROW ? u[i - P] - clip(u[i - P], LOWEST(ROOMY_LIMITS)[i - P],
                                                          HIGHEST(ROOMY_LIMITS)[i - P])
                                        : larger(dot(NORMALS + (i - ROW) * M, u, M) -
                                                     INNER_OFFSETS(ROOMY_LIMITS)[i - ROW],
                                                 0);
            if (STEADY_LENGTHS[i] > 0 && ABS(excess) > ABS(most) * STEADY_LENGTHS[i]) {
                most = excess / STEADY_LENGTHS[i];
                worst = i;
            }
        }
        if (worst < 0) {
            if (!sweep) return;
            break;
        }
        FOR(j, M) x[j] = -most * STEADY_ROWS[j * STEADY_LIMITS + worst] / STEADY_LENGTHS[worst];
        add_product(point, MOVES, x, ROW, M);
    }
    if (is_retreat(point, start))
        FOR(i, P) value[i] += point[i] - start[i];
}
