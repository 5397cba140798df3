"""What the simulator and the experiment ask of a plant, whoever computes it."""

from collections.abc import Collection, Iterable, Mapping
from importlib import import_module
from typing import Any, NamedTuple, Protocol

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError

__all__ = ["Description", "Model", "chosen", "expanded", "optional_module"]

_MOST_LISTED = 60


class Model(Protocol):
    """A plant that keeps its own state. If its solver fails, its outputs are NaN from then on.

    Attributes:
        states, pushes: The lengths of what `start` and `push` take.
    """

    states: int
    pushes: int

    def start(self, offset: Array) -> None:
        """Begin anew, this far from the state at rest."""

    def output(self, u: Array) -> Array:
        """Return the output at this step."""

    def advance(self, u: Array) -> None:
        """Go on by one period, with the input held."""

    def push(self, change: Array) -> None:
        """Add noise or a kick to the state."""


class Description(NamedTuple):
    """What a model's file says of the chosen channels.

    Attributes:
        states: The length of what `Model.start` takes.
        rest_input: The inputs with which the file begins.
        input_range: The lowest and the highest value of each input; infinite where there is none.
        radians: The indices of the outputs that it says are angles.
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    states: int
    rest_input: list[float]
    input_range: list[tuple[float, float]]
    radians: tuple[int, ...] = ()


def optional_module(name: str, extra: str) -> Any:
    """Import the library behind an extra of this package, or say how to install it."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"this kind of plant needs the package {name}. Run `pip install {name}`, or "
            f"`pip install '.[{extra}]'` in the folder of ddmpc_ros."
        ) from None


def expanded(
    wanted: Iterable[str], known: Collection[str], groups: Mapping[str, list[str]]
) -> tuple[str, ...]:
    """Return the names, with each that stands for several replaced by those."""
    parts = ([name] if name in known else groups.get(name, [name]) for name in wanted)
    return tuple(dict.fromkeys(name for part in parts for name in part))


def chosen(
    wanted: Collection[str], known: Collection[str], kind: str, also: str = ""
) -> tuple[str, ...]:
    """Return the names that are wanted, refusing none at all, and one that the model lacks.

    `also` says what else than the `kind` is known.
    """
    listed = ", ".join(list(known)[:_MOST_LISTED]) + ", ..." * (len(known) > _MOST_LISTED)
    for name in wanted:
        if name not in known:
            others = f" You can also name {also}." * bool(also)
            raise InputError(
                f"the model has no {kind} '{name}'. It has: {listed or 'none'}.{others}"
            )
    if not wanted:
        raise InputError(f"the model has no {kind}. Add at least one.")
    return tuple(wanted)
