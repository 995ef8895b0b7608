/* ---- The budget: at most MESSAGES in any span of BUDGET_STEPS ---- */

typedef struct {
    long first; /* the steps until the next message may come */
    int spare; /* how many may come at once */
} Allowance;

/* Counts the present message. */
static Allowance count_message(${name}_memory *memory, int elapsed)
{
    Allowance allowance = {0, 0};
    for (int k = MESSAGES - 1; k > 0; k--) {
        const long age = memory->age[k - 1];
        memory->age[k] = elapsed < BUDGET_STEPS - age ? age + elapsed : (long)BUDGET_STEPS;
    }
    memory->age[0] = 0;
    /* Each message must also leave room for those after it, which cannot wait for more than the longest hold. */
    for (int k = 0; k < MESSAGES; k++) {
        const long freed = BUDGET_STEPS - memory->age[k], for_the_later = k ? allowance.first - LONGEST_WAIT : freed;
        allowance.first = freed > for_the_later ? freed : for_the_later;
        allowance.spare += allowance.first <= MIN_HOLD;
    }
    return allowance;
}

/* Returns the factor on a window's margin, which grows with the root of the next message's price. */
static float widening(const Allowance *allowance)
{
    const float share = clamp((float)(allowance->spare - 1) / larger((float)MOST_SPARE, 1.0f), 0.0f, 1.0f);
    return MESSAGES > 0 ? sqrtf(larger(expf(LOG_SPREAD * (1.0f - 2.0f * share)), LEAST_PRICE_SHARE)) : 1.0f;
}

/* Returns a hold that the budget allows. With no message in hand, the window is open. */
static int keep_budget(${name}_memory *memory, const Allowance *allowance, int hold)
{
    if (WAKE && allowance->first > MIN_HOLD) {
        watch_nothing(memory);
        hold = hold < PERIOD ? hold : PERIOD;
    }
    const int wait = allowance->first < LONGEST_WAIT ? (int)allowance->first : LONGEST_WAIT;
    return hold > wait ? hold : wait;
}
