"""Checks a scenario's document, section by section. It builds nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ddmpc_bench.formats import in_todays_format
from ddmpc_bench.logs.settings import DataSettings
from ddmpc_link import checks
from ddmpc_link.checks import Numbers
from ddmpc_link.errors import InputError, located
from ddmpc_link.schema import Section, build, one_of, refuse_unknown, section, setting
from ddmpc_link.status import FORMAT_VERSION
from ddmpc_link.user_code import names_a_class
from ddmpc_ros import MPCSettings
from ddmpc_ros.runtime.changes import Change
from dos_channel.patterns import Pattern, Trace
from dos_channel.settings import Attack
from plant_sim.settings import PLANTS, PlantSettings

__all__ = ["BASELINES", "EXTERNAL", "WITHHELD", "General", "Sections"]

BASELINES = (
    "none",
    "deadbeat",
    "deadbeat_identified",
    "mpc",
    "mpc_identified",
    "kalman_lqr",
    "kalman_lqr_identified",
)
EXTERNAL = "external"
"""The `baseline` that is a node which the user starts."""

WITHHELD = "withheld"
"""What stands for a class that a bag names, in the scenario that is written from that bag."""

_SECTIONS = ("plant", "attack", "data", "controller", "changes")
_UNSET = {"risk": 0.01, "model": "auto"}
"""Where the controller of a scenario has other defaults than `MPCSettings`."""


def _baseline(value: Any) -> str:
    if names_a_class(value):
        return checks.text(value)
    if value == WITHHELD:
        raise InputError(
            "the recording names a class, which is never run from there. If you trust it, give it "
            "with --set baseline=FILE.py:CLASS."
        )
    try:
        return str(checks.choice(*BASELINES, EXTERNAL)(value))
    except InputError as error:
        raise InputError(f"{error} For a class of your own, write FILE.py:CLASS.") from None


@dataclass(frozen=True, kw_only=True)
class General(Section):
    """The top-level keys that are not sections."""

    format: int = setting(
        checks.integer(1),
        "The version of this file format. A file without it is of format 1.",
        FORMAT_VERSION,
    )
    name: str | None = setting(checks.text, "For the report. Unset: that of the file.", None)
    seed: int = setting(checks.integer(0, 2**63 - 1), "Of experiment, noise and attack.", 0)
    period: float = setting(checks.number(1e-5, 1e5), "Seconds from one step to the next.")
    steps: int | str = setting(
        checks.or_word("endless", checks.integer(1, 10_000_000)),
        "The length of a run, or `endless`.",
        200,
    )
    choose: bool = setting(
        checks.flag, "Whether what is left out is chosen. If not, it has the default.", True
    )
    tolerance: Numbers | None = setting(
        checks.numbers(checks.number(0, above=True, infinite=True)),
        "The RMS error, at the end and along a reference, up to which a run is held: a number or "
        "one per output.",
        None,
    )
    peak_tolerance: Numbers | None = setting(
        checks.numbers(checks.number(0, above=True, infinite=True)),
        "The largest error at any step, once the plant has first reached its setpoint or "
        "reference: a number or one per output. On the way to a new setpoint, the error counts "
        "from the range between the old one and the new.",
        None,
    )
    baseline: str = setting(
        _baseline,
        "Another controller in place of ours: your class as `FILE.py:CLASS`, `external` for your "
        "node, or, in process only, the model-based "
        + ", ".join(f"`{name}`" for name in BASELINES[1:])
        + ".",
        "none",
    )
    baseline_parameters: dict[str, Any] | None = setting(
        checks.keywords, "Values for your class to read, as `{name: value}`.", None
    )

    @property
    def has_guest(self) -> bool:
        """Whether the controller is the user's own: a class or a node."""
        return self.baseline not in BASELINES

    @property
    def tolerances(self) -> dict[str, Numbers]:
        """Those that are given, by their keys."""
        given = {"tolerance": self.tolerance, "peak_tolerance": self.peak_tolerance}
        return {key: value for key, value in given.items() if value is not None}


class Sections:
    """A scenario's sections. Each is checked when first used, so a node reads only its own."""

    def __init__(self, document: dict[str, Any], folder: Path, name: str) -> None:
        self.folder, self.name = folder, name
        self.trace_notes: list[str] = []  # what `attack` has taken from the files of traces
        with located(name):
            self.document = document = in_todays_format(
                document, document.get("format"), whole=True
            )
            refuse_unknown(document, [*(item.name for item in fields(General)), *_SECTIONS])
            self.general: General = build(
                General, {key: value for key, value in document.items() if key not in _SECTIONS}
            )
        if names_a_class(own := self.general.baseline):
            self.general = replace(
                self.general, baseline=str((folder / Path(own).expanduser()).absolute())
            )

    @contextmanager
    def _section(self, key: str, *, required: bool = True) -> Iterator[Any]:
        with located(self.name):
            if required and self.document.get(key) is None:
                raise InputError(f"the section '{key}' is missing. Add it; see docs/scenario.md.")
            with located(key):
                yield {} if self.document.get(key) is None else self.document[key]

    def _peek(self, section: str, key: str) -> Any:
        """Return one key of another node's section, leaving the rest of it unread."""
        entries = self.document.get(section)
        return entries.get(key) if isinstance(entries, dict) else None

    @cached_property
    def _controller_entries(self) -> dict[str, Any]:
        """Those that are given. The reference needs the outputs' names, and comes later."""
        with self._section("controller", required=not self.general.choose) as entries:
            refuse_unknown(entries, [item.name for item in fields(MPCSettings)])
            unset = {key: value for key, value in _UNSET.items() if entries.get(key) is None}
            return dict(entries, **unset, reference=None)

    @cached_property
    def changes(self) -> tuple[Change, ...]:
        """What is set while the loop runs, in the order of its steps."""
        with self._section("changes", required=False) as entries:
            found = checks.list_of(section(Change))(entries or [])
        return tuple(sorted(found, key=lambda change: change.step))

    @cached_property
    def attack(self) -> Attack:
        """The attack, with any schedule file or trace read."""
        self.trace_notes = []
        with self._section("attack", required=False) as entries:
            return Attack.from_section(entries, self.folder).with_patterns(self._with_trace_read)

    def _with_trace_read(self, pattern: Pattern) -> Pattern:
        if not (isinstance(pattern, Trace) and pattern.file):
            return pattern
        from ddmpc_bench.links.reading import read_trace

        pattern, notes = read_trace(pattern, self.folder, self.general.period)
        self.trace_notes += notes
        return pattern

    @cached_property
    def steps(self) -> int | None:
        """The length of a run; None for one without end."""
        return None if isinstance(self.general.steps, str) else self.general.steps

    @cached_property
    def data(self) -> DataSettings:
        """Where the records come from."""
        return self._data_section

    @cached_property
    def _data_section(self) -> DataSettings:
        with self._section("data", required=False) as entries:
            return build(DataSettings, entries)

    @cached_property
    def _plant_section(self) -> PlantSettings:
        """The plant's settings, with the controller's input limits where it has none of its own."""
        limits = self._controller_limits()
        with self._section("plant") as own:
            plant: PlantSettings = one_of(*PLANTS)(limits | own if isinstance(own, dict) else own)
        return plant

    def _controller_limits(self) -> dict[str, Any]:
        limits = {}
        for key in ("u_min", "u_max"):
            if (value := self._peek("controller", key)) is not None:
                with self._section("controller"), located(key):
                    limits[key] = checks.limit(value)
        return limits
