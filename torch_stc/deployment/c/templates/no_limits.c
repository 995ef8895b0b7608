/* ---- The task has no limits ---- */

static int keep_limits(const Belief *belief, float *unit, int hold)
{
    (void)belief;
    (void)unit;
    return hold;
}
