"""`ddmpc check`."""

import csv
import json
import math
import textwrap
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_bench.bags.reader import bag_location
from ddmpc_bench.data_check.fitness import AHEAD, Fitness, assess
from ddmpc_bench.data_check.starter import rig_scenario, starter_scenario
from ddmpc_bench.logs.constants import find_constants
from ddmpc_bench.logs.reading import Logs, is_bag, read_logs
from ddmpc_bench.logs.settings import Source, named_values
from ddmpc_bench.logs.wrapping import find_period
from ddmpc_bench.report.facts import number
from ddmpc_bench.report.output import Output
from ddmpc_bench.report.summary import jsonable
from ddmpc_bench.scenarios.reference import reference_by_step
from ddmpc_bench.stages import stage
from ddmpc_link import checks
from ddmpc_link.angles import periods
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError, located
from ddmpc_link.status import FORMAT_VERSION
from ddmpc_link.words import counted
from ddmpc_ros.design.suggestion import least_depth

_VERDICTS = {
    "fit": "The data is fit for a controller.",
    "weak": "The data can make a controller, but has weaknesses.",
    "unfit": "The data is not fit for a controller.",
}


def _dead_times(result: Fitness) -> list[str]:
    logs = result.logs
    return [
        f"{name} has a dead time of {counted(steps, 'step')}"
        + (f" ({steps * logs.period:.4g} s)" if logs.period else "")
        + ", which the fit and the starter allow for"
        for name, steps in zip(
            logs.channels.inputs + logs.disturbances, result.dead_time, strict=True
        )
        if steps
    ]


def _range(result: Fitness) -> str:
    fit, names = result.mpc and result.mpc.nonlinear, result.logs.channels.outputs
    anywhere = fit.holds_anywhere if fit else [False] * len(names)
    return ", ".join(
        f"{name} {low:.4g} to {high:.4g}" + " (the model holds for any)" * bool(free)
        for name, low, high, free in zip(names, *result.covered, anywhere, strict=True)
    )


def _reference(path: Path | None, logs: Logs) -> Array | None:
    if path is None:
        return None
    names = logs.channels.outputs
    angles = tuple(map(names.index, logs.headings))
    with located("--reference"):
        return np.array(
            reference_by_step(str(path), Path(), logs.period or 1.0, names, angles), dtype=float
        )


def _findings(result: Fitness) -> dict[str, Any]:
    logs, prediction = result.logs, result.prediction
    findings = {
        "format": FORMAT_VERSION,
        "verdict": result.verdict,
        "samples": result.samples,
        "records": len(logs.records),
        "inputs": logs.channels.inputs,
        "outputs": logs.channels.outputs,
        "disturbances": logs.disturbances,
        "period": logs.period,
        "suggested_period": result.suggested_period,
        "wraps": logs.wraps,
        "left_out": len(logs.left_out),
        "range": dict(zip(logs.channels.outputs, np.transpose(result.covered), strict=True)),
        "reference_covered": result.reference_covered,
        "model": result.mpc and result.mpc.settings.model,
        "dead_time": result.dead_time,
        "lag": result.lag,
        "order": result.order,
        "horizon": result.horizon,
        "noise_bound": result.noise_bound,
        "excitation_found": result.excitation_found,
        "excitation_needed": result.excitation_needed,
        "condition": result.condition,
        "ten_step_fit": prediction.fits[-1].round(2) if prediction else None,
        "forecast": vars(result.forecast) if result.forecast else None,
        "faults": result.faults,
        "warnings": result.weaknesses,
        "notes": logs.notes + _dead_times(result),
    }
    return dict(jsonable(findings))


def _in_words(result: Fitness) -> str:
    logs, names = result.logs, result.logs.channels
    period = f"every {logs.period:.4g} s" if logs.period else "with no time column"
    found, needed = result.excitation_found, result.excitation_needed
    lines = {
        "Data": f"{result.samples:,} samples in {counted(len(logs.records), 'record')}, {period}",
        "Channels": f"{', '.join(names.inputs)} -> {', '.join(names.outputs)}",
        "Excitation": f"the inputs vary freely over {found} steps, and {needed} are needed",
    }
    if logs.disturbances:
        lines["Disturbances"] = ", ".join(logs.disturbances)
    lines["Range"] = _range(result)
    if result.reference_covered:
        lines["Reference"] = "it stays where the log has been"
    if result.mpc and result.mpc.nonlinear:
        lines["Model"] = f"nonlinear, with {len(result.mpc.nonlinear.model.terms)} terms"
    elif result.condition:
        lines["Conditioning"] = f"{result.condition:.1e} (Hankel matrix; up to 1e11 is handled)"
    if result.condition:
        lines["Suggested"] = (
            f"lag {result.lag}, order {result.order}, horizon {result.horizon}, "
            f"noise bound {number(result.noise_bound)}"
        )
    if result.prediction:
        fits = zip(names.outputs, result.prediction.fits[-1], strict=True)
        each = ", ".join(f"{name} {fit:.1f}%" for name, fit in fits)
        lines["Prediction"] = f"{each} fit, {AHEAD} steps ahead on held-out data"
    if result.forecast:
        loop = "at rest" if result.mpc and result.mpc.nonlinear else "for the linear loop"
        lines["Forecast"] = f"{result.forecast} (an estimate {loop}, not a proof)"
    notes = logs.notes + _dead_times(result)
    remarks = [("problem", result.faults), ("warning", result.weaknesses), ("note", notes)]
    return "\n".join(
        [_VERDICTS[result.verdict]]
        + [f"  {label + ':':<14}{text}" for label, text in lines.items()]
        + [
            textwrap.fill(f"{kind}: {t}", 100, subsequent_indent="  ")
            for kind, texts in remarks
            for t in texts
        ]
    )


def _targets(options: Namespace) -> tuple[Path | None, Path | None]:
    scenario = options.scenario or (options.out and options.out / "scenario.yaml")
    plot = options.plot or (options.out and options.out / "prediction.png")
    if plot and plot.suffix not in (".png", ".pdf", ".svg"):
        raise InputError(f"{plot}: the plot's name must end in .png, .pdf or .svg.")
    return scenario, plot


def _listed(text: str) -> list[str]:
    return [name.strip() for name in next(csv.reader([text.replace("\n", " ")]))] or [""]


def _unwrapped(
    sources: list[Source], period: float | None, depth: int
) -> tuple[list[Source], Logs]:
    """Read the logs, and again with `wraps` for each output that is then seen to wrap."""
    logs, found = read_logs(sources, period, depth), {}
    for output, name in enumerate(logs.channels.outputs):
        is_named = name in logs.angles or name in logs.wraps
        if not is_named and (turn := find_period([y[:, output] for _, y in logs.records])):
            found[name] = turn
    if not found:
        return sources, logs
    sources = [replace(source, wraps=(source.wraps or {}) | found) for source in sources]
    logs = read_logs(sources, period, depth)
    for name, turn in found.items():
        heading = f". If a turn more is the same place, give --angles {name}" * (turn == math.tau)
        logs.notes.append(
            f"{name} wraps at {turn:,.10g}, and is unwrapped. What is written has it in `wraps`. "
            f"If its period is another, give --wraps {name}=PERIOD{heading}"
        )
    return sources, logs


def main(options: Namespace) -> int:
    """Judge the files, and write the plot and the scenario that were asked for."""
    scenario, plot = _targets(options)
    by_signals = all(map(is_bag, options.files)) and ":" in (options.inputs or "")
    rig = options.out / "rig.yaml" if options.out and by_signals else None
    reads = [bag_location(path) if path.is_dir() else path for path in options.files]
    reads += filter(None, [options.reference])
    outputs = {
        path: Output.file(path, reads=reads, overwrite=options.overwrite)
        for path in filter(None, (scenario, plot, rig))
    }
    keys = ("time", "time_unit", "decimal", "encoding", "sheet", "outliers", "definitions")
    reading = {key: getattr(options, key) for key in keys}
    reading["resample"] = (options.period is not None and not by_signals) or None
    for key in ("inputs", "outputs", "disturbances", "angles"):
        if text := getattr(options, key):
            reading[key] = _listed(text)
    if options.wraps:
        with located("--wraps"):
            reading["wraps"] = periods([item for text in options.wraps for item in _listed(text)])
    if options.no_reading:
        with located("--no-reading"):
            texts = [item for text in options.no_reading for item in _listed(text)]
            reading["no_reading"] = named_values(texts)
    with located("--command-timeout"):
        timeout = options.command_timeout
        reading["command_timeout"] = (
            None if timeout is None else checks.number(0, above=True)(timeout)
        )
    sources = [Source(file=str(path), **reading) for path in options.files]
    with located("--period"):
        period = (
            options.period if options.period is None else checks.number(1e-5, 1e5)(options.period)
        )
    with located("--dead-time"):
        steps = options.dead_time and options.dead_time.split(",")
        dead_time = checks.dead_time(steps if len(steps) > 1 else steps[0]) if steps else None
    sources, logs = _unwrapped(sources, period, least_depth(options.lag, options.horizon))
    given = {key: getattr(options, key) for key in ("lag", "order", "horizon", "model")}
    result = assess(
        logs, **given, dead_time=dead_time, reference=_reference(options.reference, logs)
    )

    written = {}
    if plot:
        from ddmpc_bench.data_check.figure import save_prediction_figure

        draft = outputs[plot].folder / plot.name
        with stage("drawing the plot"):
            save_prediction_figure(draft, result.prediction, logs.channels.outputs, logs)
        outputs[plot].finish()
        written["plot"] = str(plot)
    if scenario and result.mpc and not result.faults:
        if logs.period is None:
            logs.notes.append(
                "the scenario's period is set to 1 s. Give the true one with --period."
            )
        text = starter_scenario(
            result.mpc,
            sources,
            logs.channels,
            logs.period or 1.0,
            scenario.parent,
            logs.disturbances,
            result.patience,
            wanders=result.wanders,
            wraps=logs.wraps,
        )
        (outputs[scenario].folder / scenario.name).write_text(text, encoding="utf-8")
        outputs[scenario].finish()
        written["scenario"] = str(scenario)
        if rig:
            try:
                constants, notes = find_constants(
                    options.files, logs.channels.inputs, options.definitions
                )
            except InputError as error:
                logs.notes.append(f"no rig.yaml is written. {error}")
            else:
                logs.notes.extend(notes)
                text = rig_scenario(result.mpc, sources, logs, rig.parent, constants)
                (outputs[rig].folder / rig.name).write_text(text, encoding="utf-8")
                outputs[rig].finish()
                written["rig"] = str(rig)
    if options.json:
        print(json.dumps(_findings(result) | written, indent=2))
    else:
        print(
            "\n".join([_in_words(result), *(f"{kind}: {path}" for kind, path in written.items())])
        )
        if not result.faults and not written:
            print("Add --out DIR for a plot and a scenario to start from.")
    return int(bool(result.faults))
