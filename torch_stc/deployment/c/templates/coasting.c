/* ---- A band and a price: coast under the cheapest input, and else track the nearest edge ---- */

static const RBFNetwork TARGETS = {
    M + MEASURED, TARGETS_GROUPS, TARGETS_GROUP_SIZE, N + P,
    TARGETS_TRANSFORMS, TARGETS_CENTRES, TARGETS_WEIGHTS, TARGETS_LINEAR,
};

static void find_target(const float *condition, float *target)
{
    float basis[TARGETS_GROUPS * TARGETS_GROUP_SIZE];
    evaluate_basis(&TARGETS, condition, basis);
    for (int i = 0; i < N + P; i++) target[i] = output(&TARGETS, i, condition, basis) - TARGETS_AT_ORIGIN[i];
}

static int is_economic(const ${name}_memory *memory)
{
    int found = 0;
    for (int s = 0; s < M; s++) found |= memory->width[0][s] > 0.0f || memory->width[1][s] > 0.0f;
    for (int j = 0; j < P; j++) found |= memory->price[j] != 0.0f;
    return found;
}

/* Writes the cheapest input, and moves the setpoint of `condition` to the point that is to be tracked otherwise.
 * Returns for how long that input keeps the readings in their band. */
static int coast(const ${name}_memory *memory, const Belief *belief, float *cheapest, float *condition)
{
    float distance[N + P], price[P];
    int hold = 0, stays = 1;
    for (int i = 0; i < N; i++) distance[i] = wrap(belief->mean[i] - memory->target[i], i) - COAST_RESTING[i];
    for (int j = 0; j < P; j++) {
        const float steady = COAST_RESTING[N + j] + memory->target[N + j] - load_on(belief, j);
        price[j] = fabsf(memory->price[j]);
        cheapest[j] = price[j] > 0.0f ? EXTREME_INPUT[memory->price[j] < 0.0f][j] : to_unit(to_input(steady, j), j);
        distance[N + j] = cheapest[j] - steady;
    }
    for (int option = HOLDS - 1; option >= 0; option--) {
        for (int s = 0; s < M; s++) {
            const float at_rest = wrap(memory->target[s] - memory->condition[s], s) + COAST_RESTING[s];
            const float reached = at_rest + dot(COAST_RESPONSE[option][s], distance, N + P);
            const float slope = dot(price, GIVING[s], P) / COAST_DEVIATION[option][s];
            const float past = larger(slope + 0.5f * logf(larger(1.0f - expf(-2.0f * slope), 1e-30f)), -CLEARANCE);
            const float low = smaller(-memory->width[0][s] - past * COAST_DEVIATION[option][s], 0.0f);
            const float high = larger(memory->width[1][s] + past * COAST_DEVIATION[option][s], 0.0f);
            stays &= low < reached && reached < high;
            if (option == TRACKED) condition[s] += clamp(reached, low, high);
        }
        hold = stays ? HOLD[option] : hold;
    }
    return hold;
}

/* Writes the unit input, and returns a hold that is at least `wait` if any is. */
static int choose_in_band(const ${name}_memory *memory, const Belief *belief, long wait, float *unit)
{
    if (!is_economic(memory)) return choose(belief, memory->target, wait, unit);
    float cheapest[P], condition[M + MEASURED], target[N + P];
    copy(condition, memory->condition, M + MEASURED);
    const int coasting = coast(memory, belief, cheapest, condition);
    find_target(condition, target);
    const int tracking = choose(belief, target, wait, unit);
    if (coasting < tracking) return tracking;
    copy(unit, cheapest, P);
    return coasting;
}
