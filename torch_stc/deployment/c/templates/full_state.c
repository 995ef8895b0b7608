/* ---- From readings to a belief: the reading is the state, and the model fills in what is missing ---- */

static void forget(${name}_memory *memory)
{
    for (int i = 0; i < N; i++) {
        memory->mean[0][i] = NAN;
        for (int k = 0; k < N; k++) memory->covariance[0][i][k] = 0.0f;
    }
}

static void believe(const ${name}_memory *memory, Belief *belief)
{
    copy(belief->mean, memory->mean[0], N);
    for (int i = 0; i < N; i++) copy(belief->covariance[i], memory->covariance[0][i], N);
    copy(belief->load, memory->load, P);
    belief->drift_square = 0.0f;
}

static void advance(${name}_memory *memory, const float *input, float sensitivity[P][N])
{
    Belief belief;
    believe(memory, &belief);
    predict_with_sensitivity(&belief, input, sensitivity);
    copy(memory->mean[0], belief.mean, N);
    for (int i = 0; i < N; i++) copy(memory->covariance[0][i], belief.covariance[i], N);
}

/* Whether the load is estimated from these readings, as it is from the first that passes the limits on. */
static int tells_of_load(const ${name}_memory *memory, const float *reading, int steps)
{
    int tells = memory->loaded;
    for (int i = 0; i < N; i++) {
        const float placed = MIDDLE[i] + wrap(to_error(reading[i], i) - MIDDLE[i], i);
        tells |= placed < LOAD_LIMIT[i][0] || placed > LOAD_LIMIT[i][1];
    }
    return tells && steps > 0 && steps <= MOST_FOLLOWED && all_finite(reading, N);
}

/* Explains by a load how far the prediction missed, by least squares for each input. */
static void estimate_load(${name}_memory *memory, const float *reading, float sensitivity[P][N])
{
    float miss[N];
    for (int i = 0; i < N; i++) miss[i] = wrap(to_error(reading[i], i) - memory->mean[0][i], i);
    for (int j = 0; j < P; j++) {
        float pull = 0.0f, precision = LOAD_PRECISION;
        for (int i = 0; i < N; i++) {
            const float weighted = sensitivity[j][i] / (memory->covariance[0][i][i] + LEAST_VARIANCE[i]);
            pull += weighted * miss[i];
            precision += weighted * sensitivity[j][i];
        }
        const float change = isfinite(pull / precision) ? pull / precision : 0.0f;
        for (int i = 0; i < N; i++) miss[i] -= sensitivity[j][i] * change;
        memory->load[j] = clamp(memory->load[j] + change, -2.0f, 2.0f);
    }
    memory->loaded = 1;
}

static void take_in(${name}_memory *memory, const float *reading, int steps, float sensitivity[P][N])
{
    if (tells_of_load(memory, reading, steps)) estimate_load(memory, reading, sensitivity);
    for (int i = 0; i < N; i++) {
        if (!isfinite(reading[i])) continue;
        memory->mean[0][i] = to_error(reading[i], i);
        for (int k = 0; k < N; k++) memory->covariance[0][i][k] = memory->covariance[0][k][i] = 0.0f;
    }
}

/* Whether these readings make it needless to predict the steps before them. */
static int says_all(const ${name}_memory *memory, const float *reading, int steps)
{
    return all_finite(reading, N) && !tells_of_load(memory, reading, steps);
}
