/* ---- From readings to a belief: extended Kalman filters side by side, each with its own drift of the load ---- */

/* `midway` is whether the plant is already running, so that nothing is known of its hidden states. */
static void forget(${name}_memory *memory, int midway)
{
    for (int mode = 0; mode < MODES; mode++) {
        memory->weight[mode] = SHARE[mode];
        copy(memory->mean[mode], PRIOR_MEAN[midway], D);
        for (int i = 0; i < D; i++) copy(memory->covariance[mode][i], PRIOR_COVARIANCE[midway][mode][i], D);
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

/* Returns the mean square of the load's measured changes, and of a first guess with its weight. */
static float usual_square(const ${name}_memory *memory, float guess, float weight)
{
    return (weight * guess * guess + memory->variation) / (weight + memory->duration);
}

/* Under a window, the fastest mode's drift follows the size of the load's jumps. */
static float drift_of(const ${name}_memory *memory, int mode)
{
    if (!WAKE || mode < MODES - 1) return DRIFT[mode];
    return clamp(JUMP_SHARE * sqrtf(usual_square(memory, DRIFT[mode] / JUMP_SHARE, 1.0f)), LEAST_FAST_DRIFT, MOST_FAST_DRIFT);
}

static void believe(const ${name}_memory *memory, Belief *belief)
{
    mix(memory, memory->weight, belief);
    copy(belief->load, memory->load, P);
    belief->disturbance = memory->acting;
    belief->drift_square = WAKE ? PLANNED_DRIFT * PLANNED_DRIFT : usual_square(memory, PLANNED_DRIFT, DRIFT_PRIOR);
}

/* Returns the reading that is expected now, and writes the least and the most of the modes' deviations. */
static float expect(const ${name}_memory *memory, int s, float sensitivity[P][N], float deviation[2])
{
    float mean = 0.0f, least = INFINITY, most = 0.0f;
    (void)sensitivity;
    for (int mode = 0; mode < MODES; mode++) {
        mean += memory->weight[mode] * memory->mean[mode][s];
        least = smaller(least, memory->covariance[mode][s][s]);
        most = larger(most, memory->covariance[mode][s][s]);
    }
    deviation[0] = sqrtf(least + NOISE[s]);
    deviation[1] = sqrtf(most + NOISE[s]);
    return mean;
}

static void advance_far(${name}_memory *memory, const float *input, int steps, float sensitivity[P][N])
{
    float before[D];
    Stretch stretch;
    (void)sensitivity;
    mix_means(memory, memory->weight, before);
    find_stretch(&stretch, before, input, memory->acting, steps);
    for (int mode = 0; mode < MODES; mode++) {
        float apart[D];
        for (int i = 0; i < D; i++) apart[i] = memory->mean[mode][i] - before[i];
        for (int i = 0; i < N; i++) memory->mean[mode][i] = before[i] + stretch.change[i] + dot(stretch.slope[i], apart, D);
        spread_over(&stretch, memory->covariance[mode], drift_of(memory, mode));
    }
}

/* All modes share one linearisation, at their mixed mean. */
static void advance(${name}_memory *memory, const float *input, float sensitivity[P][N])
{
    float before[D], after[D], slope[N][N + P];
    (void)sensitivity;
    mix_means(memory, memory->weight, before);
    copy(after, before, D);
    move_loaded(after, input, memory->acting, slope);
    for (int mode = 0; mode < MODES; mode++) {
        float apart[D];
        for (int i = 0; i < D; i++) apart[i] = memory->mean[mode][i] - before[i];
        for (int i = 0; i < N; i++) memory->mean[mode][i] = after[i] + dot(slope[i], apart, D);
        spread(memory->covariance[mode], slope, drift_of(memory, mode));
    }
}

/* Conditions one mode on a reading of state s, which it missed by `miss`. Returns the log likelihood. */
static float condition(float *mean, float covariance[D][D], int s, float miss, float noise)
{
    float column[D];
    copy(column, covariance[s], D);
    const float variance = fabsf(column[s]) + noise;
    for (int i = 0; i < D; i++) {
        const float gain = column[i] / variance;
        mean[i] += gain * miss;
        /* This keeps the covariance positive where the subtraction leaves only rounding. */
        covariance[i][i] *= 1.0f + ROUNDING;
        for (int k = 0; k <= i; k++) covariance[i][k] = covariance[k][i] = covariance[i][k] - gain * column[k];
    }
    for (int i = 0; i < D; i++) covariance[i][s] = covariance[s][i] = column[i] * noise / variance;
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
        log_weight[mode] += condition(memory->mean[mode], memory->covariance[mode], s, miss[mode], NOISE[s]);
    }
}

/* Takes new weights as logarithms, and normalises them. Since the last reading, each mode may have given way to another. */
static void interact(${name}_memory *memory, float *weight)
{
    const float staying = expf(-(float)memory->unread / LIFETIME);
    float most = -INFINITY, sum = 0.0f;
    for (int mode = 0; mode < MODES; mode++) most = larger(weight[mode], most);
    for (int mode = 0; mode < MODES; mode++) sum += weight[mode] = expf(weight[mode] - most);
    for (int mode = 0; mode < MODES; mode++) weight[mode] /= sum;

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

/* Adds the change of the load's estimate to an average over about the last `span` of duration. */
static void measure_change(${name}_memory *memory, const float *before, float weight, float duration, float span)
{
    const float fading = expf(-duration / span);
    float after[D];
    mix_means(memory, memory->weight, after);
    memory->variation *= fading;
    for (int k = N; k < D; k++) memory->variation += weight * (after[k] - before[k]) * (after[k] - before[k]) / (float)P;
    memory->duration = fading * memory->duration + duration;
}

static void take_in(${name}_memory *memory, const float *reading, int steps, float sensitivity[P][N])
{
    float weight[MODES], before[D];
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
    interact(memory, weight);
    if (WAKE) measure_change(memory, before, 1.0f - weight[0], 1.0f - weight[0], JUMP_MEMORY);
    else measure_change(memory, before, 1.0f, (float)memory->unread, DRIFT_MEMORY);
    memory->unread = 0;
}

/* Takes in that the readings lie within the window: as a reading of its middle, with half its width as the deviation. */
static void take_in_silence(${name}_memory *memory)
{
    float weight[MODES];
    int watched = 0;
    for (int mode = 0; mode < MODES; mode++) weight[mode] = logf(memory->weight[mode]);
    for (int s = 0; s < M; s++) {
        const float deviation = 0.5f * (memory->high[s] - memory->low[s]) / SCALE[s];
        if (!isfinite(deviation)) continue;
        for (int mode = 0; mode < MODES; mode++) {
            const float miss = wrap(to_error(memory->low[s], s) + deviation - memory->mean[mode][s], s);
            weight[mode] += condition(memory->mean[mode], memory->covariance[mode], s, miss, deviation * deviation);
        }
        watched = 1;
    }
    if (!watched) return;
    interact(memory, weight);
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
