"""The reactor for five minutes under attack: is memory flat, and is every step accounted for?"""

import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.report.summary import summarise
from ddmpc_bench.report.verdict import rms_second_half
from ddmpc_bench.ros.processes import Processes
from live import run_live
from tables import table

_STEPS, _RATE = 30_000, 100
_FLAT = 2.0  # MB


def soak() -> None:
    """Print each node's memory and the count of steps, and fail if either is wrong."""
    memory = defaultdict(list)

    def watch(nodes: Processes) -> None:
        for name, child in nodes.children.items():
            if pages := int(Path(f"/proc/{child.pid}/statm").read_text().split()[1]):
                memory[name].append(pages * 4096 / 1e6)
        time.sleep(0.5)

    run = run_live(_RATE, _STEPS, watch=watch)
    summary = summarise(run)
    sizes = {name: (mb[len(mb) // 5], mb[-5]) for name, mb in memory.items()}
    rows = ([f"`{name}`", f"{early:.1f}", f"{late:.1f}"] for name, (early, late) in sizes.items())
    table("Soak: memory", ["node", "MB after 20%", "MB at the end"], rows)
    unknown = summary["missing_steps"] + summary["modes"].get("unknown", 0)
    row = [
        summary["verdict"], f"{summary['steps']:,}", f"{summary['rms_second_half']:.3g}",
        f"{rms_second_half(simulate(load_scenario(overrides=[f'steps={_STEPS}']))):.3g}",
        ", ".join(f"{mode} {count:,}" for mode, count in summary["modes"].items()),
        summary["attack"]["other_losses"], unknown,
    ]  # fmt: skip
    head = [
        "verdict",
        "steps",
        "RMS",
        "simulated",
        "by mode",
        "losses not scheduled",
        "unaccounted for",
    ]
    table("Soak: steps", head, [row])
    growth = np.diff(list(sizes.values())).max()
    if unknown or summary["verdict"] != "held" or growth > _FLAT:
        raise SystemExit("the soak test failed: see the two tables")
