"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import time

from tqdm import tqdm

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
        self._started = time.monotonic()
        self._logged = -_LOG_INTERVAL
        self.done = 0

    def show(self, done: int) -> None:
        """Report that this much is done."""
        if not done:  # start-up is no part of the rate
            self._bar.start_t = self._bar.last_print_t = time.time()
            self._started = time.monotonic()
        self._bar.update(done - self.done)
        self.done, elapsed = done, time.monotonic() - self._started
        if self._logs and done and elapsed - self._logged >= _LOG_INTERVAL:
            self._logged = elapsed
            line = tqdm.format_meter(done, self._total, elapsed, ncols=0, unit=self._unit)
            print(line, file=sys.stderr)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()
