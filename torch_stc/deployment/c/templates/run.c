/* ---- One run ---- */

static void forget_all(${name}_memory *memory, int midway)
{
    forget(memory, midway);
    for (int s = 0; s < M; s++) memory->spikes[s] = 0;
    for (int j = 0; j < P; j++) memory->load[j] = 0.0f;
    memory->variation = memory->duration = 0.0f;
    memory->unread = memory->loaded = 0;
}

static void start_afresh(${name}_memory *memory)
{
    forget_all(memory, 0);
    for (int age = 0; age <= LAG; age++) copy(memory->on_the_way[age], FIRST_INPUT[age], P);
}

/* Lets steps pass under the input in force. The first `silence` of them were inside the window. Meanwhile the
 * disturbances have moved evenly to their newest values. */
static void pass(${name}_memory *memory, int steps, int silence, int needless, float sensitivity[P][N])
{
    const float *newest = memory->condition + M;
    float earlier[MEASURED + 1] = {0.0f};
    copy(earlier, memory->acting, MEASURED);
    for (int done = 0; done < steps;) {
        const int length = stretch_length(done, steps);
        for (int j = 0; j < P; j++) memory->on_the_way[LAG][j] = to_unit(memory->held[j], j);
        for (int first = done, piece; first < done + length; first += piece) {
            piece = piece_length(done + length - first);
            const float share = ((float)first + 0.5f * (float)(piece - 1)) / (float)steps;
            for (int k = 0; k < MEASURED; k++) memory->acting[k] = earlier[k] + share * (newest[k] - earlier[k]);
            if (WAKE && piece > 1) advance_far(memory, memory->on_the_way[0], piece, sensitivity);
            else if (!needless) advance(memory, memory->on_the_way[0], sensitivity);
        }
        for (int age = 0; age < LAG; age++) copy(memory->on_the_way[age], memory->on_the_way[age + 1], P);
        memory->unread = fewer(memory->unread + length, MOST_ELAPSED);
        done += length;
        const int evidence = EVIDENCE_FROM * (float)silence <= (float)done && (float)done <= EVIDENCE_UNTIL * (float)silence;
        if (WAKE && evidence && done >= MIN_HOLD) take_in_silence(memory);
    }
    copy(memory->acting, newest, MEASURED);
}

/* Takes in a reading that comes after some steps. After too many, nothing useful is left of the belief. */
static void follow(${name}_memory *memory, int steps, int silence, const float *reading)
{
    const int followed = steps > MOST_ELAPSED ? 0 : steps, had_failed = first_failed(memory) < M;
    float sensitivity[P][N] = {{0.0f}};
    if (steps > MOST_ELAPSED) {
        start_afresh(memory);
        /* Its first guess is nothing to judge a sound sensor's next reading by. */
        for (int s = 0; s < M; s++) memory->sensor[s].value = memory->sensor[s].symptom == SOUND ? NAN : memory->sensor[s].value;
    }
    pass(memory, followed, silence, says_all(memory, reading, followed), sensitivity);
    for (int s = 0; s < M; s++) examine(memory, s, reading[s], steps, sensitivity);
    const int recovered = had_failed && first_failed(memory) == M;
    if (recovered) forget_all(memory, 1);
    take_in_sound(memory, reading, recovered ? 0 : followed, sensitivity);
}

static int outside(const ${name}_memory *memory, const float *reading, int s)
{
    return reading[s] < memory->low[s] || reading[s] > memory->high[s];
}

/* Returns for how many steps the readings are known to have stayed inside the window. */
static int known_silence(const ${name}_memory *memory, const float *reading, int elapsed)
{
    int known = !memory->passed;
    for (int j = 0; j < P; j++) known &= fabsf(memory->held[j] - memory->ordered[j]) <= 1e-6f * fabsf(memory->ordered[j]);
    /* A node that is on time with a reading outside may not have been watching. */
    for (int s = 0; s < M; s++) known &= elapsed < memory->hold || !outside(memory, reading, s);
    return known ? fewer(elapsed, memory->hold) - OVERRUN : 0;
}

/* Finds the belief about the step at which an order that is given now will act. Returns whether it is finite. */
static int look_ahead(const ${name}_memory *memory, Belief *belief)
{
    float slope[N][N + P];
    believe(memory, belief);
    for (int age = 0; age < LAG; age++) predict(belief, memory->on_the_way[age], slope);
    int finite = all_finite(belief->mean, D);
    for (int i = 0; i < D; i++) finite &= all_finite(belief->covariance[i], D);
    return finite;
}

/* Writes the unit input while no sensor has failed, and returns the hold. */
static int control(${name}_memory *memory, const Belief *belief, int known, long wait, float *unit)
{
    int hold = MIN_HOLD, stuck = M;
    for (int s = M - 1; s >= 0; s--) stuck = memory->sensor[s].symptom == STUCK ? s : stuck;
    for (int j = 0; j < P; j++) unit[j] = to_unit(memory->held[j], j);
    if (stuck < M) {
        probe(memory, stuck, unit);
        hold = MAX_HOLD;
    } else if (known) {
        hold = keep_limits(belief, unit, choose_in_band(memory, belief, wait, unit));
        if (PRICES_MOVES && memory->hold) skip_small_moves(memory, belief, unit, hold);
        /* After what may have been a spike, look again soon. */
        for (int s = 0; s < M; s++) hold = memory->spikes[s] ? MIN_HOLD : hold;
    }
    for (int s = 0; s < M; s++) hold = fewer(hold, longest_hold(&memory->sensor[s]));
    return hold;
}

/* Writes the input and the window, and returns the hold. */
static int answer(${name}_memory *memory, const float *reading, const Belief *belief, int known, const Allowance *allowance)
{
    const int failed = first_failed(memory);
    float unit[P];
    int woke[M];
    for (int s = 0; s < M; s++) woke[s] = outside(memory, reading, s);
    const int wanted = failed < M ? memory->sensor[failed].duration : control(memory, belief, known, allowance->first, unit);
    const int hold = wanted > MIN_HOLD ? fewer(wanted, MAX_HOLD) : MIN_HOLD;

    for (int j = 0; j < P; j++) {
        /* Rounding must not move an input that is to stay. */
        const int stays = PRICES_MOVES && failed == M && unit[j] == to_unit(memory->held[j], j) && memory->held[j] == memory->ordered[j];
        if (failed == M) memory->held[j] = stays ? memory->held[j] : to_input(unit[j], j);
        else memory->held[j] = safe_input(memory, j);
        unit[j] = to_unit(memory->held[j], j);
    }
    if (WAKE && failed == M) place_thresholds(memory, reading, unit, hold, widening(allowance));
    else watch_nothing(memory);
    for (int s = 0; s < M && WAKE; s++) {
        if (memory->sensor[s].symptom != SOUND) watch_suspect(memory, s, woke[s]);
    }
    return MESSAGES > 0 ? keep_budget(memory, allowance, hold) : hold;
}

void ${name}_start(${name}_memory *memory)
{
    start_afresh(memory);
    watch_nothing(memory);
    copy(memory->held, IDLE_INPUT, P);
    copy(memory->ordered, IDLE_INPUT, P);
    for (int i = 0; i < N + P; i++) memory->target[i] = 0.0f;
    for (int k = 0; k < M + MEASURED; k++) memory->condition[k] = 0.0f;
    for (int k = 0; k <= MESSAGES; k++) memory->age[k] = BUDGET_STEPS;
    for (int side = 0; side < 2; side++) copy(memory->width[side], WIDTH[side], M);
    copy(memory->price, INPUT_PRICE, P);
    for (int k = 0; k <= MEASURED; k++) memory->acting[k] = 0.0f;
    for (int j = 0; j < P; j++) memory->regret[j] = 0.0f;
    for (int s = 0; s < M; s++) {
        const ${name}_sensor sound = {NAN, NAN, 0.0f, {0.0f}, {0.0f}, SOUND, 0, 0, 0, 0, 0};
        memory->sensor[s] = sound;
    }
    memory->passed = memory->hold = 0;
}

void ${name}_observe(${name}_memory *memory, const float *reading)
{
    if (!memory->hold || memory->passed >= MOST_ELAPSED) return;
    follow(memory, 1, 0, reading);
    memory->passed++;
}

int ${name}_decide(${name}_memory *memory, const float *reading, int elapsed, float *input)
{
    const int steps = memory->hold && elapsed > memory->passed ? elapsed - memory->passed : 0;
    for (int j = 0; j < P; j++) memory->held[j] = isfinite(memory->held[j]) ? memory->held[j] : IDLE_INPUT[j];
    follow(memory, elapsed > MOST_ELAPSED ? elapsed : steps, known_silence(memory, reading, steps), reading);
    memory->passed = 0;

    Belief belief;
    int known = look_ahead(memory, &belief);
    if (!known) {
        float sensitivity[P][N] = {{0.0f}};
        start_afresh(memory);
        take_in_sound(memory, reading, 0, sensitivity);
        known = look_ahead(memory, &belief);
    }
    const Allowance allowance = count_message(memory, memory->hold && elapsed > 0 ? elapsed : 0);
    memory->hold = answer(memory, reading, &belief, known, &allowance);
    copy(memory->ordered, memory->held, P);
    copy(input, memory->held, P);
    return memory->hold;
}

void ${name}_window(const ${name}_memory *memory, float *low, float *high)
{
    copy(low, memory->low, M);
    copy(high, memory->high, M);
}

int ${name}_status(const ${name}_memory *memory)
{
    return first_failed(memory) < M ? ${NAME}_SENSOR_FAULT : 0;
}

int ${name}_set_setpoint(${name}_memory *memory, const float *setpoint)
{
    float error[M];
    for (int s = 0; s < M; s++) {
        error[s] = to_error(setpoint[s], s);
        const float placed = MIDDLE[s] + wrap(error[s] - MIDDLE[s], s);
        if (!(placed >= ALLOWED[s][0] && placed <= ALLOWED[s][1])) return -1;
        error[s] = clamp(error[s], HOLDABLE[s][0], HOLDABLE[s][1]);
    }
    copy(memory->condition, error, M);
    for (int s = 0; s < M; s++) memory->width[0][s] = memory->width[1][s] = 0.0f;
    find_target(memory->condition, memory->target);
    return 0;
}

int ${name}_set_band(${name}_memory *memory, const float *low, const float *high)
{
    float middle[M];
    for (int s = 0; s < M; s++) {
        if (!(low[s] <= high[s])) return -1;
        /* The band is counted from the middle of that part of it which the bounds and the limits allow. */
        const float centre = (0.5f * (low[s] + high[s]) - ORIGIN[s]) / SCALE[s] - MIDDLE[s];
        const float origin = ORIGIN[s] + (isfinite(centre) ? centre - wrap(centre, s) : 0.0f) * SCALE[s];
        const float least = origin + ALLOWED[s][0] * SCALE[s], most = origin + ALLOWED[s][1] * SCALE[s];
        middle[s] = clamp(0.5f * (clamp(low[s], least, most) + clamp(high[s], least, most)), low[s], high[s]);
    }
    if (${name}_set_setpoint(memory, middle)) return -1;
    for (int s = 0; s < M; s++) {
        memory->width[0][s] = (middle[s] - low[s]) / SCALE[s];
        memory->width[1][s] = (high[s] - middle[s]) / SCALE[s];
    }
    return 0;
}

int ${name}_set_input_price(${name}_memory *memory, const float *price)
{
    if (!all_finite(price, P)) return -1;
    for (int j = 0; j < P; j++) memory->price[j] = price[j] * INPUT_SCALE[j];
    return 0;
}

int ${name}_set_disturbances(${name}_memory *memory, const float *disturbances)
{
    if (!all_finite(disturbances, MEASURED)) return -1;
    for (int k = 0; k < MEASURED; k++) {
        const float value = clamp(disturbances[k], DISTURBANCE_REACH[k][0], DISTURBANCE_REACH[k][1]);
        memory->condition[M + k] = (value - TYPICAL_DISTURBANCE[k]) / DISTURBANCE_SCALE[k];
    }
    find_target(memory->condition, memory->target);
    return 0;
}
