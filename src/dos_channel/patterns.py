"""The kinds of attack. Each yields, step after step, whether the packet is lost."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, cycle, islice, repeat
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_link import checks
from ddmpc_link.arrays import Flags
from ddmpc_link.errors import InputError, located
from ddmpc_link.schema import Section, refuse_unknown, setting
from dos_channel.schedule_file import read_intervals

__all__ = [
    "LONGEST_DELAY",
    "MOST_TRACED",
    "PATTERNS",
    "Budgeted",
    "FromFile",
    "Intervals",
    "NoAttack",
    "Pattern",
    "Periodic",
    "Trace",
]

LONGEST_DELAY = 60
"""Seconds for which the channel holds a packet at most."""

MOST_TRACED = 500_000
"""The steps of a trace. A bag carries them in one message."""

_probability = checks.number(0, 1)
_ROUNDING = 1e-10


@dataclass(frozen=True, kw_only=True)
class Pattern(Section):
    """A deterministic sequence of losses."""

    def losses(self, rng: np.random.Generator) -> Iterator[bool]:
        """Yield from step 0 on, without end."""
        raise NotImplementedError

    def delay_at(self, step: int) -> float:
        """Return the seconds by which the pattern itself holds a step's packet."""
        return 0.0

    @property
    def longest_delay(self) -> float:
        """The most that `delay_at` gives."""
        return 0.0


@dataclass(frozen=True, kw_only=True)
class NoAttack(Pattern):
    """Every packet gets through."""

    kind = "none"

    def losses(self, rng: np.random.Generator) -> Iterator[bool]:
        return repeat(False)


@dataclass(frozen=True, kw_only=True)
class _Starting(Pattern):
    start: int = setting(checks.integer(0), "The first step that may be lost.", 0)

    def losses(self, rng: np.random.Generator) -> Iterator[bool]:
        return chain(repeat(False, self.start), self._from_start(rng))

    def _from_start(self, rng: np.random.Generator) -> Iterator[bool]:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Periodic(_Starting):
    """`attacked` steps lost, then `free` steps through, over and over."""

    kind = "periodic"
    attacked: int = setting(checks.integer(0), "Steps lost in each cycle.")
    free: int = setting(checks.integer(0), "Steps that then get through.", 1)

    def validate(self) -> None:
        if not self.attacked + self.free:
            raise InputError("attacked and free are both 0. Make one of them at least 1.")

    def _from_start(self, rng: np.random.Generator) -> Iterator[bool]:
        for lost, length in cycle([(True, self.attacked), (False, self.free)]):
            yield from repeat(lost, length)


def _intervals(value: Any) -> tuple[tuple[int, ...], ...]:
    pairs: tuple[tuple[int, ...], ...] = checks.list_of(checks.list_of(checks.integer(0)))(value)
    for pair in pairs:
        if len(pair) != 2 or pair[0] >= pair[1]:
            raise InputError(
                f"{list(pair)} is no interval. Write [[start, end], ...] with start < end; "
                "the step `end` gets through."
            )
    return pairs


@dataclass(frozen=True, kw_only=True)
class Intervals(Pattern):
    """The listed steps are lost."""

    kind = "intervals"
    intervals: tuple[tuple[int, int], ...] = setting(
        _intervals, "A list of `[start, end]`: steps start to end - 1 are lost."
    )

    def losses(self, rng: np.random.Generator) -> Iterator[bool]:
        step = 0
        for start, end in sorted(self.intervals):
            yield from repeat(False, start - step)
            yield from repeat(True, end - max(start, step))
            step = max(step, end)
        yield from repeat(False)


@dataclass(frozen=True, kw_only=True)
class FromFile(Pattern):
    """The steps that a file lists are lost."""

    kind = "file"
    file: str = setting(
        checks.text,
        "A text file with one 0 or 1 a line (1: lost), or one `start, end` a line. "
        "A remark may follow.",
    )

    def read(self, folder: Path) -> Intervals:
        """Read the file, whose path is relative to `folder`."""
        path = folder / Path(self.file).expanduser()
        with located(path):
            return Intervals(intervals=read_intervals(path))

    def losses(self, rng: np.random.Generator) -> Iterator[bool]:
        return self.read(Path()).losses(rng)


@dataclass(frozen=True, kw_only=True)
class Budgeted(_Starting):
    """Keeps the frequency and duration bounds on every sub-interval.

    A bound holds exactly if a debt, which each event raises by 1 and each step lowers by 1/nu
    (but not below zero), never passes kappa.
    """

    kappa_f: float = setting(checks.number(0), "Outages allowed beyond their average rate.")
    nu_f: float = setting(
        checks.number(1), "Least average steps from one outage's start to the next."
    )
    kappa_d: float = setting(checks.number(0), "Lost steps allowed beyond their average rate.")
    nu_d: float = setting(checks.number(1), "At most one step in `nu_d` is lost on average.")

    def validate(self) -> None:
        for name, kappa, nu in (("f", self.kappa_f, self.nu_f), ("d", self.kappa_d, self.nu_d)):
            if kappa + _ROUNDING < 1 - 1 / nu:
                raise InputError(
                    f"this budget allows no attack: kappa_{name} must be at least "
                    f"1 - 1/nu_{name} = {1 - 1 / nu:g}. Raise it, or use kind: none."
                )

    def _next_outage(self, rng: np.random.Generator, longest: int) -> tuple[int, int]:
        """Return the least pause before the next outage, and its length."""
        raise NotImplementedError

    @property
    def longest(self) -> int:
        """The steps of the longest outage that it allows."""
        cost_d = 1 - 1 / self.nu_d
        return math.floor(min((self.kappa_d + _ROUNDING) / cost_d, 1e9)) if cost_d else 10**9

    def granted(self, wishes: Iterable[tuple[int, int]], steps: int) -> Flags:
        """Return the losses of outages (first step, length), each put off until it is allowed."""
        coming, lost = iter(wishes), [False] * min(self.start, steps)

        def next_outage() -> tuple[int, int]:
            first, length = next(coming, (steps, 1))
            return first - len(lost), min(length, self.longest)

        for flag in islice(self._within_budget(next_outage), steps - len(lost)):
            lost.append(flag)  # one by one, for `next_outage` reads the length
        return np.array(lost)

    def _from_start(self, rng: np.random.Generator) -> Iterator[bool]:
        return self._within_budget(partial(self._next_outage, rng, self.longest))

    def _within_budget(self, next_outage: Callable[[], tuple[int, int]]) -> Iterator[bool]:
        cost_f, cost_d = 1 - 1 / self.nu_f, 1 - 1 / self.nu_d
        debt_f = debt_d = 0.0
        gap = 0  # two outages need a free step between them; the first needs none
        while True:
            pause, length = next_outage()
            pause, gap = max(pause, gap), 1
            while (
                pause > 0
                or debt_f + cost_f > self.kappa_f + _ROUNDING
                or debt_d + length * cost_d > self.kappa_d + 2 * _ROUNDING
            ):
                yield False
                pause -= 1
                debt_f, debt_d = max(debt_f - 1 / self.nu_f, 0), max(debt_d - 1 / self.nu_d, 0)
            yield from repeat(True, length)
            debt_f, debt_d = max(debt_f + 1 - length / self.nu_f, 0), debt_d + length * cost_d


@dataclass(frozen=True, kw_only=True)
class Random(Budgeted):
    """Outages of seeded random lengths, at random times, within the budget."""

    kind = "random"

    def _next_outage(self, rng: np.random.Generator, longest: int) -> tuple[int, int]:
        return int(rng.integers(0, 4)), int(rng.integers(1, longest + 1))


@dataclass(frozen=True, kw_only=True)
class WorstCase(Budgeted):
    """The longest outage that the budget allows, as often as it allows."""

    kind = "worst_case"

    def _next_outage(self, rng: np.random.Generator, longest: int) -> tuple[int, int]:
        return 0, longest


@dataclass(frozen=True, kw_only=True)
class Bernoulli(_Starting):
    """Each packet is lost with the same probability."""

    kind = "bernoulli"
    probability: float = setting(_probability, "Of losing a packet.")

    def _from_start(self, rng: np.random.Generator) -> Iterator[bool]:
        while True:
            yield from (rng.random(256) < self.probability).tolist()


@dataclass(frozen=True, kw_only=True)
class GilbertElliott(_Starting):
    """Bursts: a Markov chain of a good and a bad state, starting in the good one."""

    kind = "gilbert_elliott"
    good_to_bad: float = setting(_probability, "Probability of that change at a step.")
    bad_to_good: float = setting(_probability, "Probability of the change back.")
    loss_good: float = setting(_probability, "Probability of a loss in the good state.", 0.0)
    loss_bad: float = setting(_probability, "Probability of a loss in the bad state.", 1.0)

    def _from_start(self, rng: np.random.Generator) -> Iterator[bool]:
        bad = False
        while True:
            for loss, change in rng.random((256, 2)).tolist():
                yield loss < (self.loss_bad if bad else self.loss_good)
                bad ^= change < (self.bad_to_good if bad else self.good_to_bad)


_ROLES = ["sequence", "sent", "received", "delay", "lost"]


def _columns(value: Any) -> dict[str, str]:
    refuse_unknown(value, _ROLES)
    return {role: checks.text(name) for role, name in value.items()}


def _delays(value: Any) -> tuple[float | None, ...]:
    seconds = checks.number(0, LONGEST_DELAY)
    return tuple(checks.list_of(lambda item: None if item is None else seconds(item))(value))


@dataclass(frozen=True, kw_only=True)
class Trace(_Starting):
    """The losses and delays of a measured link. After its end, it begins again."""

    kind = "trace"
    file: str | None = setting(
        checks.text, "The output of `ping`, a table of packets, or a bag. See compare.md.", None
    )
    topic: str | None = setting(checks.text, "Of a bag. Unset: the only stamped one.", None)
    columns: dict[str, str] | None = setting(
        _columns,
        f"Of a table: the name or number for any of {', '.join(f'`{r}`' for r in _ROLES)}. Unset: "
        "found by their names.",
        None,
    )
    time_unit: str | None = setting(
        checks.choice("s", "ms", "us", "ns"), "Of the columns that do not show theirs.", None
    )
    interval: float | None = setting(
        checks.number(0, above=True), "Seconds between its packets. Unset: as the file shows.", None
    )
    skip: float = setting(checks.number(0), "Seconds to leave out at the file's start.", 0.0)
    delays: tuple[float | None, ...] | None = setting(
        _delays, "In the place of a file: each step's delay in seconds, or null if lost.", None
    )

    def validate(self) -> None:
        if bool(self.file) == bool(self.delays):
            raise InputError("a trace needs either `file` or `delays`. Give one of the two.")

    def _from_start(self, rng: np.random.Generator) -> Iterator[bool]:
        if not self.delays:
            raise InputError("a trace's file is read by its scenario. Use `load_scenario`.")
        return cycle(delay is None for delay in self.delays)

    def delay_at(self, step: int) -> float:
        if step < self.start or not self.delays:
            return 0.0
        return self.delays[(step - self.start) % len(self.delays)] or 0.0

    @property
    def longest_delay(self) -> float:
        return max(filter(None, self.delays or ()), default=0.0)


PATTERNS = (
    NoAttack,
    Periodic,
    Intervals,
    FromFile,
    Trace,
    Random,
    WorstCase,
    Bernoulli,
    GilbertElliott,
)
