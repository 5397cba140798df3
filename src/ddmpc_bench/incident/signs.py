"""Which causes a stretch shows, what each one was, and when it first showed."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from ddmpc_bench.incident.disturbances import Disturbances
from ddmpc_bench.incident.events import Event
from ddmpc_bench.incident.stretch import Cause, Stretch
from ddmpc_bench.runs.recording import MODE_NAMES
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_link.arrays import Array, Flags
from ddmpc_link.packet import HARD_LIMITS
from dos_channel.audit import outages

__all__ = ["FIT", "Sign", "first_sign", "marks"]

FIT = "the error of the model's fit, which more records would lower"

_PILOT = MODE_NAMES.index("pilot")
_ON = 1e-6
"""Of an input's typical change: one that is this near to a limit is on it."""


class Sign(NamedTuple):
    """A noun phrase, and the first row that showed it; None if it was there from the start."""

    text: str
    row: int | None


def _on_a_limit(stretch: Stretch, scenario: Scenario) -> Flags:
    """Return (steps, inputs). A set that limits several inputs at once marks them all."""
    run, u, limits = stretch.run, stretch.run.inputs, scenario.mpc.limits
    near = _ON * scenario.mpc.predictor.input_scale[: u.shape[1]]
    found = run.on_input_limits(near)
    found |= np.abs(np.diff(u, axis=0, prepend=u[:1])) >= limits.rate - near
    for key, sign in (("u_max", 1), ("u_min", -1)):
        if (own := run.scenario.get("plant", {}).get(key)) is not None:
            found |= sign * (u - np.array(own, dtype=float)) >= -near
    if region := scenario.controller.input_set:
        found |= np.array([[np.max(region.excess(row)) >= -near.min()] for row in u])
    return np.asarray(found)


def _faulty(stretch: Stretch, found: Disturbances) -> dict[str, Flags]:
    return {
        "the sensor of {}, which was stuck": found.stuck,
        "the sensor of {}, which gave no reading": stretch.silent,
        "a wrong reading of {}": stretch.wrong & ~found.stuck,
    }


def marks(
    stretch: Stretch, found: Disturbances, scenario: Scenario, stale: dict[int, Cause]
) -> dict[Cause, Flags]:
    """Return each cause that may have acted, with the rows at which the recording marks it."""
    flags = {cause: np.zeros(len(stretch.inputs), bool) for cause in Cause}
    for end, why in stretch.withheld.items():
        flags[why][end - stretch.first] = True
    for row, why in stale.items():
        flags[why][row] = True
    flags[Cause.OUTAGE] |= stretch.jammed
    flags[Cause.LATE] |= stretch.run.window_ages > 0
    flags[Cause.SENSOR] |= np.any([*_faulty(stretch, found).values()], axis=(0, 2))
    flags[Cause.LIMITS] |= _on_a_limit(stretch, scenario).any(axis=1)
    # A limit shapes a plan, also where the input that is applied does not reach it.
    acted = {event.cause for event in found.events}
    if np.ptp(stretch.inputs[:, len(scenario.link.channels.inputs) :], axis=0).any():
        acted.add(Cause.LOAD)
    if any(getattr(scenario.controller, key) is not None for key in HARD_LIMITS):
        acted.add(Cause.LIMITS)
    return {cause: rows for cause, rows in flags.items() if rows.any() or cause in acted}


def _showed(event: Event, found: Disturbances, stop: int) -> int:
    """Return the row at which an event first reached the noise, or a tenth of its largest."""
    sizes = np.abs(event.effect[:stop] / found.noise).max(axis=1)
    return max(int((sizes >= min(1, sizes.max() / 10)).argmax()), event.onset)


def _of_marks(cause: Cause, stretch: Stretch, flags: Flags, effect: Array) -> Sign:
    """Return the marked spell, of the last two horizons, after whose start the effect grew most."""
    run, stop = stretch.run, len(effect)
    spells = [spell for spell in outages(flags).tolist() if spell[0] < stop - 1]
    recent = [spell for spell in spells if spell[1] >= stop - 2 * run.settings.horizon]

    def growth(spell: list[int]) -> float:
        return float(effect[spell[0] : spell[1] + stretch.lag].max() - effect[spell[0]])

    start, end = max(recent or spells[-1:] or [[0, 0]], key=growth)
    age = np.nan_to_num(run.window_ages[start:end]).max(initial=0) * run.link.period
    text = {
        Cause.OUTAGE: f"an outage of {(end - start) * run.link.period:.3g} s",
        Cause.OVERRULED: "the pilot" if run.modes[start] == _PILOT else "the latched safe input",
        Cause.LIMITS: "the limits of the inputs",
        Cause.LATE: "late commands" + f", from windows up to {age:.3g} s old" * bool(age),
    }
    return Sign(text[cause], start if end and start > stretch.lag * bool(stretch.first) else None)


def first_sign(
    cause: Cause, stretch: Stretch, found: Disturbances, flags: Flags | None, effect: Array
) -> Sign:
    """Return the sign of a cause that has moved the output this far, up to the last row."""
    if cause in (Cause.OUTAGE, Cause.LATE, Cause.LIMITS, Cause.OVERRULED) and flags is not None:
        return _of_marks(cause, stretch, flags, effect)
    # The cause has been felt since its effect was last slight for half a horizon.
    steps = stretch.run.settings.horizon // 2
    lately = maximum_filter1d(effect, steps + 1)
    felt = range(np.flatnonzero(lately <= lately[-1] / 20).max(initial=0) + steps, len(effect))
    run, early = stretch.run, found.first + 1 if stretch.first else -1
    # Each candidate is weighed by its largest effect, in standard deviations of the noise.
    signs = []
    for event in (event for event in found.events if event.cause is cause):
        weight = np.abs(event.effect[: felt.stop] / found.noise).max()
        signs.append((weight, event.text, _showed(event, found, felt.stop)))
    for name, values in zip(run.link.disturbances, run.disturbances.T, strict=True):
        if (
            cause is Cause.LOAD
            and (changes := np.nan_to_num(np.abs(np.diff(values[: felt.stop])))).any()
        ):
            signs.append(
                (found.weight_of(name) * changes.max(), f"a change of {name}", changes.argmax() + 1)
            )
    apart = np.nan_to_num(np.abs(stretch.readings - found.outputs) / found.noise)
    for text, faulty in _faulty(stretch, found).items() if cause is Cause.SENSOR else ():
        for output, name in enumerate(run.link.channels.outputs):
            for start, stop in outages(faulty[: felt.stop, output]):
                weight = max(apart[start:stop, output].max(), stop - start)
                signs.append((weight, text.format(name), start))
    if not (signs := [sign for sign in signs if sign[0] > 0]):
        return Sign(FIT, None)
    # It is the last one of weight that came before the effect was felt.
    before = [sign for sign in signs if sign[2] <= felt.start] or signs
    heavy = [sign for sign in before if sign[0] >= max(before)[0] / 5]
    _, text, row = max(heavy, key=lambda sign: sign[2])
    return Sign(text, int(row) if row > early else None)
