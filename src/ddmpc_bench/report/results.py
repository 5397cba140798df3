"""The files of a result."""

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_bench.links.reading import write_trace
from ddmpc_bench.logs.writing import write_csv, write_records
from ddmpc_bench.report.output import LEARNED, REFERENCE, TRACES
from ddmpc_bench.runs.recording import MODE_NAMES, Recording
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.scenarios.sections import BASELINES, EXTERNAL, WITHHELD
from ddmpc_bench.stages import stage
from ddmpc_link import topics
from ddmpc_link.link import Link
from ddmpc_link.schema import plain
from ddmpc_link.status import FORMAT_VERSION
from ddmpc_link.yaml_text import dump_yaml
from ddmpc_ros import Record
from ddmpc_ros.runtime.learned import pack_learned
from ddmpc_ros.runtime.setup import unpack_records
from plant_sim.excitation import Experiment

__all__ = [
    "save_recorded_scenario",
    "save_scenario",
    "write_results",
    "write_scenario",
]

_WITHHELD = """\
# The recording names a model's file, which is left out here: such a file can run code.
# If you trust it, give it as plant.file.
"""
_CLASS_WITHHELD = """\
# The recording names a controller's class, which is left out here, for it is code.
# If you trust it, give it as baseline.
"""

_MOST_INLINE = 20  # rows of a reference or a trace; more go into a file of their own


@stage("writing the scenario")
def write_scenario(
    folder: Path, document: dict[str, Any], records: list[Record], link: Link, learned: Any = None
) -> Path:
    """Write scenario.yaml, with its data beside it: the records, and any packed predictor."""
    experiment = plain(Experiment()).keys() | {"center", "output_bound"}
    data = {key: value for key, value in document.get("data", {}).items() if key in experiment}
    if records:
        data = write_records(folder, records, link) | data
        if learned:
            (folder / "data" / LEARNED).write_text(json.dumps(learned), encoding="utf-8")
            data["learned"] = f"data/{LEARNED}"
    if records or "data" in document:
        document = document | {"data": data}
    controller = document.get("controller", {})
    rows = controller.get("reference")
    if isinstance(rows, list) and len(rows) > _MOST_INLINE and isinstance(rows[0], list):
        (folder / "data").mkdir(exist_ok=True)
        columns = [np.arange(len(rows)) * link.period, *np.array(rows, dtype=object).T]
        write_csv(folder / REFERENCE, ["seconds since step 0", *link.channels.outputs], columns)
        table = {"file": REFERENCE, "time": 1, "time_unit": "s", "decimal": "point"}
        document = document | {"controller": controller | {"reference": table}}
    if attack := document.get("attack"):
        attack = _with_trace_file(attack, folder, TRACES[0], link.period)
        if isinstance(attack, dict) and (command := attack.get("command")):
            attack = attack | {"command": _with_trace_file(command, folder, TRACES[1], link.period)}
        document = document | {"attack": attack}
    path = folder / "scenario.yaml"
    path.write_text(dump_yaml(document), encoding="utf-8")
    return path


def _with_trace_file(section: Any, folder: Path, name: str, period: float) -> Any:
    """Return a section with a file in the place of a long list of delays."""
    with suppress(TypeError, ValueError, KeyError):  # there are none, or a bag's are damaged
        delays = np.array(section["delays"], dtype=float).ravel()
        if len(delays) > _MOST_INLINE and not np.isnan(delays).all():
            (folder / "data").mkdir(exist_ok=True)
            write_trace(folder / name, delays, period)
            return {key: item for key, item in section.items() if key != "delays"} | {"file": name}
    return section


def save_scenario(folder: Path, scenario: Scenario) -> Path:
    """Write the resolved scenario with its data."""
    learned = scenario.learned and pack_learned(scenario.learned, scenario.link)
    return write_scenario(folder, scenario.resolved(), scenario.records, scenario.link, learned)


def save_recorded_scenario(folder: Path, recording: Recording) -> None:
    """Write as much of the scenario as the recording holds."""
    controller = recording.setups.get(topics.CONTROLLER_SETUP)
    if recording.setups:
        records = unpack_records(controller) if controller else []
        document = {"format": FORMAT_VERSION} | recording.scenario
        document |= {"changes": recording.changes} if recording.changes else {}
        # A model's file may be code, and a bag may come from anyone.
        plant = dict(recording.scenario.get("plant", {}))
        withheld = plant.pop("file", None) is not None
        if withheld:
            document |= {"plant": plant}
        remarks = _WITHHELD * withheld
        if recording.baseline not in ("", *BASELINES, EXTERNAL):
            document["baseline"], remarks = WITHHELD, remarks + _CLASS_WITHHELD
        learned = controller and controller.get("learned")
        path = write_scenario(folder, document, records, recording.link, learned)
        path.write_text(remarks + path.read_text(encoding="utf-8"), encoding="utf-8")


@stage("writing the report")
def write_results(
    folder: Path,
    recording: Recording,
    summary: dict[str, Any],
    *,
    other: Recording | None = None,
    labels: tuple[str, str] = ("", ""),
    figures: str | None = None,
    other_summary: dict[str, Any] | None = None,
    incident: Callable[[], Any] | None = None,
) -> Path:
    """Write the trace, the summary and the report. Returns the report's path.

    `incident` draws the figure for the summary's entry of that name.
    """
    names = recording.link.channels
    modes = np.array(MODE_NAMES, dtype=object)[recording.modes]
    columns = [recording.steps, recording.time, recording.received.astype(int), modes]
    write_csv(
        folder / "trace.csv",
        [
            "step",
            "time",
            "received",
            "mode",
            *names.inputs,
            *names.outputs,
            *recording.link.disturbances,
        ],
        [*columns, *recording.inputs.T, *recording.outputs.T, *recording.disturbances.T],
    )
    (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    if recording.learned:
        (folder / LEARNED).write_text(json.dumps(recording.learned) + "\n", encoding="utf-8")

    from ddmpc_bench.report.page import write_report

    return write_report(
        folder, recording, summary, other, labels, figures, other_summary, incident=incident
    )
