/* ---- From readings to a belief: extended Kalman filters side by side, each with its own drift of the load ---- */

static void forget(${name}_memory *memory)
{
    for (int mode = 0; mode < MODES; mode++) {
        memory->weight[mode] = SHARE[mode];
        copy(memory->mean[mode], PRIOR_MEAN, D);
        for (int i = 0; i < D; i++) copy(memory->covariance[mode][i], PRIOR_COVARIANCE[mode][i], D);
    }
}

static void mix_means(const ${name}_memory *memory, const float *weight, float *mean)
{
    for (int i = 0; i < D; i++) {
        mean[i] = 0.0f;
        for (int mode = 0; mode < MODES; mode++) mean[i] += weight[mode] * memory->mean[mode][i];
    }
}

/* Finds the one Gaussian that has the moments of the modes' mixture. */
static void mix(const ${name}_memory *memory, const float *weight, Belief *belief)
{
    mix_means(memory, weight, belief->mean);
    for (int i = 0; i < D; i++) {
        for (int k = 0; k <= i; k++) {
            float entry = 0.0f;
            for (int mode = 0; mode < MODES; mode++) {
                const float *mean = memory->mean[mode];
                const float apart = (mean[i] - belief->mean[i]) * (mean[k] - belief->mean[k]);
                entry += weight[mode] * (memory->covariance[mode][i][k] + apart);
            }
            belief->covariance[i][k] = belief->covariance[k][i] = entry;
        }
    }
}

static void believe(const ${name}_memory *memory, Belief *belief)
{
    mix(memory, memory->weight, belief);
    copy(belief->load, memory->load, P);
    belief->drift_square = (DRIFT_PRIOR * PLANNED_DRIFT * PLANNED_DRIFT + memory->variation) / (DRIFT_PRIOR + memory->duration);
}

/* All modes share one linearisation, at their mixed mean. */
static void advance(${name}_memory *memory, const float *input, float sensitivity[P][N])
{
    float before[D], after[D], slope[N][N + P];
    (void)sensitivity;
    mix_means(memory, memory->weight, before);
    copy(after, before, D);
    move_loaded(after, input, slope);
    for (int mode = 0; mode < MODES; mode++) {
        float apart[D];
        for (int i = 0; i < D; i++) apart[i] = memory->mean[mode][i] - before[i];
        for (int i = 0; i < N; i++) memory->mean[mode][i] = after[i] + dot(slope[i], apart, D);
        spread(memory->covariance[mode], slope, DRIFT[mode]);
    }
}

/* Conditions one mode on a reading of state s, which it missed by `miss`. Returns the log likelihood. */
static float condition(float *mean, float covariance[D][D], int s, float miss)
{
    float column[D];
    copy(column, covariance[s], D);
    const float variance = fabsf(column[s]) + NOISE[s];
    for (int i = 0; i < D; i++) {
        const float gain = column[i] / variance;
        mean[i] += gain * miss;
        /* This keeps the covariance positive where the subtraction leaves only rounding. */
        covariance[i][i] *= 1.0f + ROUNDING;
        for (int k = 0; k <= i; k++) covariance[i][k] = covariance[k][i] = covariance[i][k] - gain * column[k];
    }
    for (int i = 0; i < D; i++) covariance[i][s] = covariance[s][i] = column[i] * NOISE[s] / variance;
    return -0.5f * (miss * miss / variance + logf(variance));
}

static void take_in_one(${name}_memory *memory, int s, float value, float *log_weight)
{
    float miss[MODES];
    int surprising = 1, saturated = 1;
    for (int mode = 0; mode < MODES; mode++) {
        miss[mode] = wrap(value - memory->mean[mode][s], s);
        surprising &= miss[mode] * miss[mode] > SPIKE * SPIKE * (memory->covariance[mode][s][s] + NOISE[s]);
        /* A sensor at the end of its range says only that the state is there or beyond. */
        saturated &= fabsf(value - REACH[s][miss[mode] < 0.0f]) < AT_THE_END[s];
    }
    const int absurd = TURN[s] == 0.0f && fabsf(value - MIDDLE[s]) > ABSURD;
    const int spike = surprising && memory->spikes[s] < (absurd ? MOST_ABSURD : MOST_SPIKES);
    memory->spikes[s] = spike ? memory->spikes[s] + 1 : 0;
    if (spike || saturated || !isfinite(value)) return;

    for (int mode = 0; mode < MODES; mode++) {
        /* A surprise that lasts means that the state itself has jumped. */
        for (int i = 0; i < N && surprising; i++) {
            for (int k = 0; k < N; k++) memory->covariance[mode][i][k] += JUMP[i][k];
        }
        log_weight[mode] += condition(memory->mean[mode], memory->covariance[mode], s, miss[mode]);
    }
}

/* Since the last reading, each mode may have given way to another. */
static void interact(${name}_memory *memory, const float *weight, float staying)
{
    Belief mixed[MODES];
    for (int mode = 0; mode < MODES; mode++) {
        float from[MODES], total = 0.0f;
        for (int other = 0; other < MODES; other++) {
            from[other] = (1.0f - staying) * SHARE[mode] * weight[other];
            if (other == mode) from[other] += staying * (weight[other] + 1e-12f);
            total += from[other];
        }
        for (int other = 0; other < MODES; other++) from[other] /= total;
        memory->weight[mode] = total;
        mix(memory, from, &mixed[mode]);
    }
    for (int mode = 0; mode < MODES; mode++) {
        copy(memory->mean[mode], mixed[mode].mean, D);
        for (int i = 0; i < D; i++) copy(memory->covariance[mode][i], mixed[mode].covariance[i], D);
    }
}

/* How far the load's estimate has moved so far tells how far the load will drift during a silence. */
static void measure_drift(${name}_memory *memory, const float *before)
{
    const float fading = expf(-(float)memory->unread / DRIFT_MEMORY);
    float after[D];
    mix_means(memory, memory->weight, after);
    memory->variation *= fading;
    for (int k = N; k < D; k++) memory->variation += (after[k] - before[k]) * (after[k] - before[k]) / (float)P;
    memory->duration = fading * memory->duration + (float)memory->unread;
}

static void take_in(${name}_memory *memory, const float *reading, int steps, float sensitivity[P][N])
{
    float weight[MODES], before[D], most = -INFINITY, total = 0.0f;
    int heard = 0;
    (void)steps;
    (void)sensitivity;
    mix_means(memory, memory->weight, before);
    for (int mode = 0; mode < MODES; mode++) weight[mode] = logf(memory->weight[mode]);
    for (int s = 0; s < M; s++) {
        heard |= isfinite(reading[s]) != 0;
        take_in_one(memory, s, to_error(reading[s], s), weight);
    }
    if (!heard) return;
    for (int mode = 0; mode < MODES; mode++) most = weight[mode] > most ? weight[mode] : most;
    for (int mode = 0; mode < MODES; mode++) {
        weight[mode] = expf(weight[mode] - most);
        total += weight[mode];
    }
    for (int mode = 0; mode < MODES; mode++) weight[mode] /= total;
    interact(memory, weight, expf(-(float)memory->unread / LIFETIME));
    measure_drift(memory, before);
    memory->unread = 0;
}

/* Whether these readings make it needless to predict the steps before them. */
static int says_all(const ${name}_memory *memory, const float *reading, int steps)
{
    (void)memory;
    (void)reading;
    (void)steps;
    return 0;
}
