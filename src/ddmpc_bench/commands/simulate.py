"""`ddmpc simulate`."""

from argparse import Namespace
from typing import Any

from ddmpc_bench.commands.telling import (
    exit_code,
    output_of,
    tell_outlook,
    tell_result,
    warn,
    with_command,
)
from ddmpc_bench.report.output import REPORT, SCENARIO
from ddmpc_bench.report.results import save_scenario, write_results
from ddmpc_bench.report.summary import summarise
from ddmpc_bench.runs.recording import Recording
from ddmpc_bench.scenarios.loading import load_scenario
from ddmpc_bench.scenarios.outlook import Outlook, outlook
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.simulation.loop import check_simulation, simulate
from ddmpc_link.process import StopRequest
from ddmpc_link.words import counted


def expectations(scenario: Scenario) -> Outlook:
    """Return what is known before a simulation, with the warnings that the nodes would log."""
    expected = outlook(scenario)
    if scenario.general.baseline == "none":
        expected.warnings.extend(scenario.mpc.warnings)
    return expected


def judged(recording: Recording, expected: Outlook) -> dict[str, Any]:
    """Return the summary of a simulation, and warn of what the nodes would have."""
    recording.warnings += expected.warnings
    summary = summarise(recording)
    passed = [
        f"{counted(count, 'plan')} passed a limit of the output {name}."
        for name, count in summary["output_limit_violations"].items()
    ]
    warn(passed)
    summary["warnings"] += passed
    return summary


def main(options: Namespace) -> int:
    """Run the loop in this process, and write the results."""
    scenario = load_scenario(options.scenario, options.overrides)
    check_simulation(scenario)
    output = output_of(options, REPORT + SCENARIO, scenario.files(), scenario.name)
    expected, stop = expectations(scenario), StopRequest()
    save_scenario(output.folder, scenario)
    output.begin()
    tell_outlook(expected)
    summary = judged(recording := simulate(scenario, stop=stop), expected)
    summary = with_command(summary, "simulate", options.scenario, overrides=options.overrides)
    report = write_results(output.folder, recording, summary, figures=options.figures)
    tell_result(summary, output.finish(whole=not stop) / report.name)
    return exit_code(summary, stop)
