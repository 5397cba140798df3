"""What a process settles before it imports anything heavy."""

import os
import signal
from types import FrameType

__all__ = ["StopRequest", "end_with_parent", "use_one_thread"]

_SET_PARENT_DEATH_SIGNAL = 1


def use_one_thread() -> None:
    """Keep BLAS to one thread: the matrices are small, and results then repeat bit for bit."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"


def end_with_parent() -> None:
    """Have Linux send this process SIGTERM when its parent dies, even by SIGKILL."""
    import ctypes

    if prctl := getattr(ctypes.CDLL(None), "prctl", None):
        prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGTERM)


class StopRequest:
    """Becomes true on SIGINT, SIGTERM or SIGHUP, so that work ends in good order."""

    def __init__(self) -> None:
        self.signal = 0
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                signal.signal(number, self._note)

    def _note(self, number: int, _frame: FrameType | None) -> None:
        self.signal = number

    def __bool__(self) -> bool:
        return bool(self.signal)
