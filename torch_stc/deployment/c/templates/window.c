/* ---- The window: the range of the readings that a hold should bring, and a margin on both sides ---- */

/* Finds the mean readings now, and how far they fall and rise during a hold under a new input. */
static void predict_range(const ${name}_memory *memory, const float *unit, int hold, float *now, float *fall, float *rise)
{
    Belief belief;
    believe(memory, &belief);
    copy(now, belief.mean, M);
    for (int s = 0; s < M; s++) fall[s] = rise[s] = 0.0f;
    for (int done = 0, stretch_end = 0; done < hold;) {
        const float *input = LAG > 0 && done < LAG ? memory->on_the_way[done] : unit;
        float acting[P], change[D], slope[N][N + P];
        for (int j = 0; j < P; j++) acting[j] = input[j] + belief.load[j];
        copy(change, belief.mean, D);
        move_loaded(change, acting, belief.disturbance, slope);
        for (int i = 0; i < N; i++) change[i] = wrap(change[i] - belief.mean[i], i);
        if (done == stretch_end) stretch_end += stretch_length(done, hold);
        for (const int end = done + piece_length(stretch_end - done); done < end; done++) {
            float last[N];
            UNROLLED for (int i = 0; i < N; i++) belief.mean[i] += last[i] = change[i];
            UNROLLED for (int i = 0; i < N; i++) change[i] = dot(slope[i], last, N);
            UNROLLED for (int s = 0; s < M; s++) {
                fall[s] = larger(fall[s], now[s] - belief.mean[s]);
                rise[s] = larger(rise[s], belief.mean[s] - now[s]);
            }
        }
    }
}

/* Returns 1 if all inputs raise a reading as much as they can, -1 if they lower it so, and else 0. */
static int saturated_push(const float *unit, int s)
{
    float sum = 0.0f;
    for (int j = 0; j < P; j++) sum += PUSH[s][j] * (float)side_of(unit[j], j, AT_A_BOUND);
    return (int)sum / P;
}

/* Returns how far a threshold lies from the reading, given the same of the farthest prediction, the band's edges and the
 * limit. A reading that the inputs push that way as fast as they can may go half of the way to the next edge. */
static float threshold(int s, float top, float margin, float near, float far, int is_free, float limit, int pushed)
{
    float wanted = top + margin;
    if (pushed) wanted = larger(wanted, 0.5f * (top + (top < near ? near : far)));
    if (is_free && near < far && near <= 0.0f) wanted = larger(wanted, far);
    wanted = smaller(wanted, limit - STOPPING_DISTANCE[s]);
    const float least = top + clamp(limit - top, 0.5f * NOISE_MARGIN[s], NOISE_MARGIN[s]);
    return larger(larger(wanted, least), AROUND_THE_READING * NOISE_MARGIN[s]);
}

static void watch_nothing(${name}_memory *memory)
{
    for (int s = 0; s < M; s++) {
        memory->low[s] = -INFINITY;
        memory->high[s] = INFINITY;
    }
}

static void place_thresholds(${name}_memory *memory, const float *reading, const float *unit, int hold, float factor)
{
    float now[M], fall[M], rise[M];
    /* Where no input has a price, nothing is gained by hearing of a reading that is inside its band. */
    int is_free = 1;
    for (int j = 0; j < P; j++) is_free &= memory->price[j] == 0.0f;
    predict_range(memory, unit, PREDICTS ? hold : 0, now, fall, rise);
    watch_nothing(memory);
    for (int s = 0; s < M; s++) {
        const float value = isfinite(reading[s]) ? reading[s] : ORIGIN[s] + now[s] * SCALE[s];
        const float error = to_error(value, s), off = wrap(now[s] - error, s);
        const float placed = MIDDLE[s] + wrap(error - MIDDLE[s], s);
        const float wanted = wrap(memory->condition[s] - error, s);
        const float below = wanted - memory->width[0][s], above = wanted + memory->width[1][s];
        const float margin = PREDICTS ? larger(factor * WINDOW_MARGIN[s], NOISE_MARGIN[s]) : WINDOW_MARGIN[s];
        const int push = saturated_push(unit, s);
        const float down = PREDICTS ? threshold(s, fall[s] - off, margin, -above, -below, is_free, placed - LIMIT[s][0], push < 0) : margin;
        const float up = PREDICTS ? threshold(s, rise[s] + off, margin, below, above, is_free, LIMIT[s][1] - placed, push > 0) : margin;
        const float low = value - down * SCALE[s], high = value + up * SCALE[s];
        if (!WATCHED[s] || !isfinite(value + off + fall[s] + rise[s])) continue;
        /* While the inputs do all that they can against one side, a reading on that side would change no order. */
        if (push <= 0 && down < OPEN) memory->low[s] = low;
        if (push >= 0 && up < OPEN) memory->high[s] = high;
    }
}
