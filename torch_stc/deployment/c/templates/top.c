/* ${name}: a self-triggered controller, exported by torch_stc. Do not compile it with -ffast-math, which removes
 * the tests for NaN.
 *
 * A state is an error from the task's setpoint, and an input is an offset from the middle of its bounds. Both are
 * in half-ranges. */
#include "${name}.h"

#include <math.h>

${tables}
