/* ${name}: a self-triggered controller, exported by torch_stc. C99, in the plant's own units. */
#ifndef ${name}_INCLUDED
#define ${name}_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_READINGS ${m}
#define ${NAME}_INPUTS ${p}
${signals}
/* All that one run remembers. Each plant needs its own. */
typedef struct {
    /* The input in force. If the last order never reached the plant, write here what it really had. */
    float held[${p}];

    /* The rest is private, and in half-ranges. */
    float target[${n} + ${p}]; /* how far the setpoint has moved the steady-state target */
    float on_the_way[${lag} + 1][${p}]; /* inputs that have not acted yet, oldest first */
    float mean[${modes}][${d}];
    float covariance[${modes}][${d}][${d}];
    float weight[${modes}];
    float load[${p}]; /* without a filter: on the input, once a reading has passed the limits */
    float variation, duration; /* with one: the summed squares of the load's changes, and the steps that they took */
    int spikes[${m}];
    int unread; /* steps since the last reading */
    int passed; /* steps that observe has covered since the last decision */
    int running, loaded;
} ${name}_memory;

/* Begins a run, at the task's setpoint. */
void ${name}_start(${name}_memory *memory);

/* Writes the input and returns the hold. `elapsed` counts the steps since the last call, and is 0 on the first.
 * A reading that is not finite counts as missing. */
int ${name}_decide(${name}_memory *memory, const float *reading, int elapsed, float *input);

/* For a plant that buffers: takes in the reading of the next step between two decisions. Call it for each, oldest
 * first, and then give the newest reading to decide. */
void ${name}_observe(${name}_memory *memory, const float *reading);

/* Sets the setpoint for the rest of the run, and returns 0. For one outside the bounds or the limits it returns -1,
 * and changes nothing. */
int ${name}_set_setpoint(${name}_memory *memory, const float *setpoint);

#ifdef __cplusplus
}
#endif

#endif
