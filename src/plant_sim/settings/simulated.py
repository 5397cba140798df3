"""The kinds of plant that are simulated."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ddmpc_link import checks
from ddmpc_link.arrays import per_channel, per_input
from ddmpc_link.checks import Matrix, Numbers
from ddmpc_link.errors import InputError
from ddmpc_link.schema import setting
from plant_sim.settings.common import PlantSettings

__all__ = [
    "FittedPlant",
    "FmuPlant",
    "FourTanks",
    "LinearPlant",
    "ModelFile",
    "MujocoPlant",
    "Pendulum",
    "PythonPlant",
    "SimulatedPlant",
    "StirredTank",
    "TermsPlant",
    "WheeledBase",
]

_numbers = checks.numbers()
_sizes = checks.numbers(checks.number(0))
_positive = checks.number(0, above=True)


@dataclass(frozen=True, kw_only=True)
class SimulatedPlant(PlantSettings):
    """What all simulated plants have in common."""

    x0: Numbers = setting(_numbers, "The state at step 0.", 0.0)
    process_noise: float = setting(
        checks.number(0), "Radius of the noise added to the state at each step.", 0.0
    )
    disturbance: Numbers = setting(
        _numbers,
        "Added to the input in the loop, not in the data. Further entries move `disturbances`.",
        0.0,
    )
    disturbance_start: int = setting(checks.integer(0), "The step at which it begins.", 0)
    gain: Numbers = setting(
        _numbers,
        "Multiplies the whole input, offset included, in the loop and not in the data.",
        1.0,
    )
    gain_start: int = setting(checks.integer(0), "The step from which it does.", 0)
    dead_time: Numbers | None = setting(
        checks.dead_time,
        "Steps before an input begins to act. Unset: 0; for a fitted plant, the controller's.",
        None,
    )
    kick: Numbers = setting(_numbers, "Added to the state once, as a knock would.", 0.0)
    kick_step: int = setting(checks.integer(0), "The first step that shows the kick.", 0)
    jump: Numbers = setting(
        _numbers, "Added to the outputs in the loop, as a relocalisation would.", 0.0
    )
    jump_start: int = setting(checks.integer(0), "The first step that shows the jump.", 0)
    diverged_above: float | None = setting(
        _positive, "The run stops once the outputs are this far from rest. Unset: automatic.", None
    )

    @property
    def states(self) -> int:
        """The number of states; 0 while it is not known."""
        return 0

    def validate(self) -> None:
        """Check the lengths of the lists."""
        super().validate()
        if self.loads and not isinstance(self, LinearPlant | FittedPlant | TermsPlant):
            raise InputError(
                "disturbances are for kinds linear, fitted, terms and rig. Remove the key."
            )
        if self.wraps and isinstance(self, FmuPlant | PythonPlant):
            raise InputError(
                f"wraps: {'an FMU' if self.kind == 'fmu' else 'a class'}'s outputs are taken as "
                f"they are. Let '{next(iter(self.wraps))}' count on in the model, and remove the "
                "key."
            )
        if self.states:
            per_channel(self.x0, self.states, "x0", of="states")
            per_channel(self.kick, self.states, "kick", of="states")
            per_input(self.disturbance, self.sizes[0], self.loads, "disturbance")
            per_input(self.dead_time, self.sizes[0], self.loads, "dead_time")
            per_channel(self.gain, self.sizes[0], "gain")
            per_channel(self.jump, self.sizes[1], "jump")


@dataclass(frozen=True, kw_only=True)
class LinearPlant(SimulatedPlant):
    """x' = A x + B (u - input_offset), y = C x + D (u - input_offset) + output_offset."""

    kind = "linear"
    A: Matrix = setting(checks.matrix, "State matrix.")
    B: Matrix = setting(checks.matrix, "Input matrix.")
    C: Matrix = setting(checks.matrix, "Output matrix.")
    D: Matrix | None = setting(checks.matrix, "Feedthrough. Unset: zero.", None)
    time: str = setting(
        checks.choice("continuous", "discrete"),
        "`discrete`, or `continuous` to discretise exactly with the input held.",
    )
    input_offset: Numbers = setting(_numbers, "The input at which the plant rests.", 0.0)
    output_offset: Numbers = setting(_numbers, "The output at rest.", 0.0)
    deadband: Numbers = setting(
        _sizes, "An input acts only by as much as it is farther than this from rest.", 0.0
    )
    curvature: Numbers = setting(
        _numbers, "With this c, an input v from rest acts as v (1 + c v / (1 + 2 abs(c v))).", 0.0
    )
    friction: Numbers = setting(
        _sizes, "Dry friction on the states that each input drives, in that input's unit.", 0.0
    )
    later_A: Matrix | None = setting(  # noqa: N815
        checks.matrix, "Takes the place of A in the loop, not in the data.", None
    )
    later_start: int = setting(checks.integer(0), "The step from which it does.", 0)

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of inputs and outputs."""
        return len(self.B[0]) - self.loads, len(self.C)

    @property
    def states(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def rest_input(self) -> Numbers:
        """The input at which the plant rests."""
        offset = self.input_offset
        return offset[: self.sizes[0]] if isinstance(offset, tuple) else offset

    def validate(self) -> None:
        """Check that the matrices fit together."""
        n, m, p = self.states, len(self.B[0]), len(self.C)
        if m <= self.loads:
            raise InputError("B needs a column for each input, and then one for each disturbance.")
        shapes = {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m), "later_A": (n, n)}
        for name, shape in shapes.items():
            value = getattr(self, name)
            if value is not None and np.shape(value) != shape:
                raise InputError(
                    f"{name} is {len(value)} x {len(value[0])}, but must be {shape[0]} x "
                    f"{shape[1]} for {n} states, {m} inputs and {p} outputs. "
                    "Write it as a list of rows."
                )
        per_channel(self.input_offset, m, "input_offset")
        per_channel(self.output_offset, p, "output_offset")
        for name in ("deadband", "curvature", "friction"):
            per_input(getattr(self, name), m - self.loads, self.loads, name)
        super().validate()


@dataclass(frozen=True, kw_only=True)
class Pendulum(SimulatedPlant):
    """A point mass on a cart. State: position, angle from upright, and their rates."""

    kind = "pendulum"
    cart_mass: float = setting(_positive, "In kg.", 1.0)
    pole_mass: float = setting(_positive, "In kg.", 0.2)
    length: float = setting(_positive, "From the pivot to the mass, in m.", 1.0)
    friction: float = setting(checks.number(0), "Of the cart, in N s/m.", 0.1)

    @property
    def sizes(self) -> tuple[int, int]:
        """One force in; position and angle out."""
        return 1, 2

    @property
    def states(self) -> int:
        """The number of states."""
        return 4


@dataclass(frozen=True, kw_only=True)
class WheeledBase(SimulatedPlant):
    """A differential drive whose wheels lag. State: x, y, heading, its speed and rate of turn."""

    kind = "wheeled"
    speed_lag: float = setting(_positive, "The time constant of its speed, in s.", 0.3)
    turn_lag: float = setting(_positive, "That of its rate of turn.", 0.2)

    @property
    def sizes(self) -> tuple[int, int]:
        """A speed and a rate of turn in; x, y and the heading out."""
        return 2, 3

    @property
    def states(self) -> int:
        """The number of states."""
        return 5


@dataclass(frozen=True, kw_only=True)
class StirredTank(SimulatedPlant):
    """A cooled exothermic reaction. State: concentration and temperature, less their start."""

    kind = "stirred_tank"

    @property
    def sizes(self) -> tuple[int, int]:
        """The coolant's flow in; the temperature out."""
        return 1, 1

    @property
    def states(self) -> int:
        """The number of states."""
        return 2

    @property
    def rest_input(self) -> Numbers:
        """About the flow that keeps the tank as cold as it starts."""
        return 0.55


@dataclass(frozen=True, kw_only=True)
class FourTanks(SimulatedPlant):
    """Four tanks that drain by Torricelli's law. State: their levels in cm, less those at rest."""

    kind = "four_tanks"
    input_offset: Numbers = setting(
        checks.numbers(checks.number(0)), "The pumps' flows at rest, in cm³/s.", 25.0
    )

    @property
    def sizes(self) -> tuple[int, int]:
        """Two pumps in; the levels of the two lower tanks out."""
        return 2, 2

    @property
    def states(self) -> int:
        """The number of states."""
        return 4

    @property
    def rest_input(self) -> Numbers:
        """The input at which the plant rests."""
        return self.input_offset


@dataclass(frozen=True, kw_only=True)
class FittedPlant(SimulatedPlant):
    """A stand-in fitted to the scenario's data, for trying a controller without the rig."""

    kind = "fitted"


@dataclass(frozen=True, kw_only=True)
class TermsPlant(SimulatedPlant):
    """What a nonlinear stand-in becomes: each output's change is a sum of products of factors.

    Its state is a shift of the outputs.
    """

    kind = "terms"
    lag: int = setting(checks.integer(1, 50), "The past samples that it uses.")
    factors: Matrix = setting(
        checks.matrix,
        "A row for each g(w z + b): its power, or -1 for a cosine; 1 if w z + b is held within ±1, "
        "or else 0; b; and w. z is lag + 1 samples of the inputs and then lag of the outputs, "
        "oldest first.",
    )
    terms: Matrix = setting(
        checks.matrix, "A row for each: its coefficient, and its output and factors, from 0."
    )
    input_offset: Numbers = setting(_numbers, "Each input at rest, and then each disturbance.")
    output_offset: Numbers = setting(_numbers, "Each output at rest.")

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of inputs and outputs."""
        return np.size(self.input_offset) - self.loads, np.size(self.output_offset)

    @property
    def states(self) -> int:
        """The number of outputs."""
        return self.sizes[1]

    @property
    def rest_input(self) -> Numbers:
        """The input at which the plant rests."""
        return tuple(np.ravel(self.input_offset)[: self.sizes[0]].tolist())

    def validate(self) -> None:
        """Check that the tables fit together."""
        (m, p), indices = self.sizes, np.array(self.terms)[:, 1:]
        width = 3 + (self.lag + 1) * (m + self.loads) + self.lag * p
        counts = np.where(np.arange(indices.shape[1]), len(self.factors), p)
        fits = indices.size and (indices == indices.round().clip(0, counts - 1)).all()
        if m < 1 or len(self.factors[0]) != width or not fits:
            raise InputError(
                "factors and terms do not fit the lag and the offsets. Have them made anew, with "
                "kind: fitted."
            )
        super().validate()


@dataclass(frozen=True, kw_only=True)
class ModelFile(SimulatedPlant):
    """A plant that another simulator computes. `inputs` and `outputs` choose among its signals."""

    file: str = setting(checks.text, "The model's file. One that a bag names is never taken over.")
    input_offset: Numbers | None = setting(
        _numbers,
        "The input at which the plant rests. Unset: the one that the file starts with.",
        None,
    )

    @property
    def rest_input(self) -> Numbers:
        """The input at which the plant rests."""
        return self.input_offset or 0.0


@dataclass(frozen=True, kw_only=True)
class MujocoPlant(ModelFile):
    """An MJCF file run by MuJoCo, with actuators as inputs, and sensors or poses as outputs."""

    kind = "mujoco"
    keyframe: str | None = setting(
        checks.text, "The keyframe at which the plant rests. Unset: the pose in the file.", None
    )


def _start_value(value: Any) -> Any:
    if isinstance(value, list | tuple):
        nested = any(isinstance(row, list | tuple) for row in value)
        return np.array(checks.matrix(value) if nested else _numbers(value)).tolist()
    if not isinstance(value, int | float | str):
        raise InputError("needs 'name: value' entries, such as {mass: 2.5}.")
    return value


def _start_values(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError("needs 'name: value' entries, such as {mass: 2.5}.")
    return {checks.text(name): _start_value(item) for name, item in value.items()}


@dataclass(frozen=True, kw_only=True)
class FmuPlant(ModelFile):
    """A co-simulation FMU run by FMPy. An FMU is code: it runs with your rights."""

    kind = "fmu"
    parameters: dict[str, Any] | None = setting(
        _start_values,
        "Start values for the FMU's variables, as `{name: value}`; a list for an array.",
        None,
    )
    start_variables: tuple[str, ...] | None = setting(
        checks.names, "The variables to whose start values `x0` and `data.start_spread` add.", None
    )


@dataclass(frozen=True, kw_only=True)
class PythonPlant(ModelFile):
    """A class of your own with `start()`, `output()` and `advance(u)`. It runs with your rights."""

    kind = "python"
    file: str = setting(checks.text, "`FILE.py:CLASS`. One that a bag names is never taken over.")
    input_offset: Numbers | None = setting(
        _numbers, "The input at which the plant rests. Unset: chosen, or else zero.", None
    )
    parameters: dict[str, Any] | None = setting(
        checks.keywords, "The keywords that the class is built with, as `{name: value}`.", None
    )
    start_variables: tuple[str, ...] | None = setting(
        checks.names, "The parameters to whose values `x0` and `data.start_spread` add.", None
    )
