"""Recognises the loops in a bag, whatever their topics are called."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_bench.bags.reader import bag_location
from ddmpc_bench.bags.scan import RawRun, Scan, Setup, last_name, scan_bag
from ddmpc_bench.runs.recording import Recording
from ddmpc_bench.runs.series import Series
from ddmpc_bench.stages import stage
from ddmpc_link import status, topics
from ddmpc_link.errors import InputError, located, suggest
from ddmpc_link.link import Link
from ddmpc_link.packet import Channels

__all__ = ["read_run", "read_runs"]

_REPORTED = 2 * 10**9  # nanoseconds within which a node's diagnostics give what it has logged
_MOST_WARNINGS = 50
_SIGNATURES = {
    topics.PLANT_STATUS: status.PLANT_FIELDS,
    topics.CONTROLLER_STATUS: status.CONTROLLER_FIELDS,
    topics.ATTACK: status.ATTACK_FIELDS,
}


def _namespace(topic: str) -> str:
    return topic.rpartition("/")[0]


def _main(parts: list[Series]) -> Series:
    return max(parts, key=lambda series: len(series.times))


def _setups_of(run: RawRun, setups: list[Setup], *, only_loop: bool) -> dict[str, dict[str, Any]]:
    """Return, for each node, the description that was in force in the middle of the run."""
    spaces = set(map(_namespace, run.series))
    middle, chosen = (run.first + run.last) // 2, {}
    for part in topics.SETUPS:
        of_part = [setup for setup in setups if setup.content["part"] == part]
        own = [
            setup
            for setup in of_part
            if _namespace(setup.topic) in spaces
            or any(topic in setup.content["topics"].values() for topic in run.series)
        ]
        if candidates := own or of_part * only_loop:
            earlier = [setup for setup in candidates if setup.time <= middle]
            chosen[part] = (earlier[-1] if earlier else candidates[0]).content
    return chosen


def _roles(
    run: RawRun, setups: dict[str, dict[str, Any]], given: Mapping[str, str]
) -> dict[str, str]:
    """Map each role to a recorded topic: as told, as the nodes said, by name, or by content."""
    roles = {role: topic for role, topic in given.items() if topic in run.series}

    def offer(role: str, topic: Any) -> None:
        if isinstance(topic, str) and topic in run.series and topic not in roles.values():
            roles.setdefault(role, topic)

    for topic, parts in run.series.items():
        for role, fields in _SIGNATURES.items():
            if parts[0].names[: len(fields)] == fields:
                offer(role, topic)
    for part, own in (
        (topics.CONTROLLER_SETUP, (topics.RECEIVED, topics.COMMAND)),
        (topics.PLANT_SETUP, (topics.MEASURED, topics.DELIVERED)),
    ):
        for role in own:
            offer(role, setups.get(part, {}).get("topics", {}).get(role))
    for topic in run.series:
        if last_name(topic) in (topics.MEASURED, topics.RECEIVED, topics.COMMAND, topics.DELIVERED):
            offer(last_name(topic), topic)

    for setup in list(setups.values())[:1]:
        # The channel only ever drops and follows the plant, so the fuller topic is the plant's.
        for topic in sorted(run.series, key=lambda t: -sum(len(s.times) for s in run.series[t])):
            series = _main(run.series[topic])
            if set(series.names) == set(setup["inputs"]):
                offer(topics.COMMAND, topic)
            elif set(series.names) >= set(setup["outputs"]) and series.rows == setup["lag"]:
                offer(topics.MEASURED if topics.CHANNEL_SETUP in setups else topics.RECEIVED, topic)
                offer(topics.RECEIVED, topic)
    return roles


def _link(series: dict[str, list[Series]], setups: dict[str, dict[str, Any]]) -> Link | None:
    for setup in setups.values():
        channels = Channels(setup["inputs"], setup["outputs"])
        return Link(setup["period"], setup["lag"], channels, setup["disturbances"])
    windows = series.get(topics.MEASURED) or series.get(topics.RECEIVED)
    if not windows or topics.COMMAND not in series:
        return None
    window, inputs = _main(windows), _main(series[topics.COMMAND]).names
    outputs = tuple(name for name in window.names if name not in inputs)
    gaps = np.diff(np.unique(window.times))
    period = window.spacing or (gaps.min() if len(gaps) else 0)
    return (
        Link(round(period, 9), window.rows, Channels(inputs, outputs))
        if outputs and period > 1e-9
        else None
    )


def _warnings_of(run: RawRun, scan: Scan, space: str) -> list[str]:
    """Return what the nodes of a namespace logged during a run, and since the one before it."""
    earlier = [
        r.last for r in scan.runs if r.last < run.first and r.series.keys() & run.series.keys()
    ]
    lines = (
        f"{last_name(node)}: {text}"[:500]
        for time, node, text in scan.logged
        if max(earlier, default=0) < time < run.last + _REPORTED
        and (_namespace(node) or "/") == space
    )
    return [*dict.fromkeys(lines)][:_MOST_WARNINGS]


@stage("reading the bag")
def read_runs(path: Path, remap: Mapping[str, str] | None = None) -> list[tuple[str, Recording]]:
    """Return every run in a bag, oldest first, each with a line that describes it.

    Args:
        path: A bag's folder or file, or an output folder.
        remap: The recorded topic for a role (`measured`, ...), where it cannot be recognised.
    """
    with located(path):
        scan = scan_bag(bag_location(path))
        for role, topic in (remap or {}).items():
            if role not in topics.PACKETS:
                raise InputError(f"'{role}' is no topic of a loop. {suggest(role, topics.PACKETS)}")
            if topic not in scan.contents.types:
                raise InputError(
                    f"it has no topic '{topic}'. {suggest(topic, scan.contents.types)}"
                )
        only_loop = len({setup.topic for setup in scan.setups}) <= len(topics.SETUPS)
        found = []
        for run in scan.runs:
            setups = _setups_of(run, scan.setups, only_loop=only_loop)
            roles = _roles(run, setups, remap or {})
            series = {role: run.series[topic] for role, topic in roles.items()}
            if topics.RECEIVED not in series and topics.CHANNEL_SETUP not in setups:
                series[topics.RECEIVED] = series.get(topics.MEASURED, [])
            link = _link(series, setups)
            if link and any(
                map(series.get, (topics.PLANT_STATUS, topics.MEASURED, topics.RECEIVED))
            ):
                recording = Recording(link, series, setups, list(scan.contents.damage))
                recording.recorded_at = run.first / 1e9
                recording.learned = scan.learned.get(run.stamp)
                recording.changes = scan.changes.get(run.stamp, [])
                first, last = recording.steps[[0, -1]]
                if first:
                    recording.notes.append(f"The recording starts mid-run, at step {first}.")
                space = _namespace(next(iter(roles.values()))) or "/"
                recording.warnings = _warnings_of(run, scan, space)
                found.append((f"steps {first} to {last} in {space}", recording))
        if not found:
            raise InputError(
                "it holds no control loop: no windows and commands as "
                "trajectory_msgs/JointTrajectory. If they are there under other names, "
                "give --topic received=NAME --topic command=NAME.\n"
                + "\n".join([*scan.contents.damage, f"It has {scan.contents.listing()}"])
            )
    return found


def read_run(
    path: Path, number: int | None = None, remap: Mapping[str, str] | None = None
) -> Recording:
    """Return run `number` of a bag, counted from 1; by default the longest."""
    runs = read_runs(path, remap)
    listing = "; ".join(f"{index}: {text}" for index, (text, _) in enumerate(runs[:20], 1))
    number = number or 1 + max(range(len(runs)), key=lambda index: len(runs[index][1].steps))
    if not 1 <= number <= len(runs):
        raise InputError(f"{path} has no run {number}. Its runs are {listing}.")
    recording = runs[number - 1][1]
    if len(runs) > 1:
        recording.notes.append(
            f"This is run {number} of {len(runs)} runs in the bag ({listing}). Choose with --run."
        )
    return recording
