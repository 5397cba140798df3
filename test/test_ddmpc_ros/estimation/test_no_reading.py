"""A height sensor that gives 0 when it has no echo."""

import numpy as np
import pytest

from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.report.summary import summarise
from support import built_once

DRONE = (
    "period=0.05",
    "steps=500",
    "plant={time: continuous, A: [[0, 1], [0, -1]], B: [[0], [3]], C: [[1, 0]]}",
    "plant.output_offset=1.5",
    "data={samples: 400, measurement_noise: 0.005}",
    "controller={horizon: 20, lag: 2, noise_bound: 0.005, terminal: soft, input_weight: 0.01}",
    "controller.setpoint=1.8",
    "controller.u_min=-1",
    "controller.u_max=1",
    "attack={kind: none, network_noise: 0.005}",
)


def fly(*more):
    run = simulate(built_once(load_scenario("four_tank", [*DRONE, *more])), describe=False)
    return run, [note for note in summarise(run)["notes"] if "no reading" in note]


def dropouts(value, when):
    return f"attack.faults=[{{outputs: [y1], reading: {value}, start: 100, {when}}}]"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("value", "when", "more"),
    [
        (0, "kind: bernoulli, probability: 0.4", ()),
        (4.5, "kind: bernoulli, probability: 0.1", ("attack.resolution=0.01",)),
        (0, "kind: periodic, attacked: 6, free: 10", ()),
        (
            0,
            "kind: bernoulli, probability: 0.3",
            ("attack.kind=bernoulli", "attack.probability=0.5"),
        ),
    ],
)
def test_a_value_that_keeps_coming_back_and_does_not_fit_is_missing_and_named(
    seed, value, when, more
):
    run, notes = fly(f"seed={seed}", dropouts(value, when), *more)
    assert [note.split(". ")[0] for note in notes] == [
        f"The sensor of y1 gives {value:g} for no reading"
    ]
    assert run.errors[100:].max() < 0.15
    assert run.errors[200:].max() < 0.03


def test_a_value_that_the_user_names_is_never_believed():
    run, notes = fly(
        dropouts(1.79, "kind: bernoulli, probability: 0.5"), "controller.no_reading=1.79"
    )
    assert "gives 1.79" in notes[0]
    assert np.mean(run.outputs[200:] - 1.8) == pytest.approx(0, abs=0.003)


@pytest.mark.parametrize("faults", [(), (dropouts(0, "kind: periodic, attacked: 1, free: 15"),)])
def test_a_true_zero_is_believed_even_from_a_sensor_whose_zeros_were_not(faults):
    landing = "controller.setpoint_schedule=[{step: 200, value: 0}]"
    run, notes = fly(landing, "attack.resolution=0.02", *faults)
    assert len(notes) == len(faults)
    assert run.received[400:].all()
    assert run.errors[400:].max() < 0.03
