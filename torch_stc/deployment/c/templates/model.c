/* ---- The model ---- */

/* Moves a state on by one step. `slope` gets the derivatives by the state, then by the input. */
static void move(float *state, const float *input, float slope[N][N + P])
{
    /* The features are the state, the input, and the sine and cosine of each angle that turns all the way. */
    float feature[FEATURES];
    for (int i = 0; i < N; i++) feature[i] = wrap(state[i], i);
    copy(feature + N, input, P);
    for (int t = 0, f = N + P; t < TURNING; t++, f += 2) {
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
        for (int t = 0, f = N + P; t < TURNING; t++, f += 2) {
            slope[i][TURNS[t]] += SCALE[TURNS[t]] * (gradient[f] * feature[f + 1] - gradient[f + 1] * feature[f]);
        }
    }
}

/* Carries a covariance over a step. Past the N states come the loads, which add to the input, and move by `drift`. */
static void spread(float covariance[D][D], float slope[N][N + P], float drift)
{
    float moved[N][D];
    for (int i = 0; i < N; i++) {
        UNROLLED for (int k = 0; k < D; k++) moved[i][k] = dot(slope[i], covariance[k], D);
    }
    for (int i = 0; i < N; i++) {
        for (int k = 0; k <= i; k++) {
            float entry = dot(moved[i], slope[k], D);
            UNROLLED for (int j = 0; j < D - N; j++) entry += slope[i][N + j] * INPUT_NOISE[j] * slope[k][N + j];
            covariance[i][k] = covariance[k][i] = entry;
        }
        covariance[i][i] += PROCESS_VARIANCE[i];
        for (int k = N; k < D; k++) covariance[i][k] = covariance[k][i] = moved[i][k];
    }
    for (int k = N; k < D; k++) covariance[k][k] += drift * drift;
}

/* Moves a mean of D entries on by one step, under an input and the mean's own load. */
static void move_loaded(float *mean, const float *input, float slope[N][N + P])
{
    float acting[P];
    copy(acting, input, P);
    for (int j = 0; j < D - N; j++) acting[j] += mean[N + j];
    move(mean, acting, slope);
}

typedef struct {
    float mean[D], covariance[D][D];
    float load[P]; /* one that is not part of the mean */
    float drift_square;
} Belief;

static void predict(Belief *belief, const float *input, float slope[N][N + P])
{
    float acting[P];
    for (int j = 0; j < P; j++) acting[j] = input[j] + belief->load[j];
    move_loaded(belief->mean, acting, slope);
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
