"""The loop over DDS, beside a bare relay of the same messages."""

import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ddmpc_link import topics
from ddmpc_link.status import Source
from live import run_live
from tables import duration, judged, table

_RATES = (50, 70, 100, 140, 200, 280, 400, 560, 800, 1100, 1600, 2200, 3200)
_NO_ATTACK = "attack={kind: none, network_noise: 1e-3}"
_STEPS = 2000


def _recorded(rate: float, steps: int) -> np.ndarray:
    """Return each step's latency; NaN where its command was late."""
    run = run_live(rate, steps + 2, _NO_ATTACK)
    in_time = run.column(topics.PLANT_STATUS, "source") == Source.COMMAND
    latencies = np.where(in_time, run.column(topics.PLANT_STATUS, "latency"), np.nan)[2:]
    return np.pad(latencies, (0, steps - len(latencies)), constant_values=np.nan)


def _late_unrecorded(rate: float) -> int:
    """Return the steps that went without their command, by the plant's last diagnostics."""
    import rclpy
    from diagnostic_msgs.msg import DiagnosticArray

    last = {}

    def note(message: DiagnosticArray) -> None:
        if message.status[0].name.endswith(topics.PLANT_SIM):
            last.update((entry.key, entry.value) for entry in message.status[0].values)

    def listen(_: object = None) -> None:
        rclpy.spin_once(node, timeout_sec=0.5)

    rclpy.init(args=[])
    node = rclpy.create_node("_benchmark")
    node.create_subscription(DiagnosticArray, topics.DIAGNOSTICS, note, 20)
    run_live(rate, _STEPS + 2, _NO_ATTACK, record=False, watch=listen)
    for _ in range(5):
        listen()
    node.destroy_node()
    rclpy.shutdown()
    on_time = int(last["step"]) + 1 - int(last["buffered_steps"]) - int(last["safe_steps"])
    return _STEPS - on_time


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


def _highest_rates(*loops: Callable[[float], int]) -> list[int]:
    """Return each loop's highest rate with under 0.1% late, in one run out of two.

    The loops take turns at each rate. A loop drops out after two rates that it cannot keep.
    """
    best, failures = [0] * len(loops), [0] * len(loops)
    for rate in _RATES:
        for index, late in enumerate(loops):
            if failures[index] < 2:
                kept = any(late(rate) < _STEPS / 1000 for _ in range(2))
                best[index], failures[index] = (
                    (rate, 0) if kept else (best[index], failures[index] + 1)
                )
    return best


def latency() -> None:
    """Print the latency at 50 Hz."""
    runs = np.hstack([[_recorded(50, 500), _relay(50, 500)] for _ in range(3)])
    rows = []
    for name, share, target in (("median", 0.5, 1.5), ("p99", 0.99, np.inf)):
        ours, bare = np.nanquantile(runs, share, axis=1)
        rows.append([name, duration(ours), duration(bare), judged(ours / bare, at_most=target)])
    table("Window out to command in", ["", "our nodes, recorded", "bare relay", "ratio"], rows)


def rate() -> None:
    """Print the highest rates."""
    *ours, bare = _highest_rates(
        _late_unrecorded,
        lambda hertz: np.isnan(_recorded(hertz, _STEPS)).sum(),
        lambda hertz: np.isnan(_relay(hertz, _STEPS)).sum(),
    )
    rows = (
        [name, f"{hertz} Hz", f"{bare} Hz", judged(hertz / bare, at_least=0.6) if bare else "none"]
        for name, hertz in zip(("three nodes", "with the recorder"), ours, strict=True)
    )
    table("Highest rate with under 0.1% late commands", ["", "ours", "bare relay", "ratio"], rows)
