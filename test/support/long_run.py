"""A recording of any length, made of one short run over and over."""

from array import array
from dataclasses import replace

import numpy as np

from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.runs.series import Series
from ddmpc_link import topics


def long_run(laps, peak_at):
    """Return `laps` thousand steps of the reactor, with y1 at 77 for one step. No two are alike."""
    lap, series, rng = (
        simulate(load_scenario("batch_reactor", ["steps=1000"])),
        {},
        np.random.default_rng(0),
    )
    for topic, (part,) in lap.series.items():
        values = np.tile(part.values()[:, 0], (laps, 1))
        for column, name in enumerate(part.names):
            if name.startswith(("input/", "output/", "cost", "misfit")):
                values[:, column] *= rng.uniform(0.9, 1.1, len(values))
        if topic == topics.PLANT_STATUS:
            values[peak_at, part.names.index("output/y1")] = 77
        series[topic] = [whole := Series(part.names, 1)]
        whole.times = array("d", np.add.outer(100.0 * np.arange(laps), part.times).tobytes())
        whole.flat = array("d", values.tobytes())
    return replace(lap, series=series)
