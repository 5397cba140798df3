"""`ddmpc export`."""

import shutil
import subprocess
from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ddmpc_bench.commands.telling import output_of, warn
from ddmpc_bench.export.as_baseline import baseline_text
from ddmpc_bench.export.compiled import Compiled, Program, compiler
from ddmpc_bench.export.readme import readme, windows_text
from ddmpc_bench.export.refusals import refuse
from ddmpc_bench.export.sources import Options, sources, write
from ddmpc_bench.export.trial import Run, closed_loop, error_ratio, provoke, with_simulated_plant
from ddmpc_bench.scenarios.loading import load_scenario
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.stages import stage
from ddmpc_link.arrays import Array, channel_limits
from ddmpc_link.errors import InputError

_REFERENCE_STEPS = 1024

_WARNED, _REFUSED = 1.1, 2.0
"""The export's error over Python's. Twice as much is the campaign's measure of harm."""

_TIMED_RUNS = 3
"""Each step counts with its quickest, which leaves out what the operating system took."""


def _options(given: Namespace, scenario: Scenario) -> Options:
    small = given.small or given.float
    needed = [int(bool(scenario.controller.reference))] + [
        max(change.first - change.step + len(change.reference), 1)
        for change in scenario.changes
        if change.reference is not None
    ]
    steps = (
        _REFERENCE_STEPS * (not small) if given.reference_steps is None else given.reference_steps
    )
    return Options(given.name, given.float, small, max(steps, *needed))


def _code_size(program: Program) -> str:
    """Return it in words, if binutils is there to tell."""
    if size := shutil.which("size"):
        done = subprocess.run([size, program.object], capture_output=True, text=True, check=False)  # noqa: S603
        if not done.returncode and (text := "".join(done.stdout.split()[6:7])).isdecimal():
            return f", and {int(text) / 1000:,.0f} kB of code and tables"
    return ""


def _microseconds(program: Program, run: Compiled) -> Array:
    repeats = [program.step_times(bytes(run.requests)) for _ in range(_TIMED_RUNS)]
    return np.asarray(1e6 * np.min(repeats, axis=0))


def _left_to_the_program(scenario: Scenario) -> list[str]:
    """Return a warning of each thing that the scenario does around the controller."""
    found = [
        (
            "the export does not hold the scenario's `changes`. Make them in your program, as its "
            "trial did, or give controller.setpoint_schedule."
        )
    ] * bool(scenario.changes)
    if scenario.document.get("plant") is not None:
        plant, own = scenario.plant, scenario.mpc.limits
        low, high = channel_limits(plant.u_min, plant.u_max, len(own.u_min), "u")
        found += [
            (
                "the plant's input limits are tighter than the controller's, and are not exported. "
                "Give them as controller.u_min and controller.u_max."
            )
        ] * bool((low > own.u_min).any() or (high < own.u_max).any())
    return found


def _tried(scenario: Scenario, options: Options, files: dict[str, str], ours: Run) -> list[str]:
    """Build an export and run it. Return what was found, or refuse it."""
    shape = scenario.mpc.objective
    with TemporaryDirectory() as folder, stage("building the C"):
        write(Path(folder), files)
        program = Program(Path(folder), options.name, (shape.horizon, shape.inputs, shape.lag))
    with stage("running the C beside Python"):
        run = closed_loop(scenario, compiled := Compiled(program, recorded=True))
    ratio = error_ratio(ours, run)
    worse = "loses the plant" if run.diverged else f"has {ratio:.3g} times Python's error"
    remedy = (
        "Export without --float, which has fewer digits and remembers as little as --small. Or "
        "record in units that keep the signals near zero and near one."
        if options.single
        else "Export without --small."
    )
    if ratio > _REFUSED and options.small:
        precision = "in single precision" if options.single else "with --small"
        raise InputError(f"{scenario.name}: {precision} the controller {worse}. {remedy}")
    warn([f"the export {worse}. {remedy * options.small}".strip()] * (ratio > _WARNED))

    with stage("timing the C"):
        provoke(scenario, provoked := Compiled(program, recorded=True), run)
        times, hard = (_microseconds(program, each) for each in (compiled, provoked))
    usual = np.median(times[run.came] if run.came.any() else times)
    error = f"; its RMS error is {ratio:.3f} times Python's" * bool(np.isfinite(ratio))
    return [
        (
            f"in a closed loop of {len(times):,} steps, its commands differ from Python's by "
            f"{run.difference:.1e} of the largest{error}"
        ),
        (
            f"on the machine that exported it, a step with a window takes {usual:.2g} µs at the "
            f"median, and the slowest step {times.max():,.1f} µs. With wild readings, long outages "
            f"and far setpoints, one has taken {hard.max(initial=times.max()):,.0f} µs"
        ),
        f"memory: {compiled.state_size / 1000:,.1f} kB of state{_code_size(program)}",
    ]


def main(given: Namespace) -> int:
    """Write the controller as C, once it has been tried."""
    scenario = load_scenario(given.scenario, given.overrides)
    Options(given.name)
    refuse(scenario)
    options, mpc = _options(given, scenario), scenario.mpc
    with stage("working out the tables"):
        files = sources(mpc, scenario.link, options)
    files["baseline.py"] = baseline_text(options.name, scenario)
    written = [*files, "README.md", "windows.txt"]
    output = output_of(given, written, scenario.files(), f"{scenario.title}_c")
    warn(mpc.warnings + _left_to_the_program(scenario))

    with stage("running Python's controller"):
        ours = closed_loop(simulated := with_simulated_plant(scenario))
    if ours.diverged:
        warn(["Python's controller loses this plant too. `ddmpc simulate` says why."])
    if compiler():
        findings = _tried(simulated, options, files, ours)
        findings += ["the plant of that loop was fitted to the data"] * (simulated is not scenario)
    else:
        findings = ["it has not been built or tried, since no C compiler was found"]
        warn(["single precision may not hold this plant. Try it with a compiler."] * options.single)

    files |= {"README.md": readme(scenario, options, findings)}
    write(output.folder, files | {"windows.txt": windows_text(ours.windows)})
    print(*findings, f"written: {output.finish() / 'README.md'}", sep="\n")
    return int(ours.diverged)
