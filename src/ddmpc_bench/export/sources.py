"""The files of an export: those of `c/` with their prefix, the sizes and the tables."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import numpy as np

from ddmpc_bench.export.filter_tables import add_filter, update_size
from ddmpc_bench.export.plan_tables import Problem, add_plans
from ddmpc_bench.export.tables import Tables, quoted
from ddmpc_bench.export.tube_tables import add_tube, limited_outputs
from ddmpc_link.arrays import per_channel
from ddmpc_link.errors import InputError
from ddmpc_link.link import Link
from ddmpc_link.status import MOST_BEHIND
from ddmpc_ros import DataDrivenMPC
from ddmpc_ros.estimation.estimate import REMEMBERED
from ddmpc_ros.estimation.gains import MOST_KEPT, FilterGains
from ddmpc_ros.estimation.inputs import LONGEST_GAP
from ddmpc_ros.planning.input_sets import Polytope

__all__ = ["Options", "sources", "write"]

_WRITTEN = Path(__file__).with_name("c")

_KEPT = {
    "KEPT_INPUTS": (2 * LONGEST_GAP, 64, "the steps whose inputs are known: a power of two"),
    "KEPT_WINDOWS": (MOST_BEHIND + 1, 20, "whose readings can show a stuck sensor"),
    "KEPT_ESTIMATES": (MOST_BEHIND + 1, 6, "the windows that can be filtered again"),
    "KEPT_HYPOTHESES": (5, 1, "before each of those"),
    "KEPT_RIVALS": (5, 2, "the hypotheses that go without a doubted sensor"),
    "KEPT_FAULTS": (REMEMBERED, 8, "of each hypothesis"),
    "KEPT_ERRORS": (1000, 200, "the readings that give a limited output its margin"),
    "CANDIDATES": (48, 7, "the hypotheses that are compared after a window"),
}
"""What a run remembers: as much as Python does, and what is left of that with `--small`."""

_GAIN_BYTES, _SMALL_GAIN_BYTES, _SMALL_WARM_BYTES = 4_000_000, 1_000, 12_000
"""The most RAM for the filter's updates, and with `--small` the most RAM and flash."""

_SMALL_SOFT = 32
"""With `--small`, the soft limits that may be passed at once."""

_ROUNDING = 4 * float(np.finfo(np.float32).eps)
"""The share of an input by which a few operations in single precision may miss."""


@dataclass(frozen=True)
class Options:
    """How to export.

    Attributes:
        name: The prefix of files and identifiers.
        single: Whether reals are `float`.
        small: Whether a run remembers less, to fit a microcontroller.
        reference_steps: How far ahead a reference can be set in a run; 0 if none can.
    """

    name: str = "ddmpc"
    single: bool = False
    small: bool = False
    reference_steps: int = 0

    def __post_init__(self) -> None:
        taken = self.name.lower() in ("example", "math", "float", "string", "stddef", "stdio")
        if taken or not re.fullmatch("[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*", self.name[:41]):
            raise InputError(
                f"--name {self.name!r} cannot begin names in C. Give letters, digits and single "
                "underscores, such as left_wheel, and not the name of a standard header."
            )
        if len(self.name) > 40:
            raise InputError("--name is over 40 characters long. Shorten it.")

    def prefixed(self, text: str) -> str:
        """Return a text of `c/` with this prefix."""
        names = {"ddmpc": self.name, "DDMPC": self.name.upper()}
        return re.sub(r"\b(ddmpc|DDMPC)(?=[_.*])", lambda found: names[found[1]], text)


def sources(mpc: DataDrivenMPC, link: Link, options: Options) -> dict[str, str]:
    """Return the text of each file, by its path. The controller must have passed `refuse`."""
    mpc = _within_rounding(mpc) if options.single else mpc
    gains, tables = cast("FilterGains", mpc.gains_for_run()), Tables(single=options.single)
    each = update_size(len(gains.a), gains.lag * gains.outputs) * (4 if options.single else 8)
    add_filter(tables, mpc, gains, _SMALL_WARM_BYTES // each if options.small else np.inf)
    problems = add_plans(tables, mpc, follows=bool(options.reference_steps))
    if mpc.limits.has_outputs:
        problems.append(add_tube(tables, mpc))

    shape, room = mpc.objective, _SMALL_GAIN_BYTES if options.small else _GAIN_BYTES
    sizes = {
        "FLOAT": (int(options.single), "whether a real is a float"),
        "PERIOD": (repr(float(link.period)), "seconds"),
        "INPUTS": (shape.inputs, ""),
        "OUTPUTS": (shape.outputs, ""),
        "LAG": (shape.lag, "the rows in a window"),
        "HORIZON": (shape.horizon, "the rows in a plan"),
        "SOLVE_EVERY": (mpc.settings.solve_interval, ""),
        "STATES": (len(gains.a), "the filter's"),
        "LIMITED_OUTPUTS": (len(limited_outputs(mpc)), ""),
        "REFERENCE_STEPS": (options.reference_steps, "how far ahead a reference can be set"),
        "KEPT_GAINS": (min(max(room // each, 2), MOST_KEPT + 1), "that are not in the tables"),
    }
    sizes |= {name: (entry[1 if options.small else 0], entry[2]) for name, entry in _KEPT.items()}
    sizes |= {name: (size, "") for name, size in _solver(problems, small=options.small).items()}

    files = {
        str(path.relative_to(_WRITTEN)): path.read_text(encoding="utf-8")
        for path in sorted(_WRITTEN.rglob("*"))
        if path.is_file()
    }
    head = "/* Generated by `ddmpc export`. A matrix is stored column by column. */"
    files["ddmpc_tables.h"] = "\n".join([head, *tables.lines, ""]).replace("\n    };", "\n};")
    found = {options.prefixed(path): options.prefixed(text) for path, text in files.items()}
    return found | {f"{options.name}_sizes.h": _sizes(sizes, link, options)}


def write(folder: Path, files: dict[str, str]) -> None:
    """Write files, by their paths within a folder."""
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")


def _solver(problems: list[Problem], *, small: bool) -> dict[str, int]:
    """Return the sizes of its workspace. As many limits can be active as x has entries."""
    unknowns = max(each.unknowns for each in problems)
    soft = min(max(each.soft for each in problems), _SMALL_SOFT if small else 10**9)
    return {
        "SOLVER_ROWS": max(each.limits for each in problems),
        "SOLVER_ACTIVE": unknowns + soft,
        "SOLVER_WIDTH": unknowns + (unknowns + soft + 1) * bool(soft),
    }


def _sizes(sizes: dict[str, tuple[object, str]], link: Link, options: Options) -> str:
    prefix = options.name.upper()
    lines = [
        f"#define {prefix}_{name} {value}" + f" /* {note} */" * bool(note)
        for name, (value, note) in sizes.items()
    ]
    for side, names in (("INPUT", link.channels.inputs), ("OUTPUT", link.channels.outputs)):
        lines.append(f"#define {prefix}_{side}_NAMES {', '.join(map(quoted, names))}")
    return "\n".join(
        [
            "/* Generated by `ddmpc export`. */",
            f"#ifndef {prefix}_SIZES_H\n#define {prefix}_SIZES_H\n",
            f"typedef {'float' if options.single else 'double'} {options.name}_real;\n",
            *lines,
            "\n#endif\n",
        ]
    )


def _within_rounding(mpc: DataDrivenMPC) -> DataDrivenMPC:
    """Return a controller whose hard limits are drawn in, so that rounding cannot pass the true."""
    limits = mpc.limits
    if not limits.has_inputs:
        return mpc
    box = np.nan_to_num([limits.u_min, limits.u_max], posinf=0, neginf=0)
    size = np.abs([*mpc.input_range, *box]).max(axis=0)
    low, high = (
        np.minimum(_ROUNDING * np.abs(side), (limits.u_max - limits.u_min) / 2) for side in box
    )
    drawn_in: dict[str, object] = {
        "u_min": (limits.u_min + low).tolist(),
        "u_max": (limits.u_max - high).tolist(),
        "rate_limit": np.maximum(limits.rate - _ROUNDING * size, limits.rate / 2).tolist(),
    }
    if isinstance(region := limits.region, Polytope):
        offsets = per_channel(region.offsets, len(limits.normals), "offsets")
        offsets = offsets - _ROUNDING * np.abs(limits.normals) @ size
        drawn_in["input_set"] = replace(region, offsets=tuple(offsets.tolist()))
    return mpc.with_limits(**drawn_in)
