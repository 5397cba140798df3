"""One run, step by step, whether it came from the in-process loop or from a bag."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ddmpc_bench.runs.sensor_use import SensorUse, decode_sensor_use
from ddmpc_bench.runs.series import Series, by_step
from ddmpc_link import checks, topics
from ddmpc_link.angles import nearest_turn
from ddmpc_link.arrays import Array, Flags, distinct, per_channel
from ddmpc_link.errors import InputError
from ddmpc_link.link import Link
from ddmpc_link.schema import build
from ddmpc_link.status import Mode, Source, windows_taken
from ddmpc_ros.data.records import (
    Record,
    as_records,
    delay_inputs,
    require_excitation,
    within_precision,
)
from ddmpc_ros.identification.fitting import fit_predictor
from ddmpc_ros.identification.predictor import Predictor
from ddmpc_ros.planning.setpoints import Setpoints
from ddmpc_ros.planning.settings import MPCSettings
from ddmpc_ros.runtime.setup import unpack_records

__all__ = ["MODE_NAMES", "Recording", "fit_records", "known"]

MODE_NAMES = ("solve", "replay", "zero", "buffer", "safe", "latched", "pilot", "unknown")
_RECENT = 20  # windows whose age says how many are still on their way at the end
_MOST_EMPTY = 100_000  # steps by which a packet may lie apart from the rest and still count


def _windows_of(status: Series, period: float) -> Array:
    """Return (2, windows): the step and the age of each that `controller_status` took."""
    steps, fields = (
        status.steps(period),
        dict(zip(status.names, status.values()[:, 0].T, strict=True)),
    )
    accepted = (fields["accepted"] == 1) & (fields.get("unused", 0) == 0)
    ages, bits = fields.get("window_age", 0 * steps), fields.get("windows", accepted)
    several = np.flatnonzero(accepted & (bits > 1))
    older = [(k, steps[i] - k) for i in several for k in windows_taken(steps[i], ages[i], bits[i])]
    return np.vstack(
        [np.column_stack([steps - ages, ages])[accepted], np.reshape(older, (-1, 2))]
    ).T


def known(values: Array) -> Array:
    """Return the values that are not NaN."""
    return np.asarray(values[~np.isnan(values)])


def fit_records(
    records: list[Record], lag: int, *, affine: bool, likelihood: str = "auto"
) -> Predictor:
    """Fit the predictor to records that no controller has checked."""
    usable = within_precision(as_records(records), 4 * lag)
    require_excitation(usable, 2 * lag + 1, centred=affine)
    return fit_predictor(usable, lag, affine=affine, likelihood=likelihood)


@dataclass
class Recording:
    """The topics of one run. Every array has one row a step, with NaN where nothing is known.

    Attributes:
        series: The packets, by topic.
        setups: What the nodes said of themselves, by setup topic.
        notes: What a reader should know about this recording.
        fit: Returns the predictor of the controller's records, where it is at hand already.
        learned: What the controller had learned by the end, as `pack_learned` gives it.
        changes: What was set while it ran, as the entries of a scenario's `changes`.
        warnings: What the user was warned of, before the run and by its nodes.
        recorded_at: When its first packet was recorded, in Unix time; None if it is from no bag.
    """

    link: Link
    series: dict[str, list[Series]]
    setups: dict[str, dict[str, Any]]
    notes: list[str] = field(default_factory=list)
    fit: Callable[[], Predictor] | None = field(default=None, repr=False, compare=False)
    learned: dict[str, Any] | None = field(default=None, repr=False)
    changes: list[dict[str, Any]] = field(default_factory=list, repr=False)
    warnings: list[str] = field(default_factory=list)
    recorded_at: float | None = field(default=None, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        """Hand a copy the predictor itself, for `fit` holds a solver that cannot be pickled."""
        if self.fit:
            with suppress(InputError):
                _ = self.predictor
        return vars(self) | {"fit": None}

    def between(self, first: int, stop: int) -> "Recording":
        """Return the part from the step `first` to the one before `stop`."""
        series = {
            topic: [cut for s in parts if (cut := s.between(first, stop, self.link.period)).times]
            for topic, parts in self.series.items()
        }
        part = replace(self, series=series, notes=[], warnings=[])
        part.steps, part._samples_from = np.arange(first, stop), self._samples_from
        return part

    def has(self, topic: str) -> bool:
        """Return whether anything was recorded on this topic."""
        return bool(self.series.get(topic))

    @cached_property
    def _samples_from(self) -> str:
        """The topic nearest to the plant, unless the recorder missed much of it."""
        choices = (topics.PLANT_STATUS, topics.MEASURED, topics.RECEIVED)
        counts = {
            topic: len(distinct(np.hstack([[], *(s.times for s in self.series.get(topic, ()))])))
            for topic in choices
        }
        if not any(counts.values()):
            raise InputError("the run holds no samples. Record `measured` or `received` too.")
        return next(t for t in choices if counts[t] >= 0.9 * max(counts.values()))

    @cached_property
    def steps(self) -> Array:
        """The step numbers, from the first sample to the last."""
        parts = self.series[self._samples_from]
        seen = distinct(
            np.hstack([s.steps(self.link.period) + row for s in parts for row in {0, s.rows - 1}])
        )
        groups = np.split(seen, np.flatnonzero(np.diff(seen) > _MOST_EMPTY) + 1)
        bulk = max(groups, key=len)
        if bulk[-1] - bulk[0] > 1000 * len(bulk) + _MOST_EMPTY:
            raise InputError("its steps are too scattered to be one run. Check the period.")
        return np.arange(bulk[0], bulk[-1] + 1)

    @property
    def time(self) -> Array:
        """Seconds since the start of the run."""
        return np.round(self.steps * self.link.period, 9)

    def column(self, topic: str, name: str) -> Array:
        """Return one field of one topic."""
        return by_step(self.series.get(topic, ()), name, self.steps, self.link.period)

    def controller(self, name: str) -> Array:
        """Return one field of `controller_status`."""
        return self.column(topics.CONTROLLER_STATUS, name)

    def per_output(self, group: str) -> Array:
        """Return a group of `controller_status`, such as `setpoint`, as (steps, outputs)."""
        return np.column_stack(
            [self.controller(f"{group}/{n}") for n in self.link.channels.outputs]
        )

    def _signals(self, prefix: str, names: tuple[str, ...]) -> Array:
        topic = self._samples_from
        prefix *= topic == topics.PLANT_STATUS
        return np.column_stack([self.column(topic, prefix + name) for name in names])

    @cached_property
    def inputs(self) -> Array:
        """The applied inputs; the commanded ones where the plant did not report them."""
        applied = self._signals("input/", self.link.channels.inputs)
        if self._samples_from == topics.PLANT_STATUS:
            return applied
        return np.where(np.isnan(applied), self.commands, applied)

    @cached_property
    def outputs(self) -> Array:
        """The outputs, without network noise if the plant's side was recorded."""
        return self._signals("output/", self.link.channels.outputs)

    @cached_property
    def disturbances(self) -> Array:
        """The measured disturbances; no columns if there are none."""
        names = self.link.disturbances
        return self._signals("disturbance/", names) if names else self.outputs[:, :0]

    @property
    def commands(self) -> Array:
        """The first input of each step's command."""
        return np.column_stack([self.column(topics.COMMAND, n) for n in self.link.channels.inputs])

    @cached_property
    def window_ages(self) -> Array:
        """For each step that was decided with a new window, how many steps old the newest was."""
        if not self.has(topics.CONTROLLER_STATUS):
            return np.where(self.received, 0.0, np.nan)
        ages = self.controller("window_age")
        ages[(self.controller("accepted") == 1) & np.isnan(ages)] = 0
        return np.where(self.controller("unused") > 0, np.nan, ages)

    @cached_property
    def received(self) -> Flags:
        """Whether the controller accepted the window for each step, in time or late."""
        period = self.link.period
        if not self.has(topics.CONTROLLER_STATUS):
            taken = [s.steps(period) + s.rows for s in self.series.get(topics.RECEIVED, ())]
        else:
            taken = [_windows_of(s, period)[0] for s in self.series[topics.CONTROLLER_STATUS]]
        return np.isin(self.steps, np.hstack([[], *taken]))

    @property
    def delays(self) -> Array:
        """The round trip of each step's window, in seconds; NaN where it was lost.

        One that took a period or more is known only in whole periods.
        """
        period, found = self.link.period, np.where(self.lost, np.nan, 0.0)
        if not any(setup.get("lockstep") for setup in self.setups.values()):
            latency = self.column(topics.PLANT_STATUS, "latency")
            found += np.where(latency < period, latency, 0)
        for series in self.series.get(topics.CONTROLLER_STATUS, ()):
            steps, ages = _windows_of(series, period)
            late = (ages > 0) & np.isin(steps, self.steps)
            found[(steps[late] - self.steps[0]).astype(int)] = ages[late] * period
        return found

    @cached_property
    def expected(self) -> Flags:
        """The steps for which a window could have come: not the first `lag`, nor one on its way."""
        begun = self.steps >= self.link.lag + self.steps[0] * bool(self.steps[0])
        last_in_time = self.steps[-1] - known(self.window_ages)[-_RECENT:].max(initial=0)
        return np.asarray(begun & (self.received | (self.steps <= last_in_time)))

    @property
    def lost(self) -> Flags:
        """The steps whose window the controller went without."""
        return np.asarray(self.expected & ~self.received)

    @property
    def is_unheard(self) -> bool:
        """Whether windows could have come, and the controller got none."""
        return bool(self.expected.any() and not self.received.any())

    @cached_property
    def steered(self) -> Flags:
        """The steps at which the plant took a new command; all, if it did not say."""
        source = self.column(topics.PLANT_STATUS, "source")
        late = np.diff(self.column(topics.PLANT_STATUS, "late_commands"), prepend=0) > 0
        return np.asarray(~(source > Source.COMMAND) | (late & (source == Source.BUFFER)))

    @cached_property
    def ages(self) -> Array:
        """At each step, how many steps old the newest window behind the plant's input was."""
        rows = np.arange(len(self.steps))
        newest = np.maximum.accumulate(np.fmax(rows - self.window_ages, 0).astype(int))
        return np.asarray(rows - np.maximum.accumulate(np.where(self.steered, newest, 0)))

    @cached_property
    def sensor_use(self) -> SensorUse:
        """What the controller said of each reading."""
        groups = [*map(self.per_output, SensorUse._fields)]
        return decode_sensor_use(groups, self.controller("window_age"), self.link.lag)

    @property
    def latencies(self) -> Array:
        """Seconds from window out to command in, for the windows that served their own step."""
        return np.asarray(self.column(topics.PLANT_STATUS, "latency")[self.window_ages == 0])

    @cached_property
    def modes(self) -> Array:
        """Indices into MODE_NAMES: the controller's mode, or the actuator's fallback."""
        modes = self.controller("mode")
        if not self.has(topics.CONTROLLER_STATUS):  # then the commands' lengths would be needed
            commanded = np.where(self.commands.any(axis=1), Mode.REPLAY, Mode.ZERO)
            modes = np.where(self.received, Mode.SOLVE, commanded).astype(float)
            modes[np.isnan(self.commands[:, 0]) & ~self.received] = np.nan
        source = self.column(topics.PLANT_STATUS, "source")
        if self.steps[0] == 0:  # before the first packet the input is zero by design
            before = np.cumsum(~np.isnan(modes)) == 0
            before &= ~(source >= Source.LATCHED) & (self.has(topics.COMMAND) | ~np.isnan(source))
            modes[before], source[before] = Mode.ZERO, Source.COMMAND
        modes = np.where(source > Source.COMMAND, source + Mode.ZERO, modes)
        known = (modes >= 0) & (modes < len(MODE_NAMES))
        return np.asarray(np.where(known, modes, len(MODE_NAMES) - 1).astype(np.int8))

    @property
    def overruled(self) -> Flags:
        """The steps at which a pilot or a latch had the plant, once commands had begun to come."""
        found = np.isin(self.modes, [*map(MODE_NAMES.index, ("pilot", "latched"))])
        found[: self.steered.argmax()] = False
        return found

    @cached_property
    def setpoints(self) -> Array:
        """The setpoint or reference at each step: as the controller said, or else the scenario."""
        setpoints = self.per_output("setpoint")
        known = ~np.isnan(setpoints[:, 0])
        if not known.any():
            return self._planned_setpoints()
        return np.asarray(
            setpoints[np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax()))]
        )

    def _planned_setpoints(self) -> Array:
        """Return those of the controller's settings; NaN if it is not known what they were."""
        found, live = np.full(self.outputs.shape, np.nan), {"setpoint", "reference"}
        if any(live & change.keys() for change in self.changes):
            return found
        with suppress(InputError):
            settings, count = self.settings, self.outputs.shape[1]
            found = Setpoints(settings, count).at(self.steps.astype(int))
            for output in np.subtract(settings.angles or (), 1):  # each means the nearest turn
                angle = np.unwrap(found[:, output])
                for start in known(self.outputs[:, output])[:1]:
                    found[:, output] = angle + nearest_turn(angle[0], start) - angle[0]
        return found

    @cached_property
    def following(self) -> Flags:
        """The steps at which a reference had not reached its last value."""
        said = self.controller("following")
        if np.isnan(said).all() and not self.changes:  # another's controller does not say
            with suppress(InputError):
                return np.asarray(self.steps < len(self.settings.reference or ()) - 1)
        return np.asarray(said == 1)

    @property
    def baseline(self) -> str:
        """The controller that took the place of ours; empty if none did."""
        name = str(self.scenario.get("baseline", "none"))
        return "" if name == "none" else name

    def limits(self, key: str) -> Array:
        """Return a limit of the controller, such as `y_max`, at each step; infinite for none."""
        count = len(self.link.channels[key.startswith("y")])
        found = np.full((len(self.steps), count), np.inf if key.endswith("max") else -np.inf)
        lifted, given = found[0, 0], [(-np.inf, self.scenario.get("controller", {}))]
        for step, limits in given + [(c["step"], c.get("limits", {})) for c in self.changes]:
            if key in limits:
                with suppress(InputError):  # a damaged recording
                    value = None if limits[key] is None else checks.limit(limits[key])
                    found[self.steps >= step] = per_channel(value, count, key, lifted)
        return found

    def on_input_limits(self, near: Array) -> Flags:
        """Return (steps, inputs): whether each was within `near` of `u_min` or `u_max`."""
        low, high = self.limits("u_min") + near, self.limits("u_max") - near
        return np.asarray((self.inputs <= low) | (self.inputs >= high))

    @cached_property
    def errors(self) -> Array:
        """The distance of the outputs from the setpoint, which is zero if none was set."""
        apart = np.abs(self.outputs - self.setpoints)
        apart[np.isnan(apart) & ~np.isnan(apart).all(axis=1)[:, None]] = 0  # some gave no reading
        return np.asarray(np.hypot.reduce(apart, axis=1))

    @cached_property
    def scenario(self) -> dict[str, Any]:
        """The parts of the scenario that the nodes published, put together."""
        document: dict[str, Any] = {"period": self.link.period}
        for setup in self.setups.values():
            document |= setup.get("scenario", {})
        return document

    @cached_property
    def settings(self) -> MPCSettings:
        """The controller's settings. Raises InputError if they were not recorded."""
        return build(MPCSettings, self.scenario.get("controller"))

    @cached_property
    def predictor(self) -> Predictor:
        """The plant as the controller's records show it. Raises InputError if there are none."""
        if self.fit:
            return self.fit()
        setup, lag = self.setups.get(topics.CONTROLLER_SETUP, {}), self.link.lag
        if not (records := unpack_records(setup)):
            raise InputError("the controller had no records.")
        dead_time = self.settings.dead_times(records[0].u.shape[1])
        affine, likelihood = bool(setup.get("affine")), self.settings.likelihood
        return fit_records(
            delay_inputs(records, dead_time), lag, affine=affine, likelihood=likelihood
        )
