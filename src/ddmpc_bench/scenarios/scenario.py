"""What a scenario describes: the records, the controller, and the part that each node gets."""

import json
from copy import deepcopy
from dataclasses import fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_bench.logs.reading import Logs, read_logs
from ddmpc_bench.logs.settings import DataSettings
from ddmpc_bench.scenarios.choices import choose_controller, choose_for_model, choose_steps
from ddmpc_bench.scenarios.document import assign, named_files
from ddmpc_bench.scenarios.experiment_design import design_experiment
from ddmpc_bench.scenarios.range_design import over_the_range
from ddmpc_bench.scenarios.reference import reference_by_step
from ddmpc_bench.scenarios.sections import Sections
from ddmpc_bench.stages import stage
from ddmpc_link import checks, topics
from ddmpc_link.arrays import Array, per_channel
from ddmpc_link.errors import InputError, MissingKeyError, located
from ddmpc_link.link import Link
from ddmpc_link.packet import HARD_LIMITS, Channels
from ddmpc_link.schema import build, plain
from ddmpc_link.status import FORMAT_VERSION
from ddmpc_link.textfile import read_text
from ddmpc_link.user_code import names_a_class
from ddmpc_ros import DataDrivenMPC, MPCSettings, Record
from ddmpc_ros.data.records import check_channels
from ddmpc_ros.design.suggestion import CHOSEN, all_setpoints, least_depth
from ddmpc_ros.identification.predictor import Predictor
from ddmpc_ros.planning.setpoints import Setpoints
from ddmpc_ros.planning.settings import MOST_HORIZON, MOST_LAG
from ddmpc_ros.runtime.changes import check_changes
from ddmpc_ros.runtime.guest import GuestSetup
from ddmpc_ros.runtime.learned import unpack_learned
from ddmpc_ros.runtime.setup import ControllerSetup
from dos_channel.channel import ChannelSetup
from plant_sim.actuator import Actuator
from plant_sim.excitation import Experiment
from plant_sim.experiment import run_experiment
from plant_sim.models import radians, resolve
from plant_sim.probe import Probe
from plant_sim.settings import (
    FittedPlant,
    LinearPlant,
    ModelFile,
    PlantSettings,
    SimulatedPlant,
)
from plant_sim.station import PlantSetup

__all__ = ["Scenario"]

_MOST_LEARNED = 500_000_000  # bytes
_NAMED = (*CHOSEN, "order", "dead_time")
_RESERVED = ("step", "time", "received", "mode")


class Scenario(Sections):
    """Builds a scenario's parts, each when it is first used.

    Args:
        document: The parsed YAML.
        folder: What relative paths start from.
        name: For messages and folder names.
        records: Data that takes the place of the `data` section's.
        path: The file that the document came from.
        learned: A predictor that takes the place of `data.learned`.

    Attributes:
        chosen: What has been chosen so far for keys that are left out, by their dotted names.
    """

    def __init__(
        self,
        document: dict[str, Any],
        folder: Path,
        name: str,
        records: list[Record] | None = None,
        *,
        path: Path | None = None,
        learned: Predictor | None = None,
    ) -> None:
        super().__init__(document, folder, name)
        self._records, self.path, self._learned = records, path, learned
        self.chosen: dict[str, Any] = {}

    def with_document(self, document: dict[str, Any]) -> "Scenario":
        """Return the scenario that another document gives in this one's place."""
        return Scenario(
            document, self.folder, self.name, self._records, path=self.path, learned=self._learned
        )

    @property
    def title(self) -> str:
        """The key `name`, or else the file's name; for a scenario.yaml, its folder's."""
        path = self.path or Path(self.name)
        own = path.parent.name if path.name == "scenario.yaml" else path.name.removesuffix(".yaml")
        return self.general.name or own

    def files(self) -> list[Path]:
        """Return the scenario's own file, and every file that it names."""
        return [*filter(None, [self.path]), *named_files(self.document, self.folder)]

    @cached_property
    def plant(self) -> PlantSettings:
        """The plant, with its channels named; a fitted one as the plant that it becomes."""
        plant = self._plant_section
        if isinstance(plant, FittedPlant):
            plant = self._stand_in(plant)
        elif isinstance(plant, ModelFile):
            with self._section("plant"), stage("loading the model"):
                if self.general.choose:
                    count = np.size(self._peek("controller", "setpoint"))
                    found = choose_for_model(plant, self.folder, self.general.period, count)
                    plant = replace(plant, **self._note("plant", found))
                plant = resolve(plant, self.folder)
        return replace(plant, inputs=plant.channels.inputs, outputs=plant.channels.outputs)

    def _stand_in(self, plant: FittedPlant) -> SimulatedPlant:
        from ddmpc_bench.scenarios.stand_in import fit_stand_in, nonlinear_stand_in

        if not self.data.files and self._records is None:
            raise InputError(f"{self.name}: a fitted plant needs data.files to be fitted to.")
        records, lag, channels = self.records, self._lag, self.channels
        if plant.dead_time is None:
            with self._section("controller"):
                plant = replace(plant, dead_time=self._peek("controller", "dead_time"))
        if self._peek("controller", "model") != "linear" and (fit := self.mpc.nonlinear):
            mpc = self.mpc
            with self._section("plant"):
                plant = replace(plant, dead_time=plant.dead_time or mpc.settings.dead_time)
                return nonlinear_stand_in(plant, fit.model, mpc, channels)
        likelihood = str(self._peek("controller", "likelihood") or "auto").casefold()
        with self._section("plant"):
            return fit_stand_in(plant, records, lag, channels, likelihood=likelihood)

    @cached_property
    def steps(self) -> int | None:
        """The length of a run; None for one without end."""
        given = self.document.get("steps") is not None
        if given or not self._chooses_controller or not isinstance(self.plant, SimulatedPlant):
            return super().steps
        self.chosen["steps"] = steps = choose_steps(self.mpc)
        return steps

    @cached_property
    def data(self) -> DataSettings:
        """Where the records come from. Only a simulated plant's experiment is designed."""
        data, general = self._data_section, self.general
        keys = {item.name for item in fields(Experiment)} & set(self.document.get("data") or ())
        given = {key: getattr(data, key) for key in keys if getattr(data, key) is not None}
        fixed = not general.choose or {"amplitude", "samples"} <= keys
        if fixed or data.files or self._records is not None or self.document.get("plant") is None:
            return data
        if self._peek("plant", "kind") == "fitted" or not isinstance(self.plant, SimulatedPlant):
            return data
        lenient = {"horizon": MOST_HORIZON, "lag": 1, "noise_bound": 0} | self._known
        lenient["model"] = "linear"  # which needs no other setting
        with self._section("controller", required=False):
            wanted = all_setpoints(build(MPCSettings, lenient), self.plant.sizes[1])
        with self._section("data", required=False):
            found = design_experiment(self.plant, general.period, general.seed, given, wanted)
            return replace(data, **self._note("data", found))

    @cached_property
    def controller(self) -> MPCSettings:
        """The controller's settings, with what it must know of the plant's signals."""
        if self._chooses_controller:
            self.check_size()
        entries = self._known
        if self._chooses_controller:
            records, outputs = self.records, len(self.channels.outputs)
            with self._section("attack", required=False):
                noise = per_channel(self.attack.network.network_noise, outputs, "network_noise")
            self._check_data(entries.get("disturbances") or 0)
            with self._section("controller", required=False):
                # With no setpoint, a scenario steers to zero.
                found = choose_controller(records, {"setpoint": None} | entries, noise)
            entries = entries | self._note(
                "controller", {k: v for k, v in found.items() if k in _NAMED}
            )
        with self._section("controller", required=False):
            try:
                return build(MPCSettings, entries)
            except MissingKeyError as error:
                if self.general.choose or all(key in entries for key in CHOSEN):
                    raise
                raise InputError(
                    f"{error} To have it chosen, begin the file with `format: {FORMAT_VERSION}`, "
                    "and do not set `choose: false`."
                ) from None

    @property
    def _chooses_controller(self) -> bool:
        """Whether a setting is left out that is chosen, and there can be records to choose by."""
        left_out = any(self._peek("controller", key) is None for key in CHOSEN)
        is_simulated = self.document.get("plant") and self._peek("plant", "kind") != "rig"
        has_records = is_simulated or self._records is not None or self._peek("data", "files")
        return bool(self.general.choose and left_out and has_records)

    @cached_property
    def _known(self) -> dict[str, Any]:
        """The controller's settings that are given, or that follow from the plant's signals."""
        entries = dict(self._controller_entries)
        named = self._peek("data", "disturbances") or self._peek("plant", "disturbances")
        if entries.get("disturbances") is None and named and self._peek("data", "files"):
            entries["disturbances"] = max(self.records[0].u.shape[1] - len(self.channels.inputs), 0)
        if entries.get("angles") is None and any(
            self._peek("plant", k) for k in ("angles", "read")
        ):
            entries["angles"] = tuple(i + 1 for i in self._named_plant.angle_outputs) or None
        elif entries.get("angles") is not None and self._peek("plant", "wraps"):
            self._refuse_nearest_turn(entries["angles"])
        if entries.get("radians") is None and entries["model"] != "linear" and self._has_plant():
            entries["radians"] = tuple(i + 1 for i in radians(self._named_plant)) or None
        if (
            self._chooses_controller
            and self._peek("plant", "file")
            and isinstance(plant := self.plant, ModelFile)
        ):
            found = {"u_min": plant.u_min, "u_max": plant.u_max}
            found["setpoint"] = tuple(Probe(plant, self.general.period).outputs.tolist())
            entries |= self._note(
                "controller",
                {k: v for k, v in found.items() if v is not None and entries.get(k) is None},
            )
        if (given := self._peek("controller", "reference")) is not None:
            outputs = self.channels.outputs
            with self._section("controller"):
                with located("angles"):
                    numbers = checks.list_of(checks.integer(1))(entries.get("angles") or [])
                with located("reference"):
                    angles, period = tuple(n - 1 for n in numbers), self.general.period
                    entries["reference"] = reference_by_step(
                        given, self.folder, period, outputs, angles
                    )
        return entries

    @property
    def _named_plant(self) -> PlantSettings:
        """The plant, but a fitted one only with its names: the rest comes from the controller."""
        if not isinstance(plant := self._plant_section, FittedPlant):
            return self.plant
        with self._section("plant"):
            return replace(plant, **self.channels._asdict())

    def _refuse_nearest_turn(self, angles: Any) -> None:
        """Refuse `controller.angles` for an output whose setpoint is absolute."""
        wraps, outputs = self._plant_section.periods[1], self._plant_section.channels.outputs
        with self._section("controller"), located("angles"):
            for number in checks.list_of(checks.integer(1))(angles):
                if number - 1 in wraps:
                    raise InputError(
                        f"output {number}, {outputs[number - 1]}, is in plant.wraps, so its "
                        "setpoint is absolute. Remove it from one of the two."
                    )

    @cached_property
    def _lag(self) -> int:
        if self._peek("controller", "lag") is None:
            return self.controller.lag
        with self._section("controller"), located("lag"):
            return int(checks.integer(1, MOST_LAG)(self._peek("controller", "lag")))

    def _note(self, section: str, found: dict[str, Any]) -> dict[str, Any]:
        self.chosen |= {f"{section}.{key}": plain(value) for key, value in found.items()}
        return found

    @cached_property
    def logs(self) -> Logs:
        """The contents of `data.files`."""
        data = self._data_section
        with self._section("data"):
            sides = ("inputs", "outputs", "disturbances")
            data = replace(data, **{k: getattr(data, k) or self._peek("plant", k) for k in sides})
            return read_logs(data.sources(self.folder), self.general.period)

    @cached_property
    def records(self) -> list[Record]:
        """The controller's data: read from files, or recorded from the simulated plant."""
        if self._records is not None:
            return self._records
        if self.data.files:
            return self.logs.records
        plant, data, general = self.plant, self.data, self.general
        with self._section("data", required=False), stage("running the experiment"):
            if not isinstance(plant, SimulatedPlant):
                if general.has_guest:  # which may need none
                    return []
                raise InputError("a rig needs `files`. Record them with `ddmpc collect`.")
            found = [Record(*r) for r in run_experiment(data, plant, general.period, general.seed)]
        designed = "data.amplitude" in self.chosen and self._chooses_controller
        if not designed or isinstance(plant, LinearPlant) or self._known["model"] == "linear":
            return found
        with self._section("controller", required=False):
            given = {"setpoint": None} | self._known
            return over_the_range(found, given, plant, data, general.period, general.seed)

    @cached_property
    def learned(self) -> Predictor | None:
        """What an earlier run has learned, if this one is to start from it."""
        if self._learned or not self.data.learned:
            return self._learned
        path, link = self.folder / Path(self.data.learned).expanduser(), self.link
        with self._section("data"), located(path):
            try:
                content = json.loads(read_text(path, _MOST_LEARNED))
            except (json.JSONDecodeError, RecursionError):
                content = None
            return unpack_learned(content, link)

    @cached_property
    def channels(self) -> Channels:
        """The names of the signals: the plant's, or else those of the data's columns."""
        names = [self._peek("plant", key) for key in ("inputs", "outputs")]
        if self.document.get("plant") is None or self._peek("plant", "kind") == "fitted":
            fallback = self.logs.channels if not all(names) else None
        elif self._peek("plant", "file") and self._has_plant():
            names, fallback = list(self.plant.channels), None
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

    def _has_plant(self) -> bool:
        """Return whether it can be read here. A model's file may spell a name out in parts."""
        try:
            return bool(self._named_plant)
        except InputError:  # a node that needs only the names may run where the model is not
            return False

    @cached_property
    def link(self) -> Link:
        """What all nodes share."""
        channels, measured = self.channels, self._peek("plant", "disturbances")
        with self._section("plant", required=False), located("disturbances"):
            names = checks.names(measured) if measured else ()
            if taken := set(names) & set(channels.window):
                raise InputError(f"'{taken.pop()}' is an input or an output. Name it only once.")
        return Link(self.general.period, self._lag, channels, names)

    def plant_setup(self) -> PlantSetup:
        """Return the plant's part."""
        attacked = self._peek("attack", "command") is not None
        partial = str(self._peek("controller", "missing")).casefold() != "drop"
        parts = self.plant, self.link, self.general.seed, self.steps, attacked, partial, self.title
        limits = [(0, {key: self._peek("controller", key) for key in HARD_LIMITS})]
        for change in self.changes:
            if hard := {k: v for k, v in (change.limits or {}).items() if k in HARD_LIMITS}:
                limits.append((change.step, hard))
        for index in range(len(limits)):
            with self._section("changes" if index else "controller", required=False):
                Actuator(self.plant, 0, limits[index : index + 1])
        return PlantSetup(*parts, limits, self._baseline_keys)

    @property
    def _baseline_keys(self) -> dict[str, Any]:
        if (general := self.general).baseline == "none":
            return {}
        keys = {key: value for key, value in plain(general).items() if key.startswith("baseline")}
        return keys | general.tolerances | {"controller": plain(self.controller)}

    def setpoint_at(self, step: int) -> Array:
        """Return what the outputs are to be at a step: by the setpoints, or by the reference."""
        return self._setpoints.at(np.array([step]))[0, :]

    @cached_property
    def _setpoints(self) -> Setpoints:
        with self._section("controller", required=False):
            return Setpoints(self.controller, len(self.channels.outputs))

    def guest_setup(self) -> GuestSetup:
        """Return the part of the class that `baseline` names."""
        if not names_a_class(self.general.baseline):
            raise InputError(f"{self.name}: it names no class. Set baseline to FILE.py:CLASS.")
        return GuestSetup(self.controller_setup(), self.general.baseline, self)

    def own_setup(self) -> ControllerSetup:
        """Return the controller's part, unless the scenario asks for the user's own."""
        if self.general.has_guest:
            raise InputError(
                f"{self.name}: its baseline is {self.general.baseline}, and this node is ours. "
                f"Start {topics.BASELINE} for a class, or set baseline: none."
            )
        return self.controller_setup()

    def channel_setup(self) -> ChannelSetup:
        """Return the channel's part."""
        return ChannelSetup(self.attack, self.link, self.general.seed)

    def controller_setup(self) -> ControllerSetup:
        """Return the controller's part."""
        settings, records, link = self.controller, self.records, self.link
        loads = settings.disturbances or 0
        if records and len(link.disturbances) not in (0, loads):
            raise InputError(
                f"{self.name}: the plant measures {len(link.disturbances)} disturbances, but the "
                f"data has {loads}. Name their columns in data.disturbances."
            )
        self._check_data(loads)
        with located(self.name):
            for key, value in self.general.tolerances.items():
                per_channel(value, len(link.channels.outputs), key)
        return ControllerSetup(
            settings, records, link, self.learned, changes=self.changes, **self.general.tolerances
        )

    def _check_data(self, loads: int) -> None:
        records, wanted = (
            self.records,
            (len(self.channels.inputs) + loads, len(self.channels.outputs)),
        )
        if records and (found := tuple(signal.shape[1] for signal in records[0])) != wanted:
            raise InputError(
                f"{self.name}: the data has {found[0]} inputs and {found[1]} outputs, but the "
                f"plant has {wanted[0]} and {wanted[1]}. Check data.inputs and data.outputs."
            )

    @cached_property
    def mpc(self) -> DataDrivenMPC:
        """The controller."""
        self.check_size()
        setup = self.controller_setup()
        with self._section("controller", required=False), stage("fitting the controller"):
            mpc = setup.build()
        with self._section("changes", required=False):
            check_changes(mpc, setup.changes)
        return mpc

    def check_size(self) -> None:
        """Refuse a simulated plant that is too large for our controller, before any slow work.

        The plant's node takes any size. So do a baseline and `collect`, if no setting of the
        controller is left to be chosen.
        """
        if self.document.get("plant") is None or self._peek("plant", "kind") in ("rig", "fitted"):
            return
        if self._records is not None or self._peek("data", "files"):  # they are quickly counted
            return
        with self._section("controller", required=False):
            depth = least_depth(
                self._peek("controller", "lag"), self._peek("controller", "horizon")
            )
        plant = self._plant_section
        if isinstance(plant, ModelFile) and "plant" not in vars(self):
            # Choosing the outputs takes a run for each input, so the inputs are counted first.
            with self._section("plant"), stage("loading the model"):
                m, p = resolve(replace(plant, u_min=None, u_max=None), self.folder).sizes
                check_channels(m + (p if plant.outputs else 1), depth)
        channels = sum(self.plant.sizes) + plant.loads
        with self._section("plant"):
            check_channels(channels, depth)

    def check(self) -> "Scenario":
        """Check every section, as far as can be done without building the controller."""
        if self.general.baseline == "none":
            self.check_size()
        elif self.changes:
            raise InputError(
                f"{self.name}: baselines take no `changes`. Use controller.setpoint_schedule, or "
                "set baseline: none."
            )
        elif names_a_class(self.general.baseline):
            with located("baseline"):
                self.guest_setup().code()
        self.channel_setup()
        self.controller_setup()
        self.plant_setup()
        return self

    def resolved(self) -> dict[str, Any]:
        """Return the scenario with every default written out."""
        if self._chooses_controller:
            self.check_size()
        sections = {"plant": plain(self.plant), "attack": self.attack.section()}
        sections |= {"data": plain(self.data), "controller": plain(self.controller)}
        changes = {"changes": [change.entry() for change in self.changes]} if self.changes else {}
        general = plain(replace(self.general, name=self.title or None))
        return dict(general | {"steps": self.steps or "endless"} | sections | changes)

    def completed(self) -> dict[str, Any]:
        """Return the document with what has been chosen so far."""
        document = deepcopy(self.document)
        for key, value in self.chosen.items():
            assign(document, key, value)
        return document
