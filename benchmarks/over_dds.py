"""The loop over DDS: its latency beside a bare relay of the same messages, and its top rate."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from ddmpc_bench.report.verdict import rms_second_half, verdict
from ddmpc_link import topics
from ddmpc_link.status import Source
from live import run_live
from slow_link import limit
from tables import duration, judged, table

_RATES = (200, 400, 600, 800, 1200)
_NO_ATTACK = "attack={kind: none, network_noise: 1e-3}"
_STEPS = 3000


def _recorded(rate: float, steps: int, *, page: bool = False) -> np.ndarray:
    """Return each step's latency; NaN where its command was late."""
    run = run_live(rate, steps + 2, _NO_ATTACK, page=page)
    in_time = run.column(topics.PLANT_STATUS, "source") == Source.COMMAND
    latencies = np.where(in_time, run.column(topics.PLANT_STATUS, "latency"), np.nan)[2:]
    return np.pad(latencies, (0, steps - len(latencies)), constant_values=np.nan)


def _relay(rate: float, steps: int) -> np.ndarray:
    def command(role: str) -> list[str]:
        script = Path(__file__).with_name("relay.py")
        return [sys.executable, str(script), role, str(1 / rate), str(steps)]

    others = [subprocess.Popen(command(role)) for role in ("channel", "controller")]
    try:
        printed = subprocess.check_output(command("plant"), timeout=steps / rate + 60)
    finally:
        for process in others:
            process.kill()
            process.wait()
    return np.array(json.loads(printed), dtype=float)


def latency() -> None:
    """Print the latency at 50 Hz."""
    rows = []
    for run in range(1, 4):
        # The host's stalls come in spells, so the two take several turns to meet the same ones.
        turns = [[_recorded(50, 500), _relay(50, 500)] for _ in range(3)]
        both, cells = np.hstack(turns), []
        for share, target in ((0.5, 1.5), (0.99, 1.25)):
            ours, bare = np.nanquantile(both, share, axis=1)
            cells += [duration(ours), duration(bare), judged(ours / bare, at_most=target)]
        rows.append([run, *cells])
    head = ["run", "median", "bare relay", "ratio", "p99", "bare relay", "ratio"]
    table("Window out to command in, with the recorder", head, rows)


def watch() -> None:
    """Print the latency at 50 Hz with the live page, and without."""
    turns = [[_recorded(50, 400, page=page) for page in (True, False)] for _ in range(6)]
    rows = []
    for name, share in (("median", 0.5), ("p95", 0.95)):
        watched, alone = np.nanquantile(np.hstack(turns), share, axis=1)
        rows.append(
            [name, duration(watched), duration(alone), judged(watched / alone, at_most=1.1)]
        )
    table("Window out to command in", ["", "watched", "not watched", "ratio"], rows)


def rate() -> None:
    """Print the control error at rising rates, with late windows used and with them dropped."""
    best = limit(0)

    def cells(hertz: int, late: str) -> list[str]:
        run = run_live(hertz, _STEPS, _NO_ATTACK, f"controller.late={late}")
        word = verdict(run)[0]
        error = "lost" if word == "diverged" else f"{rms_second_half(run) / best:.3g}, {word}"
        return [error, f"{np.nanmean(run.window_ages):.1f}"][: 1 + (late == "use")]

    rows = ([f"{hertz} Hz", *cells(hertz, "use"), *cells(hertz, "drop")] for hertz in _RATES)
    head = ["rate", "`late: use`", "mean window age", "`late: drop`"]
    table("RMS error over that of the limit with no delay", head, rows)
