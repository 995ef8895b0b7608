/* ---- The policy ---- */

static const Fitted POLICY = {
    SEEN, POLICY_GROUPS, POLICY_GROUP_SIZE, HOLDS * (1 + P),
    POLICY_TRANSFORMS, POLICY_CENTRES, POLICY_WEIGHTS, POLICY_PLANE,
};

/* Writes the input of the hold with the least regret, and returns that hold. */
static int choose(const Belief *belief, const float *aim, float *unit)
{
    float error[N], seen[N + 1], bumps[POLICY_GROUPS * POLICY_GROUP_SIZE];
    float doubt = DRIFT_WEIGHT * belief->drift_square;
    for (int i = 0; i < N; i++) seen[i] = error[i] = wrap(belief->mean[i] - aim[i], i);
    for (int i = 0; i < D; i++) doubt += dot(DOUBT_FORM[i], belief->covariance[i], D);
    seen[N] = doubt > 0.0f ? logf(1.0f + doubt) : 0.0f;
    for (int i = 0; i < SEEN; i++) seen[i] = clamp(seen[i], VIEW[i][0], VIEW[i][1]);
    find_bumps(&POLICY, seen, bumps);

    int best = 0;
    float least = INFINITY;
    for (int option = 0; option < HOLDS; option++) {
        const float regret = output(&POLICY, option, seen, bumps);
        if (regret < least) {
            least = regret;
            best = option;
        }
    }
    for (int j = 0; j < P; j++) {
        const float linear = clamp(dot(GAIN[best][j], error, N) + GAIN[best][j][N], -LINEAR_REACH, LINEAR_REACH);
        unit[j] = linear + output(&POLICY, HOLDS + best * P + j, seen, bumps) + aim[N + j] - belief->load[j];
    }
    for (int j = 0; j < D - N; j++) unit[j] -= belief->mean[N + j];
    return HOLD[best];
}
