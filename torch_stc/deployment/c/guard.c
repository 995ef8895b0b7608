/* ---- The limits ---- */

/* How far a prediction passes a plane, margin included, and how that changes with the input. */
typedef struct {
    float excess, slope[P];
} Room;

static Room measure(const float *plane, const Belief *belief, float sensitivity[P][N])
{
    Room room = {-plane[N], {0.0f}};
    float variance = 0.0f;
    for (int i = 0; i < N; i++) {
        room.excess += plane[i] * (MIDDLE[i] + wrap(belief->mean[i] - MIDDLE[i], i));
        variance += plane[i] * dot(plane, belief->covariance[i], N);
    }
    if (variance > 0.0f) room.excess += MARGIN * sqrtf(variance);
    for (int j = 0; j < P; j++) room.slope[j] = dot(plane, sensitivity[j], N);
    return room;
}

/* Fills in the walls at each step, and then the brinks at the last, beyond which no input can keep the walls. */
static int roll_out(Belief belief, const float *unit, int steps, Room *rooms)
{
    float sensitivity[P][N] = {{0.0f}};
    int count = 0;
    for (int step = 0; step < steps; step++) {
        predict_with_sensitivity(&belief, unit, sensitivity);
        for (int k = 0; k < WALLS; k++) rooms[count++] = measure(WALL[k], &belief, sensitivity);
    }
    for (int k = 0; k < BRINKS; k++) rooms[count++] = measure(BRINK[k], &belief, sensitivity);
    return count;
}

/* Adds to `change` the shortest step that clears the plane which is farthest from being kept. */
static void clear_worst(const Room *rooms, int count, const float *unit, float *change)
{
    const Room *worst = rooms;
    float farthest = 0.0f, length = 0.0f;
    for (const Room *room = rooms; room < rooms + count; room++) {
        const float excess = room->excess + dot(room->slope, change, P) + SLACK;
        const float gain = dot(room->slope, room->slope, P);
        if (excess > 0.0f && gain > 1e-18f && excess * excess / gain > farthest) {
            farthest = excess * excess / gain;
            length = excess / gain;
            worst = room;
        }
    }
    for (int j = 0; j < P && farthest > 0.0f; j++) {
        change[j] = clamp(change[j] - length * worst->slope[j], -1.0f - unit[j], 1.0f - unit[j]);
    }
}

/* Moves the input as little as the limits ask, and returns the hold, cut short where that is not enough. */
static int keep_limits(const Belief *belief, float *unit, int hold)
{
    Room rooms[(LONGEST_HOLD + OVERRUN) * WALLS + BRINKS];
    float change[P] = {0.0f};
    for (int j = 0; j < P; j++) unit[j] = to_unit(to_input(unit[j], j), j);
    const int count = roll_out(*belief, unit, hold + OVERRUN, rooms);
    for (int round = 0; round < 2 * P - 1; round++) clear_worst(rooms, count, unit, change);
    for (int j = 0; j < P; j++) {
        change[j] = to_unit(to_input(unit[j] + change[j], j), j) - unit[j];
        unit[j] += change[j];
    }
    for (int k = 0; k < count - BRINKS; k++) {
        if (!(rooms[k].excess + dot(rooms[k].slope, change, P) <= LEEWAY)) return k / WALLS - OVERRUN;
    }
    return hold;
}
