/* Checks ${name} against a decision that torch_stc made in Python:
 *
 *     cc -std=c99 ${name}.c ${name}_example.c -lm && ./a.out
 */
#include "${name}.h"

/* An Arduino build links every C file in a library, and this main would replace the core's. */
#ifndef ARDUINO

#include <math.h>
#include <stdio.h>

${tables}

int main(void)
{
    ${name}_memory memory;
    float input[${NAME}_INPUTS];
    ${name}_start(&memory);

    /* On a rig: apply `input`, sleep for `hold` steps, and call again with elapsed = hold. */
    const int hold = ${name}_decide(&memory, READING, 0, input);

    int good = hold == EXPECTED_HOLD;
    for (int j = 0; j < ${NAME}_INPUTS; j++) good &= fabsf(input[j] - EXPECTED_INPUT[j]) <= TOLERANCE[j];
    puts(good ? "${name}: ok" : "${name}: the decision differs from the stored one");
    return !good;
}

#endif
