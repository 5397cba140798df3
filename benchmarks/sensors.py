"""What the loss of one sensor costs, against a filter that knows the plant and is told of it."""

from collections.abc import Iterator

import numpy as np

from accuracy import results
from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.runs.recording import Recording
from tables import judged, periodic, table

_SEEDS = list(range(9400, 9430))  # none of them was used to tune anything
_START, _STEPS = 100, 600
_FAULTS = {
    "the second dead for good": ("outputs: [y2]", ""),
    "the first jammed for 30 steps of 40": (
        "outputs: [y1], kind: periodic, attacked: 30, free: 10",
        "",
    ),
    "the first read every third step": ("outputs: [y1], kind: periodic, attacked: 2, free: 1", ""),
    "the second stuck at 1": ("outputs: [y2]", "reading: 1"),
    "the same, with noise on top": ("outputs: [y2]", "reading: 1, noisy: true"),
    "the first stuck at its last value": ("outputs: [y1]", "reading: last"),
    "the same, with noise on top ": ("outputs: [y1]", "reading: last, noisy: true"),
}


_CASES = [(label, outage) for label in _FAULTS for outage in (0, 4)]


def _compared(seed: int) -> list[list[float]]:
    """Return for each case the ratios in the second half and since the fault, and more."""
    mpc, found = load_scenario("batch_reactor", [f"seed={seed}"]).mpc, []

    def run(outage: int, fault: str, *more: str) -> Recording:
        faults = f"attack.faults=[{{start: {_START}, {fault.strip(', ')}}}]"
        changes = [periodic(outage), faults, f"steps={_STEPS}", f"seed={seed}", *more]
        scenario = load_scenario("batch_reactor", changes)
        scenario.mpc = mpc  # it does not depend on the link
        return simulate(scenario, describe=False)

    for label, outage in _CASES:
        ours = run(outage, ", ".join(_FAULTS[label]))
        told = run(outage, _FAULTS[label][0], "baseline=kalman_lqr").errors
        errors = ours.errors if len(ours.steps) == _STEPS else np.full(_STEPS, np.inf)
        ratios = [
            np.linalg.norm(errors[k:]) / np.linalg.norm(told[k:]) for k in (_STEPS // 2, _START)
        ]
        named = ours.sensor_use.stuck.any(axis=1).argmax() - _START
        found.append([*ratios, errors[_START:].max(), named])
    return found


def sensors() -> None:
    """Print the error over that of the filter that is told."""

    def rows() -> Iterator[list[object]]:
        by_case = np.swapaxes(results(_compared, _SEEDS), 0, 1)
        for (label, outage), found in zip(_CASES, by_case, strict=True):
            half, since, peak, steps = np.median(found, axis=0)
            worst, lost = found[:, 0].max(), np.isinf(found[:, 0]).sum()
            cells = [judged(half, at_most=1.5), f"{worst:.3g}", f"{since:.3g}", f"{peak:.2g}"]
            yield [label.strip(), outage, *cells, f"{steps:g}" * bool(_FAULTS[label][1]), lost]

    head = ["sensor", "q", "second half", "worst", "since the fault", "peak", "found after", "lost"]
    table(f"One sensor fails, {len(_SEEDS)} seeds", head, rows())
