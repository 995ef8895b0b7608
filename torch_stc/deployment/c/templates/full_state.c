/* ---- From readings to a belief: the reading is the state, and the model fills in what is missing ---- */

static void forget(${name}_memory *memory, int midway)
{
    (void)midway;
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
    belief->disturbance = memory->acting;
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

static void advance_far(${name}_memory *memory, const float *input, int steps, float sensitivity[P][N])
{
    float acting[P], before[N];
    Stretch stretch;
    for (int j = 0; j < P; j++) acting[j] = input[j] + memory->load[j];
    find_stretch(&stretch, memory->mean[0], acting, memory->acting, steps);
    for (int i = 0; i < N; i++) memory->mean[0][i] += stretch.change[i];
    spread_over(&stretch, memory->covariance[0], 0.0f);
    for (int j = 0; j < P; j++) {
        copy(before, sensitivity[j], N);
        for (int i = 0; i < N; i++) sensitivity[j][i] = stretch.slope[i][N + j] + dot(stretch.slope[i], before, N);
    }
}

/* Returns the reading that is expected now, and writes its deviation if a load has come. */
static float expect(const ${name}_memory *memory, int s, float sensitivity[P][N], float deviation[2])
{
    float variance = memory->covariance[0][s][s];
    for (int j = 0; j < P; j++) variance += UNSEEN_LOAD * UNSEEN_LOAD * sensitivity[j][s] * sensitivity[j][s];
    deviation[0] = deviation[1] = sqrtf(variance);
    return memory->mean[0][s];
}

/* Whether the load is estimated from these readings. It is from the first on that passes the limits, or that under
 * a window the model cannot explain. */
static int tells_of_load(const ${name}_memory *memory, const float *reading, int steps)
{
    int tells = memory->loaded;
    for (int i = 0; i < N; i++) {
        const float error = to_error(reading[i], i), miss = wrap(error - memory->mean[0][i], i);
        const float placed = MIDDLE[i] + wrap(error - MIDDLE[i], i);
        tells |= placed < LOAD_LIMIT[i][0] || placed > LOAD_LIMIT[i][1];
        tells |= WAKE && miss * miss > SURPRISE * SURPRISE * (memory->covariance[0][i][i] + LIMITED_ERROR * LIMITED_ERROR);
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

/* A silence adds nothing, since the next reading is the whole state. */
static void take_in_silence(${name}_memory *memory)
{
    (void)memory;
}

/* Whether these readings make it needless to predict the steps before them. */
static int says_all(const ${name}_memory *memory, const float *reading, int steps)
{
    for (int i = 0; i < N; i++) {
        if (far_out(reading[i], i)) return 0;
    }
    return !WAKE && all_finite(reading, N) && !tells_of_load(memory, reading, steps);
}
