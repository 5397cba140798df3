"""What `ddmpc attack` finds, over `worst_case` and the worst of 200 random schedules."""

import json
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from tables import table

_EXAMPLES = Path(__file__).parents[1] / "examples"
_KNOCK = ["plant.x0=0", "plant.kick=[0.1, 0, 0, 0]", "plant.kick_step=100"]
_CASES = {
    "`batch_reactor`": ["batch_reactor"],
    "the same at rest, with a knock at step 100": ["batch_reactor", "--set", *_KNOCK],
    "pole.yaml under the PID": [
        _EXAMPLES / "pole.yaml",
        "--set",
        f"baseline={_EXAMPLES}/pid.py:PID",
    ],
}


def attacks() -> None:
    """Print the peaks, and how long the command takes."""
    rows = []
    for label, arguments in _CASES.items():
        with TemporaryDirectory() as out:
            started = time.monotonic()
            command = [sys.executable, "-m", "ddmpc_bench", "attack", *arguments, "--out", out]
            subprocess.run(command, capture_output=True, check=False)
            found = json.loads(Path(out, "summary.json").read_text())["search"]["attacks"]
        peaks = [f"{found[key]['peak']:.3g}" for key in ("worst_case", "random_worst", "found")]
        rows.append([label, *peaks, f"{time.monotonic() - started:.0f} s"])
    table("Worst attack", ["peak error", "`worst_case`", "random", "found", "time"], rows)
