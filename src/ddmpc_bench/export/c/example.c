/* A loop around the controller. It reads one window a line, and prints the mode and the inputs.
 * A line holds the window's numbers row by row. Any other line stands for a lost packet.
 * On a board, a timer calls ddmpc_step, and the network's driver fills the window. */
#include <stdio.h>
#include <stdlib.h>

#include "ddmpc.h"

static int read_window(const char *line, ddmpc_real *window)
{
    for (int i = 0; i < DDMPC_WINDOW; i++) {
        char *end;
        window[i] = (ddmpc_real)strtod(line, &end);
        if (end == line) return 0;
        line = end;
    }
    return 1;
}

int main(void)
{
    static const char *const modes[] = {"solve", "replay", "zero"}, *const inputs[] = {
                                                                        DDMPC_INPUT_NAMES};
    static char line[32 * DDMPC_WINDOW + 2];
    static ddmpc_state state; /* too large for many a stack */
    ddmpc_real window[DDMPC_WINDOW], u[DDMPC_INPUTS];

    ddmpc_init(&state);
    while (fgets(line, sizeof line, stdin)) {
        const int mode = ddmpc_step(&state, read_window(line, window) ? window : NULL, u);
        printf("%-6s", modes[mode]);
        for (int i = 0; i < DDMPC_INPUTS; i++) printf("  %s = %.9g", inputs[i], (double)u[i]);
        printf("\n");
        fflush(stdout);
    }
    return 0;
}
