"""Finds the columns that a user means."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ddmpc_bench.logs.rising import find_clock
from ddmpc_bench.logs.settings import Reading
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError, suggest
from ddmpc_link.packet import Channels

__all__ = [
    "NoSuchColumnError",
    "Selection",
    "Table",
    "find_column",
    "fold",
    "listed_rows",
    "select",
    "short_unit",
    "unit_of",
]

_UNIT = re.compile(r"\s*(?:[(\[]([^()\[\]]*)[)\]]|/\s*(\w+))\s*$")
_UNITS = {
    "ns": "nsecs?|nanos|nanosec(?:ond)?s?",
    "us": "μs|[uμ]secs?|micros|microsec(?:ond)?s?",
    "ms": "msecs?|millis|millisec(?:ond)?s?",
    "s": "secs?|seconds?|sek|sekunden|secondes|segundos",
    "min": "mins|minutes?|minuten|minutos",
    "h": "hrs?|hours?|std|stunden|heures|horas",
    "d": "days?|tage|jours|dias",
}
_ANY_UNIT = "|".join([*_UNITS, *_UNITS.values()])
_TIME = re.compile(
    r"%?(?:t|(?:elapsed|unix|epoch|sim|run|date|log|ros|utc|local)?time(?:stamp)?|date|datum|stamp"
    rf"|elapsed|epoch|xvalue|(?:uhr)?zeit|temps|tiempo|tempo)(?:in)?({_ANY_UNIT})?"
    r"|((?:milli|micro|nano)?seconds|millis|micros|minutes|hours)"
)
_DATE = ("date", "datum")
_MOST_NAMED = 30  # rows in one note


class NoSuchColumnError(InputError):
    """A file lacks a column that was named. Another file may have it."""


class Selection(NamedTuple):
    """Column numbers from 0, and their names. The last `disturbances` inputs are not commanded."""

    inputs: list[int]
    outputs: list[int]
    time: int | None
    channels: Channels
    disturbances: int = 0
    date: int | None = None
    notes: tuple[str, ...] = ()

    @property
    def signals(self) -> list[int]:
        """The inputs, then the outputs."""
        return self.inputs + self.outputs


class Table(NamedTuple):
    """The chosen columns of one file.

    Attributes:
        values: (rows, inputs + outputs); NaN where a value is missing.
        rows: The number of each row in the file, for messages.
        time: In the file's unit; None if it has no time column.
        time_unit: As the file names it; empty if it does not.
        row_word: What a sample is in this file: a row, a column, a step.
        disturbances: How many of the last inputs are not commanded.
        dated: Whether the time was written as dates, or as times of day.
        breaks: The index of each row before which the clock jumped, and by how many seconds.
        angles: The outputs that are known to be angles.
        as_sent: If it was resampled, its values as they were when each command was sent.
        wraps: The period of each output in `wraps`, by its index; None before the unwrapping.
        unread: Where a value that is no number, or a row that is cut short, has become NaN.
    """

    channels: Channels
    values: Array
    rows: Array
    time: Array | None
    time_unit: str
    row_word: str
    notes: list[str]
    disturbances: int = 0
    dated: bool = False
    breaks: tuple[tuple[int, float], ...] = ()
    angles: tuple[str, ...] = ()
    as_sent: Array | None = None
    unread: tuple[str, ...] = ()
    wraps: dict[int, float] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each column of `values`."""
        return (*self.channels.inputs, *self.channels.outputs)


def listed_rows(word: str, rows: Sequence[int] | Array) -> str:
    """Return such words as `rows 3, 7 and 12 more`, for a note."""
    more = f" and {len(rows) - _MOST_NAMED:,} more" * (len(rows) > _MOST_NAMED)
    return f"{word}{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_MOST_NAMED]))}{more}"


def fold(name: str) -> str:
    """Drop letter case, spaces, quotes and underscores."""
    return re.sub(r"""[\s_'"\u200b\ufeff]""", "", unicodedata.normalize("NFKC", name)).casefold()


def _bare(name: str) -> str:
    return fold(_UNIT.sub("", name))


def short_unit(unit: str) -> str:
    """Return 'min' for 'minutes', and so on; anything else as it is."""
    return next((short for short, words in _UNITS.items() if re.fullmatch(words, unit)), unit)


def unit_of(name: str) -> str:
    """Return the unit in a time column's name: 'ms' for 'time (ms)' or 'time_millis'."""
    if match := _UNIT.search(name) or _TIME.fullmatch(fold(name)):
        return short_unit(fold(match[1] or match[2] or ""))
    last = short_unit(fold(re.split(r"[\W_]+", name.strip())[-1]))
    return last if last in _UNITS else ""


def find_column(wanted: str, names: Sequence[str]) -> list[int]:
    """Return the columns that a name fits: exactly, else loosely, else without its unit."""
    forms: tuple[Callable[[str], str], ...] = (str.strip, fold, _bare)
    for form, key in zip(forms, (wanted.strip(), fold(wanted), fold(wanted)), strict=True):
        if found := [index for index, name in enumerate(names) if key and form(name) == key]:
            return found
    return []


def _resolve(wanted: str, names: Sequence[str], groups: dict[str, list[int]]) -> list[int]:
    number = int(wanted) if re.fullmatch(r"\s*[0-9]{1,9}\s*", wanted) else None
    found = find_column(wanted, names)
    if number is not None and 1 <= number <= len(names):
        if found and found != [number - 1]:
            raise InputError(
                f"'{wanted}' is both the name of column {found[0] + 1} and a column number. "
                "Rename the column."
            )
        return [number - 1]
    if len(found) > 1:
        raise InputError(
            f"'{wanted}' fits columns {[index + 1 for index in found]}. Choose one by its number."
        )
    if not found and (group := find_column(wanted, list(groups))):
        return list(groups.values())[group[0]]
    if found:
        return found
    if number is not None:
        raise InputError(f"there is no column {number}: they are numbered 1 to {len(names)}.")
    if not any(names):
        raise InputError(f"no header names '{wanted}'. Give column numbers, 1 to {len(names)}.")
    hint = " If the name has accents, give the encoding." if not wanted.isascii() else ""
    raise NoSuchColumnError(
        f"no column is called '{wanted}'. {suggest(wanted, filter(None, names))}{hint}"
    )


def _is_unit(name: str) -> bool:
    return short_unit(fold(name)) in ("min", "h")


def select(
    names: Sequence[str],
    reading: Reading,
    groups: dict[str, list[int]] | None = None,
    sample: Callable[[int, list[int]], Array] | None = None,
) -> Selection:
    """Choose among `names`, which are empty without a header. A group's name means all of it.

    `sample` gives some values of a column, as a time beside the chosen columns would be read.
    """
    named = reading.outputs or ()
    if reading.optional and not named:
        if len(names) > 1 + (is_timed := bool(names[1:] and _TIME.fullmatch(_bare(names[0])))):
            raise NoSuchColumnError("it has several columns.")
        return Selection([], [len(names) - 1], 0 if is_timed else None, Channels((), (names[-1],)))
    if reading.optional:
        named = tuple(
            name
            for name in named
            if find_column(name, names) + find_column(name, [*(groups or ())])
        )
        if not named:
            raise NoSuchColumnError(
                f"no column is named like an output: {', '.join(reading.outputs or ())}. It has: "
                f"{list(names)}. Rename them."
            )
    elif not reading.inputs or not named:
        raise InputError(
            f"say which columns are the inputs and the outputs. It has: {list(names)}."
        )
    inputs, loads, outputs = (
        [index for wanted in side for index in _resolve(wanted, names, groups or {})]
        for side in (reading.inputs or (), reading.disturbances or (), named)
    )
    inputs += loads
    signals = inputs + outputs
    for index in signals:
        if signals.count(index) > 1:
            raise InputError(
                f"column {index + 1} is chosen twice. Each is one input, output or disturbance."
            )
    time = None
    if reading.time is None:
        timely = [i for i, name in enumerate(names) if _TIME.fullmatch(_bare(name))]
        # A lone capital T is usually a temperature, and a date alone does not resolve steps.
        timely = [i for i in timely if i not in signals and _UNIT.sub("", names[i]).strip() != "T"]
        # One that is named by its unit alone is the last choice: `minutes` may be part of a date.
        time = min(
            timely, key=lambda i: (_bare(names[i]) in _DATE, _is_unit(names[i])), default=None
        )
    elif reading.time.casefold() != "none":
        time = _resolve(reading.time, names, groups or {})[0]
    notes: tuple[str, ...] = ()
    if sample and reading.time is None:
        others = [i for i in range(len(names)) if i not in signals and _bare(names[i]) not in _DATE]
        time, notes = find_clock({i: (names[i], sample(i, signals)) for i in others}, time)

    labels = [*named] if reading.optional else [" ".join(names[i].split()) for i in signals]
    if not all(labels) or len(set(labels)) < len(labels):
        labels = [f"u{k + 1}" for k in range(len(inputs))] + [
            f"y{k + 1}" for k in range(len(outputs))
        ]
    channels = Channels(tuple(labels[: len(inputs)]), tuple(labels[len(inputs) :]))
    dates = (i for i, name in enumerate(names) if _bare(name) in _DATE and i != time)
    return Selection(inputs, outputs, time, channels, len(loads), next(dates, None), notes)
