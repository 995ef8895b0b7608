/* ---- Basics ---- */

/* Most loops are over a few states, where counting takes more instructions than the arithmetic. */
#if defined(__GNUC__) && __GNUC__ >= 8
#define UNROLLED _Pragma("GCC unroll 8")
#else
#define UNROLLED
#endif

/* NaN becomes `low`. */
static float clamp(float value, float low, float high)
{
    return value > high ? high : value > low ? value : low;
}

static inline float larger(float first, float second)
{
    return first > second ? first : second;
}

static inline float smaller(float first, float second)
{
    return first < second ? first : second;
}

static inline int fewer(int first, int second)
{
    return first < second ? first : second;
}

static inline float dot(const float *first, const float *second, int count)
{
    float sum = 0.0f;
    UNROLLED for (int i = 0; i < count; i++) sum += first[i] * second[i];
    return sum;
}

static void copy(float *to, const float *from, int count)
{
    for (int i = 0; i < count; i++) to[i] = from[i];
}

static int all_finite(const float *values, int count)
{
    for (int i = 0; i < count; i++) {
        if (!isfinite(values[i])) return 0;
    }
    return 1;
}

/* Brings a difference of state i to within half a turn, if that state is an angle. */
static float wrap(float difference, int i)
{
    return TURN[i] > 0.0f ? difference - TURN[i] * floorf(difference / TURN[i] + 0.5f) : difference;
}

static float to_error(float reading, int i)
{
    return wrap((reading - ORIGIN[i] - ORIGIN_REST[i]) / SCALE[i], i);
}

static int far_out(float reading, int s)
{
    return TURN[s] == 0.0f && fabsf(to_error(reading, s) - MIDDLE[s]) > ABSURD;
}

static float to_unit(float input, int j)
{
    return (input - INPUT_MIDDLE[j]) / INPUT_SCALE[j];
}

/* Returns the nearest input that the bounds and the levels allow, in the plant's units. */
static float to_input(float unit, int j)
{
    const float wanted = clamp(INPUT_MIDDLE[j] + unit * INPUT_SCALE[j], INPUT_LOW[j], INPUT_HIGH[j]);
    float nearest = wanted;
    for (int k = FIRST_LEVEL[j]; k < FIRST_LEVEL[j + 1]; k++) {
        if (k == FIRST_LEVEL[j] || fabsf(LEVEL[k] - wanted) < fabsf(nearest - wanted)) nearest = LEVEL[k];
    }
    return nearest;
}

/* Radial basis functions in groups that share a shape, plus a linear part. */
typedef struct {
    int size, groups, group_size, outputs;
    const float *transforms; /* [groups][size][size] */
    const float *centres; /* [groups][group_size][size] */
    const float *weights; /* [outputs][groups * group_size] */
    const float *linear; /* [outputs][size + 1] */
} RBFNetwork;

static void evaluate_basis(const RBFNetwork *f, const float *x, float *basis)
{
    const float *centre = f->centres;
    for (int group = 0; group < f->groups; group++) {
        float z[SEEN + MEASURED] = {0.0f};
        for (int i = 0; i < f->size; i++) z[i] = dot(f->transforms + (group * f->size + i) * f->size, x, f->size);
        for (int k = 0; k < f->group_size; k++, centre += f->size) {
            float square = 0.0f;
            UNROLLED for (int i = 0; i < f->size; i++) square += (z[i] - centre[i]) * (z[i] - centre[i]);
            *basis++ = square < FADED ? expf(-0.5f * square) : 0.0f;
        }
    }
}

static float output(const RBFNetwork *f, int index, const float *x, const float *basis)
{
    const int count = f->groups * f->group_size;
    const float *linear = f->linear + index * (f->size + 1);
    return dot(f->weights + index * count, basis, count) + dot(linear, x, f->size) + linear[f->size];
}

/* Returns 1 if a unit input is at its upper bound or beyond, -1 at its lower one, and else 0. */
static int side_of(float unit, int j, float slack)
{
    return (unit >= EXTREME_INPUT[1][j] - slack) - (unit <= EXTREME_INPUT[0][j] + slack);
}
