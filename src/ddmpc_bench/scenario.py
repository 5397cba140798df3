"""A scenario, and the part of it that each node gets."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ddmpc_bench.data.logs import Logs, read_logs
from ddmpc_bench.data.settings import DataSettings
from ddmpc_bench.document import apply_override, find_scenario, named_files, read_document
from ddmpc_link import checks
from ddmpc_link.errors import InputError, located
from ddmpc_link.link import Link
from ddmpc_link.packet import Channels
from ddmpc_link.schema import Section, build, one_of, plain, refuse_unknown, setting
from ddmpc_link.status import FORMAT_VERSION
from ddmpc_ros import DataDrivenMPC, MPCSettings, Record
from ddmpc_ros.settings import MOST_LAG
from ddmpc_ros.setup import ControllerSetup
from dos_channel.channel import ChannelSetup
from dos_channel.settings import Attack
from plant_sim.experiment import run_experiment
from plant_sim.settings import PLANTS, FittedPlant, PlantSettings, SimulatedPlant
from plant_sim.station import PlantSetup

__all__ = ["BASELINES", "General", "Scenario", "load_scenario"]

BASELINES = ("none", "deadbeat", "deadbeat_identified", "mpc", "mpc_identified", "kalman_lqr")
_SECTIONS = ("plant", "attack", "data", "controller")
_RESERVED = ("step", "time", "received", "mode")


@dataclass(frozen=True, kw_only=True)
class General(Section):
    """The top-level keys that are not sections."""

    format: int = setting(checks.integer(1), "The version of this file format.", FORMAT_VERSION)
    seed: int = setting(checks.integer(0, 2**63 - 1), "Of experiment, noise and attack.", 0)
    period: float = setting(checks.number(1e-5, 1e5), "Seconds from one step to the next.")
    steps: int | str = setting(
        checks.or_word("endless", checks.integer(1, 10_000_000)),
        "The length of a run, or `endless`.",
        200,
    )
    baseline: str = setting(
        checks.choice(*BASELINES),
        "A model-based controller in place of ours, in process only: "
        + ", ".join(f"`{name}`" for name in BASELINES[1:])
        + ".",
        "none",
    )


class Scenario:
    """A scenario's sections. Each is checked when it is first used, so a node reads only its own.

    Args:
        document: The parsed YAML.
        folder: What relative paths start from.
        name: For messages and folder names.
        records: Data that takes the place of the `data` section's.
        path: The file that the document came from.
    """

    def __init__(
        self,
        document: dict[str, Any],
        folder: Path,
        name: str,
        records: list[Record] | None = None,
        *,
        path: Path | None = None,
    ) -> None:
        self.path = path
        self.document, self.folder, self.name, self._records = document, folder, name, records
        with located(name):
            version = document.get("format")
            if isinstance(version, int) and version > FORMAT_VERSION:
                raise InputError(
                    f"it has format {version}, and this release reads up to {FORMAT_VERSION}. "
                    "Upgrade ddmpc_ros."
                )
            refuse_unknown(document, [*(item.name for item in fields(General)), *_SECTIONS])
            self.general: General = build(
                General, {key: value for key, value in document.items() if key not in _SECTIONS}
            )
        self.steps = None if isinstance(self.general.steps, str) else self.general.steps

    def with_document(self, document: dict[str, Any]) -> "Scenario":
        """Return the scenario that another document gives in this one's place."""
        return Scenario(document, self.folder, self.name, self._records, path=self.path)

    def files(self) -> list[Path]:
        """Return the scenario's own file, and every file that it names."""
        return [*filter(None, [self.path]), *named_files(self.document, self.folder)]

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
    def controller(self) -> MPCSettings:
        """The controller's settings."""
        with self._section("controller") as entries:
            return build(MPCSettings, entries)

    @cached_property
    def attack(self) -> Attack:
        """The attack, with any schedule file read."""
        with self._section("attack", required=False) as entries:
            return Attack.from_section(entries, self.folder)

    @cached_property
    def data(self) -> DataSettings:
        """Where the records come from."""
        with self._section("data", required=False) as entries:
            return build(DataSettings, entries)

    @cached_property
    def plant(self) -> PlantSettings:
        """The plant, with the controller's input limits where it has none of its own."""
        limits = self._controller_limits()
        with self._section("plant") as own:
            plant: PlantSettings = one_of(*PLANTS)(limits | own if isinstance(own, dict) else own)
        if isinstance(plant, FittedPlant):
            from ddmpc_bench.stand_in import fit_stand_in

            if not self.data.files and self._records is None:
                raise InputError(f"{self.name}: a fitted plant needs data.files to be fitted to.")
            records, lag, channels = self.records, self._lag, self.channels
            with self._section("plant"):
                plant = fit_stand_in(plant, records, lag, channels)
        return replace(plant, inputs=plant.channels.inputs, outputs=plant.channels.outputs)

    def _controller_limits(self) -> dict[str, Any]:
        limits = {}
        for key in ("u_min", "u_max"):
            if (value := self._peek("controller", key)) is not None:
                with self._section("controller"), located(key):
                    limits[key] = checks.limit(value)
        return limits

    @cached_property
    def logs(self) -> Logs:
        """The contents of `data.files`."""
        data = self.data
        with self._section("data"):
            given = (self._peek("plant", key) for key in ("inputs", "outputs"))
            inputs, outputs = (checks.names(names) if names else None for names in given)
            data = replace(data, inputs=data.inputs or inputs, outputs=data.outputs or outputs)
            return read_logs(data.sources(self.folder), self.general.period)

    @cached_property
    def records(self) -> list[Record]:
        """The controller's data: read from files, or recorded from the simulated plant."""
        if self._records is not None:
            return self._records
        if self.data.files:
            return self.logs.records
        plant, data, general = self.plant, self.data, self.general
        with self._section("data", required=False):
            if not isinstance(plant, SimulatedPlant):
                raise InputError("a rig needs `files`. Record them with `ddmpc collect`.")
            return [Record(*r) for r in run_experiment(data, plant, general.period, general.seed)]

    @cached_property
    def _lag(self) -> int:
        if self._peek("controller", "lag") is None:
            return self.controller.lag  # which says what is missing
        with self._section("controller"), located("lag"):
            return int(checks.integer(1, MOST_LAG)(self._peek("controller", "lag")))

    @cached_property
    def channels(self) -> Channels:
        """The names of the signals: the plant's, or else those of the data's columns."""
        names = [self._peek("plant", key) for key in ("inputs", "outputs")]
        if self.document.get("plant") is None or self._peek("plant", "kind") == "fitted":
            fallback = self.logs.channels if not all(names) else None
        else:
            fallback = self.plant.channels if not all(names) else None
        with self._section("plant", required=False):
            channels = Channels(
                *(
                    checks.names(n or other)
                    for n, other in zip(names, fallback or names, strict=True)
                )
            )
            for name in channels.window:
                if name in _RESERVED or channels.window.count(name) > 1:
                    raise InputError(
                        f"the channel name '{name}' is taken. Give plant.inputs and plant.outputs "
                        f"different names, other than {', '.join(_RESERVED)}."
                    )
            return channels

    @cached_property
    def link(self) -> Link:
        """What all nodes share."""
        return Link(self.general.period, self._lag, self.channels)

    def plant_setup(self) -> PlantSetup:
        """Return the plant's part."""
        attacked = self._peek("attack", "command") is not None
        return PlantSetup(self.plant, self.link, self.general.seed, self.steps, attacked)

    def channel_setup(self) -> ChannelSetup:
        """Return the channel's part."""
        return ChannelSetup(self.attack, self.link, self.general.seed)

    def controller_setup(self) -> ControllerSetup:
        """Return the controller's part."""
        settings, records, link = self.controller, self.records, self.link
        wanted = tuple(map(len, link.channels))
        if records and (found := tuple(signal.shape[1] for signal in records[0])) != wanted:
            raise InputError(
                f"{self.name}: the data has {found[0]} inputs and {found[1]} outputs, but the "
                f"plant has {wanted[0]} and {wanted[1]}. Check data.inputs and data.outputs."
            )
        return ControllerSetup(settings, records, link)

    @cached_property
    def mpc(self) -> DataDrivenMPC:
        """The controller."""
        setup = self.controller_setup()
        with self._section("controller"):
            return DataDrivenMPC(setup.records, setup.settings)

    def check(self) -> "Scenario":
        """Check every section, as far as can be done without building the controller."""
        self.channel_setup()
        self.controller_setup()
        self.plant_setup()
        return self

    def resolved(self) -> dict[str, Any]:
        """Return the scenario with every default written out."""
        sections = {"plant": plain(self.plant), "attack": self.attack.section()}
        sections |= {"data": plain(self.data), "controller": plain(self.controller)}
        return dict(plain(self.general) | sections)


def load_scenario(name: str | Path = "batch_reactor", overrides: Iterable[str] = ()) -> Scenario:
    """Read a scenario file, or a shipped scenario, with overrides of the form 'a.b=VALUE'."""
    path = find_scenario(name)
    document = read_document(path)
    for override in overrides:
        apply_override(document, override)
    return Scenario(document, path.parent, str(name), path=path)
