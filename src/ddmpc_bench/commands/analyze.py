"""`ddmpc analyze`."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ddmpc_bench.bags.reader import bag_location
from ddmpc_bench.bags.runs import read_run
from ddmpc_bench.commands.telling import output_of, tell_result, tell_summary, warn, with_command
from ddmpc_bench.links.reading import write_trace
from ddmpc_bench.report.output import LINK, REPORT, SCENARIO, Output
from ddmpc_bench.report.results import save_recorded_scenario, write_results
from ddmpc_bench.report.summary import jsonable, summarise
from ddmpc_bench.report.verdict import FAILED
from ddmpc_bench.runs.recording import Recording
from ddmpc_link.errors import InputError


def remappings(options: Namespace) -> dict[str, str]:
    """Return the --topic options as a mapping from role to topic."""
    pairs = [entry.replace(":=", "=").partition("=") for entry in options.topic]
    if not all(role and topic for role, _, topic in pairs):
        raise InputError("write --topic as ROLE=NAME, such as --topic received=/rig/windows.")
    return {role: "/" + topic.lstrip("/") for role, _, topic in pairs}


def output_for_bags(
    options: Namespace, bags: list[Path | None], label: str, more: tuple[str, ...] = ()
) -> Output:
    """Return the place for a report on these bags. One that is missing is named when it is read."""
    reads = [bag_location(bag) for bag in bags if bag and bag.exists()]
    return output_of(options, REPORT + SCENARIO + more, reads, label)


def _incident(recording: Recording, options: Namespace) -> tuple[dict[str, Any], Callable[[], Any]]:
    """Return the summary's entry for --at, and what draws its picture."""
    from ddmpc_bench.incident.account import account
    from ddmpc_bench.incident.causes import explain
    from ddmpc_bench.incident.figure import incident_figure
    from ddmpc_bench.incident.stretch import row_at
    from ddmpc_bench.simulation.replay import recorded_scenario

    step = int(recording.steps[row_at(recording, options.at, "--at")])
    found = explain(recording, recorded_scenario(recording, (), str(options.bag)), step)
    return {"incident": jsonable(account(found))}, partial(incident_figure, found)


def main(options: Namespace) -> int:
    """Write the trace, the summary, the link and the report of a recording."""
    remap = remappings(options)
    output = output_for_bags(options, [options.bag, options.compare], "analysis", LINK)
    recording, other, labels = read_run(options.bag, options.run, remap), None, ("", "")
    if options.compare or options.compare_run:
        second = options.compare or options.bag
        other = read_run(second, options.compare_run, remap)
        first_label, second_label = (
            f"{bag}{f' run {run}' if run else ''}"
            for bag, run in ((options.bag, options.run), (second, options.compare_run))
        )
        labels = (first_label, second_label)
    told, picture = ({}, None) if options.at is None else _incident(recording, options)
    summary, other_summary = summarise(recording) | told, summarise(other) if other else None
    which = [f"--run={options.run}"] * bool(options.run) + [f"--topic={t}" for t in options.topic]
    if all(s.startswith("controller.") for s in summary["settings_to_try"]):  # a bag has its length
        summary = with_command(summary, "replay", options.bag, *which, "--closed-loop")
    save_recorded_scenario(output.folder, recording)
    write_trace(output.folder / LINK[0], recording.delays, recording.link.period)
    report = write_results(
        output.folder,
        recording,
        summary,
        other=other,
        labels=labels,
        figures=options.figures,
        other_summary=other_summary,
        incident=picture,
    )
    report = output.finish() / report.name
    if other_summary:
        print(f"{labels[1]}:")
        tell_summary(other_summary)
        print(f"{labels[0]}:")
    warn(summary["warnings"])
    tell_result(summary, report)
    return int(summary["verdict"] in FAILED)
