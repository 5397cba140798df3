"""How long a user waits for a command, with the start of Python."""

import shutil
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tables import duration, judged, table

_ROUNDS = 5
_COMMANDS = {
    "`simulate`, 10 steps": ["simulate", "--set", "steps=10"],
    "`run --lockstep`, 10 steps": ["run", "--lockstep", "--set", "steps=10"],
    "`simulate`, 100,000 steps": ["simulate", "--set", "steps=100000"],
}


def _seconds(arguments: list[str], out: Path) -> float:
    command = [sys.executable, "-m", "ddmpc_bench", *arguments, "--out", str(out)]
    shutil.rmtree(out, ignore_errors=True)
    started = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - started


def waits() -> None:
    """Print the median times of commands that take turns."""
    with TemporaryDirectory() as scratch:
        out = Path(scratch, "out")
        rounds = [[_seconds(each, out) for each in _COMMANDS.values()] for _ in range(_ROUNDS)]
    short, run, long = times = np.median(rounds, axis=0)
    ratios = "", judged(run / short, at_most=3), f"{long / short:.2f}"
    rows = [[*row] for row in zip(_COMMANDS, map(duration, times), ratios, strict=True)]
    table("Waiting for a command", ["command", "time", "over the first"], rows)
