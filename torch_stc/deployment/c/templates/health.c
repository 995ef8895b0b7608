/* ---- The sensors' health: readings that are missing, far out of range, or stuck ---- */

enum { SOUND, MISSING, OUT_OF_RANGE, STUCK };
enum { LONGEST_DURATION = 1 << 30 };

/* Returns for how many steps a sensor may show a symptom before it has failed. */
static int patience(int s, int symptom, int at_the_end)
{
    if (symptom != STUCK) return symptom == MISSING ? MISSING_PATIENCE : RANGE_PATIENCE;
    return at_the_end && PROBE_STEPS[s] < MAX_HOLD ? MAX_HOLD : PROBE_STEPS[s];
}

/* Whether a reading that is far out is the sensor's doing, and not the plant's. */
static int implausible(const ${name}_sensor *sensor, int s, float reading, float miss, float deviation)
{
    if (sensor->symptom == OUT_OF_RANGE) return 1;
    if (isnan(sensor->value) || !isfinite(miss + deviation)) return fabsf(to_error(reading, s) - MIDDLE[s]) > MOST_MISS;
    return miss > clamp(MISS_DEVIATIONS * deviation, LEAST_MISS, MOST_MISS);
}

static void examine(${name}_memory *memory, int s, float reading, int steps, float sensitivity[P][N])
{
    ${name}_sensor *sensor = &memory->sensor[s];
    float deviation[2];
    const float expected = expect(memory, s, sensitivity, deviation), error = to_error(reading, s);
    const int before = sensor->symptom, repeats = MODES > 1 && reading == sensor->value;
    const int at_the_end = fabsf(error - REACH[s][0]) < AT_THE_END[s] || fabsf(error - REACH[s][1]) < AT_THE_END[s];
    const float visible = larger(VISIBLE[s], at_the_end ? VISIBLE_AT_THE_END : 0.0f);
    const float miss = fabsf(wrap(expected - error, s));
    sensor->unseen = repeats ? sensor->unseen + wrap(expected - sensor->estimate, s) : 0.0f;
    sensor->repeats = repeats ? sensor->repeats + (sensor->repeats < 2) : 0;
    const float missed = larger(fabsf(sensor->unseen), miss);
    const float by_chance = MISS_DEVIATIONS * deviation[0];
    if (!repeats) sensor->jumped = MODES > 1 && isfinite(sensor->value) && miss > larger(LARGE_MOVE * visible, by_chance);
    /* Noise on the plant can cancel a small move. So can a load, but hardly twice in a row. */
    const int suspect = missed > LARGE_MOVE * visible || (sensor->repeats > 1 && missed > larger(visible, by_chance));

    if (!isfinite(reading)) sensor->symptom = MISSING;
    else if (far_out(reading, s) && implausible(sensor, s, reading, miss, deviation[1])) sensor->symptom = OUT_OF_RANGE;
    else sensor->symptom = repeats && (before != SOUND || sensor->jumped || suspect) ? STUCK : SOUND;

    if (before == SOUND) {
        /* A repeated reading vouches for the order before it only if the model has long agreed with it. */
        const int agrees = steps >= (MAX_HOLD + 1) / 2 && 2.0f * missed < visible && !sensor->jumped;
        copy(sensor->last_input, memory->held, P);
        if (agrees || !repeats) copy(sensor->sound_input, memory->held, P);
    }
    if (before == SOUND || sensor->symptom == SOUND) {
        sensor->duration = sensor->failed = 0;
    } else {
        sensor->duration += fewer(steps, LONGEST_DURATION - sensor->duration);
    }
    if (isfinite(reading)) sensor->value = reading;
    sensor->patience = patience(s, sensor->symptom, at_the_end);
    sensor->failed |= sensor->duration >= sensor->patience;
}

/* Returns the first sensor that has failed, or M. */
static int first_failed(const ${name}_memory *memory)
{
    int s = 0;
    while (s < M && !memory->sensor[s].failed) s++;
    return s;
}

/* Gives the estimator those readings that were not found suspect. */
static void take_in_sound(${name}_memory *memory, const float *reading, int steps, float sensitivity[P][N])
{
    float sound[M], deviation[2];
    for (int s = 0; s < M; s++) sound[s] = memory->sensor[s].symptom != SOUND ? NAN : reading[s];
    take_in(memory, sound, steps, sensitivity);
    for (int s = 0; s < M; s++) memory->sensor[s].estimate = expect(memory, s, sensitivity, deviation);
}

/* Returns the longest hold under which a failure of this sensor is found in time. */
static int longest_hold(const ${name}_sensor *sensor)
{
    const int hold = fewer(SUSPECT_HOLD, sensor->patience - sensor->duration);
    if (sensor->symptom == SOUND) return sensor->jumped ? (int)JUMP_HOLD : (int)MAX_HOLD;
    return sensor->symptom == MISSING ? hold : fewer(hold, sensor->duration);
}

/* Returns a move back if the controller has gone far on the suspect reading, and else further on, as room allows. */
static float probing_move(const ${name}_sensor *sensor, int s)
{
    const int j = PROBED_INPUT[s];
    const float last = to_unit(sensor->last_input[j], j);
    const float gone = (sensor->last_input[j] - sensor->sound_input[j]) / INPUT_SCALE[j];
    float move = (gone == 0.0f ? -last : gone) < 0.0f ? -PROBE_MOVE[s] : PROBE_MOVE[s];
    if (fabsf(gone) >= LEAST_MOVE) move = copysignf(larger(PROBE_MOVE[s], fabsf(gone)), -gone);
    return fabsf(last + move) > larger(1.0f + 1e-6f, fabsf(last - move)) ? -move : move;
}

static float resting_input(const ${name}_memory *memory, int j)
{
    return clamp(PLANNED_INPUT[j] + memory->target[N + j] * INPUT_SCALE[j], INPUT_LOW[j], INPUT_HIGH[j]);
}

/* Finds how far the probe of sensor s may move its input up and down, before the setpoint or the estimate would meet
 * a limit. */
static void find_room(const ${name}_memory *memory, int s, float *up, float *down)
{
    *up = *down = INFINITY;
    for (int i = 0; i < M; i++) {
        const float setpoint = MIDDLE[i] + wrap(memory->condition[i] - MIDDLE[i], i);
        const float estimate = MIDDLE[i] + wrap(memory->sensor[i].estimate - MIDDLE[i], i);
        const float above = larger(LIMIT[i][1] - larger(estimate, setpoint), 0.0f);
        const float below = larger(smaller(estimate, setpoint) - LIMIT[i][0], 0.0f);
        *up = smaller(*up, smaller(above / PROBE_RISE[s][i], below / PROBE_FALL[s][i]));
        *down = smaller(*down, smaller(below / PROBE_RISE[s][i], above / PROBE_FALL[s][i]));
    }
}

/* Writes the unit input that tests a stuck sensor. Where the limits cut its move, the opposite one may be larger. */
static void probe(const ${name}_memory *memory, int s, float *unit)
{
    const ${name}_sensor *sensor = &memory->sensor[s];
    const int j = PROBED_INPUT[s];
    for (int k = 0; k < P; k++) unit[k] = to_unit(sensor->last_input[k], k);
    const float last = unit[j], move = probing_move(sensor, s);
    unit[j] += move;
    if (!HAS_LIMITS) return;

    float up, down, best = -INFINITY;
    find_room(memory, s, &up, &down);
    const float resting = to_unit(resting_input(memory, j), j), sound = to_unit(sensor->sound_input[j], j);
    const float least = larger(resting, sound) - down, most = smaller(resting, sound) + up;
    for (int side = 1; side >= -1; side -= 2) {
        const float wanted = last + (float)side * move, allowed = smaller(larger(wanted, least), most);
        const float option = to_unit(to_input(allowed, j), j);
        const float excess = larger(larger(option - most, least - option), 0.0f);
        const float merit = fabsf(option - last) - EXCESS_WEIGHT * excess;
        if (merit > best) unit[j] = option;
        if (allowed == wanted && excess == 0.0f && side == 1) return;
        best = merit;
    }
}

/* Returns the task's safe input, or else the one that rests at the setpoint, on a level that is no stronger. */
static float safe_input(const ${name}_memory *memory, int j)
{
    const float wanted = HAS_SAFE_INPUT ? clamp(SAFE_INPUT[j], INPUT_LOW[j], INPUT_HIGH[j]) : resting_input(memory, j);
    if (HAS_SAFE_INPUT || FIRST_LEVEL[j] == FIRST_LEVEL[j + 1]) return wanted;
    float nearest = IDLE_INPUT[j];
    for (int k = FIRST_LEVEL[j]; k < FIRST_LEVEL[j + 1]; k++) {
        const int is_no_stronger = fabsf(LEVEL[k]) <= larger(fabsf(wanted), fabsf(IDLE_INPUT[j]));
        if (is_no_stronger && fabsf(LEVEL[k] - wanted) < fabsf(nearest - wanted)) nearest = LEVEL[k];
    }
    return nearest;
}

/* Watches a suspect only for its recovery, and not at all if it has just woken the node. */
static void watch_suspect(${name}_memory *memory, int s, int woke)
{
    const ${name}_sensor *sensor = &memory->sensor[s];
    const float middle = ORIGIN[s] + MIDDLE[s] * SCALE[s];
    memory->low[s] = -INFINITY;
    memory->high[s] = INFINITY;
    if (sensor->symptom == MISSING || woke) return;
    if (sensor->symptom == STUCK) {
        memory->low[s] = sensor->value - TIGHT * SCALE[s];
        memory->high[s] = sensor->value + TIGHT * SCALE[s];
    } else if (sensor->value > middle) {
        memory->low[s] = middle + ABSURD * SCALE[s];
    } else {
        memory->high[s] = middle - ABSURD * SCALE[s];
    }
}
