"""Learning as work between two steps: windows in, better controllers out.

It is done in small pieces, so that a node can stop when a command is due. What comes of it depends
on the windows and on the number of pieces between two steps, never on a clock.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_ros.estimation.estimate import Fault
from ddmpc_ros.estimation.inputs import LONGEST_GAP, KnownInputs, applied_since
from ddmpc_ros.estimation.thresholds import STILL_BAND
from ddmpc_ros.learning.learner import Learner, Lesson
from ddmpc_ros.learning.probing import Probing
from ddmpc_ros.mpc import DataDrivenMPC
from ddmpc_ros.planning.plan import Plan, Target
from ddmpc_ros.planning.solvers import SolverError

__all__ = ["Learning"]

_SHARE = 7
"""The most pieces between two steps. A window takes one or two, and a new controller five.
`cautious` adds one to both."""

_WORTHWHILE = 0.5
"""The squared Mahalanobis distance by which the coefficients must have moved before a new
controller is built. Below it, the change is within one standard error."""

_MOST_WAITING = 64
"""Windows that may wait. On a host too slow for more, later ones count as lost."""

_DONE = object()


class Learning:
    """Learns for one run, starting from the predictor of `mpc`."""

    def __init__(self, mpc: DataDrivenMPC) -> None:
        self._mpc, network = mpc, mpc.predictor.network_noise(mpc.settings.noise_bound)
        self.learner = Learner(mpc.predictor, network, mpc.input_range)
        self._waiting: deque[Lesson] = deque()
        self._last: int | None = None
        self._faults: tuple[Fault, ...] = ()
        self._band, self._moved_at = STILL_BAND * mpc.gains.noise_size, 0
        self._place = np.nan * self._band  # the outputs when one of them last moved
        self._pieces: Iterator[None] | None = None
        self._refit: Iterator[None] | None = None
        self._share = 0
        self._probing = Probing(mpc) if mpc.settings.probe else None
        self._ready: DataDrivenMPC | None = None

    @property
    def left(self) -> int:
        """The pieces that may still be done before the next step; 0 if there is no work."""
        return self._share if self._pieces or self._waiting or self._refit else 0

    @property
    def behind(self) -> bool:
        """Whether so many windows are waiting that some may have been passed over."""
        return len(self._waiting) > _MOST_WAITING // 2

    @property
    def at_rest(self) -> bool:
        """Whether the outputs have stayed within their noise for two horizons."""
        return (self._last or 0) - self._moved_at > 2 * self._mpc.settings.horizon

    def pauses(self, step: int, outputs: Array, target: Target, last: Plan | None) -> bool:
        """Return whether this step's plan is to stay at these outputs; see `probing.py`."""
        return bool(self._probing and self._probing.pauses(step, outputs, target, last))

    def offer(
        self, step: int, window: Array, commanded: KnownInputs, faults: tuple[Fault, ...] = ()
    ) -> None:
        """Queue the window for a step, which is later than that of any before."""
        y, shown = np.hsplit(window, [self._mpc.objective.outputs])
        new = y if self._last is None else y[self._last - step :]
        if len(self._waiting) < _MOST_WAITING and not np.isnan(new).all():
            inputs = None
            if self._last is not None and step - self._last <= LONGEST_GAP:
                inputs = applied_since(self._last, step, shown, commanded)
            found = tuple(fault for fault in faults if fault not in self._faults)
            self._waiting.append(Lesson(window, inputs, step, found))
            self._last, self._faults = step, faults
        if (np.abs(y[-1] - self._place) >= self._band).any() or np.isnan(self._place).any():
            self._place, self._moved_at = (
                np.where(np.isnan(y[-1]), np.nan_to_num(self._place), y[-1]),
                step,
            )

    def work(self) -> None:
        """Do one of the pieces that are `left`."""
        self._share -= 1
        with np.errstate(all="ignore"):
            if self._refit and not (self._pieces or self._waiting):  # it gets what time is left
                if next(self._refit, _DONE) is _DONE:
                    self._refit, self._pieces = None, self._round()
            elif next(pieces := self._pieces or self._round(), _DONE) is _DONE:
                self._pieces = None
            else:
                self._pieces = pieces

    def begin_step(self, put_off: int) -> DataDrivenMPC | None:
        """Do all but `put_off` of the pieces that are left. Returns any better controller."""
        while self.left > put_off:
            self.work()
        ready, self._ready, self._share = self._ready, None, _SHARE + self._mpc.settings.cautious
        return ready

    def _round(self) -> Iterator[None]:
        for later in reversed(range(len(self._waiting))):
            yield from self.learner.learn(self._waiting.popleft())
            if later:
                yield
        if not self._refit and self.learner.wants_refit:
            self._refit = self.learner.refit()
        if self.learner.progress > _WORTHWHILE:
            yield
            try:
                self._ready = yield from self._mpc.rebuilt(self.learner.predictor())
            except (InputError, SolverError, np.linalg.LinAlgError):
                return  # these coefficients give no controller, so the one in use stays
