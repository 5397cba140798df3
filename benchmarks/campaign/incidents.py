"""How often `analyze --at` names the true main cause, and how well a closed-loop replay foresees.

The truth comes from the true plant, run again on the same noise with each set of causes left out.
INCIDENT_SEEDS=START:STOP chooses other seeds.
"""

import os
from collections import Counter
from copy import deepcopy
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.ndimage import uniform_filter1d

from accuracy import results
from campaign.cases import STEPS, Case, Document, draw_case
from campaign.units import draw_units
from ddmpc_bench import simulate
from ddmpc_bench.incident.causes import RECENT, explain, shapley
from ddmpc_bench.incident.stretch import Cause
from ddmpc_bench.incident.what_if import what_if
from ddmpc_bench.runs.recording import Recording
from ddmpc_bench.runs.series import Series
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_link import topics
from ddmpc_link.packet import HARD_LIMITS, Packet
from ddmpc_ros import InputError
from dos_channel.channel import Channel
from tables import table

_SEEDS = "760000:760400"
_VIEWS = ("a simulated run's bag", "a rig's", "the controller's side alone")

_KEYS = {
    Cause.OUTAGE: {"attack": "attacked free start kappa_f nu_f kappa_d nu_d outputs"},
    Cause.LATE: {"attack": "delay jitter command"},
    Cause.LIMITS: {"controller": " ".join(HARD_LIMITS), "plant": "u_min u_max"},
    Cause.LOAD: {"plant": "disturbance kick x0"},
    Cause.SENSOR: {"attack": "faults spikes", "plant": "jump"},
    Cause.MODEL: {"plant": "gain later_A friction deadband curvature"},
}


def as_in_a_bag(scenario: Scenario) -> Recording:
    """Simulate, and keep the windows and the commands too."""
    kept: dict[str, dict[tuple, Series]] = {topics.RECEIVED: {}, topics.COMMAND: {}}

    def keep(topic: str, packet: Packet) -> None:
        shape = packet.names, len(packet.values)
        series = kept[topic].setdefault(shape, Series(*shape))
        series.add(packet.step * scenario.link.period, packet.values.ravel().tolist())

    recording = simulate(
        scenario,
        describe=False,
        on_window=lambda packet: keep(topics.RECEIVED, packet),
        on_command=lambda sent: keep(topics.COMMAND, sent._replace(values=sent.values[:1])),
    )
    recording.series |= {topic: [*parts.values()] for topic, parts in kept.items()}
    return recording


def as_from_a_rig(recording: Recording, scenario: Scenario) -> Recording:
    """Return it with no true outputs: the plant's side has the sensors' noise and faults too."""
    sensors = ("network_noise", "spikes", "spike_size", "resolution", "faults")
    attack, link = scenario.document["attack"], scenario.link
    calm = scenario.with_document(
        scenario.document
        | {"attack": {"kind": "none"} | {k: attack[k] for k in attack.keys() & sensors}}
    )
    channel, (status,) = (
        Channel(calm.channel_setup(), lockstep=False),
        recording.series[topics.PLANT_STATUS],
    )
    status = status.between(0, len(recording.steps), link.period)
    read = status.values()[:, 0, -len(link.channels.outputs) :]
    for step, row in enumerate(read):
        arrived = channel.carry_window(Packet(1, step, link.channels.outputs, row[None].copy()))
        row[:] = arrived[0][1].values[0] if arrived else np.nan
    document = recording.scenario | {
        "plant": {"kind": "rig"},
        "attack": {k: v for k, v in recording.scenario["attack"].items() if k not in sensors},
    }
    series = recording.series | {topics.PLANT_STATUS: [status]}
    return replace(recording, series=series, setups={topics.PLANT_SETUP: {"scenario": document}})


def controllers_side(recording: Recording) -> Recording:
    """Return what a recorder beside the controller would have."""
    own = (topics.RECEIVED, topics.COMMAND, topics.CONTROLLER_STATUS)
    setup = {"scenario": {"controller": recording.scenario["controller"]}}
    series = {topic: recording.series[topic] for topic in own}
    return replace(recording, series=series, setups={topics.CONTROLLER_SETUP: setup})


def _without(document: Document, causes: frozenset[Cause], keys: dict) -> Document:
    document = deepcopy(document)
    attack = document["attack"]
    for section, names in (pair for cause in causes for pair in keys[cause].items()):
        for name in names.split():
            if name != "start" or attack["kind"] != "trace":
                document[section].pop(name, None)
    if attack["kind"] == "trace":
        lost = 0.0 if Cause.OUTAGE in causes else None
        share = Cause.LATE not in causes
        attack["delays"] = [lost if d is None else d * share for d in attack["delays"]]
    elif Cause.OUTAGE in causes:
        attack["kind"] = "none"
    return document


def _keys_of(case: Case) -> dict:
    """Return `_KEYS`. A jump that a knock could have made just as well counts as one."""
    jump, shifts = case.document["plant"].get("jump"), case.plant.c @ null_space(case.plant.a)
    if jump is None or not np.allclose(shifts @ np.linalg.pinv(shifts) @ jump, jump):
        return _KEYS
    moved = {
        Cause.LOAD: {"plant": "disturbance kick x0 jump"},
        Cause.SENSOR: {"attack": "faults spikes"},
    }
    return _KEYS | moved


class Trial(NamedTuple):
    """The true shares, and for each view the main cause that was named and its date's error."""

    seed: int
    step: int
    truth: dict[Cause, float]
    named: list[Cause | None]
    dated: list[int | None]


def try_incident(seed: int) -> Trial | None:
    """Ask about the step at which the causes add most to the error, if they at least double it."""
    case = draw_case(seed)
    case = case._replace(document=case.document | {"steps": STEPS})
    document, keys = draw_units(case, np.random.default_rng([seed, 22])).of(case), _keys_of(case)
    try:
        scenario = Scenario(document, Path(), "case")
        recording, mpc = as_in_a_bag(scenario), scenario.mpc
    except InputError:
        return None
    document["controller"] = scenario.resolved()["controller"]
    weights = np.sqrt(mpc.objective.output_weight.diagonal())

    def sizes(run: Recording) -> np.ndarray:
        errors = np.abs(run.outputs - run.setpoints)[: len(recording.steps)] * weights
        errors = np.pad(errors, ((0, len(recording.steps) - len(errors)), (0, 0)), "maximum")
        return np.sqrt(uniform_filter1d(errors**2, RECENT, axis=0, origin=RECENT // 2).clip(0))

    @cache
    def errors(causes: frozenset[Cause]) -> np.ndarray:
        if not causes:
            return sizes(recording)
        other = Scenario(_without(document, causes, keys), Path(), "case", scenario.records)
        other.mpc = mpc.with_limits(**dict.fromkeys(HARD_LIMITS)) if Cause.LIMITS in causes else mpc
        return sizes(simulate(other, describe=False))

    present = [cause for cause in keys if _without(document, frozenset([cause]), keys) != document]
    whole, none = errors(frozenset()), errors(frozenset(present))
    # A plant that is lost is asked about while it is still within a few moves.
    near = np.maximum.accumulate(whole.max(axis=1)) < 5
    step = int(((whole.max(axis=1) - none.max(axis=1)) * near)[:-RECENT].argmax())
    at = step, int(whole[step].argmax())
    if whole[at] < 2 * none[at] or step < 10:
        return None
    truth = shapley(present, lambda causes: errors(causes)[at] / whole[at])
    if not truth:  # each cause alone only helps
        return None
    main, plant = max(truth, key=truth.__getitem__), document["plant"]
    starts = {Cause.LOAD: "disturbance_start kick_step", Cause.MODEL: "gain_start later_start"}
    onsets = [plant[key] for key in starts.get(main, "").split() if key in plant]
    is_dated = len(onsets) == 1 and not {"friction", "deadband", "curvature", "x0"} & {*plant}
    trial = Trial(seed, step, truth, [], [])
    for view in (recording, as_from_a_rig(recording, scenario), controllers_side(recording)):
        try:
            found = explain(view, scenario, min(step, int(view.steps[-1])))
        except InputError:
            found = None
        named = found.causes[0] if found and found.causes else None
        trial.named.append(named and named.cause)
        is_right = is_dated and named and named.cause is main and named.row is not None
        trial.dated.append(found.stretch.first + named.row - onsets[0] if is_right else None)
    return trial


def incidents() -> None:
    """Print how often each true cause was named."""
    start, stop = map(int, os.environ.get("INCIDENT_SEEDS", _SEEDS).split(":"))
    trials = [trial for trial in results(try_incident, list(range(start, stop))) if trial]
    mains = [max(trial.truth, key=trial.truth.__getitem__) for trial in trials]
    counts, rows = Counter(mains), []
    for cause in (*_KEYS, None):
        pairs = [(t, main) for t, main in zip(trials, mains, strict=True) if cause in (None, main)]
        right = [sum(t.named[view] is main for t, main in pairs) for view in range(len(_VIEWS))]
        count = counts[cause] if cause else len(trials)
        missed = [" (missed)" * (cause is None and n < 0.9 * count) for n in right]
        cells = [f"{n} of {count}{word}" for n, word in zip(right, missed, strict=True)]
        rows.append([cause.value if cause else "all", *cells])
    dates = [
        [abs(t.dated[view]) for t in trials if t.dated[view] is not None]
        for view in range(len(_VIEWS))
    ]
    cells = [f"{np.median(d):g}, and {np.quantile(d, 0.9):g} at 90%" if d else "" for d in dates]
    rows.append(["steps from a load's or a change's onset to its date", *cells])
    table(f"Main causes named, seeds {start} to {stop - 1}", ["true cause", *_VIEWS], rows)


def try_what_if(seed: int) -> tuple[bool, float, float] | None:
    """Return whether a replay is trusted, and its RMS error and the recorded one over the truth.

    The settings that are tried have ten times the input weight, and `offset_free` switched.
    """
    case = draw_case(seed)
    case = case._replace(document=case.document | {"steps": STEPS})
    document = draw_units(case, np.random.default_rng([seed, 22])).of(case)
    try:
        recording = as_in_a_bag(recorded := Scenario(document, Path(), "case"))
        settings = recorded.resolved()["controller"]
        settings["input_weight"] = (10 * np.array(settings["input_weight"])).tolist()
        settings |= {"offset_free": not settings["offset_free"], "filter": True}
        scenario = Scenario(document | {"controller": settings}, Path(), "case", recorded.records)
        truth, seen = simulate(scenario, describe=False), as_from_a_rig(recording, recorded)
        seen.setups[topics.CONTROLLER_SETUP] = {"scenario": {}}
        found = what_if(seen, recorded, scenario, range(len(recording.steps)))
    except InputError:
        return None
    weights = np.sqrt(recorded.mpc.objective.output_weight.diagonal())
    # Errors from a hundred moves up are all those of a lost plant.
    replayed, before, true = (
        min(np.sqrt(np.nanmean(((run.outputs - run.setpoints) * weights) ** 2)), 100)
        for run in (found.run, recording, truth)
    )
    return found.is_trusted, replayed / true, before / true


def what_ifs() -> None:
    """Print how near closed-loop replays of a rig's bag come to the true plant's error."""
    start, stop = map(int, os.environ.get("INCIDENT_SEEDS", _SEEDS).split(":"))
    found = np.array([each for each in results(try_what_if, list(range(start, stop))) if each])
    rows = []
    for word, chosen in (("trust it", found[:, 0] == 1), ("not to trust it", found[:, 0] == 0)):
        near = np.abs(np.log(found[chosen, 1:]))
        counts = [(near[:, k] < np.log(most)).sum() for k, most in ((0, 1.1), (0, 1.5), (1, 1.1))]
        rows.append([word, chosen.sum(), *counts])
    head = ["it says", "cases", "within 1.1 times", "within 1.5", "the recording within 1.1"]
    table(f"Closed-loop replay against the true RMS error, seeds {start} to {stop - 1}", head, rows)
