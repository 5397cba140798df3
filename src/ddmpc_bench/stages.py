"""Says on standard error what a command is busy with, once that has lasted a while.

Slow work is marked with `stage`. That does nothing unless the command line has called `shown`.
"""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from shutil import get_terminal_size
from threading import Event, Thread

__all__ = ["shown", "stage"]

PATIENCE = 2.0  # seconds of silence that nobody minds
_REDRAW, _LOG_INTERVAL = 0.5, 5.0  # seconds between lines, on a terminal and in a log

_Name = str | Callable[[], str]
_commands: list[list[_Name]] = []
"""For the command that is being shown, if any: its stages under way, the outermost first."""


@contextmanager
def shown() -> Iterator[None]:
    """Show the stages of this block."""
    _commands.append([])
    try:
        yield
    finally:
        _commands.pop()


@contextmanager
def stage(name: _Name) -> Iterator[None]:
    """Mark a block or a function, which prints nothing itself. A name may be asked for anew."""
    if not _commands:
        yield
        return
    names, done = _commands[-1], Event()
    teller = None if names else Thread(target=_tell, args=(names, done), daemon=True)
    names.append(name)
    try:
        if teller:
            teller.start()
        yield
    finally:
        done.set()
        if teller and teller.is_alive():
            teller.join()
        names.pop()


def _tell(names: list[_Name], done: Event) -> None:
    """Until `done`, keep one line up to date on a terminal, or add one now and then to a log."""
    started, wait, width = time.monotonic(), PATIENCE, 0
    with suppress(OSError):  # the work goes on if nobody listens
        while not done.wait(wait):
            words = ", ".join(name if isinstance(name, str) else name() for name in [*names])
            line = f"{words} ({time.monotonic() - started:.0f} s)"
            if sys.stderr.isatty():
                line = line.ljust(width)[: get_terminal_size().columns - 1]
                print(f"\r{line}", end="", file=sys.stderr, flush=True)
                wait, width = _REDRAW, len(line)
            else:
                print(line, file=sys.stderr, flush=True)
                wait = _LOG_INTERVAL
        if width:
            print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)
