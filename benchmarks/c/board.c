/* Runs an exported controller on an emulated Cortex-M4, with no operating system.
 *
 * It reads `windows` from the host by semihosting: for each step, whether one came, and its floats.
 * To `commands` it writes the inputs and SysTick's ticks. Before those come the ticks of 1,000
 * instructions, and after them the bytes of stack that were used. */
#include <stdint.h>

#include "ddmpc.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define TICK_CONTROL REGISTER(0xE000E010)
#define TICK_RELOAD REGISTER(0xE000E014)
#define TICKS_LEFT REGISTER(0xE000E018)
#define MOST_TICKS 0xFFFFFF
#define UNTOUCHED 0xA5A5A5A5

enum { OPEN = 1, WRITE = 5, READ = 6, EXIT = 0x18 };
enum { TO_READ = 1, TO_WRITE = 5, ENDED_WELL = 0x20026 };

extern uint32_t stack_limit[], stack_top[];
static ddmpc_state state;

static int host(int operation, const void *arguments)
{
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = arguments;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

#define HOST(operation, a, b, c)                                                                   \
    host(operation, (const uint32_t[]){(uint32_t)(a), (uint32_t)(b), (uint32_t)(c)})

static __attribute__((noinline)) void run(void)
{
    const int from = HOST(OPEN, "windows", TO_READ, 7), to = HOST(OPEN, "commands", TO_WRITE, 8);
    float given[1 + DDMPC_WINDOW], reply[DDMPC_INPUTS + 1];
    uint32_t before = TICKS_LEFT;
    __asm__ volatile("movs r0, #250\n1: nop\nnop\nsubs r0, #1\nbne 1b" : : : "r0", "cc");
    reply[0] = (before - TICKS_LEFT) & MOST_TICKS;
    HOST(WRITE, to, reply, sizeof *reply);

    ddmpc_init(&state);
    while (!HOST(READ, from, given, sizeof given)) {
        before = TICKS_LEFT;
        ddmpc_step(&state, given[0] ? given + 1 : 0, reply);
        reply[DDMPC_INPUTS] = (before - TICKS_LEFT) & MOST_TICKS;
        HOST(WRITE, to, reply, sizeof reply);
    }
    const uint32_t *deepest = stack_limit;
    while (*deepest == UNTOUCHED) deepest++;
    reply[0] = (stack_top - deepest) * sizeof *deepest;
    HOST(WRITE, to, reply, sizeof *reply);
}

void reset(void)
{
    COPROCESSOR_ACCESS |= 0xF << 20; /* the floating-point unit */
    TICK_RELOAD = MOST_TICKS;
    TICK_CONTROL = 5; /* on, at the processor's clock */
    for (volatile uint32_t *word = stack_limit; (uintptr_t)word + 64 < (uintptr_t)stack_top; word++)
        *word = UNTOUCHED;
    run();
    host(EXIT, (const void *)ENDED_WELL);
}
