"""Records a simulated plant over the range of its run, under the controller found so far.

The first experiment stays where the plant is linear. Its controller is tried along the run's moves,
with no noise, through short outages. If the plant stays where the plans expect it, that is all.

Otherwise the same controller, with no outage, takes the plant along those moves again and again,
each time with other random detours and with a dither on the inputs. These records give the next
controller, which is tried in turn. The records of the best one are kept.
"""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
import scipy

from ddmpc_bench.stages import stage
from ddmpc_link.arrays import Array, per_channel
from ddmpc_link.errors import InputError
from ddmpc_link.noise import Stream, ball, generator
from ddmpc_ros import DataDrivenMPC, Record, ResilientController, suggest_settings
from ddmpc_ros.design.model_choice import AUTO_CHANNELS, models_of, wanted_outputs
from ddmpc_ros.identification.nonlinear.fitting import MOST_CHANNELS
from ddmpc_ros.identification.nonlinear.search import CLEARLY
from plant_sim.excitation import Experiment
from plant_sim.probe import Probe
from plant_sim.settings import SimulatedPlant

__all__ = ["over_the_range"]

_ROUNDS, _SAMPLES = 3, 3000
"""The most rounds, and the samples that each adds."""

_LONGEST = 1500
"""The steps of a pass. A longer reference is gone through more quickly."""

_OUTAGE, _FREE = 10, 5
"""The steps of a trial's outages, unless the forecast allows fewer, and the packets between."""

_CLOSE = 0.02
"""A plan may miss by this share of the move, as a settled step response may."""

_DETOUR, _DITHER, _HOLD = 0.15, 0.3, 4
"""The largest detour, as a share of each output's move; the dither, as a share of the largest
change that the run asks of each input; and the steps for which a value of the dither is held."""

_SLIGHT = 0.1
"""An output whose move is under this share of its size in the weights is only to be kept still."""

_LOST = 2.0
"""A pass ends once the plant is this many moves away from its path."""


class _Pass(NamedTuple):
    """The inputs, the true outputs, and those that the plans expected; and whether it was lost."""

    u: Array
    y: Array
    expected: Array
    lost: bool


class _Bench:
    """Runs controllers on one plant, along the moves of the `first`. Sizes are shares of those."""

    def __init__(
        self,
        first: DataDrivenMPC,
        plant: SimulatedPlant,
        data: Experiment,
        period: float,
        seed: int,
    ) -> None:
        self._probe, self._plant, self._data = (probe := Probe(plant, period)), plant, data
        self._start = per_channel(plant.x0, probe.model.states, "x0")
        self._rng = generator(seed, Stream.EXPERIMENT, data.records)
        settings, weight = first.settings, np.diag(first.objective.output_weight) ** 0.5
        wanted = wanted_outputs(settings, len(weight))
        rows = np.linspace(0, len(wanted) - 1, min(len(wanted), _LONGEST)).astype(int)
        rows = np.pad(rows, (0, 2 * settings.horizon), "edge")
        self._path = np.clip(wanted[rows], first.limits.y_min, first.limits.y_max)
        self._moves = np.ptp(np.vstack([probe.run(probe.rest, 1, self._start), self._path]), axis=0)
        moved = self._moves * weight > _SLIGHT
        self._scale = np.where(moved, self._moves, np.inf)
        forecast = first.forecast()
        self._outage = _OUTAGE if forecast.doubt else min(_OUTAGE, forecast.outage_steps // 2)

    def _size(self, outputs: Array) -> Array:
        return np.asarray(np.abs(outputs / self._scale).max(axis=-1))

    def _run(
        self, mpc: DataDrivenMPC, path: Array, outage: int, dither: Array, noise: Array
    ) -> _Pass:
        """Follow a path. `dither` and `noise` have a row for each step, for inputs and readings."""
        probe, lag, controller = self._probe, mpc.settings.lag, ResilientController(mpc)
        controller.set_reference(path, 0)
        probe.model.start(self._start)
        low, high = (
            np.maximum(probe.lower, mpc.limits.u_min),
            np.minimum(probe.upper, mpc.limits.u_max),
        )
        window, rows = deque[Array](maxlen=lag), []
        with np.errstate(all="ignore"):
            for step in range(len(path)):
                through = step >= lag and (step - lag) % (_FREE + outage) < _FREE
                u = controller.step(step, np.array(window) if through else None)[1][0]
                y = probe.model.output(u := np.clip(u + dither[step], low, high))
                if step and not self._size(y - path[step]) < _LOST:
                    break
                probe.model.advance(u)
                window.append(np.append(y + noise[step], u))
                rows.append((u, y, controller.predicted()))
        u, y, expected = map(np.array, zip(*rows, strict=True))
        return _Pass(u, y, expected, len(rows) < len(path))

    def miss(self, mpc: DataDrivenMPC) -> float:
        """Return how far the plant gets from its plans, as a share of the move."""
        if np.isinf(self._scale).all():
            return 0.0
        none = np.zeros(len(self._path))
        found = self._run(mpc, self._path, self._outage, none, none)
        return (
            np.inf
            if found.lost
            else float(np.nanmax(self._size(found.y - found.expected), initial=0))
        )

    def record(self, mpc: DataDrivenMPC) -> list[Record]:
        """Return the records of one round."""
        rng, (steps, p), none = self._rng, self._path.shape, np.zeros(len(self._path))
        used = np.ptp(self._run(mpc, self._path, 0, none, none).u, axis=0) / 2
        least = per_channel(self._data.amplitude, len(used), "amplitude")
        amplitude, records = np.maximum(_DITHER * used, least), list[Record]()
        radius = per_channel(self._data.measurement_noise, p, "measurement_noise")
        knots = np.arange(0, steps + 2 * mpc.settings.horizon, 2 * mpc.settings.horizon)
        while sum(len(u) for u, _ in records) < _SAMPLES:
            detours = (
                _DETOUR * self._moves * rng.uniform(-1, 1, (len(knots), p)) * (knots > 0)[:, None]
            )
            path = self._path + scipy.interpolate.CubicSpline(knots, detours, bc_type="clamped")(
                np.arange(steps)
            )
            dither = np.repeat(amplitude * rng.uniform(-1, 1, (steps, len(used))), _HOLD, axis=0)
            found = self._run(mpc, path, 0, dither, noise := ball(rng, steps, p, radius))
            records.append(Record(found.u, found.y + noise[: len(found.y)]))
            if found.lost:
                amplitude = amplitude / 2
        return records


@stage("recording over the range of the run")
def over_the_range(
    records: list[Record],
    given: dict[str, Any],
    plant: SimulatedPlant,
    data: Experiment,
    period: float,
    seed: int,
) -> list[Record]:
    """Return these records, or better ones for a controller with the `given` settings."""

    def controller(records: list[Record], model: str) -> DataDrivenMPC:
        return DataDrivenMPC(records, suggest_settings(records, **given | {"model": model}))

    if sum(plant.sizes) > (MOST_CHANNELS if given["model"] == "nonlinear" else AUTO_CHANNELS):
        return records
    try:
        mpc = controller(records, "linear")
    except InputError:  # the scenario's own controller will say why
        return records
    if mpc.settings.nonlinear_needs:
        return records
    bench, wide = _Bench(mpc, plant, data, period, seed), list[Record]()
    # Only records that are clearly better replace the first.
    to_beat = CLEARLY * (least := bench.miss(mpc))
    for _ in range(_ROUNDS):
        if least <= _CLOSE:
            break
        wide = wide + bench.record(mpc)
        try:
            # A controller that loses the plant records only a part of the range, which may look
            # linear. The nonlinear model of that part still gets farther in the next round.
            mpc = controller(wide, "nonlinear" if np.isinf(least) else given["model"])
        except InputError:
            break
        if not mpc.nonlinear or (miss := bench.miss(mpc)) > to_beat:
            break
        if given["model"] == "nonlinear" or models_of(mpc.records, mpc.settings).better:
            records, least, to_beat = wide, miss, miss
    return records
