"""What a bag's command messages held besides the inputs: `plant.constants`."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_bench.bags.decoded import Decoded, absolute
from ddmpc_bench.stages import stage
from ddmpc_link.angles import EULER
from ddmpc_link.errors import InputError
from ddmpc_link.signals import Signal, numeric_fields
from plant_sim.writable import check_trajectory, is_trajectory, named_otherwise

__all__ = ["find_constants"]

_STEADY = 0.9
"""A field is constant if this share of the messages agree on it: a drive starts and stops."""

_MOST_ENTRIES = 1000  # of an array; the bridge fills no longer one


def _fields(message: Any, inputs: list[Signal]) -> list[Signal]:
    """Return the signals that may go with these inputs. A quaternion is taken as they take it."""
    topic, paths = inputs[0].topic, [signal.path_in(message) for signal in inputs]
    listed = [Signal.parse(f"{topic}:{f}") for f in numeric_fields(message, most=_MOST_ENTRIES)]
    found = []
    for signal in listed:
        *owner, last = signal.steps
        if signal.steps in paths or last in ("sec", "nanosec"):
            continue
        by_angles = any(path[:-1] == (*owner,) and path[-1] in EULER for path in paths)
        rotation = {(*owner, "w"), (*owner, "yaw")} <= {other.steps for other in listed}
        if not rotation or (last in EULER) == by_angles:
            found.append(signal)
    if is_trajectory(message):  # an array that no input is in would have to be whole, too
        return [s for s in found if s.steps[:3] in {path[:3] for path in paths}]
    return found


def _check(message: Any, inputs: list[Signal]) -> None:
    if is_trajectory(message):
        check_trajectory(message, inputs + _fields(message, inputs))
    for signal in inputs:
        if named_otherwise(message, signal):
            raise InputError(
                f"{signal}: the bridge fills an array by the message's list of names or, where "
                "there is none, by index. Write the input that way."
            )


@stage("looking for constant commands")
def find_constants(
    bags: Sequence[Path], names: Sequence[str], definitions: str | None = None
) -> tuple[dict[str, float], list[str]]:
    """Return `plant.constants` for the inputs `names`, and notes for the user.

    Raises:
        InputError: The bridge cannot send these inputs.
    """
    inputs: dict[str, list[Signal]] = defaultdict(list)
    for signal in map(Signal.parse, names):
        inputs[absolute(signal.topic)].append(signal)
    values: dict[Signal, list[float]] = defaultdict(list)
    others: dict[str, list[Signal]] = {}
    needed: set[Signal] = set()  # the other entries of an input's array
    for bag in bags:
        for name, _, message in Decoded(bag, definitions).messages(
            lambda t, _: absolute(t) in inputs
        ):
            own = inputs[topic := absolute(name)]
            if topic not in others and None not in (signal.read(message) for signal in own):
                _check(message, own)
                others[topic] = _fields(message, own)
                arrays = {signal.path_in(message)[:-1] for signal in own}
                needed |= {
                    s for s in others[topic] if s.steps[:-1] in arrays and s.field[-1] == "]"
                }
            for signal in others.get(topic, ()):
                if (value := signal.read(message)) is not None and np.isfinite(value):
                    values[signal].append(value)

    constants, notes = {}, []
    for signal, seen in values.items():
        middle = float(f"{np.median(seen):.7g}")  # float32 has no more digits
        steady = np.isclose(seen, middle, rtol=1e-6, atol=1e-9).mean() >= _STEADY
        if signal in needed or (steady and abs(middle) > 1e-9):
            constants[str(signal)] = middle
            was = "was" if steady else "varied, about"
            notes.append(
                f"{signal} {was} {middle:g} in the bag. rig.yaml sends that while the loop drives "
                "the rig, and not with the safe input (plant.constants)"
            )
        elif not steady:
            notes.append(
                f"{signal} varied in the bag, and rig.yaml sends 0 there. If it matters, name it "
                "as an input, or add it to plant.constants"
            )
    return constants, notes
