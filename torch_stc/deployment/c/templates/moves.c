/* ---- The price of a move: an input stays until the regret of keeping it has added up to that ---- */

static int keeps_limits(const Belief *belief, const float *unit, int hold)
{
    float safe[P];
    copy(safe, unit, P);
    int kept = keep_limits(belief, safe, hold) >= hold;
    for (int j = 0; j < P; j++) kept &= fabsf(safe[j] - unit[j]) < SAME_INPUT;
    return kept;
}

static void skip_small_moves(${name}_memory *memory, const Belief *belief, float *unit, int hold)
{
    float kept[P];
    int row = 0, skips = 0;
    hold = hold > MIN_HOLD ? hold : MIN_HOLD;
    while (row < MOVE_HOLDS - 1 && MOVE_HOLD[row] > hold) row++;
    for (int j = 0; j < P; j++) {
        const float held = to_unit(memory->held[j], j), wanted = to_unit(to_input(unit[j], j), j);
        const float change = wanted - held, earlier = memory->regret[j] * change > 0.0f ? memory->regret[j] : 0.0f;
        const float regret = earlier + MOVE_CURVATURE[row][j] * change * fabsf(change);
        const int stays = fabsf(regret) < MOVE_PRICE[j];
        const float steady = to_unit(to_input(RESTING_INPUT[j] + memory->target[N + j] - load_on(belief, j), j), j);
        const int settles = MOVE_CURVATURE[row][j] * (wanted - steady) * (wanted - steady) < MOVE_PRICE[j]
            && (steady - held) * change > change * change * LEAST_SHARE;
        kept[j] = stays ? held : settles ? steady : wanted;
        memory->regret[j] = stays ? regret : 0.0f;
        skips |= stays || settles;
    }
    if (!skips || keeps_limits(belief, kept, hold)) copy(unit, kept, P);
    else for (int j = 0; j < P; j++) memory->regret[j] = 0.0f;
}
