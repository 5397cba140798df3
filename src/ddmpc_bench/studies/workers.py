"""Processes that do work on all cores, and that leave Ctrl-C to their parent."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from itertools import islice
from typing import TypeVar

from ddmpc_bench.progress import Progress
from ddmpc_link.errors import InputError
from ddmpc_link.process import end_with_parent

__all__ = ["Workers"]

S = TypeVar("S")
T = TypeVar("T")


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    end_with_parent()


class Workers:
    """Use it in a `with` block. With a `count` of None, there is one for each core."""

    def __init__(self, count: int | None) -> None:
        self._count = count or len(os.sched_getaffinity(0))
        # Forked workers would inherit the state of BLAS and of signal handlers.
        context = multiprocessing.get_context("spawn")
        self._pool = ProcessPoolExecutor(self._count, context, _start_worker)

    def each(
        self, work: Callable[[S], T], items: Sequence[S], bar: Progress, stop: object
    ) -> Iterator[tuple[int, T]]:
        """Yield each item's index and result as it finishes, until `stop`."""
        waiting = iter(enumerate(items))
        interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)  # workers are born deaf to Ctrl-C
        try:
            first = islice(waiting, 0 if stop else 2 * self._count)
            running: dict[Future[T], int] = {self._pool.submit(work, item): i for i, item in first}
        finally:
            signal.signal(signal.SIGINT, interrupt)
        while running:
            bar.tell_wait()
            for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
                index = running.pop(future)
                if stop and future.exception():  # the signal reached the worker too
                    continue
                yield index, future.result()
                bar.show(bar.done + 1)
                for i, item in islice(waiting, 0 if stop else 1):
                    running[self._pool.submit(work, item)] = i

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, _kind: object, error: object, _trace: object) -> None:
        self._pool.shutdown(cancel_futures=True)
        if isinstance(error, BrokenProcessPool):
            raise InputError(
                "a worker's process has died. If memory is short, give fewer --workers. A model "
                "or a class that crashes shows its fault in `ddmpc simulate`."
            ) from None
