/* ---- From readings to a belief: the reading is the state, and the model fills in what is missing ---- */

static void forget(${name}_memory *memory)
{
    for (int i = 0; i < N; i++) {
        memory->mean[0][i] = NAN;
        for (int k = 0; k < N; k++) memory->covariance[0][i][k] = 0.0f;
    }
}

static void advance(${name}_memory *memory, const float *input)
{
    float slope[N][N + P];
    move(memory->mean[0], input, slope);
    spread(memory->covariance[0], slope, 0.0f);
}

static void take_in(${name}_memory *memory, const float *reading)
{
    for (int i = 0; i < N; i++) {
        if (!isfinite(reading[i])) continue;
        memory->mean[0][i] = to_error(reading[i], i);
        for (int k = 0; k < N; k++) memory->covariance[0][i][k] = memory->covariance[0][k][i] = 0.0f;
    }
}

static void believe(const ${name}_memory *memory, Belief *belief)
{
    copy(belief->mean, memory->mean[0], N);
    for (int i = 0; i < N; i++) copy(belief->covariance[i], memory->covariance[0][i], N);
}

/* Whether these readings make it needless to predict the steps before them. */
static int says_all(const float *reading)
{
    return all_finite(reading, N);
}
