"""The inputs as the plant feels them: after their dead time, and with the measured disturbances.

With a dead time of dᵢ steps, the predictor's input is vᵢ[t] = uᵢ[t - dᵢ]. Let D be the longest dᵢ
of a commanded input. At step t, all of v up to t + D - 1 is settled, just as on a link with a delay
of D steps. So the window is carried forward to t + D, and the plan starts there. An input with a
shorter dead time is sent D - dᵢ steps after it was planned.

A measured disturbance is taken to stay where a window last showed it.

If a window shows other inputs than were commanded, then those of the outage before it are unknown.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.estimation.ledger import LONGEST_GAP, alike

__all__ = ["FeltInputs"]


class FeltInputs(Mapping[int, Array]):
    """Gives v, (inputs + disturbances,), for any step.

    Args:
        dead_time: (inputs + disturbances,).
        commanded: The inputs that the plant is believed to have got, by step.
        inputs, load: What the plant is taken to have had, until a window says.

    Attributes:
        ahead: D.
        uneven: Whether some inputs are sent later than others.
        known: The same mapping, without the steps at which an unknown input acts.
    """

    def __init__(
        self, dead_time: Array, commanded: Mapping[int, Array], inputs: Array, load: Array
    ) -> None:
        self._dead_time, self._commanded = dead_time.tolist(), commanded
        self._inputs, self._idle, self._load = len(inputs), inputs, load
        self.ahead = max(self._dead_time[: len(inputs)])
        self.uneven = min(self._dead_time[: len(inputs)]) < self.ahead
        self._memory = LONGEST_GAP + max(self._dead_time)
        self._shown: dict[int, Array] = {}
        self._loads: dict[int, Array] = {}
        self._planned: dict[int, Array] = {}  # v of the steps from t on, if `uneven`
        self._first_load, self._newest, self._sent = load, -1, -1
        self._unknown: dict[int, Array] = {}  # the commands that may not have been applied
        self.known: Mapping[int, Array] = _Known(self)

    def __iter__(self) -> Iterator[int]:
        return iter(self._shown)

    def __len__(self) -> int:
        return len(self._shown)

    def __getitem__(self, step: int) -> Array:
        if not self.uneven and not len(self._load):
            return self.applied(step - self.ahead)
        m, times = self._inputs, list(enumerate(self._dead_time))
        planned = self._planned.get(step, self._idle)
        u = [
            (planned if step - d > self._sent else self.applied(step - d))[i] for i, d in times[:m]
        ]
        return np.array(u + [self._measured(step - d)[i - m] for i, d in times[m:]])

    def is_known(self, step: int) -> bool:
        """Return whether v at this step holds no unknown input."""
        return not any(step - d in self._unknown for d in self._dead_time[: self._inputs])

    def applied(self, step: int) -> Array:
        """Return the input of a step: as shown, or else as sent, or else the one before the run."""
        found = self._shown.get(step)
        return self._commanded.get(step, self._idle) if found is None else found

    def _measured(self, step: int) -> Array:
        return self._load if step > self._newest else self._loads.get(step, self._first_load)

    def window(self, end: int, outputs: Array, shown: Array) -> Array:
        """Note the inputs and disturbances that a window shows, if any. Returns it with v."""
        m, start = self._inputs, end - len(outputs)
        if shown.size:
            loads = shown[:, m:].copy() if shown.shape[1] > m else [self._load] * len(shown)
            if not self._shown:  # what it had before we began, it has had for long
                self._idle, self._load = shown[0, :m].copy(), loads[0]
                self._first_load = loads[0]
            unseen = range(max(self._newest + 1, start - self._memory), start)
            self._compare(unseen, shown[:, :m])
            self._loads |= dict.fromkeys(unseen, self._load)
            self._loads |= enumerate(loads, start)
            self._shown |= enumerate(shown[:, :m].copy(), start)
            if end > self._newest:
                self._newest, self._load = end - 1, loads[-1]
            self._sent = max(self._sent, self._newest)
            self._prune(end)
        return np.hstack([outputs, [self[step] for step in range(start, end)]])

    def _compare(self, unseen: range, shown: Array) -> None:
        """Set the inputs that a window shows, which follow the unseen steps, against those sent."""
        steps, sent = range(unseen.stop, unseen.stop + len(shown)), self._commanded
        if unseen and not all(alike(sent.get(k, u), u) for k, u in zip(steps, shown, strict=True)):
            self._unknown |= {step: sent[step] for step in unseen if step in sent}
        for step in steps:
            self._unknown.pop(step, None)

    def waiting(self, step: int, steady: Array) -> Array:
        """Return what earlier plans have left to send from `step` on, less the steady input.

        It is (the longest wait, inputs), and zero where a plan made now decides.
        """
        times = self._dead_time[: self._inputs]
        found = np.zeros((self.ahead - min(times), self._inputs))
        for i, d in enumerate(times):
            for later in range(self.ahead - d):
                found[later, i] = self._planned.get(step + later + d, self._idle)[i] - steady[i]
        return found

    def command(self, step: int, plan: Array) -> Array:
        """Return what to send from `step` on, for a plan of v from `step` + D on."""
        self._sent = step
        if not self.uneven:
            return plan
        self._planned |= enumerate(plan, step + self.ahead)
        self._prune(step)
        times = list(enumerate(self._dead_time[: self._inputs]))
        return np.array(
            [
                [self._planned.get(later + d, self._idle)[i] for i, d in times]
                for later in range(step, step + len(plan))
            ]
        )

    def _prune(self, now: int) -> None:
        for kept in (self._shown, self._loads, self._planned, self._unknown):
            if len(kept) > 4 * self._memory:
                for step in [step for step in kept if step < now - self._memory]:
                    del kept[step]


class _Known(Mapping[int, Array]):
    def __init__(self, felt: FeltInputs) -> None:
        self._felt = felt

    def __iter__(self) -> Iterator[int]:
        return filter(self._felt.is_known, self._felt)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, step: int) -> Array:
        if not self._felt.is_known(step):
            raise KeyError(step)
        return self._felt[step]
