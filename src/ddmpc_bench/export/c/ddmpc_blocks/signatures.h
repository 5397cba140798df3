/* How a fault of the unknown size theta changes a window's new readings, and the state after them:
 * estimation/signatures.py. At its onset it adds F theta to the state. */

typedef struct {
    int unknowns, onsets, rows;
    int age;                   /* the steps from the onset to the window's last sample */
    real effect[JOINT][JOINT]; /* for each unknown: on the new readings, and then on the state */
} signature;

/* F, which has `count` columns. */
static const real *directions_of(int kind, int *count)
{
    *count = kind == KNOCK ? ORDER : kind == MODEL_OFF ? 2 * P : P;
    return kind == KNOCK ? BY_KNOCK : kind == JUMP ? BY_JUMP : kind == LOAD ? BY_LOAD : BY_MODEL;
}

/* Move the onset one step back: the readings shift up, and the last is C times the state. */
static void signature_earlier(signature *f)
{
    const int k = f->rows * P;
    FOR(j, f->unknowns) {
        FOR(i, k - P) f->effect[j][i] = f->effect[j][i + P];
        model_step(f->effect[j] + k, NULL, f->effect[j] + k - P);
    }
    f->age++;
}

/* The signature for the latest onset, after a gap. */
static void signature_first(signature *f, int kind, int gap)
{
    const real *directions = directions_of(kind, &f->unknowns);
    f->rows = at_most(gap, LAG);
    const int k = f->rows * P;
    FOR(j, f->unknowns) {
        fill(f->effect[j], 0, k);
        copy(f->effect[j] + k, directions + j * N, N);
    }
    f->age = -1;
    signature_earlier(f);
    f->onsets = kind == JUMP ? f->rows : kind == LOAD ? gap + LAG : gap;
    if (kind != MODEL_OFF) return;

    /* The model's errors of all steps act together. A triangular root has the same covariance. */
    real root[TRIANGLE(JOINT)] = {0}, column[JOINT];
    FOR(onset, gap) {
        if (onset) signature_earlier(f);
        FOR(j, f->unknowns) {
            copy(column, f->effect[j], k + N);
            absorb(root, column, k + N);
        }
    }
    f->unknowns = k + N;
    f->onsets = 1;
    FOR(j, k + N) column_of(f->effect[j], root, j, k + N);
}
