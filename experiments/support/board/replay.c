/* A bare image that replays the calls in calls.inc, and prints each decision's hold and SysTick ticks.
 * The compiler's options map memory, start, decide, READINGS and INPUTS to the controller's names. */
#include HEADER

#include <stdint.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define CPACR REGISTER(0xE000ED88)
#define SYSTICK_CONTROL REGISTER(0xE000E010)
#define SYSTICK_RELOAD REGISTER(0xE000E014)
#define SYSTICK_NOW REGISTER(0xE000E018)

enum { WRITE_TEXT = 0x04, EXIT = 0x18, FINISHED = 0x20026, TICKS = 0xFFFFFF };

static const struct {
    int elapsed;
    float reading[READINGS];
} CALLS[] = {
#include "calls.inc"
};

static void ask_the_host(uint32_t operation, const void *argument)
{
    register uint32_t r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(uint32_t number, char ending)
{
    char text[12] = {0}, *first = text + 10;
    *first = ending;
    do *--first = (char)('0' + number % 10);
    while (number /= 10);
    ask_the_host(WRITE_TEXT, first);
}

__attribute__((noinline)) static void replay(void)
{
    memory run;
    float input[INPUTS];
    start(&run);
    for (unsigned k = 0; k < sizeof CALLS / sizeof *CALLS; k++) {
        const uint32_t before = SYSTICK_NOW;
        const int hold = decide(&run, CALLS[k].reading, CALLS[k].elapsed, input);
        const uint32_t ticks = (before - SYSTICK_NOW) & TICKS;
        print((uint32_t)hold, ' ');
        print(ticks, '\n');
    }
}

static void reset(void)
{
    CPACR |= 0xFu << 20; /* the FPU */
    __asm__ volatile("dsb; isb");
    SYSTICK_RELOAD = TICKS;
    SYSTICK_CONTROL = 5; /* count the core's clock */
    replay();
    ask_the_host(EXIT, (const void *)FINISHED);
}

extern char stack_top[];
__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*reset)(void);
} VECTORS = {stack_top, reset};
