/* Short names for the sizes, and what depends on the precision. */
#include <float.h>
#include <math.h>
#include <stddef.h>
#include <string.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "NaN marks a missing reading. Compile this file without -ffast-math and -ffinite-math-only."
#endif

typedef ddmpc_real real;
typedef ddmpc_time moment;

#define M DDMPC_INPUTS
#define P DDMPC_OUTPUTS
#define N DDMPC_STATES    /* the length of the filter's state xi = (x, delta, 1) */
#define ORDER (N - P - 1) /* that of x */
#define LAG DDMPC_LAG
#define HORIZON DDMPC_HORIZON
#define ROW DDMPC_ROW
#define WINDOW DDMPC_WINDOW
#define READINGS DDMPC_READINGS
#define TRIANGLE DDMPC_TRIANGLE

#define HAS_OUTPUT_LIMITS (DDMPC_LIMITED_OUTPUTS > 0)
#define HAS_TRAJECTORY (DDMPC_REFERENCE_STEPS > 0)

#define FOR(i, count) for (int i = 0; i < (count); i++)
#define REAL(x) ((real)(x))
#define INF REAL(INFINITY)
#define NEVER ((moment)1 << 60)
#define LONG_AGO (-NEVER)

/* LARGEST: beyond it a value counts as infinite, for its square must not overflow.
 * UNKNOWN and HOPELESS are those of estimation/interface.py. Single precision has nine digits
 * fewer to spend on a state that nobody has measured. */
#if DDMPC_FLOAT
#define MATH(name) name##f
#define EPSILON FLT_EPSILON
#define TINY (FLT_MIN / FLT_EPSILON)
#define LARGEST 1e15f
#define UNKNOWN 1e4f
#define HOPELESS 1e5f
#else
#define MATH(name) name
#define EPSILON DBL_EPSILON
#define TINY (DBL_MIN / DBL_EPSILON)
#define LARGEST 1e100
#define UNKNOWN 1e7
#define HOPELESS 1e9
#endif
#define ABS MATH(fabs)
#define SQRT MATH(sqrt)
#define LOG MATH(log)
#define LOG1P MATH(log1p)
#define EXP MATH(exp)

/* estimation/thresholds.py, in standard deviations */
#define GATE REAL(6)
#define MOVED REAL(2.5)
#define STILL_BAND REAL(6)

#define LONGEST_GAP 256 /* the longest outage that the filter bridges */
#define LOOK_AHEAD 256  /* the steps that the regulator looks ahead */

#if defined(__GNUC__) || defined(_MSC_VER)
#define RESTRICT __restrict
#else
#define RESTRICT
#endif

/* A function that few steps need is kept apart, so that the others do not pay for its stack. */
#ifdef __GNUC__
#define RARE __attribute__((noinline))
#else
#define RARE
#endif
