/* ${name}: a self-triggered controller, exported by torch_stc. C99, in the plant's own units. */
#ifndef ${name}_INCLUDED
#define ${name}_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_READINGS ${m}
#define ${NAME}_INPUTS ${p}
#define ${NAME}_DISTURBANCES ${measured}
#define ${NAME}_MIN_HOLD ${min_hold}
#define ${NAME}_SENSOR_FAULT 1
${signals}
/* Private: what is known of one sensor. */
typedef struct {
    float value, estimate, unseen; /* its latest reading, the filter's, and how far that has moved while it repeated */
    float sound_input[${p}], last_input[${p}];
    int symptom, failed, duration, patience, repeats, jumped;
} ${name}_sensor;

/* All that one run remembers. Each plant needs its own. */
typedef struct {
    /* The input in force. If the last order never reached the plant, write here what it really had. */
    float held[${p}];

    /* The rest is private. First the last order, and the sensors. */
    float ordered[${p}], low[${m}], high[${m}];
    int hold;
    long age[${messages} + 1]; /* under a budget: of the last messages, newest first */
    ${name}_sensor sensor[${m}];

    /* Then the estimate, in half-ranges. */
    float condition[${m} + ${measured}]; /* the setpoint, and the newest disturbances */
    float width[2][${m}], price[${p}]; /* how far the band reaches below and above that setpoint, and the inputs' prices */
    float target[${n} + ${p}]; /* how far those have moved the steady-state target */
    float acting[${measured} + 1]; /* the disturbances at the estimate's step */
    float regret[${p}]; /* of not moving each input, signed as the wanted change */
    float on_the_way[${lag} + 1][${p}]; /* inputs that have not acted yet, oldest first */
    float mean[${modes}][${d}];
    float covariance[${modes}][${d}][${d}];
    float weight[${modes}];
    float load[${p}]; /* without a filter: on the input, once a reading has passed the limits */
    float variation, duration; /* with one: the summed squares of the load's changes, and how many steps or jumps they took */
    int spikes[${m}];
    int unread; /* steps since the last reading */
    int passed; /* steps that observe has covered since the last decision */
    int loaded;
} ${name}_memory;

/* Begins a run, with the task's setpoint, band and prices. */
void ${name}_start(${name}_memory *memory);

/* Writes the input and returns the hold. `elapsed` counts the steps since the last call, and is 0 on the first.
 * A reading that is not finite counts as missing. */
int ${name}_decide(${name}_memory *memory, const float *reading, int elapsed, float *input);

/* Writes the window of the last decision: decide again at once when a reading lies below `low` or above `high`, but
 * not before ${NAME}_MIN_HOLD steps. A threshold is infinite where nothing is watched. */
void ${name}_window(const ${name}_memory *memory, float *low, float *high);

/* Returns ${NAME}_SENSOR_FAULT while a sensor has failed, and else 0. */
int ${name}_status(const ${name}_memory *memory);

/* For a plant that buffers: takes in the reading of the next step between two decisions. Call it for each, oldest
 * first, and then give the newest reading to decide. */
void ${name}_observe(${name}_memory *memory, const float *reading);

/* Sets the setpoint for the rest of the run, and returns 0. For one outside the bounds or the limits it returns -1,
 * and changes nothing. */
int ${name}_set_setpoint(${name}_memory *memory, const float *setpoint);

/* Sets a band in place of the setpoint, and returns 0. A side may be infinite. For one that is not (low, high), or that
 * lies all outside the bounds or the limits, it returns -1, and changes nothing. */
int ${name}_set_band(${name}_memory *memory, const float *low, const float *high);

/* Sets what one unit of each input costs for a step, and returns 0. If one is not finite it returns -1, and changes
 * nothing. */
int ${name}_set_input_price(${name}_memory *memory, const float *price);

/* Sets the present value of each measured disturbance, and returns 0. Call it before each decision; until the first
 * call they are at their mean in the data. If one is not finite it returns -1, and changes nothing. This code does
 * not look ahead, so it takes no forecast and no schedule. */
int ${name}_set_disturbances(${name}_memory *memory, const float *disturbances);

#ifdef __cplusplus
}
#endif

#endif
