"""How far out a run may be, over its whole length, to be good; and how far makes it bad."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from campaign.cases import Case
from campaign.runs import Best, Run, worst_rms

GOOD, BAD = (3, 0.02), (10, 0.1)
"""An error is good within 3 times the best's or 2% of the move, and bad beyond both 10 times and
10%. In between, either verdict can be defended."""

_GOOD_AT_WORST = 0.05
"""What takes the place of that 2% for the worst stretch of a run."""

_GOOD_PEAK, _BAD_PEAK = 1.5, 5.0
"""The same for the peak, in times the best's. That is at least a move, which counts as its peak."""

_EVENTS = ("disturbance_start", "kick_step", "jump_start", "gain_start", "later_start")


class Check(NamedTuple):
    """An error, the most that is good, and the most that is not bad: numbers, or one an output."""

    error: np.ndarray | float
    good: np.ndarray | float
    fair: np.ndarray | float

    @property
    def is_good(self) -> bool:
        """Whether each output is good."""
        return bool(np.all(self.error <= self.good))

    @property
    def is_bad(self) -> bool:
        """Whether any output is bad."""
        return bool(np.any(self.error > self.fair))


def _span(run: Run) -> int:
    return min(3 * run.scenario.controller.horizon, len(run.errors) // 4)


def settled(case: Case, run: Run) -> np.ndarray:
    """Return the steps at which the plant is not on its way back from a move or an event.

    That way takes three horizons, and then until it stays within a tenth of a move for one.
    """
    plant, settings = case.document["plant"], case.document["controller"]
    starts = [plant[key] for key in _EVENTS if key in plant]
    if "reference" not in settings:
        starts += [change["step"] for change in settings["setpoint_schedule"]]
    horizon, found = run.scenario.controller.horizon, np.ones(len(run.errors), dtype=bool)
    near = (np.abs(run.errors) <= BAD[1] * np.linalg.norm(case.setpoints[0])).all(axis=1)
    stays = np.flatnonzero(minimum_filter1d(near, horizon, origin=-(horizon // 2), mode="nearest"))
    for start in starts:
        found[start : stays[stays >= start + _span(run)].min(initial=len(found))] = False
    return found


def course(case: Case, run: Run, best: Best, excess: np.ndarray) -> list[Check]:
    """Return the checks of a run that was not lost. `excess` is the most beyond an output limit."""
    span, follows = _span(run), "reference" in case.document["controller"]
    first, whole = np.linalg.norm(case.setpoints[[0, -1]], axis=1)
    move, tolerance = whole if follows else first, case.document.get("tolerance", 0)

    def within(share: tuple[float, float], usual: np.ndarray, size: float) -> np.ndarray:
        return np.maximum(share[0] * usual, share[1] * size)

    end = Check(run.rms(span), within(GOOD, best.rms, first), within(BAD, best.rms, first))
    worst = Check(
        worst_rms(run.errors * settled(case, run)[:, None], span),
        np.maximum(within((GOOD[0], _GOOD_AT_WORST), best.worst, move), tolerance),
        np.maximum(within(BAD, best.worst, move), tolerance),
    )
    peak, usual = np.linalg.norm(run.errors, axis=1).max(), max(best.peak, move)
    checks = [
        end._replace(good=tolerance, fair=tolerance) if tolerance else end,
        worst,
        Check(peak, _GOOD_PEAK * usual, _BAD_PEAK * usual),
        Check(excess, within(GOOD, best.worst, move), within(BAD, best.worst, whole)),
    ]
    if tolerance and follows:
        moving = np.diff(case.wanted(), axis=0, prepend=0).any(axis=1)
        along = np.sqrt((run.errors[moving] ** 2).mean(axis=0))
        checks += [Check(worst.error, tolerance, np.inf), Check(along, np.inf, tolerance)]
    return checks
