/* ${name}: a self-triggered controller, exported by torch_stc.
 *
 * A state is an error from the task's setpoint, and an input is an offset from the middle of its bounds. Both are
 * in half-ranges. */
#include "${name}.h"

#include <math.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) || defined(_M_FP_FAST)
#error "fast math removes the tests for a missing reading; compile this file without -ffast-math and -Ofast"
#endif

${tables}
