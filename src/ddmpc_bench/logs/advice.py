"""What is wrong with records that gave a poor controller, and the setting that cures it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ddmpc_bench.logs.remedy import Remedy
from ddmpc_link.arrays import Array
from ddmpc_link.linalg import eigh
from ddmpc_ros.data.lagged import unexplained
from ddmpc_ros.data.records import Record
from ddmpc_ros.design.model_choice import AUTO_CHANNELS, models_of
from ddmpc_ros.identification.arx import stacked
from ddmpc_ros.identification.clarity import CLEAR, Clarity, clarity, shortest_clear_lag
from ddmpc_ros.identification.fitting import sample_of
from ddmpc_ros.planning.settings import MPCSettings

__all__ = ["FOR_A_LOG", "loop_advice", "nonlinear_remedy", "records_advice"]

_SHORT_SIGHTED = Remedy(
    "With `terminal: none`, a plan ignores what follows its horizon, and may drive a plant away "
    "whose response begins in the wrong direction. Set {}.",
    ["controller.terminal=soft"],
)

_NOT_LINEAR = "The recorded motions are too large for a linear model."


class Words(NamedTuple):
    """The parts of a remedy that depend on where the records come from."""

    more: str
    shorter: str
    outputs: str
    lag: str
    smaller: str
    larger: str
    nonlinear: str


FOR_A_SCENARIO = Words(
    more="Record more: raise data.samples or data.records.",
    shorter=": set data.records and data.output_bound",
    outputs="plant.outputs",
    lag="Set controller.lag=",
    smaller=" (in an experiment, a third of data.amplitude), or end each record sooner with "
    "data.output_bound",
    larger=" (in an experiment, three times data.amplitude)",
    nonlinear="set controller.model=nonlinear",
)
FOR_A_LOG = Words(
    more="Record more.",
    shorter=" (`ddmpc collect` with data.output_bound)",
    outputs="--outputs",
    lag="Give --lag ",
    smaller=", a third as large, or end each record sooner",
    larger=", three times as large if the actuator allows",
    nonlinear="give --model nonlinear",
)

_MOST_SAMPLES, _MOST_LAG = 3000, 6

_UNMOVED = 1.5
"""The inputs do not move a combination of outputs if their effect is under this many errors."""

_GROWTH = 1e3
"""A record runs away if its last fifth is this many times as far out as its first."""

_DRIFT = 2.0
"""A combination drifts off if it spreads this many times as far in the records' second halves."""

_PART = 0.3
"""An output is part of that combination if it has this share of the largest coefficient."""

_CLEARER = 1.6
"""Records are too large if half of them is this much clearer. Chance gives up to 1.3."""

_CLIPS = (0.1, 0.3, 0.8)
"""Standard deviations of an input, at which it may saturate."""

_PER_COEFFICIENT = 5
"""The samples that such a half needs for each coefficient, for chance to give no more."""


def nonlinear_remedy(cause: str, settings: MPCSettings, channels: int) -> str:
    """Return this cause, and what to do about a linear model of records that are not linear."""
    if settings.model == "auto" and not settings.nonlinear_needs and channels <= AUTO_CHANNELS:
        return f"{cause} Record more, and only over the range that the run needs."
    return Remedy(
        f"{cause} Set {{}}, and leave the weights to be chosen. If the run needs less range, "
        "record over less.",
        ["controller.model=nonlinear", *settings.nonlinear_needs],
    )


def loop_advice(
    records: list[Record], settings: MPCSettings, outputs: Sequence[str]
) -> Iterator[str]:
    """Yield what may unsettle a loop: in its settings, and then in its records."""
    if not settings.learn and models_of(records, settings).better:
        channels = records[0].u.shape[1] + len(outputs)
        yield nonlinear_remedy(_NOT_LINEAR, settings, channels)
        return
    if settings.terminal == "none":
        yield _SHORT_SIGHTED
    if found := records_advice(records, settings.lag, outputs):
        yield found


def records_advice(
    records: list[Record], lag: int, outputs: Sequence[str], words: Words = FOR_A_SCENARIO
) -> str:
    """Return the cause and the remedy in sentences; empty if the records are not to blame.

    Their inputs have been moved on by their dead time.
    """
    records = sample_of(records, _MOST_SAMPLES)
    if (found := clarity(records, lag)) is None:
        return f"The records are too few to test. {words.more}"
    combinations, parts = _unmoved(found)
    if unmoved := [outputs[k] for k in parts]:
        if any(_runs_away(y) for _, y in records):  # then all outputs move with one mode
            return (
                "The outputs grow so far in the records that few samples are near the setpoint. "
                f"Record several short experiments{words.shorter}."
            )
        if len(unmoved) == 1:
            remedy = f"Start it clear of any end stop, or leave it out of {words.outputs}."
            return f"The inputs have no clear effect on {unmoved[0]}. {remedy}"
        # With fewer inputs than outputs, some outputs are bound to move together. That does harm
        # only if they also drift apart by themselves, as two like pendulums on one cart do.
        expected = max(len(outputs) - len(found.effects), 0)
        if len(combinations) > expected or _drifts(records, combinations[0]):
            return (
                f"The inputs cannot move {', '.join(unmoved)} independently, so more data will not "
                f"help. Leave one of them out of {words.outputs}, or add an input."
            )
    best = shortest_clear_lag(records, max(lag, _MOST_LAG))
    if best and best != lag and (best < lag or found.least() < CLEAR / 2):
        text = f"The records are predicted well at another lag. {words.lag}{best}."
        return Remedy(text, [f"controller.lag={best}"])
    if found.least() >= CLEAR:
        return ""
    if _gain_of_smaller(records, lag) > _CLEARER:
        return (
            f"{_NOT_LINEAR} Record with smaller inputs{words.smaller}. If the run needs that "
            f"range, {words.nonlinear}."
        )
    return (
        f"The inputs' effect is only {found.least():.2g} times the prediction's error, and a sharp "
        f"fit needs {CLEAR:g}. Noise or friction blurs it. Record with larger "
        f"inputs{words.larger}, or for longer."
    )


def _runs_away(y: Array) -> bool:
    first, *_, last = np.array_split(np.abs(y - y[0]).max(axis=1), min(5, max(len(y), 2)))
    return bool(last.max(initial=0) > _GROWTH * first.max() > 0)


def _drifts(records: list[Record], combination: Array) -> bool:
    halves = (np.array_split(y @ combination, 2) for _, y in records)
    early, late = (np.hstack(half) for half in zip(*halves, strict=True))
    return bool(np.mean((late - early.mean()) ** 2) > _DRIFT**2 * early.var())


def _unmoved(found: Clarity) -> tuple[Array, Array]:
    """Return the combinations of outputs that no input moves, where others are moved clearly.

    They are rows, the least moved first. Also return the outputs that make up that one.
    """
    # The squared ratios of effect to error are the eigenvalues of  Eᵀ E v = λ Rᵀ R v.
    effects = found.effects.sum(axis=0)
    size = np.hypot(effects.std(axis=0), found.floor)
    moved, missed = (part.T @ part / len(part) for part in (effects / size, found.errors / size))
    ratios, combinations = eigh(moved, missed + 1e-12 * np.eye(len(size)))
    if ratios[0] > _UNMOVED**2 or ratios[-1] < CLEAR**2:
        return combinations[:0], np.zeros(0, dtype=int)
    parts = np.abs(combinations[:, 0])
    unmoved = combinations[:, ratios <= _UNMOVED**2].T / size
    return unmoved, np.flatnonzero(parts > _PART * parts.max())


def _gain_of_smaller(records: list[Record], lag: int) -> float:
    """Return how much more the inputs explain in the half of the samples nearest to the middle.

    Noise makes that half no clearer, nor does a deadband. Curvature and saturation do. Each signal
    and each output's rate is tried as the measure of nearness.
    """
    u, y = stacked(records, lag + 1)
    past, inputs = y[:, :-1].reshape(len(y), -1), u.reshape(len(u), -1)
    if len(y) < 2 * _PER_COEFFICIENT * (past.shape[1] + inputs.shape[1]):
        return 1.0

    def explained(rows: Array) -> Array:
        """Return each output's one-step error without the inputs, over that with them."""
        parts = [part[rows] - part[rows].mean(axis=0) for part in (y[:, -1], past, inputs)]
        left = [unexplained(parts[0], np.hstack(parts[1:k])) for k in (2, 3)]
        without, with_inputs = (np.linalg.norm(each, axis=0) + 1e-150 for each in left)
        return np.asarray(without / with_inputs)

    measures = np.hstack([u[:, -2], y[:, -2], y[:, -2] - y[:, max(lag - 2, 0)]])
    distances = np.abs(measures - np.median(measures, axis=0))[:, np.ptp(measures, axis=0) > 0]
    halves = np.argsort(distances, axis=0, kind="stable")[: len(y) // 2].T
    gain = np.max([explained(half) for half in halves] / explained(np.arange(len(y))))
    # Inputs that saturate at most samples do so in that half too. Clipped, they explain more.
    apart, known = u - np.median(u, axis=0), np.c_[past, np.ones(len(y))]
    whole, *clipped = (
        np.linalg.norm(unexplained(y[:, -1], np.c_[known, v.reshape(len(y), -1)]), axis=0) + 1e-150
        for v in (
            apart,
            *(apart.clip(-size, size) for size in np.multiply.outer(_CLIPS, u.std(axis=0))),
        )
    )
    return float(max(gain, np.max(whole / np.array(clipped))))
