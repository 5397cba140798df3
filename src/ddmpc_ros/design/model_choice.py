"""Which model the settings ask for, and what a user should know of a nonlinear one."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_ros.data.records import Record
from ddmpc_ros.identification.feedback import answers_at_once
from ddmpc_ros.identification.fitting import fit_predictor, sample_of
from ddmpc_ros.identification.nonlinear.evidence import CLOSE, LinearFit
from ddmpc_ros.identification.nonlinear.fitting import (
    FITS,
    MOST_LAG,
    NonlinearFit,
    fit_nonlinear,
    usable,
)
from ddmpc_ros.identification.nonlinear.search import CLEARLY
from ddmpc_ros.planning.setpoints import Setpoints
from ddmpc_ros.planning.settings import MPCSettings
from ddmpc_ros.planning.trajectory import Trajectory, reference_rows

__all__ = [
    "AUTO_CHANNELS",
    "FAR_FROM_LINEAR",
    "Models",
    "doubts",
    "models_of",
    "nonlinear_fit",
    "wanted_outputs",
]

FAR_FROM_LINEAR = "its model is linear, and its records are far from linear"
"""A forecast's `doubt`. Bags hold these words, and are read by them, so they cannot change."""

AUTO_CHANNELS = 8
"""The inputs and outputs up to which `auto` searches. With 12, a search takes many minutes."""

_HELD = 4
"""The horizons for which each setpoint is taken to be held: about the time of a move."""

_FOR_FEEDTHROUGH = 2000
"""The samples of the linear fit that says whether there may be any."""


class Models:
    """What records show of their linearity, each part worked out when it is first asked for.

    No setting but the angles has a say, so all who ask get the same answer.
    """

    def __init__(self, records: list[Record], angles: list[int]) -> None:
        self._records, self._angles = records, angles
        self._fits: dict[int, NonlinearFit] = {}

    def nonlinear(self, lag: int = MOST_LAG) -> NonlinearFit:
        """Return the nonlinear fit for windows of this lag. Raises InputError."""
        if (lag := min(lag, MOST_LAG)) not in self._fits:
            sample = sample_of(usable(self._records), _FOR_FEEDTHROUGH)
            direct = not answers_at_once(sample) and bool(
                fit_predictor(sample, lag, affine=True).realisation().d.any()
            )
            self._fits[lag] = fit_nonlinear(self._records, lag, self._angles, feedthrough=direct)
        return self._fits[lag]

    @cached_property
    def linear(self) -> LinearFit | None:
        """The linear fit to compare with; None if the records allow no comparison."""
        with suppress(InputError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            return LinearFit(usable(self._records))
        return None

    @property
    def is_small(self) -> bool:
        """Whether the search takes under a minute or so, and is made without being asked for."""
        return sum(signal.shape[1] for signal in self._records[0]) <= AUTO_CHANNELS

    @cached_property
    def better(self) -> NonlinearFit | None:
        """The nonlinear fit, if that predicts clearly better than any linear one."""
        with suppress(InputError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            linear = self.linear if self.is_small else None
            if linear and linear.leaves_nonlinearity(self._angles, linear.shares > CLOSE):
                return fit if (fit := self.nonlinear()).beats(linear.error) else None
        return None

    @cached_property
    def far_from_linear(self) -> list[int]:
        """The outputs that no linear model predicts, and a nonlinear one does clearly better."""
        if not (linear := self.linear) or not (found := linear.shares > FITS).any():
            return []
        if not self.is_small:  # the one-step errors must do
            with np.errstate(all="ignore"):
                found &= linear.leaves_nonlinearity(self._angles, found, -2 * np.log(CLEARLY))
        elif fit := self.better:
            found = fit.too_large(linear.error) & (fit.error < CLEARLY * linear.error)
        else:
            return []
        return [int(output) for output in np.flatnonzero(found)]


_LAST: dict[tuple[object, ...], Models] = {}


def models_of(records: list[Record], settings: MPCSettings) -> Models:
    """Return those of records whose dead time is taken out.

    The last two are kept, since the settings are chosen on the fit that the controller is built on.
    """
    numbers = {*(settings.angles or ()), *(settings.radians or ())}
    angles = [i for i in range(records[0].y.shape[1]) if i + 1 in numbers]
    key = (*angles, *((x.shape, hash(x.tobytes())) for each in records for x in each))
    if key not in _LAST:
        for old in list(_LAST)[:-1]:
            del _LAST[old]
        _LAST[key] = Models([Record(u.copy(), y.copy()) for u, y in records], angles)
    return _LAST[key]


def nonlinear_fit(
    records: list[Record], settings: MPCSettings, warn: Callable[[str], None] = lambda _: None
) -> NonlinearFit | None:
    """Return the nonlinear fit, if that is to be used. Raises InputError."""
    if settings.model == "linear":
        return None
    models = models_of(records, settings)
    if settings.model == "nonlinear":
        return models.nonlinear(settings.lag)
    if not (fit := models.better):
        return None
    needed = " and ".join(settings.nonlinear_needs)
    if not (needed or fit.misfits.any()) and settings.lag < MOST_LAG:
        fit = models.nonlinear(settings.lag)
        needed = f"a lag of {MOST_LAG}" * bool(fit.misfits.any())
    if needed:
        warn(
            f"a nonlinear model predicts the records clearly better, but it needs {needed}, so the "
            "linear one is used. Set that, or model: linear."
        )
    elif fit.misfits.any():
        warn(
            "the records are far from linear, but no nonlinear model predicts them well either. "
            "The linear one is used, which holds only for small moves. Record more, and only over "
            "the range that the run needs."
        )
    else:
        return fit
    return None


def wanted_outputs(settings: MPCSettings, outputs: int) -> Array:
    """Return the outputs that the settings ask for, (steps, outputs), until they stay the same."""
    setpoints = Setpoints(settings, outputs)
    if not settings.reference:
        return np.repeat(setpoints.values, _HELD * settings.horizon, axis=0)
    wanted = Trajectory(setpoints.scheduled, settings.angle_indices)
    wanted.replace(0, reference_rows(settings.reference))
    return wanted.between(0, len(settings.reference))


def doubts(fit: NonlinearFit, wanted: Array) -> list[str]:
    """Return why a fit cannot be trusted along these outputs, (steps, outputs), with remedies."""
    found = [
        f"the nonlinear model does not predict output {i + 1}: on records that it was not fitted "
        f"to, it misses by {fit.error[i] / fit.held_out.motion[i]:.0%} of the motion. Record more, "
        "with less noise; raise lag if it is under 3; or set model: linear."
        for i in np.flatnonzero(fit.misfits)
    ]
    for i in np.flatnonzero((beyond := fit.beyond(wanted)).any(axis=0)):
        values = wanted[beyond[:, i], i]
        farthest = values[np.abs(values - (fit.low[i] + fit.high[i]) / 2).argmax()]
        found.append(
            f"output {i + 1} is to go to {farthest:.4g}, but the records cover only "
            f"{fit.low[i]:.4g} to {fit.high[i]:.4g}, and the nonlinear model is a guess beyond "
            "them. Record there too."
        )
    return found
