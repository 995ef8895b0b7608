/* ---- The limits ---- */

/* How far a prediction passes a constraint, margin included, and how that changes with the input. */
typedef struct {
    float excess, slope[P];
} Constraint;

static Constraint measure(const float *row, const Belief *belief, float sensitivity[P][N])
{
    Constraint constraint = {-row[N], {0.0f}};
    float variance = 0.0f;
    for (int i = 0; i < N; i++) {
        constraint.excess += row[i] * (MIDDLE[i] + wrap(belief->mean[i] - MIDDLE[i], i));
        variance += row[i] * dot(row, belief->covariance[i], N);
    }
    if (variance > 0.0f) constraint.excess += MARGIN * sqrtf(variance);
    for (int j = 0; j < P; j++) constraint.slope[j] = dot(row, sensitivity[j], N);
    return constraint;
}

/* Fills in the state constraints at each step, and then the terminal constraints at the last. */
static int roll_out(Belief belief, const float *unit, int steps, Constraint *constraints)
{
    float sensitivity[P][N] = {{0.0f}};
    int count = 0;
    for (int step = 0; step < steps; step++) {
        predict_with_sensitivity(&belief, unit, sensitivity);
        for (int k = 0; k < STATE_CONSTRAINTS; k++) constraints[count++] = measure(STATE_CONSTRAINT[k], &belief, sensitivity);
    }
    for (int k = 0; k < TERMINAL_CONSTRAINTS; k++) constraints[count++] = measure(TERMINAL_CONSTRAINT[k], &belief, sensitivity);
    return count;
}

/* Adds to `change` the shortest step that clears the constraint which is farthest from being kept. */
static void clear_worst(const Constraint *constraints, int count, const float *unit, float *change)
{
    const Constraint *worst = constraints;
    float farthest = 0.0f, length = 0.0f;
    for (const Constraint *constraint = constraints; constraint < constraints + count; constraint++) {
        const float excess = constraint->excess + dot(constraint->slope, change, P) + SLACK;
        const float gain = dot(constraint->slope, constraint->slope, P);
        if (excess > 0.0f && gain > 1e-18f && excess * excess / gain > farthest) {
            farthest = excess * excess / gain;
            length = excess / gain;
            worst = constraint;
        }
    }
    for (int j = 0; j < P && farthest > 0.0f; j++) {
        change[j] = clamp(change[j] - length * worst->slope[j], -1.0f - unit[j], 1.0f - unit[j]);
    }
}

/* Moves the input as little as the limits ask, and returns the hold, cut short where that is not enough. */
static int keep_limits(const Belief *belief, float *unit, int hold)
{
    Constraint constraints[(LONGEST_HOLD + OVERRUN) * STATE_CONSTRAINTS + TERMINAL_CONSTRAINTS];
    float change[P] = {0.0f};
    for (int j = 0; j < P; j++) unit[j] = to_unit(to_input(unit[j], j), j);
    const int count = roll_out(*belief, unit, hold + OVERRUN, constraints);
    for (int round = 0; round < 2 * P - 1; round++) clear_worst(constraints, count, unit, change);
    for (int j = 0; j < P; j++) {
        change[j] = to_unit(to_input(unit[j] + change[j], j), j) - unit[j];
        unit[j] += change[j];
    }
    for (int k = 0; k < count - TERMINAL_CONSTRAINTS; k++) {
        if (!(constraints[k].excess + dot(constraints[k].slope, change, P) <= LEEWAY)) return k / STATE_CONSTRAINTS - OVERRUN;
    }
    return hold;
}
