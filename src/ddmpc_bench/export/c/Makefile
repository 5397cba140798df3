# `make` builds the example, and `make run` gives it a few windows.
CFLAGS ?= -std=c99 -O3 -Wall -Wextra

example: example.c ddmpc.c $(wildcard ddmpc*.h ddmpc_blocks/*.h)
	$(CC) $(CFLAGS) example.c ddmpc.c -lm -o $@

.PHONY: run
run: example
	./example < windows.txt
