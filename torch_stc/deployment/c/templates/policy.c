/* ---- The policy ---- */

static const RBFNetwork POLICY = {
    SEEN, POLICY_GROUPS, POLICY_GROUP_SIZE, HOLDS * (1 + P),
    POLICY_TRANSFORMS, POLICY_CENTRES, POLICY_WEIGHTS, POLICY_LINEAR,
};

/* Whether a hold's linear law asks for the bounds that some inputs have all met. */
static int saturates_alike(int option, const float *error, const float *shift, const float *unit)
{
    for (int j = 0; j < P; j++) {
        const float law = dot(GAIN[option][j], error, N) + GAIN[option][j][N] + shift[j];
        if (side_of(law, j, AT_A_BOUND) * side_of(unit[j], j, AT_A_BOUND) != 1) return 0;
    }
    return 1;
}

static float load_on(const Belief *belief, int j)
{
    return belief->load[j] + (D > N ? belief->mean[D - P + j] : 0.0f);
}

/* Writes the input of the hold with the least regret, and returns that hold. Only the longest may be below `wait`. */
static int choose(const Belief *belief, const float *target, long wait, float *unit)
{
    float error[N], seen[N + 1], shift[P], basis[POLICY_GROUPS * POLICY_GROUP_SIZE];
    float uncertainty = DRIFT_WEIGHT * belief->drift_square;
    for (int i = 0; i < N; i++) seen[i] = error[i] = wrap(belief->mean[i] - target[i], i);
    for (int i = 0; i < D; i++) uncertainty += dot(COVARIANCE_FORM[i], belief->covariance[i], D);
    seen[N] = uncertainty > 0.0f ? logf(1.0f + uncertainty) : 0.0f;
    for (int i = 0; i < SEEN; i++) seen[i] = clamp(seen[i], FEATURE_BOUNDS[i][0], FEATURE_BOUNDS[i][1]);
    evaluate_basis(&POLICY, seen, basis);

    int best = 0;
    float least = INFINITY;
    for (int option = 0; option < HOLDS && (!option || HOLD[option] >= wait); option++) {
        const float regret = output(&POLICY, option, seen, basis);
        if (regret < least) {
            least = regret;
            best = option;
        }
    }
    for (int j = 0; j < P; j++) shift[j] = target[N + j] - load_on(belief, j);
    for (int j = 0; j < P; j++) {
        const float linear = clamp(dot(GAIN[best][j], error, N) + GAIN[best][j][N], -LINEAR_REACH, LINEAR_REACH);
        unit[j] = linear + output(&POLICY, HOLDS + best * P + j, seen, basis) + shift[j];
    }
    /* The RBFs see only the error, and not a load or a target that leaves the input no room. */
    for (int longer = HOLDS - 2; longer >= 0; longer--) {
        if (longer + 1 != best || HOLD[longer] > RESTING_HOLD || !saturates_alike(longer, error, shift, unit)) continue;
        /* A law counts on a next input without bounds, so the longest that asks for these may well overshoot. */
        if (HOLD[longer] == RESTING_HOLD || (longer > 0 && saturates_alike(longer - 1, error, shift, unit))) best = longer;
    }
    return HOLD[best];
}
