"""Which model the settings ask for, and what a user should know of a nonlinear one."""

from collections.abc import Callable

import numpy as np

from ddmpc_link.arrays import Array, per_channel
from ddmpc_link.errors import InputError
from ddmpc_ros.data.records import Record
from ddmpc_ros.identification.nonlinear.fitting import NonlinearFit, fit_nonlinear
from ddmpc_ros.identification.predictor import Predictor
from ddmpc_ros.planning.settings import MPCSettings
from ddmpc_ros.planning.trajectory import Trajectory, reference_rows

__all__ = ["doubts", "nonlinear_fit", "wanted_outputs"]

_HELD = 4
"""The horizons for which each setpoint is taken to be held: about the time of a move."""


def nonlinear_fit(
    records: list[Record],
    settings: MPCSettings,
    linear: Predictor,
    warn: Callable[[str], None] = lambda _: None,
) -> NonlinearFit | None:
    """Return the nonlinear fit, if that is to be used in the place of the `linear` one."""
    if settings.model == "linear":
        return None
    angles = [number - 1 for number in settings.angles or ()]
    feedthrough = bool(linear.realisation().d.any())
    if settings.model == "nonlinear":
        return fit_nonlinear(records, settings.lag, angles, feedthrough=feedthrough)
    try:
        fit = fit_nonlinear(records, settings.lag, angles, feedthrough=feedthrough)
    except InputError:
        return None
    if not fit.beats(linear):
        return None
    if needed := settings.nonlinear_needs:
        warn(
            f"a nonlinear model predicts the records clearly better, but it needs {needed}, so the "
            "linear one is used. Set that, or model: linear."
        )
    elif fit.misfits.any():
        warn(
            "the records are far from linear, but no nonlinear model predicts them well either. "
            "The linear one is used, which holds only for small moves, whatever the forecast says. "
            "Record more, and only over the range that the run needs."
        )
    else:
        return fit
    return None


def wanted_outputs(settings: MPCSettings, outputs: int) -> Array:
    """Return the outputs that the settings ask for, (steps, outputs), until they stay the same."""
    changes = settings.setpoint_schedule or ()
    values = settings.setpoint, *(change.value for change in changes)
    setpoints = np.array([per_channel(value, outputs, "setpoint") for value in values])
    if not settings.reference:
        return np.repeat(setpoints, _HELD * settings.horizon, axis=0)
    steps, angles = [change.step for change in changes], [n - 1 for n in settings.angles or ()]
    wanted = Trajectory(lambda k: setpoints[np.searchsorted(steps, k, "right")], angles)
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
