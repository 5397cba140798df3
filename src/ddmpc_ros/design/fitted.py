"""The records, a predictor, and all that follows from those two, whatever the limits."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_ros.data import records as data
from ddmpc_ros.design.model_choice import models_of
from ddmpc_ros.estimation.extended import ExtendedGains
from ddmpc_ros.estimation.filter_model import noise_error_root
from ddmpc_ros.estimation.gains import FilterGains
from ddmpc_ros.identification.detectability import Detectability
from ddmpc_ros.identification.diagnosis import has_steady_gain
from ddmpc_ros.identification.fitting import fit_predictor, has_offset
from ddmpc_ros.identification.growth import Growth
from ddmpc_ros.identification.linearised import linearised
from ddmpc_ros.identification.model import Model
from ddmpc_ros.identification.modes import plausible_plants, without_false_gain
from ddmpc_ros.identification.predictor import Predictor
from ddmpc_ros.planning.settings import MPCSettings

__all__ = ["Data", "Fitted"]

_DRAWS = 24
"""The plants on which detectability is tested. They give a standard deviation to 15%."""


class Data:
    """The records as they are used, and the sizes of a window.

    Attributes:
        records: With each input moved on by its `dead_time`.
        inputs, loads, outputs: The numbers of commanded inputs, measured disturbances and outputs.
        loads_last: The order of a flat window that puts the disturbances behind the outputs.
    """

    def __init__(
        self, records: Iterable[Any], settings: MPCSettings, warn: Callable[[str], None]
    ) -> None:
        given, self.settings = data.as_records(records), settings
        columns, self.outputs = given[0].u.shape[1], given[0].y.shape[1]
        self.dead_time, self.loads = settings.dead_times(columns), settings.disturbances or 0
        self.inputs, depth = columns - self.loads, settings.horizon + settings.lag
        delayed = data.delay_inputs(given, self.dead_time)
        data.check_size(delayed, depth)
        self.records = data.within_precision(delayed, depth)
        if dropped := sum(len(u) for u, _ in delayed) - sum(len(u) for u, _ in self.records):
            warn(
                f"{dropped} samples are left out: the outputs had grown beyond what double "
                "precision can hold beside the inputs. Record several short experiments."
            )
        place = np.arange(settings.lag * (columns + self.outputs))
        is_load = (place < settings.lag * columns) & (place % columns >= self.inputs)
        self.loads_last = np.argsort(is_load, kind="stable")

    @property
    def longest_dead_time(self) -> int:
        """That of the commanded inputs, in steps."""
        return int(self.dead_time[: self.inputs].max())

    @cached_property
    def commanded(self) -> list[data.Record]:
        """The records without the measured disturbances."""
        return [data.Record(u[:, : self.inputs], y) for u, y in self.records]

    def needs_offsets(self) -> bool:
        """Return whether the plant is taken to be affine. Too plain records are refused."""
        settings, order = self.settings, self.settings.excitation_order
        # Excitation about the mean implies that about zero, which a large offset would hide.
        if data.excitation_found(self.records, order, centred=True) < order:
            data.require_excitation(self.records, order, centred=False)
        if isinstance(affine := settings.affine, str):
            affine = bool(settings.tracks or self.loads) or (
                settings.automatic and has_offset(self.records, settings.lag)
            )
        data.require_excitation(self.records, order, centred=affine)
        return affine


class Fitted:
    """Each part is worked out when it is first asked for. Another predictor gets another of these.

    Attributes:
        affine: Whether the predictor has a constant term.
        model: The model that plans are made on, if that is not the predictor.
    """

    def __init__(self, given: Data, *, affine: bool) -> None:
        self.data, self.affine, self._settings = given, affine, given.settings
        self.model: Model | None = None
        self._first: Predictor | None = None
        self._is_learned = False
        self._warm_gains: dict[int, FilterGains] = {}

    def learned(self, predictor: Predictor, first: Predictor | None = None) -> "Fitted":
        """Return the same for a predictor that was learned, perhaps in the place of a `first`."""
        settings, given = self._settings, self.data
        if settings.model == "nonlinear":
            raise InputError(
                "what was learned is a linear model. Leave it out, or set model: linear."
            )
        if not settings.plans_from_predictor:
            raise InputError(
                "what was learned is a predictor, and these plans come from the Hankel matrix. "
                "Set learn: true, or terminal: soft with automatic penalties."
            )
        channels = (given.inputs + given.loads, given.outputs)
        if (predictor.inputs, predictor.outputs) != channels or predictor.lag > settings.lag:
            raise InputError(
                "what was learned is for other channels, or a longer lag. Leave it out."
            )
        if predictor.dead_time not in (None, own := tuple(given.dead_time.tolist())):
            raise InputError(
                f"what was learned is for the dead time {list(predictor.dead_time or ())}, and "
                f"dead_time is {list(own)}. Set it as it was, or leave what was learned out."
            )
        other = Fitted(given, affine=self.affine or bool(predictor.constant.any()))
        other.predictor = replace(predictor, dead_time=own)
        other._first, other._is_learned = first, True
        return other

    def on_model(self, model: Model, u: Array, y: Array) -> "Fitted":
        """Return the same for any model. Its `predictor` is that model at rest at (u, y)."""
        other, fit = Fitted(self.data, affine=self.affine), self.predictor
        other.model, other._first = model, fit
        other.predictor = linearised(model, np.append(u, fit.input_centre[len(u) :]), y, fit)
        return other

    @cached_property
    def predictor(self) -> Predictor:
        """The one-step predictor: the fit to the records, unless another has taken its place."""
        settings, given = self._settings, self.data
        fit = fit_predictor(
            given.records,
            settings.lag,
            affine=self.affine,
            loads=given.loads,
            likelihood=settings.likelihood,
        )
        fit = replace(fit, dead_time=tuple(given.dead_time.tolist()))
        return without_false_gain(fit, given.records) if settings.offset_free else fit

    @property
    def first(self) -> Predictor:
        """The predictor that the run began with, or that a nonlinear model has replaced."""
        return self._first or self.predictor

    @cached_property
    def commanded(self) -> Predictor:
        """The predictor without the measured disturbances."""
        return self.predictor.without_last_inputs(self.data.loads)

    @cached_property
    def growth(self) -> Growth | None:
        """The unstable modes of a linear model, if it has any."""
        return None if self.model else Growth.of(self.commanded, self.data.commanded)

    @cached_property
    def observer(self) -> Array:
        """The map from a plan's flat window to the predictor's state."""
        return np.ascontiguousarray(self.gains.state_from_window()[:, self.data.loads_last])

    def detects_without(self, outputs: tuple[int, ...]) -> bool:
        """Return whether the other sensors show every unstable or integrating mode."""
        return self._detectability(outputs)

    @cached_property
    def _detectability(self) -> Detectability:
        plants = plausible_plants(self.commanded, self.data.commanded, _DRAWS)
        return Detectability(plants, self.gains.noise_size)

    @cached_property
    def is_belied(self) -> bool:
        """Whether the records are far from linear. A model that was learned has other grounds."""
        return not self._is_learned and bool(
            models_of(self.data.records, self._settings).far_from_linear
        )

    def with_load(self, disturbance: Array | None, load: Array) -> Array:
        """At rest, measured disturbances add Σ B[i] (load - its centre) to the constant term."""
        m, p, fit = self.data.inputs, self.data.outputs, self.predictor
        pushed = np.zeros(p)
        if self.data.loads:
            pushed = fit.balance()[:, m:-p] @ (fit.input_centre[m:] - load)
        return pushed if disturbance is None else pushed + disturbance

    @cached_property
    def gains(self) -> FilterGains:
        """One set of the filter's gains, made once."""
        return self.new_gains()

    def new_gains(
        self, predictor: Predictor | None = None, kind: type[FilterGains] = FilterGains
    ) -> FilterGains:
        """Return gains that nothing else uses."""
        settings, predictor = self._settings, predictor or self.predictor
        # Learning leaves the first fit's noise as it is, and so the error of that noise too.
        error = noise_error_root(self.first) if settings.learn and settings.cautious else None
        return kind(
            predictor,
            predictor.network_noise(settings.noise_bound),
            settings.lag,
            offset_free=settings.offset_free,
            noise_error=error,
            cautious=settings.cautious,
        )

    def warm_gains(self, rows: int) -> FilterGains:
        """Return new gains after `warm_up(rows)`. That takes as long as a run of 200 steps."""
        if rows not in self._warm_gains:
            self._warm_gains[rows] = self.new_gains()
            self._warm_gains[rows].warm_up(rows)
        return self._warm_gains[rows].duplicate()

    def extended_gains(self, model: Model) -> ExtendedGains:
        """Return new gains for a model that is linearised at each step."""
        gains, centre = self.gains, self.first.output_centre
        return ExtendedGains(
            model, self.predictor, gains.model, gains.network_noise, gains.lag, centre
        )

    def warnings(self) -> list[str]:
        """Return what the predictor shows to be wrong with the settings."""
        settings, found = self._settings, []
        if settings.offset_free and not has_steady_gain(self.commanded):
            found.append(
                "a constant input has no lasting effect on some output, as on a spring's speed, so "
                "offset_free winds the inputs up. Set it to false, or measure a position."
            )
        if self.affine and not settings.tracks and self.predictor.output_centre.any():
            centre = np.round(self.predictor.output_centre, 6).tolist()
            found.append(
                f"the records lie around outputs {centre}, but with no setpoint the controller "
                "steers to zero. Set controller.setpoint."
            )
        return found
