/* Runs an exported self-test on QEMU's MPS2 boards, and counts the instructions and the stack of each step. */
#include <stdint.h>
#include <stdio.h>

#define WORD(address) (*(volatile uint32_t *)(address))
#define TIMER_CONTROL WORD(0x40000000)
#define TIMER_VALUE WORD(0x40000004)
#define TIMER_RELOAD WORD(0x40000008)
#define COPROCESSOR_ACCESS WORD(0xE000ED88)

enum { MOST_STEPS = 4096, WATCHED_WORDS = 65536, PAINT = 0x5AFE5AFE };

static uint32_t began, ticks[MOST_STEPS];
static int steps;

#define GUARD_SELFTEST_NO_MAIN
#define GUARD_SELFTEST_BEGIN() (began = TIMER_VALUE)
#define GUARD_SELFTEST_END(step) (ticks[step] += began - TIMER_VALUE, steps = step + 1)
#include "guard_selftest.c"

extern void _start(void); /* the C library's */

static void power_on(void)
{
    COPROCESSOR_ACCESS |= 0xFu << 20; /* turns the floating-point unit on */
    _start();
}

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))0x20010000, /* the first stack pointer */
    power_on,
};

int main(void)
{
    static guard_state state;
    static guard_work work;
    volatile uint32_t *top;
    double largest;
    int failed, used = WATCHED_WORDS;

    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (int k = 1; k <= WATCHED_WORDS; k++) {
        top[-k] = PAINT;
    }
    TIMER_RELOAD = TIMER_VALUE = UINT32_MAX;
    TIMER_CONTROL = 1;
    failed = guard_selftest(&state, &work, &largest);
    while (used > 0 && top[-used] == PAINT) {
        used--;
    }

    printf("%d %g %d %u %u\n", failed, largest, 4 * used, (unsigned)sizeof state, (unsigned)sizeof work);
    for (int k = 0; k < steps; k++) {
        printf("%d %lu\n", guard_steps[k].status, (unsigned long)ticks[k]);
    }
    return 0;
}
