/* ---- One run ---- */

static const RBFNetwork TARGETS = {
    M, TARGETS_GROUPS, TARGETS_GROUP_SIZE, N + P, TARGETS_TRANSFORMS, TARGETS_CENTRES, TARGETS_WEIGHTS, TARGETS_LINEAR,
};

static void start_afresh(${name}_memory *memory)
{
    forget(memory);
    for (int age = 0; age <= LAG; age++) copy(memory->on_the_way[age], FIRST_INPUT[age], P);
    for (int s = 0; s < M; s++) memory->spikes[s] = 0;
    for (int j = 0; j < P; j++) memory->load[j] = 0.0f;
    memory->variation = memory->duration = 0.0f;
    memory->unread = memory->loaded = 0;
}

/* Lets steps pass under the input in force, up to a reading. */
static void follow(${name}_memory *memory, int steps, const float *reading)
{
    const int needless = says_all(memory, reading, steps);
    float sensitivity[P][N] = {{0.0f}};
    for (int step = 0; step < steps; step++) {
        for (int j = 0; j < P; j++) memory->on_the_way[LAG][j] = to_unit(memory->held[j], j);
        if (!needless) advance(memory, memory->on_the_way[0], sensitivity);
        for (int age = 0; age < LAG; age++) copy(memory->on_the_way[age], memory->on_the_way[age + 1], P);
        memory->unread += memory->unread < MOST_ELAPSED;
    }
    take_in(memory, reading, steps, sensitivity);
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

void ${name}_start(${name}_memory *memory)
{
    start_afresh(memory);
    copy(memory->held, IDLE_INPUT, P);
    for (int i = 0; i < N + P; i++) memory->target[i] = 0.0f;
    memory->passed = memory->running = 0;
}

void ${name}_observe(${name}_memory *memory, const float *reading)
{
    if (!memory->running || memory->passed >= MOST_ELAPSED) return;
    follow(memory, 1, reading);
    memory->passed++;
}

int ${name}_decide(${name}_memory *memory, const float *reading, int elapsed, float *input)
{
    int steps = memory->running && elapsed > memory->passed ? elapsed - memory->passed : 0;
    if (elapsed > MOST_ELAPSED) {
        start_afresh(memory);
        steps = 0;
    }
    follow(memory, steps, reading);
    memory->passed = 0;
    memory->running = 1;

    Belief belief;
    int known = look_ahead(memory, &belief), hold = MIN_HOLD;
    if (!known) {
        start_afresh(memory);
        follow(memory, 0, reading);
        known = look_ahead(memory, &belief);
    }
    float unit[P];
    for (int j = 0; j < P; j++) unit[j] = to_unit(isfinite(memory->held[j]) ? memory->held[j] : IDLE_INPUT[j], j);
    if (known) hold = choose(&belief, memory->target, unit);
${keep_limits}    for (int j = 0; j < P; j++) input[j] = memory->held[j] = to_input(unit[j], j);

    /* After what may have been a spike, look again soon. */
    for (int s = 0; s < M; s++) hold = memory->spikes[s] ? MIN_HOLD : hold;
    return hold > MIN_HOLD ? hold : MIN_HOLD;
}

int ${name}_set_setpoint(${name}_memory *memory, const float *setpoint)
{
    float error[M], basis[TARGETS_GROUPS * TARGETS_GROUP_SIZE];
    for (int s = 0; s < M; s++) {
        error[s] = to_error(setpoint[s], s);
        const float placed = MIDDLE[s] + wrap(error[s] - MIDDLE[s], s);
        if (!(placed >= ALLOWED[s][0] && placed <= ALLOWED[s][1])) return -1;
    }
    evaluate_basis(&TARGETS, error, basis);
    for (int i = 0; i < N + P; i++) memory->target[i] = output(&TARGETS, i, error, basis) - TARGETS_AT_ORIGIN[i];
    return 0;
}
