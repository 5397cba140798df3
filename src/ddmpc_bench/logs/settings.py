"""The `data` section of a scenario."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, ClassVar

from ddmpc_link import checks
from ddmpc_link.angles import periods
from ddmpc_link.errors import InputError
from ddmpc_link.schema import Section, build, setting
from plant_sim.excitation import Experiment

__all__ = ["SECONDS", "DataSettings", "PartialSource", "Reading", "Source", "named_values"]

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


def named_values(value: Any) -> dict[str, float]:
    """Accept a mapping of names to numbers, or texts NAME=VALUE."""
    pairs = (
        [*value.items()]
        if isinstance(value, Mapping)
        else [text.rpartition("=")[::2] for text in checks.list_of(str)(value)]
    )
    if not all(name for name, _ in pairs):
        raise InputError("needs each name with its value, such as range=0 or {range: 0}.")
    return {checks.text(name).strip(): checks.number()(number) for name, number in pairs}


@dataclass(frozen=True, kw_only=True)
class Reading(Section):
    """How to read a file."""

    optional: ClassVar[bool] = (
        False  # if so, there are no inputs, and outputs may be absent. None is a lone column
    )

    inputs: tuple[str, ...] | None = setting(
        checks.names,
        "Input columns, by name or number from 1; in a bag, TOPIC:FIELD. Unset: the plant's names.",
        None,
    )
    outputs: tuple[str, ...] | None = setting(checks.names, "Output columns, likewise.", None)
    disturbances: tuple[str, ...] | None = setting(
        checks.names, "Columns that drive the plant but are not commanded, likewise.", None
    )
    time_unit: str | None = setting(
        checks.choice(*SECONDS), "Of the time column. Unset: by its name or its size.", None
    )
    resample: bool | None = setting(
        checks.flag, "Bring quicker or uneven samples to the period. Unset: refuse them.", None
    )
    outliers: str | None = setting(
        checks.choice("drop", "keep"), "`keep` markers and lone spikes. Unset: `drop` them.", None
    )
    time: str | None = setting(
        checks.text,
        "The time column, or `none`. Unset: found by its name, or by how it rises.",
        None,
    )
    decimal: str | None = setting(
        checks.choice("point", "comma"), "`point` or `comma`, where the file leaves it open.", None
    )
    encoding: str | None = setting(
        checks.text, "A code page such as `cp1251`. Unset: detected.", None
    )
    sheet: str | None = setting(checks.text, "The sheet of an .xlsx file that has several.", None)
    angles: tuple[str, ...] | None = setting(
        checks.names, "Outputs that are angles in radians, to be unwrapped.", None
    )
    wraps: dict[str, float] | None = setting(
        periods,
        "Other outputs to unwrap, each with its period, such as `{wheel: 2pi, count: 65536}`.",
        None,
    )
    no_reading: dict[str, float] | None = setting(
        named_values, "The value that an output has for no reading, such as `{range: 0}`.", None
    )
    command_timeout: float | None = setting(
        checks.number(0, above=True),
        "Seconds without a command after which the robot stopped by itself: the input is then "
        "zero. Unset: it kept the last command.",
        None,
    )
    definitions: str | None = setting(
        checks.text, "A folder of .msg files, for a bag that does not carry its types.", None
    )


@dataclass(frozen=True, kw_only=True)
class Source(Reading):
    """One file, and how to read it."""

    file: str = setting(checks.text, "The path.")


@dataclass(frozen=True, kw_only=True)
class PartialSource(Source):
    """A file that may hold only some of `outputs`."""

    optional = True


def _source(value: Any) -> Source:
    return build(Source, {"file": value} if isinstance(value, str) else value)


@dataclass(frozen=True, kw_only=True)
class DataSettings(Experiment, Reading):
    """Files to read or, without them, an experiment to simulate."""

    files: tuple[Source, ...] | None = setting(
        checks.list_of(_source),
        "Logs or bags. An entry is a path, or `{file: PATH}` with its own reading keys.",
        None,
    )
    learned: str | None = setting(
        checks.text, "An earlier result's `learned.json`, to start from what it learned.", None
    )

    def validate(self) -> None:
        """Refuse reading keys that would have no effect."""
        super().validate()
        for item in fields(Reading):
            if getattr(self, item.name) is not None and not self.files:
                raise InputError(f"'{item.name}' says how to read `files`, but there are none.")

    def sources(self, folder: Path) -> list[Source]:
        """Return the files, with their paths joined to `folder` and the shared keys filled in."""
        if not self.files:
            raise InputError("without a plant there is no experiment to run. Give `files`.")
        names = [item.name for item in fields(Reading)]
        found = []
        for source in self.files:
            keys = {name: getattr(source, name) or getattr(self, name) for name in names}
            keys["file"] = source.file
            for key in ("file", "definitions"):
                keys[key] = keys[key] and str(folder / Path(keys[key]).expanduser())
            found.append(Source(**keys))
        return found
