"""How long a user waits for a command: beside `simulate`, and beside the last release."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from large_files import write_bag
from tables import duration, judged, table

_RELEASE = "31f20da"
_ROOT = Path(__file__).parents[1]
_Command = tuple[list[object], dict[str, str] | None]  # the arguments, and any other environment


def _release(folder: Path) -> dict[str, str]:
    """Return the environment in which Python finds the last release, taken from git."""
    archive = subprocess.check_output(["git", "-C", _ROOT, "archive", _RELEASE])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    paths = filter(None, [str(folder / "src"), os.environ.get("PYTHONPATH")])
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}


def _in_turn(first: _Command, second: _Command, rounds: int, out: Path) -> list[float]:
    """Return the median seconds of two commands that take turns."""

    def seconds(arguments: list[object], environment: dict[str, str] | None) -> float:
        command = [sys.executable, "-m", "ddmpc_bench", *arguments, "--out", out]
        shutil.rmtree(out, ignore_errors=True)  # what the last release wrote is not replaced
        started = time.perf_counter()
        subprocess.run([*map(str, command)], env=environment, check=True, capture_output=True)
        return time.perf_counter() - started

    return np.median([[seconds(*first), seconds(*second)] for _ in range(rounds)], axis=0).tolist()


def _rows(folder: Path) -> Iterator[list[str]]:
    old, out, short = _release(folder), folder / "out", ["--set", "steps=10"]
    run, simulate = _in_turn(
        (["run", "--lockstep", *short], None), (["simulate", *short], None), 5, out
    )
    cells = [duration(run), f"`simulate`: {duration(simulate)}", judged(run / simulate, at_most=3)]
    yield ["`run --lockstep`, 10 steps", *cells]
    for name, arguments in (
        ("`analyze`, 1,000,000 steps", ["analyze", write_bag(folder, old)]),
        ("`simulate`, 100,000 steps", ["simulate", "--set", "steps=100000"]),
    ):
        now, before = _in_turn((arguments, None), (arguments, old), 3, out)
        beside = f"the last release: {duration(before)}"
        yield [name, duration(now), beside, judged(now / before, at_most=0.25)]


def waits() -> None:
    """Print the table."""
    with TemporaryDirectory() as scratch:
        table("Waiting for a command", ["command", "time", "beside", "ratio"], _rows(Path(scratch)))
