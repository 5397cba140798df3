"""Time and memory of the commands on a million samples, and on a bag of a million steps."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.signal import lfilter

from ddmpc_bench.bags.contents import Contents
from ddmpc_bench.bags.reader import read_messages
from ddmpc_bench.bags.writer import BagWriter
from ddmpc_bench.logs.writing import write_csv
from ddmpc_bench.report.page import write_report
from ddmpc_bench.report.summary import summarise
from ddmpc_link.encoding import Decoder, encode
from tables import duration, table

sys.path.append(str(Path(__file__).parents[1] / "test"))
from support.browser import chromium
from support.long_run import long_run

_MILLION, _LAP, _PERIOD = 1_000_000, 1000, 0.1
_DDMPC = ("-m", "ddmpc_bench")
_BUILD = """
import sys
from ddmpc_bench import read_records
from ddmpc_ros import DataDrivenMPC, MPCSettings, ResilientController
records = read_records(sys.argv[1], ["u1", "u2"], ["y1", "y2"]).records
ResilientController(DataDrivenMPC(records, MPCSettings(horizon=10, lag=2, noise_bound=1e-2)))
"""
# A child starts with its parent's peak memory on record, so a small process goes in between.
_MEASURE = """
import resource, subprocess, sys
subprocess.run([sys.executable, *sys.argv[1:]], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def _cost(*arguments: object) -> list[str]:
    started = time.perf_counter()
    kilobytes = subprocess.check_output([sys.executable, "-c", _MEASURE, *map(str, arguments)])
    return [duration(time.perf_counter() - started), f"{int(kilobytes) / 1e3:.0f} MB"]


def _write_log(path: Path, samples: int) -> None:
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (samples, 2))
    y = lfilter([0, 0.1, 0.05], [1, -1.5, 0.6], u @ [[1, 0.3], [-0.5, 1]], axis=0)
    y += rng.uniform(-5e-3, 5e-3, y.shape)
    write_csv(path, ["time", "u1", "u2", "y1", "y2"], [np.arange(samples) * _PERIOD, *u.T, *y.T])


def _write_bag(folder: Path) -> Path:
    """Record a real run, and repeat all its messages with the steps moved on."""
    command = [sys.executable, *_DDMPC, "run", "--lockstep", "--set", f"steps={_LAP}"]
    command += ["plant.x0=0"]  # a lap that began far out would be a knock in each repeat
    subprocess.run([*command, "--out", folder / "lap"], check=True, capture_output=True)
    contents, decode = Contents(), Decoder()
    messages = list(read_messages(folder / "lap/bag", contents))
    writer = BagWriter(folder / "long")
    for topic, kind in contents.types.items():
        writer.add_topic(topic, kind)
    packets = [
        decode(data).packet(_PERIOD) if contents.types[topic].endswith("Trajectory") else None
        for topic, _, data in messages
    ]
    for lap in range(_MILLION // _LAP):
        for (topic, stamp, data), packet in zip(messages, packets, strict=True):
            if packet:
                moved = encode(packet._replace(step=packet.step + lap * _LAP), _PERIOD)
                writer.write(topic, stamp + lap * 10**11, moved)
            elif not (lap and topic.endswith("_setup")):
                writer.write(topic, stamp + lap * 10**11, data)
    writer.close()
    return folder / "long"


def _rows(folder: Path) -> Iterator[list[str]]:
    log, out = folder / "log.csv", folder / "analysis"
    for samples in (_MILLION // 4, _MILLION):
        _write_log(log, samples)
        yield [f"read {samples:,} samples (CSV) and build", *_cost("-c", _BUILD, log)]
    columns = ("--inputs", "u1,u2", "--outputs", "y1,y2")
    yield ["`ddmpc check` on the last", *_cost(*_DDMPC, "check", log, *columns)]
    cost = _cost(*_DDMPC, "analyze", _write_bag(folder), "--out", out)
    steps = json.loads((out / "summary.json").read_text())["steps"]
    yield [f"`ddmpc analyze`, {steps:,} steps", *cost]
    # That bag repeats itself and packs well, so the browser gets a run in which no two steps do.
    run = long_run(_MILLION // _LAP, peak_at=654_321)
    report = write_report(folder, run, summarise(run), None, ("", ""), None)
    with chromium() as show:
        opened = np.median(
            [int(show(report).get_attribute("body", "data-ready")) for _ in range(5)]
        )
    name = f"a report of as many steps ({report.stat().st_size / 1e6:.0f} MB), drawn in Chromium"
    yield [name, duration(opened / 1e3), ""]
    yield ["`ddmpc --help`", *_cost(*_DDMPC, "--help")]


def large() -> None:
    """Print the table."""
    with TemporaryDirectory() as scratch:
        table("Large files", ["work", "time", "peak memory"], _rows(Path(scratch)))
