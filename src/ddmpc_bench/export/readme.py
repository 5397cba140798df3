"""The README of an export, and the windows that its example is given."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from ddmpc_bench.export.sources import Options
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_link import __version__
from ddmpc_link.arrays import Array

__all__ = ["readme", "windows_text"]

_EXAMPLE_STEPS = 20

_USE = """\
## Use

Add `ddmpc.c` to your program, and link with libm. It is C99, and includes the other files.
Do not compile it with `-ffast-math`, since NaN marks a missing reading.

```c
#include "ddmpc.h"

static ddmpc_state state;
ddmpc_real window[DDMPC_LAG * (DDMPC_OUTPUTS + DDMPC_INPUTS)], u[DDMPC_INPUTS];

ddmpc_init(&state);
int mode = ddmpc_step(&state, window, u); /* in each period; NULL for a window that is lost */
```

A window has one row for each of the last steps, oldest first, with the columns above. Its inputs
are those that were applied. `ddmpc.h` describes each function, and `make run` builds and runs
`example.c`. The first call is step `DDMPC_LAG` of the scenario's setpoints and reference.

In a long outage it goes to the input that holds the setpoint, and stays there. To clamp the
actuator, to stop the plant, and to apply a safe input are up to your program.

The C gives no warnings and no forecast. To judge it on the scenario, with a report:

```sh
ddmpc simulate SCENARIO --set baseline=THIS_FOLDER/baseline.py:Controller
```
"""


def _text(text: str) -> str:
    """Return a name as Markdown shows it to the letter."""
    return re.sub(r"([\\`*_<>\[\]|&~#!$])", r"\\\1", " ".join(text.split()))


def _unit(name: str) -> str:
    found = re.search(r"\(([^()]+)\)$|\[([^\[\]]+)\]$", name)
    return _text(found[1] or found[2]) if found else "as recorded"


def _between(low: float, high: float) -> str:
    return f"{low:.6g} to {high:.6g}" if np.isfinite([low, high]).any() else "none"


def _channels(scenario: Scenario) -> Iterator[str]:
    mpc, (inputs, outputs) = scenario.mpc, scenario.channels
    limits, rest = mpc.limits, mpc.default_target
    recorded = np.vstack([np.hstack([y, u]) for u, y in mpc.records])
    columns = zip(
        (*outputs, *inputs),
        recorded.T,
        np.append(limits.y_min, limits.u_min),
        np.append(limits.y_max, limits.u_max),
        [np.inf] * len(outputs) + limits.rate.tolist(),
        np.append(rest.y, rest.u),
        strict=True,
    )
    yield "| column | channel | kind | unit | recorded | limits | at rest |\n" + "|---" * 7 + "|"
    for index, (name, values, low, high, rate, steady) in enumerate(columns):
        limit = _between(low, high) + f"; {rate:.6g} a step" * bool(np.isfinite(rate))
        cells = index, _text(name), "output" if index < len(outputs) else "input", _unit(name)
        span = _between(values.min(), values.max())
        yield f"| {' | '.join(map(str, cells))} | {span} | {limit} | {steady:.6g} |"


def readme(scenario: Scenario, options: Options, findings: Sequence[str]) -> str:
    """Return its text. The `findings` are those of its trial."""
    mpc, settings, ahead = scenario.mpc, scenario.controller, options.reference_steps
    facts = [
        f"period: {scenario.general.period:g} s",
        f"a window has {settings.lag} rows, and a plan {settings.horizon} steps",
        "precision: " + ("single (`float`)" if options.single else "double"),
        f"a reference can be set up to {ahead:,} steps ahead"
        if ahead
        else "no reference can be set; export with `--reference-steps N` for that",
        *["the inputs also keep within a polytope"] * bool(mpc.limits.region),
        *["it remembers less than Python does, to save memory (`--small`)"] * options.small,
        *findings,
    ]
    parts = (
        f"# {_text(scenario.title)} as C",
        (
            f"A controller that `ddmpc export` has written, with ddmpc_ros {__version__}. "
            "Every value is in the unit of the data that it was made from."
        ),
        "\n".join(_channels(scenario)),
        "\n".join(f"- {fact}" for fact in facts),
        options.prefixed(_USE),
    )
    return "\n\n".join(parts)


def windows_text(windows: Sequence[Array | None]) -> str:
    """Return the first windows of a run, as example.c reads them."""
    return "".join(
        ("lost" if window is None else " ".join(f"{x:.9g}" for x in window.ravel())) + "\n"
        for window in windows[:_EXAMPLE_STEPS]
    )
