"""docs/api.md, from the docstrings. Run it to write the page."""

import inspect
import re
from enum import Enum
from functools import cached_property
from pathlib import Path

import ddmpc_bench
import ddmpc_ros
from ddmpc_bench.logs.reading import Logs
from ddmpc_bench.runs.recording import Recording
from ddmpc_bench.scenarios.scenario import Scenario

PAGE = Path(__file__).parents[2] / "docs/api.md"
HEAD = """# Python reference

<!-- Written by test/support/api.py, from the docstrings. -->

Import these from `ddmpc_ros` and `ddmpc_bench`. None of it needs ROS. An `Array` is a NumPy array.
[own_loop.py](../examples/own_loop.py) shows them at work. The fields of `MPCSettings` are the
keys of a scenario's [`controller`](scenario.md#controller).

**The interface** is the top-level names of the packages, and what this page lists. It keeps
working in later releases. Everything else is internal, though each released name still works.
"""
INTERNAL = {"rebuilt", "with_schedule", "solve_flat", "loads_last", "finish", "window", "tail"}
INTERNAL |= {"filter_gains", "gains_for_run", "gains", "input_range", "ledger"}
INTERNAL |= {
    "growth",
    "observer",
    "target_map",
    "model",
    "none",
    "overruled",
    "is_unheard",
    "affine",
    "sensor_use",
    "on_input_limits",
    "steady_change",
    "guest_setup",
    "own_setup",
}


def described(thing):
    """Turn a docstring's sections into lists."""
    text = inspect.cleandoc(thing.__doc__ or "")
    text = re.sub(r"^(Args|Attributes|Raises):$", r"\1:\n", text, flags=re.MULTILINE)
    text = re.sub(r"\n {8}", " ", text)
    return re.sub(r"^ {4}([\w*, ]+): ", r"- `\1`: ", text, flags=re.MULTILINE) + "\n"


def signature(function):
    """Return the parameters and their defaults. Types print differently in each Python."""
    found = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in found if p.name != "self" and p.name[0] != "_"]
    return str(inspect.Signature(bare))


def members(kind):
    for name, member in vars(kind).items():
        if name in INTERNAL:
            continue
        if isinstance(member, property | cached_property) and name[0] != "_":
            yield f"#### `{name}`\n\n{described(member)}"
        elif inspect.isfunction(member) and name[0] != "_" and name != "validate":
            yield f"#### `{name}{signature(member)}`\n\n{described(member)}"


def entry(thing):
    name = thing.__name__
    if not inspect.isclass(thing):
        return f"### `{name}{signature(thing)}`\n\n{described(thing)}"
    made = thing in (ddmpc_ros.DataDrivenMPC, ddmpc_ros.ResilientController, ddmpc_ros.Record)
    values = (
        [f"One of {', '.join(f'`{m.name}`' for m in thing)}.\n"] if issubclass(thing, Enum) else []
    )
    shown = [] if name == "MPCSettings" else members(thing)
    return "\n".join(
        [f"### `{name}{signature(thing) if made else ''}`\n\n{described(thing)}", *values, *shown]
    )


def page():
    first = [ddmpc_ros.DataDrivenMPC, ddmpc_ros.ResilientController]
    named = [getattr(ddmpc_ros, name) for name in ddmpc_ros.__all__ if name[0] != "_"]
    bench = [getattr(ddmpc_bench, name) for name in ddmpc_bench.__all__]
    sections = {
        "`ddmpc_ros`": dict.fromkeys(first + named),
        "`ddmpc_bench`": bench,
        "What those return": [Scenario, Logs, Recording],
    }
    parts = (
        f"## {title}\n\n" + "\n".join(map(entry, things)) for title, things in sections.items()
    )
    return "\n".join([HEAD, *parts])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
