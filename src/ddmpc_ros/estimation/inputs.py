"""Which inputs the plant has applied, and will apply, as far as the controller can know.

At each step the plant applies the newest command that has reached it. A command is taken to be in
time until an acknowledgement (a `Receipt`) says otherwise. Where a command does not follow on from
the input before it, as when it is late, the actuator goes towards it at the rate limit.

With a dead time of dᵢ steps, the predictor is driven by the delayed input vᵢ[t] = uᵢ[t - dᵢ]. Let D
be the longest dᵢ of a commanded input. At step t, all of v up to t + D - 1 is settled, so a plan
starts at t + D, and input i is sent D - dᵢ steps after it was planned. Measured disturbances follow
the inputs in v. Each is taken to stay where a window last showed it.
"""

from collections import deque
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.packet import Receipt

__all__ = ["LONGEST_GAP", "InputHistory", "KnownInputs", "applied_since"]

LONGEST_GAP = 256
"""The steps for which inputs are remembered, and so the longest outage that is bridged."""

_SAME = 1e-6
"""Inputs this close, relatively, are the same: a plant may hold them in single precision."""


class KnownInputs(Protocol):
    """Gives v by step, and raises KeyError where it is unknown."""

    def __getitem__(self, step: int, /) -> Array: ...


class InputHistory:
    """The commands sent, set against the inputs that windows show.

    Args:
        dead_time: (inputs + disturbances,).
        rest, load: The inputs and the measured disturbances before any window shows them.

    Attributes:
        applied: u of each recent step, by the commands.
        known: v of each recent step.
        idle: u before the first window. No command had come then, so it is the safe input.
        width, ahead: The length of u, and D.
        delayed: Whether v is other than u. If not, each window holds its own v, and none is kept.
        uneven: Whether some inputs are sent later than others.
    """

    def __init__(self, dead_time: Array, rest: Array, load: Array) -> None:
        self._dead_time, m = list(enumerate(dead_time.tolist())), len(rest)
        self._own, self.idle, self._load, self._first_load = self._dead_time[:m], rest, load, load
        self.ahead, self.delayed = int(dead_time[:m].max()), bool(dead_time.any() or len(load))
        self.uneven = bool(dead_time[:m].min() < self.ahead)
        self.width = m
        self._memory = LONGEST_GAP + int(dead_time.max())
        self.applied: dict[int, Array] = {}
        self.known: KnownInputs = self if self.delayed else self.applied
        self._sent: deque[tuple[int, Array, Array | None]] = deque(maxlen=LONGEST_GAP)
        self._arrivals: dict[int, int] = {}  # for late commands, the first step that they served
        self._shown: dict[int, Array] = {}  # u, by the windows
        self._loads: dict[int, Array] = {}
        self._planned: dict[int, Array] = {}  # v from the newest plans, if `uneven`
        self._unknown: set[int] = set()  # the steps whose commands may not have been applied
        self._acknowledged = self._newest_shown = self._settled = -1

    def send(self, step: int, inputs: Array, rate: Array | None = None) -> None:
        """Note a command: the inputs from `step` on, and any rate limit that they are under."""
        self._sent.append((step, inputs, rate))
        self.applied[step] = inputs[0]
        if not step % LONGEST_GAP:
            self._forget(step)

    def skip(self, start: int, stop: int) -> None:
        """Note that these steps get no command of their own, and so run on earlier ones."""
        self._rebuild(range(max(start, stop - LONGEST_GAP), stop))
        self._forget(stop)

    def confirm(self, command: int, late: int) -> None:
        """Take the plant's acknowledgement that the command for a step came `late` steps late."""
        since, self._acknowledged = self._acknowledged, max(command, self._acknowledged)
        steps = [step for step, *_ in self._sent if step > since or step == command] if late else []
        if command not in steps:
            return
        # Nothing tells when the link became slower, so all since the last acknowledgement count as
        # late. Those sent after this one left a period apart, and so arrive a step apart.
        self._arrivals = {k: v for k, v in self._arrivals.items() if k >= self._sent[0][0]}
        place = steps.index(command)
        for index, step in enumerate(steps):
            self._arrivals[step] = max(step, min(step, command) + late + max(index - place, 0))
        self._rebuild(range(max(steps[0], steps[-1] - LONGEST_GAP), steps[-1] + 1))

    def correct(self, end: int, u: Array, now: int) -> None:
        """Take it that the plant had `u` before the step `end`, and has gone on from there."""
        if u.size and not self.as_commanded(end, u[None]):
            self._rebuild(range(end, now), u)

    def infer(self, step: int, u: Array) -> Receipt | None:
        """For a plant that acknowledges nothing: which command was `u` from, if an older one?"""
        newest = True
        for start, inputs, _ in reversed(self._sent):
            if start > step:
                continue
            if step - start < len(inputs) and _alike(inputs[step - start], u):
                # The input at rest ends every plan, and may be the safe input too: it is no clue.
                told = not newest and not _alike(inputs[-1], u)
                # Its lead is negative, since it was late: the middle of the step before `step`.
                return Receipt(start, start - step + 0.5) if told else None
            if not newest and step - start >= max(len(inputs), 2):
                break
            newest = False
        return None

    def completed(self, end: int, shown: Array, rest: Array) -> Array:
        """Return the inputs that the window for `end` shows, with each NaN taken as commanded."""
        steps = range(end - len(shown), end)
        guesses = [[*self.applied.get(k, rest), *self._loads.get(k, self._load)] for k in steps]
        return np.where(np.isnan(shown), np.array(guesses)[:, : shown.shape[1]], shown)

    def as_commanded(self, end: int, u: Array) -> bool:
        """Return whether `u`, the inputs of the last steps before `end`, are as commanded."""
        return all(_alike(self.applied.get(k, row), row) for k, row in enumerate(u, end - len(u)))

    def observe(self, end: int, outputs: Array, shown: Array, rest: Array) -> Array:
        """Note what the window for `end` shows beside its outputs, if anything. Return it with v.

        If it shows other inputs than were commanded, those of the outage before it are unknown.
        """
        m, start = len(self.idle), end - len(outputs)
        if shown.size:
            u = shown[:, :m].copy()
            loads = shown[:, m:].copy() if shown.shape[1] > m else [self._load] * len(shown)
            if not self._shown:  # what the plant had before we began, it has had for long
                self.idle, self._load, self._first_load = u[0], loads[0], loads[0]
            unseen = range(max(self._newest_shown + 1, start - self._memory), start)
            if not self.as_commanded(end, u):
                self._unknown |= self.applied.keys() & unseen
            self._unknown -= {*range(start, end)}
            self._loads |= dict.fromkeys(unseen, self._load) | dict(enumerate(loads, start))
            self._shown |= enumerate(u, start)
            if end > self._newest_shown:
                self._newest_shown, self._load = end - 1, loads[-1]
            self._settled = max(self._settled, self._newest_shown)
        return np.hstack([outputs, self.between(start, end, rest)])

    def between(self, start: int, stop: int, rest: Array) -> list[Array]:
        """Return the best guess of v at these steps. Unless `delayed`, `rest` is an unknown u."""
        if self.delayed:
            return [self._delayed(step) for step in range(start, stop)]
        return [self.applied.get(step, rest) for step in range(start, stop)]

    def before(self, step: int) -> Array:
        """Return the inputs that a plan made at `step` follows on from."""
        if self.delayed:
            return self._delayed(step + self.ahead - 1)[: len(self.idle)]
        return self.applied.get(step - 1, self.idle)

    def is_known(self, end: int, count: int = 1) -> bool:
        """Return whether v holds no unknown input at the last `count` steps before `end`."""
        steps = range(end - count, end)
        return not any(step - d in self._unknown for step in steps for _, d in self._own)

    def input_at(self, step: int) -> Array:
        """Return u at a step: as shown, or else as commanded, or else as before the run."""
        found = self._shown.get(step)
        return self.applied.get(step, self.idle) if found is None else found

    def waiting(self, step: int, steady: Array) -> Array:
        """Return what earlier plans have left to send from `step` on, less the steady input.

        It is (the longest wait, inputs), and zero where a plan made now decides.
        """
        found = np.zeros((self.ahead - min(d for _, d in self._own), len(steady)))
        for i, d in self._own:
            found[: self.ahead - d, i] = [*self._to_send(step, self.ahead - d, i)] - steady[i]
        return found

    def schedule(self, step: int, plan: Array) -> Array:
        """Return u from `step` on, for a plan of v from `step` + D on."""
        self._settled = step
        if not self.uneven:
            return plan
        self._planned |= enumerate(plan, step + self.ahead)
        return np.column_stack([[*self._to_send(step, len(plan), i)] for i, _ in self._own])

    def __getitem__(self, step: int) -> Array:
        if self._unknown and not self.is_known(step + 1):
            raise KeyError(step)
        return self._delayed(step)

    def _to_send(self, step: int, count: int, i: int) -> Iterator[float]:
        first = step + self._own[i][1]
        return (self._planned.get(k, self.idle)[i] for k in range(first, first + count))

    def _delayed(self, step: int) -> Array:
        if not self.uneven and not len(self._load):
            return self.input_at(step - self.ahead)
        m, planned = len(self.idle), self._planned.get(step, self.idle)
        times = [(i, step - d) for i, d in self._own]
        u = [planned[i] if k > self._settled else self.input_at(k)[i] for i, k in times]
        return np.array(u + [self._measured(step - d)[i - m] for i, d in self._dead_time[m:]])

    def _measured(self, step: int) -> Array:
        return self._load if step > self._newest_shown else self._loads.get(step, self._first_load)

    def _rebuild(self, steps: range, before: Array | None = None) -> None:
        """Do what the actuator does at these steps, from the input `before` them if it is known."""
        for step in steps:
            self.applied.pop(step, None)
            if before is None or step > steps.start:
                before = self.input_at(step - 1)
            for start, inputs, rate in reversed(self._sent):
                if self._arrivals.get(start, start) <= step:
                    if step - start < len(inputs):
                        self.applied[step] = u = inputs[step - start]
                        if rate is not None and (np.abs(u - before) > rate * (1 + _SAME)).any():
                            self.applied[step] = np.fmin(np.fmax(u, before - rate), before + rate)
                    break

    def _forget(self, now: int) -> None:
        # What windows have shown counts from the newest of them, so an outage does not erase it.
        sent, shown = now - self._memory, self._newest_shown - self._memory
        tables = self.applied, self._planned, self._shown, self._loads
        for kept, first in zip(tables, (sent, sent, shown, shown), strict=True):
            for step in [step for step in kept if step < first]:
                del kept[step]
        self._unknown = {step for step in self._unknown if step >= shown}


def applied_since(start: int, stop: int, shown: Array, commanded: KnownInputs) -> Array | None:
    """Return v of these steps, of which a window has `shown` the last; None if it is unknown.

    The commands of an outage are trusted only if the window shows its last ones applied.
    """
    if stop - start <= len(shown):
        return shown[start - stop :]
    try:
        sent = np.array([commanded[step] for step in range(start, stop)])
    except KeyError:
        return None
    last = sent[-len(shown) :]
    return sent if last.tolist() == shown.tolist() or _alike(last, shown) else None


def _alike(first: Array, second: Array) -> bool:
    return bool((np.abs(first - second) <= _SAME * np.abs(first)).all())
