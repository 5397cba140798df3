"""Designs the experiment of a simulated plant: try, look at the fit, and adjust.

The aim is the largest records that a linear fit still predicts clearly (`clarity.py`). They stand
well above any noise, and their ranges tell `suggest_settings` how far each output may go.

1. Tiny records with no noise give the lag, and from the poles, the length of a record.
2. All amplitudes start at what the run's moves need, and shrink together until the fit is clear.
   If none is, the records of an unstable plant are shortened.
3. Each amplitude then grows again, and the starts spread along the moves, while it stays clear.
4. A record ends once an output is well beyond where it went in the last trial.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ddmpc_bench.stages import stage
from ddmpc_link.arrays import Array, per_channel
from ddmpc_link.errors import InputError
from ddmpc_ros.data.records import Record, delay_inputs
from ddmpc_ros.design.suggestion import MOST_FITTED
from ddmpc_ros.identification.arx import Arx
from ddmpc_ros.identification.clarity import CLEAR, clarity, shortest_clear_lag
from plant_sim.excitation import Experiment
from plant_sim.experiment import run_experiment
from plant_sim.probe import Probe
from plant_sim.settings import SimulatedPlant

__all__ = ["design_experiment"]

_MOST_LAG = 6
_SHARES = (1e-4, 1e-2, 1.0)
"""Of each input's range, in the first trials."""

_SHORTEST, _USUAL, _LONGEST = 12, 24, 600
"""The samples of a record: at least, with no noise, and at most."""

_GROWTH, _TIME_CONSTANTS = 100.0, 4
"""A record ends once an unstable mode has grown this much, or the slowest one has settled."""

_UNSTABLE, _CLEAR_IF_UNSTABLE = 0.02, 1000.0
"""A plant that grows by this rate a step multiplies the fit's error in every outage, so its records
must be this clear. At 30, a double pendulum is lost in half of the seeds."""

_PER_COEFFICIENT, _FEWEST, _FINAL = 20, 400, 3
"""A trial has this many samples for each coefficient of one output, and at least these. The
experiment itself has up to this many times more, while one fit serves the settings and the loop."""

_NO_EFFECT = 1e8
"""An input that would need this many times its scale moves the outputs only by rounding."""

_FACTOR, _RUNGS, _RUNGS_UP = 3.0, 11, 4
"""Amplitudes change by this factor: down at most this often, and up beyond the moves' need."""


class _Trials:
    """Tries designs on one plant. A design is a mapping of the keys of `Experiment`."""

    def __init__(
        self, plant: SimulatedPlant, period: float, seed: int, given: dict[str, Any]
    ) -> None:
        self.plant, self._period, self._seed, self.given = plant, period, seed, given
        self.probe, self.lag, self.enough = Probe(plant, period), _MOST_LAG, CLEAR
        self.dead_time = np.resize(plant.dead_time or 0, plant.sizes[0]).astype(int)
        self.inputs, self.outputs = (np.ones(count, dtype=bool) for count in plant.sizes)
        lower, upper, rest = self.probe.lower, self.probe.upper, self.probe.rest
        self.centre = per_channel(
            given.get("center", rest if plant.safe_input is None else plant.safe_input),
            len(rest),
            "center",
        )
        room = np.minimum(self.centre - lower, upper - self.centre)
        # An input that rests on a limit has its centre moved inside.
        self.room = np.where(room > 0, room, (upper - lower) / 2)

    def keys(self, design: dict[str, Any], times: int = 1) -> dict[str, Any]:
        """Return a design with its centre and its number of records, and with what is given."""
        keys = design | self.given
        amplitude = np.minimum(
            per_channel(keys["amplitude"], len(self.room), "amplitude"), self.room
        )
        centre = np.clip(self.centre, self.probe.lower + amplitude, self.probe.upper - amplitude)
        if not np.allclose(centre, self.centre, rtol=0, atol=1e-9 * amplitude.min()):
            keys.setdefault("center", centre.tolist())
        wanted = max(_PER_COEFFICIENT * (self.lag + 1) * sum(self.plant.sizes), _FEWEST)
        useful = max(keys["samples"] - self.lag - self.dead_time.max(), 1)
        fewest = math.ceil(wanted / useful)
        return {"records": max(min(times * fewest, MOST_FITTED // keys["samples"]), fewest)} | keys

    def records(self, design: dict[str, Any], *, quiet: bool = False) -> list[Record]:
        """Run a design. If `quiet`, there is no noise, and nothing given counts."""
        plant, keys = self.plant, self.keys(design)
        if quiet:
            plant, keys = replace(plant, process_noise=0), keys | design | {"measurement_noise": 0}
        experiment = Experiment(**keys)
        with np.errstate(all="ignore"):
            run = run_experiment(
                experiment, plant, self._period, self._seed, model=self.probe.model
            )
            found = [Record(u, y) for u, y in run if len(u) > self.dead_time.max() + _MOST_LAG]
        return delay_inputs(found, self.dead_time) if found else []

    def score(self, design: dict[str, Any]) -> float:
        """Return how clear a design's records are, up to what is enough."""
        found = clarity(self.records(design), self.lag)
        return min(found.least(self.inputs, self.outputs), self.enough) if found else 0.0


@stage("designing the experiment")
def design_experiment(
    plant: SimulatedPlant, period: float, seed: int, given: dict[str, Any], setpoints: Array
) -> dict[str, Any]:
    """Return the keys of an `Experiment` that are not `given`, for a run to these setpoints (rows).

    Raises:
        InputError: No input moves any output.
    """
    trials = _Trials(plant, period, seed, given)
    probe, x0 = trials.probe, per_channel(plant.x0, trials.probe.model.states, "x0")
    moves = np.nan_to_num(np.vstack([setpoints, probe.run(probe.rest, 1, x0)]) - probe.outputs)
    design = _timing(trials)
    top = _needed(trials, np.abs(moves).max(axis=0), design["samples"])
    design["amplitude"], score = top, 0.0
    if "amplitude" not in given:
        design["amplitude"], score = _amplitudes(trials, design, top)
        design, score = _shortened(trials, design, score, np.abs(moves).max(axis=0))
    if "start_spread" not in given and probe.model.states:
        starts = np.abs([x0, *map(probe.start_for, (moves.max(axis=0), moves.min(axis=0)))])
        design["start_spread"] = _spread(
            trials, design, starts.max(axis=0), score or trials.score(design)
        )
    if seen := trials.records(design):
        reach = np.abs(np.vstack([y for _, y in seen]) - probe.outputs).max(axis=0)
        design["output_bound"] = np.where(trials.outputs & (reach > 0), 1.5 * reach, np.inf)
    chosen = {key: value for key, value in trials.keys(design, _FINAL).items() if key not in given}
    return {key: value if key == "center" else _rounded(value) for key, value in chosen.items()}


def _rounded(value: Any) -> Any:
    return [float(f"{item:.3g}") for item in value] if isinstance(value, np.ndarray) else value


def _timing(trials: _Trials) -> dict[str, Any]:
    """Set the trials' lag, their aim, and which channels count. Return `samples` and `hold`."""
    delay, tried = int(trials.dead_time.max()), []
    brief = {"hold": 1, "start_spread": 0, "output_bound": None, "samples": _USUAL + delay}
    # A deadband hides tiny inputs, and so does a start that is not quite at rest.
    trials.probe.pass_deadbands(_USUAL + delay)
    for share in _SHARES:
        amplitude = share * np.minimum(trials.probe.scale, trials.room)
        records = trials.records(brief | {"amplitude": amplitude}, quiet=True)
        clear = shortest_clear_lag(records, _MOST_LAG)
        if (found := clarity(records, clear or _MOST_LAG // 2)) and (found.ratios > 1).any():
            tried.append((not clear, clear or _MOST_LAG // 2, found.ratios > 1, records))
    if not tried:
        raise InputError(
            "no input moves any output from where the plant starts. Check plant.inputs and "
            "plant.outputs, that the plant is free to move, and that it starts from the same "
            "state each time."
        )
    _, trials.lag, moves, records = min(
        tried, key=lambda each: (each[0], -each[2].any(axis=0).sum(), each[1])
    )
    trials.inputs, trials.outputs = (np.asarray(moves.any(axis=axis)) for axis in (1, 0))
    # The slowest mode changes by the factor exp(rate) a step. Noise hides it in short records.
    rate = math.log(max(np.abs(Arx(records, trials.lag).poles).max(), 1e-9))
    samples = float(_USUAL)
    if rate > _UNSTABLE:
        trials.enough = _CLEAR_IF_UNSTABLE
    if trials.plant.process_noise or np.any(trials.given.get("measurement_noise", 0)):
        settles = rate < -_TIME_CONSTANTS / _LONGEST
        samples = max(2 * _USUAL, -_TIME_CONSTANTS / rate if settles else 0)
    samples = min(samples, math.log(_GROWTH) / max(rate, 1e-9))
    samples = max(round(samples), _SHORTEST + 2 * trials.lag)
    return {"samples": samples + delay, "hold": max(samples // _USUAL, 1)}


def _needed(trials: _Trials, moves: Array, samples: int) -> Array:
    """Return each input's amplitude at which one record would cover a move, or else its scale."""
    probe = trials.probe
    effects = np.abs(probe.step_responses(trials.centre, samples)).max(axis=1)  # (inputs, outputs)
    shares = (effects / np.where(moves > 0, moves, np.inf)).max(axis=1)
    # A random input does about 1 / √samples of what a step does. An input with next to no effect on
    # the moves must still show, but need not be huge.
    with np.errstate(divide="ignore"):
        needed = math.sqrt(samples) / shares
    sensible = np.isfinite(trials.room) | (needed < _NO_EFFECT * probe.scale)
    return np.asarray(np.minimum(np.where(sensible, needed, probe.scale), trials.room))


def _scaled_together(trials: _Trials, design: dict[str, Any], top: Array) -> tuple[Array, float]:
    """Return the first multiple of these amplitudes that is clear, or else the clearest."""
    best, score = top, -1.0
    for power in [*range(0, -_RUNGS, -1), *range(1, _RUNGS_UP + 1)]:
        if score >= (CLEAR if power > 0 else trials.enough):
            break
        amplitude = np.minimum(top * _FACTOR**power, trials.room)
        if (found := trials.score(design | {"amplitude": amplitude})) > score:
            best, score = amplitude, found
    return best, score


def _amplitudes(trials: _Trials, design: dict[str, Any], top: Array) -> tuple[Array, float]:
    """Return the largest amplitudes that are clear, or else the clearest, with their score."""
    best, score = _scaled_together(trials, design, top)
    if score <= 1 and (top > trials.probe.scale).any():
        # An input that touches the moves only by coupling may ask for so much that it wrecks all.
        modest = np.minimum(top, trials.probe.scale)
        if (other := _scaled_together(trials, design, modest))[1] > score:
            (best, score), top = other, modest
    growing = list(range(len(top))) * (len(top) > 1 and score > 0)
    while growing:
        larger, i = best.copy(), growing.pop(0)
        larger[i] = min(
            _FACTOR * best[i],
            top[i] if score >= CLEAR else min(top[i] * _FACTOR**_RUNGS_UP, trials.room[i]),
        )
        if (
            larger[i] > 1.5 * best[i]
            and (found := trials.score(design | {"amplitude": larger})) >= score
        ):
            best, score = larger, found
            growing.append(i)
    return best, score


def _shortened(
    trials: _Trials, design: dict[str, Any], score: float, moves: Array
) -> tuple[dict[str, Any], float]:
    """Return a design of an unstable plant with records short enough to be clear, and its score.

    An input that stands above the noise may take a long record beyond where the plant is linear.
    """
    shortest = _SHORTEST + 2 * trials.lag + int(trials.dead_time.max())
    samples, is_free = design["samples"], trials.enough > CLEAR and "samples" not in trials.given
    while is_free and score < CLEAR and samples > shortest:
        shorter = design | {"samples": (samples := max(samples // 2, shortest)), "hold": 1}
        amplitude, found = _amplitudes(trials, shorter, _needed(trials, moves, samples))
        if found > _FACTOR * score:  # less may be chance, and long records have their own worth
            design, score = shorter | {"amplitude": amplitude}, found
    return design, score


def _spread(trials: _Trials, design: dict[str, Any], wanted: Array, score: float) -> Array:
    """Return the spread of the starts: for each state, as much of `wanted` as stays clear."""
    spread = 0 * wanted
    for i in np.flatnonzero(wanted > 1e-3 * wanted.max()):
        for share in (1, 0.1):
            wider = spread.copy()
            wider[i] = share * wanted[i]
            if trials.score(design | {"start_spread": wider}) >= 0.8 * score:
                spread = wider
                break
    return spread
