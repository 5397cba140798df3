"""Was the plant held? docs/bags.md states what each word means."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ddmpc_bench.report.explained import output_deviations, steady_deviation
from ddmpc_bench.runs.recording import MODE_NAMES, Recording, known
from ddmpc_link import topics
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_ros import MPCSettings
from ddmpc_ros.estimation.predictor import Predictor
from ddmpc_ros.planning.settings import weight_matrix
from dos_channel.audit import outages

__all__ = ["FAILED", "SURVIVED", "rms_second_half", "verdict"]

SURVIVED = ("held", "astray")
"""The verdicts of a loop that ran to its end and stayed bounded. Only the first is good."""

FAILED = ("diverged", "latched", "uncontrolled", "astray")
"""The verdicts that show a loop to have failed. The rest say that too little was recorded."""

_SWING = 10.0
"""The RMS error, in explained standard deviations, that a held plant stays below. Sound loops
come to five, near the longest outage that they survive."""

_UNFILTERED = 2.0
"""By this factor more noise gets through to a controller that uses each window alone."""

_FILTERING = ("none", "kalman_lqr", "kalman_lqr_identified")

_OFFSET = 3.0
"""The same for the mean error, beyond half the error's own standard deviation, for the mean
of a slow swing is not zero."""

_END = 3
"""Horizons at the end of a run that are judged: enough for a swing to show, and for a mean."""

_OVERSHOOT, _DECAY = 3.0, 10.0
"""A start or a new setpoint explains this many times its size, falling by that factor a horizon."""

_FORGOTTEN = 30
"""Horizons after which nothing is left of that."""

_ROUNDING = 1e-5
"""Of the largest error or setpoint: what is allowed where there is no noise at all."""

_STEADY = 0.007
"""The most that noisy records may explain, as a share of the setpoint's distance from them.
`_OFFSET` times this is the usual settling band of 2%."""

_UNSEEN = 10
"""Steps that a controller may decide after the last window of a run that has simply ended."""

_MEMORY = 300
"""Steps before the judged ones over which the explained error is followed, so that it settles."""


def rms_second_half(recording: Recording) -> float:
    """Return the root mean square of the output error over the second half of the run."""
    errors = known(recording.errors[len(recording.errors) // 2 :])
    return float(np.hypot.reduce(errors) / np.sqrt(len(errors))) if len(errors) else math.nan


def verdict(recording: Recording) -> tuple[str, str]:
    """Return one of the words that docs/bags.md explains, and a sentence."""
    steps, planned = recording.steps, recording.scenario.get("steps")
    if (recording.column(topics.PLANT_STATUS, "diverged") == 1).any():
        return "diverged", f"The plant diverged; the run stopped at step {steps[-1]}."
    if _running_away(recording):
        return (
            "diverged",
            "The plant diverged: its outputs were far out and still growing at the end.",
        )
    latched = recording.modes == MODE_NAMES.index("latched")
    if latched[-1]:
        since = steps[np.flatnonzero(np.append(True, ~latched))[-1]]
        return "latched", f"The safe input was latched from step {since} to the end."
    if isinstance(planned, int) and steps[-1] + 1 < planned and recording.has(topics.PLANT_STATUS):
        return "incomplete", f"The recording ends at step {steps[-1]} of {planned}."
    if _ends_unseen(recording):
        return "incomplete", f"The run went on after step {steps[-1]}, but no window shows it."
    if recording.expected.any() and not recording.received.any():
        return "uncontrolled", "No packet reached the controller, so the plant ran open loop."
    if recording.expected.any() and not recording.steered.any():
        return "uncontrolled", "No command reached the plant, so it ran open loop."
    try:
        with np.errstate(all="ignore"):
            return _judge_the_end(recording)
    except (InputError, np.linalg.LinAlgError):
        return "unjudged", (
            "The plant did not diverge. Whether it was held cannot be said without the "
            f"controller's settings and data: record the topic {topics.CONTROLLER_SETUP} too."
        )


def _ends_unseen(recording: Recording) -> bool:
    """Return whether only the controller's side was recorded, and that ends in an outage."""
    if recording.has(topics.PLANT_STATUS) or recording.has(topics.MEASURED):
        return False
    sent = recording.series.get(topics.COMMAND, ())
    last = max((series.steps(recording.link.period).max() for series in sent), default=0)
    return bool(last > recording.steps[-1] + _UNSEEN)


def _running_away(recording: Recording) -> bool:
    """Return whether the error ends growing, and far above anything that it started from."""
    errors = known(recording.errors)
    if len(errors) < 20:
        return False
    start, middle, _, end = np.array_split(errors, 4)
    first = errors[: recording.link.lag + 1].max()
    changes = np.abs(np.diff(recording.setpoints, axis=0)).max()
    pushed = np.any(recording.scenario.get("plant", {}).get("disturbance", 0))
    reference = max(first, changes, np.median(start), pushed * errors[: -len(end)].max())
    return bool(np.median(end) > 100 * reference > 0 and end.max() > 10 * middle.max())


class _Yardstick(NamedTuple):
    """What a run is measured by: the controller's settings, and the plant of its records."""

    settings: MPCSettings
    predictor: Predictor
    dead_time: int
    output_weight: Array
    input_weight: Array


def _judge_the_end(recording: Recording) -> tuple[str, str]:
    settings, (m, p) = recording.settings, map(len, recording.link.channels)
    yardstick = _Yardstick(
        settings,
        recording.predictor.without_last_inputs(settings.disturbances or 0),
        int(settings.dead_times(recording.predictor.inputs)[:m].max()),
        weight_matrix(settings.output_weight, p, "output_weight"),
        weight_matrix(settings.input_weight, m, "input_weight"),
    )
    count = min(_END * settings.horizon, -(-len(recording.steps) // 4))
    errors = (recording.outputs - recording.setpoints)[-count:]
    if (share := (recording.modes[-count:] == MODE_NAMES.index("pilot")).mean()) > 0.5:
        return (
            "uncontrolled",
            f"The pilot had the plant for {share:.0%} of the last {count:,} steps.",
        )
    measured = ~np.isnan(errors).any(axis=1)
    if measured.mean() < 0.5:
        return "astray", f"The plant gave no reading in most of the last {count:,} steps."

    beyond = np.maximum(np.abs(errors) - _transients(recording, yardstick, count), 0)
    ratios = (np.sign(errors) * beyond / _deviations(recording, yardstick, count))[measured]
    swing, offset = np.sqrt((ratios**2).mean(axis=0)), np.abs(ratios.mean(axis=0))
    if not settings.filter or recording.scenario.get("baseline", "none") not in _FILTERING:
        swing /= _UNFILTERED
    excess = np.nan_to_num(
        np.maximum(swing / _SWING, offset / (_OFFSET + ratios.std(axis=0) / 2)), nan=np.inf
    )
    if excess.max() <= 1:
        steps, lost = len(recording.steps), int(recording.lost.sum())
        piloted = (recording.modes[recording.steered.argmax() :] == MODE_NAMES.index("pilot")).sum()
        helped = f" Its pilot stepped in for {piloted:,} steps." * bool(piloted)
        return (
            "held",
            f"The plant was held for {steps:,} steps, with {lost:,} packets lost.{helped}",
        )

    worst = int(excess.argmax())
    size = np.sqrt((errors[measured, worst] ** 2).mean())
    sentence = (
        f"The plant was not held: {recording.link.channels.outputs[worst]} ends {size:.3g} from "
        "its setpoint (RMS), which the noise and the outages do not explain."
    )
    if (age := recording.ages[-1]) >= settings.horizon:
        sentence += f" The last {age:,} steps ran open loop."
    return "astray", sentence


def _as_felt(moves: Array, weight: Array) -> Array:
    """Return the size of moves (..., outputs) in each output's unit: one moves the others too."""
    sizes = np.sqrt(((moves @ weight) * moves).sum(axis=-1, keepdims=True))
    return np.asarray(sizes / np.sqrt(np.diag(weight)))


def _load_effects(recording: Recording, steps: int) -> Array:
    """Return how far each step's change of the measured disturbances moves the outputs at most.

    That is within `steps` steps, and with nothing done about it. The shape is (steps, outputs).
    """
    loads = recording.disturbances
    if not loads.size:
        return np.zeros_like(recording.outputs)
    a, b, c, d, _ = recording.predictor.realisation()
    b, d = b[:, -loads.shape[1] :], d[:, -loads.shape[1] :]
    state, reach = 0 * b, 0 * d
    for _ in range(steps):
        state, reach = a @ state + b, np.maximum(reach, np.abs(c @ state + d))
    # A sum of independent changes grows with the root of their number, and these are added up.
    changes = np.abs(np.nan_to_num(np.diff(loads, axis=0, prepend=loads[:1])))
    crowd = np.maximum(uniform_filter1d(1.0 * (changes > 0), steps, axis=0) * steps, 1)
    return np.asarray(changes / np.sqrt(crowd) @ reach.T / _OVERSHOOT)


def _transients(recording: Recording, yardstick: _Yardstick, count: int) -> Array:
    """Return what the start and the changes of setpoint explain at the last steps."""
    setpoints, horizon = recording.setpoints, yardstick.settings.horizon
    moves = np.diff(setpoints, axis=0, prepend=setpoints[:1])
    moves[0] = np.abs(np.nan_to_num(recording.outputs - setpoints)[: recording.link.lag]).max(
        axis=0
    )
    loaded = _load_effects(recording, horizon + yardstick.dead_time)
    moves += np.copysign(loaded, moves)
    moved = np.flatnonzero(moves.any(axis=1))
    moved = moved[moved >= len(moves) - count - _FORGOTTEN * horizon - yardstick.dead_time]
    sizes = _as_felt(moves[moved], yardstick.output_weight)

    # A move begins to die away once a plan has been made for it, but one horizon later at most.
    planned = np.append(np.flatnonzero(np.diff(recording.ages, prepend=0) <= 0), len(moves))
    begins = np.minimum(planned[planned.searchsorted(moved)], moved + horizon) + yardstick.dead_time
    left = [
        ((moved <= step) * _DECAY ** (-np.maximum(step - begins, 0) / horizon)) @ sizes
        for step in range(len(moves) - count, len(moves))
    ]
    return np.asarray(_OVERSHOOT * np.array(left))


def _deviations(recording: Recording, yardstick: _Yardstick, count: int) -> Array:
    """Return the standard deviation that noise and outages explain at the last steps."""
    settings, predictor, dead_time, *weights = yardstick
    horizon, p = settings.horizon, predictor.outputs
    # The link's noise is what the controller was told, or what a simulated channel really adds.
    added = np.array(recording.scenario.get("attack", {}).get("network_noise", 0))
    network = np.maximum(predictor.network_noise(settings.noise_bound), added / np.sqrt(p + 2))
    all_ages = recording.ages
    ages = all_ages[-count - _MEMORY - int(all_ages[-count - _MEMORY :][0]) :]
    deviations = output_deviations(
        predictor, network, (weights[0], weights[1]), settings.lag, ages + dead_time
    )

    # An outage explains an error only as far as the loop has come back from one before: those
    # that end within the last horizon count up to the longest earlier one, or up to a horizon.
    ends = np.flatnonzero(np.diff(all_ages) <= 0)
    proven = max(horizon, all_ages[ends[ends < len(all_ages) - horizon]].max(initial=0))
    for start, _ in outages(ages > proven)[:1]:
        deviations[start:] = np.minimum(deviations[start:], deviations[start])
    # A plan takes up to a horizon to undo what an outage left.
    deviations = maximum_filter1d(deviations, horizon, 0, mode="nearest", origin=(horizon - 1) // 2)

    setpoint = recording.setpoints[-1]
    distance = _as_felt(setpoint - predictor.output_centre, yardstick.output_weight)
    floor = _ROUNDING * (distance + known(recording.errors).max())
    ours = recording.scenario.get("baseline", "none") == "none"
    if not (ours and settings.offset_free) or p > predictor.inputs:
        floor += np.minimum(steady_deviation(predictor, setpoint, horizon), _STEADY * distance)
    return np.asarray(np.hypot(deviations[-count:], floor))
