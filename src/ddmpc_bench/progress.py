"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import time

from tqdm import tqdm

from ddmpc_bench import stages

__all__ = ["Progress"]

_LOG_INTERVAL = 5.0  # seconds


class Progress:
    """Use it in a `with` block. `total` is None for work without end."""

    say = staticmethod(tqdm.write)

    def __init__(self, total: int | None, unit: str, *, shown: bool = True) -> None:
        terminal = sys.stderr.isatty()
        self._bar = tqdm(
            total=total, unit=unit, miniters=1, leave=False, disable=not (shown and terminal)
        )
        self._total, self._unit, self._logs = total, unit, shown and not terminal
        self._made = self._started = time.monotonic()
        self._next_wait = stages.PATIENCE
        self._logged = -_LOG_INTERVAL
        self.done = 0

    def show(self, done: int) -> None:
        """Report that this much is done."""
        if not done:  # start-up is no part of the rate
            self._bar.start_t = self._bar.last_print_t = time.time()
            self._started = time.monotonic()
            self.tell_wait()
        elif not self.done:
            self._bar.set_postfix_str("")
        self._bar.update(done - self.done)
        self.done, elapsed = done, time.monotonic() - self._started
        if self._logs and done and elapsed - self._logged >= _LOG_INTERVAL:
            self._logged = elapsed
            line = tqdm.format_meter(done, self._total, elapsed, ncols=0, unit=self._unit)
            print(line, file=sys.stderr)

    def tell_wait(self) -> None:
        """Say now and then how long it has been, while nothing is done yet."""
        if not self.done and (seconds := time.monotonic() - self._made) >= self._next_wait:
            self._next_wait = seconds + (_LOG_INTERVAL if self._logs else 1)
            line = f"waiting for the first {self._unit} ({seconds:.0f} s)"
            self._bar.set_postfix_str(line)
            if self._logs:
                print(line, file=sys.stderr)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()
