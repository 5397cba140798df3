"""What a process settles before it imports anything heavy."""

import gc
import os
import signal
from pathlib import Path
from types import FrameType

__all__ = [
    "LAUNCHER",
    "StopRequest",
    "collect_rarely",
    "collect_usually",
    "end_with_launcher",
    "end_with_parent",
    "use_one_thread",
]

LAUNCHER = "DDMPC_LAUNCHER"
"""The environment variable in which a launch file gives its nodes its process id."""

_SET_PARENT_DEATH_SIGNAL = 1

_RARELY, _USUALLY = 50_000, gc.get_threshold()[0]
"""New objects between two runs of the garbage collector. At Python's own pace, it slows a start by
looking again and again through what the imports have made."""


def collect_rarely() -> None:
    """Have the garbage collector run less often, and longer."""
    gc.set_threshold(_RARELY)


def collect_usually() -> None:
    """Go back to short pauses, as a control loop needs."""
    gc.set_threshold(_USUALLY)


def use_one_thread() -> None:
    """Keep BLAS to one thread: the matrices are small, and results then repeat bit for bit."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"


def end_with_parent() -> None:
    """Have Linux send this process SIGTERM when its parent dies, even by SIGKILL."""
    import ctypes

    if prctl := getattr(ctypes.CDLL(None), "prctl", None):
        prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGTERM)


def end_with_launcher() -> None:
    """End with `ros2 launch`, if that started this process. On SIGTERM it leaves its nodes."""
    launcher = os.environ.get(LAUNCHER, "")
    if launcher.isdecimal():
        end_with_parent()
        try:
            state = Path(f"/proc/{launcher}/stat").read_text().rpartition(") ")[2]
        except OSError:
            state = "Z"
        if state.startswith("Z"):  # it died before Linux could be asked to tell us
            signal.raise_signal(signal.SIGTERM)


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
