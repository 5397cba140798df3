"""Mixed outages: the product of the gaps' matrices, the forecast, and the proof."""

from itertools import islice

import numpy as np
import pytest

from ddmpc_bench import load_scenario
from ddmpc_ros import ResilientController
from ddmpc_ros.design.monodromy import LinearLoop
from ddmpc_ros.design.proof import prove
from ddmpc_ros.identification.predictor import Realisation
from plant_sim.dynamics import LinearDynamics
from support import built_once, outages, run

SOFT = "controller.terminal=soft"


def test_a_fit_that_bears_one_packet_between_outages_but_not_two_is_forecast_shorter():
    scenario = built_once(load_scenario("batch_reactor", [SOFT]))
    mpc, true = scenario.mpc, LinearDynamics(scenario.plant, 0.1)
    plant = Realisation(true.a[None], true.b[None], true.c, true.d[None], np.zeros((1, 4, 2)))
    loop = LinearLoop(plant, mpc.problem, mpc.filter_gains(), filtered=True)

    def radii(outage):
        return [
            np.abs(np.linalg.eigvals(m)).max() for m in islice(loop.recoveries(outage + 1, 1), 20)
        ]

    assert radii(27)[0] < 1 < radii(27)[1]
    one, two = (run(SOFT, "steps=900", outages(27, free)).errors[-100:].max() for free in (1, 2))
    assert one < 5 < 50 < two
    forecast = mpc.forecast().outage_steps
    assert forecast >= 0.75 * 27
    assert max(max(radii(outage)) for outage in range(forecast + 1)) < 1


@pytest.mark.parametrize("changes", [[], [SOFT]])
def test_the_proofs_function_falls_in_the_real_loop_on_the_model(changes):
    mpc = built_once(load_scenario("batch_reactor", changes)).mpc
    proof, plant, rng = mpc.proof(), mpc.predictor.realisation(), np.random.default_rng(0)
    assert proof.gaps.tolist() == [*range(1, mpc.forecast().outage_steps + 2)]
    controller, x, rows, due, expected = ResilientController(mpc), np.ones(4), [], 2, None
    values = []
    for step in range(60):
        u = np.zeros(2)
        if step >= 2:
            window = np.array(rows[-2:]) if step == due else None
            u = controller.step(step, window)[1][0]
        if step == due:
            z = proof.basis @ np.append(window[:, 2:], window[:, :2])
            assert expected is None or z == pytest.approx(expected, abs=1e-4 * np.abs(z).max())
            values.append(z @ proof.lyapunov @ z)
            due += (gap := int(rng.choice([1, 2, 3, 12])))
            expected = proof.matrices[gap - 1] @ z
        rows.append(np.append(plant.c @ x + plant.d @ u, u))
        x = plant.a @ x + plant.b @ u
        if len(values) == 6:
            break
    assert len(values) == 6
    assert (np.diff(values) < 0).all()


def test_nothing_is_proved_of_stable_gaps_whose_mix_is_unstable():
    def pair(size):
        return np.array([[[0.1, size], [0, 0.1]], [[0.1, 0], [size, 0.1]]])

    assert "no quadratic Lyapunov function" in prove(pair(1.1), range(1, 3))
    assert "does not settle" in prove(10 * pair(0.1), range(1, 3))
    assert prove(pair(0.9) * [[1, 1e6], [1e-6, 1]], range(1, 3)).lyapunov.shape == (2, 2)
