/* ---- The model ---- */

/* Moves a state on by one step. `slope` gets the derivatives by the state, then by the input. */
static void move(float *state, const float *input, const float *disturbance, float slope[N][N + P])
{
    /* The features are the state, the input, the disturbance, and the sine and cosine of each angle that turns. */
    float feature[FEATURES];
    for (int i = 0; i < N; i++) feature[i] = wrap(state[i], i);
    copy(feature + N, input, P);
    copy(feature + N + P, disturbance, MEASURED);
    for (int t = 0, f = N + P + MEASURED; t < TURNING; t++, f += 2) {
        const float angle = ORIGIN[TURNS[t]] + feature[TURNS[t]] * SCALE[TURNS[t]];
        feature[f] = sinf(angle);
        feature[f + 1] = cosf(angle);
    }

    for (int i = 0; i < N; i++) {
        /* The RBFs work in this state's own lengthscales. */
        float scaled[FEATURES], gradient[FEATURES] = {0.0f};
        float next = dot(MODEL_LINEAR[i], feature, FEATURES) + MODEL_LINEAR[i][FEATURES];
        UNROLLED for (int f = 0; f < FEATURES; f++) scaled[f] = feature[f] * MODEL_SHARPNESS[i][f];
        for (int k = FIRST_CENTRE[i]; k < FIRST_CENTRE[i + 1]; k++) {
            float apart[FEATURES], square = 0.0f;
            UNROLLED for (int f = 0; f < FEATURES; f++) {
                apart[f] = MODEL_CENTRE[k][f] - scaled[f];
                square += apart[f] * apart[f];
            }
            const float term = MODEL_WEIGHT[k] * expf(-0.5f * square);
            next += term;
            UNROLLED for (int f = 0; f < FEATURES; f++) gradient[f] += term * apart[f];
        }
        state[i] = next;
        for (int f = 0; f < FEATURES; f++) gradient[f] = MODEL_LINEAR[i][f] + gradient[f] * MODEL_SHARPNESS[i][f];
        copy(slope[i], gradient, N + P);
        for (int t = 0, f = N + P + MEASURED; t < TURNING; t++, f += 2) {
            slope[i][TURNS[t]] += SCALE[TURNS[t]] * (gradient[f] * feature[f + 1] - gradient[f + 1] * feature[f]);
        }
    }
}

/* Maps a covariance by a slope. Past the N states come the loads, which add to the input. */
static inline void carry(float (*covariance)[D], float (*slope)[N + P])
{
    float moved[N][D];
    for (int i = 0; i < N; i++) {
        UNROLLED for (int k = 0; k < D; k++) moved[i][k] = dot(slope[i], covariance[k], D);
    }
    for (int i = 0; i < N; i++) {
        for (int k = 0; k <= i; k++) covariance[i][k] = covariance[k][i] = dot(moved[i], slope[k], D);
        for (int k = N; k < D; k++) covariance[i][k] = covariance[k][i] = moved[i][k];
    }
}

/* Carries a covariance over a step, in which the loads move by `drift`. */
static void spread(float covariance[D][D], float slope[N][N + P], float drift)
{
    carry(covariance, slope);
    UNROLLED for (int i = 0; i < N; i++) {
        UNROLLED for (int k = 0; k <= i && D > N; k++) {
            float entry = covariance[i][k];
            UNROLLED for (int j = 0; j < D - N; j++) entry += slope[i][N + j] * INPUT_NOISE[j] * slope[k][N + j];
            covariance[i][k] = covariance[k][i] = entry;
        }
        covariance[i][i] += PROCESS_VARIANCE[i];
    }
    for (int k = N; k < D; k++) covariance[k][k] += drift * drift;
}

/* Moves a mean of D entries on by one step, under an input and the mean's own load. */
static void move_loaded(float *mean, const float *input, const float *disturbance, float slope[N][N + P])
{
    float acting[P];
    copy(acting, input, P);
    for (int j = 0; j < D - N; j++) acting[j] += mean[N + j];
    move(mean, acting, disturbance, slope);
}

typedef struct {
    float mean[D], covariance[D][D];
    float load[P]; /* one that is not part of the mean */
    float drift_square;
    const float *disturbance;
} Belief;

static void predict(Belief *belief, const float *input, float slope[N][N + P])
{
    float acting[P];
    for (int j = 0; j < P; j++) acting[j] = input[j] + belief->load[j];
    move_loaded(belief->mean, acting, belief->disturbance, slope);
    spread(belief->covariance, slope, PLANNED_DRIFT);
}

/* The same, carrying along the mean's derivative by an input that is held throughout. */
static inline void predict_with_sensitivity(Belief *belief, const float *input, float sensitivity[P][N])
{
    float slope[N][N + P], before[N];
    predict(belief, input, slope);
    for (int j = 0; j < P; j++) {
        copy(before, sensitivity[j], N);
        for (int i = 0; i < N; i++) sensitivity[j][i] = slope[i][N + j] + dot(slope[i], before, N);
    }
}

/* Under a window, a silence is followed in stretches that grow. Returns the length of the one that begins at `done`. */
static int stretch_length(int done, int steps)
{
    int length = 1;
    while (WAKE && 4 * length <= done - LAG) length *= 2;
    return fewer(length, steps - done);
}

/* Returns the length of the next piece of a stretch, over which the disturbances are taken at their mean. */
static int piece_length(int left)
{
    return MEASURED > 0 ? fewer(left, LONGEST_PIECE) : left;
}

/* Several steps of the model, as it is linearised at the first. */
typedef struct {
    float change[N], slope[N][N + P];
    float noise[D][D], of_drift[D][D]; /* the covariance that they add: without a drift, and for each unit of its square */
} Stretch;

/* Appends `later` to a stretch. */
static void extend(Stretch *stretch, Stretch later)
{
    const Stretch first = *stretch;
    for (int i = 0; i < N; i++) {
        stretch->change[i] = later.change[i] + dot(later.slope[i], first.change, N);
        UNROLLED for (int k = 0; k < N + P; k++) {
            float entry = k < N ? 0.0f : later.slope[i][k];
            UNROLLED for (int j = 0; j < N; j++) entry += later.slope[i][j] * first.slope[j][k];
            stretch->slope[i][k] = entry;
        }
    }
    carry(stretch->noise, later.slope);
    if (D > N) carry(stretch->of_drift, later.slope);
    for (int i = 0; i < D; i++) {
        UNROLLED for (int k = 0; k < D; k++) {
            stretch->noise[i][k] += later.noise[i][k];
            stretch->of_drift[i][k] += later.of_drift[i][k];
        }
    }
}

/* Finds what some steps do to a mean of D entries, by doubling. */
static void find_stretch(Stretch *stretch, const float *mean, const float *input, const float *disturbance, int steps)
{
    Stretch step = {{0.0f}, {{0.0f}}, {{0.0f}}, {{0.0f}}};
    float after[D];
    copy(after, mean, D);
    move_loaded(after, input, disturbance, step.slope);
    for (int i = 0; i < N; i++) step.change[i] = wrap(after[i] - mean[i], i);
    spread(step.noise, step.slope, 0.0f);
    for (int k = N; k < D; k++) step.of_drift[k][k] = 1.0f;

    int bit = 1;
    while (2 * bit <= steps) bit *= 2;
    for (*stretch = step; bit /= 2;) {
        extend(stretch, *stretch);
        if (steps & bit) extend(stretch, step);
    }
}

static void spread_over(Stretch *stretch, float covariance[D][D], float drift)
{
    carry(covariance, stretch->slope);
    for (int i = 0; i < D; i++) {
        UNROLLED for (int k = 0; k < D; k++) covariance[i][k] += stretch->noise[i][k] + drift * drift * stretch->of_drift[i][k];
    }
}
