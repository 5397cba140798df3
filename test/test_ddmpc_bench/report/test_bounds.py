"""The rules that judge a run's end. benchmarks/campaign counts both kinds of mistake."""

import numpy as np
import pytest

from ddmpc_bench.report.summary import summarise
from ddmpc_bench.report.verdict import verdict
from support import plants, read_summary, run

QUIET = ["plant.x0=0", "plant.process_noise=0", "attack.network_noise=0"]


@pytest.mark.parametrize("seed", range(3))
def test_a_pole_that_has_fallen_is_not_excused_by_the_fit_that_let_it_fall(seed):
    careless = ["data={samples: 60, records: 6, amplitude: 15}", "plant.diverged_above=1e9"]
    result = run(f"seed={seed}", *careless, name="pendulum")
    assert np.abs(result.outputs[:, 1]).max() > 2
    assert verdict(result)[0] in ("astray", "diverged")


@pytest.mark.parametrize("seed", range(3))
def test_a_drift_through_the_setpoint_is_not_noise_however_slow_the_loop(seed):
    tiny = plants.MASS.replace("1.5", "0.001")
    noises = ["plant.process_noise", "attack.network_noise", "data.measurement_noise"]
    changes = [f"{key}=1e-6" for key in (*noises, "controller.noise_bound")]
    changes += ["controller.input_weight=1", "controller.setpoint=1e-3", f"seed={seed}"]
    result = plants.run(tiny, *changes)
    assert result.errors[-48:].mean() > 1e-4
    assert verdict(result)[0] == "astray"


@pytest.mark.parametrize("offset_free", [True, False])
def test_a_short_run_is_untested_unless_the_plant_is_dead(offset_free):
    short = [plants.HEADING, "steps=18", "controller.u_min=-0.3", "controller.u_max=0.3"]
    short += [f"controller.offset_free={offset_free}"]
    assert verdict(plants.run(*short)) == (
        "untested",
        "The run tested nothing. It is too short to tell. Run for more steps.",
    )
    assert verdict(plants.run(*short, "plant.gain=0"))[0] == "astray"


@pytest.mark.slow
@pytest.mark.parametrize("more", [[], ["tolerance=1"]])
def test_a_plant_at_rest_with_no_noise_is_untested(ddmpc, more):
    result = ddmpc("simulate", "--set", *QUIET, *more, "--out", "out")
    assert (result.code, read_summary("out")["verdict"]) == (0, "untested")
    assert "It stayed at rest" in result.out


@pytest.mark.slow
def test_a_tolerance_decides_either_way_for_each_output():
    off = ["controller.offset_free=false", "plant.disturbance=0.2"]
    result = run(*off, name="four_tank")
    errors = np.sqrt(((result.outputs - result.setpoints)[-75:] ** 2).mean(axis=0))
    assert verdict(result)[0] == "astray"
    for shares, word, name in (([1.1, 1.01], "held", "y2"), ([0.99, 9], "astray", "y1")):
        tolerance = (errors * shares).tolist()
        summary = summarise(run(*off, f"tolerance={tolerance}", name="four_tank"))
        error, bound = errors[int(name[1]) - 1], tolerance[int(name[1]) - 1]
        assert summary["verdict"] == word
        assert summary["end"] == pytest.approx(
            {"output": name, "error": error, "bound": bound, "rule": "tolerance"}
        )
        subject = f"{name} has the least to spare: it" if summary["verdict"] == "held" else name
        assert f"{subject} ends {error:.3g} from its setpoint (RMS)" in summary["headline"]
        assert f"{bound:.3g} (the tolerance)" in summary["headline"]


@pytest.mark.slow
def test_a_tolerance_travels_in_the_bag_and_the_scenario(ddmpc):
    ran = ddmpc("run", "--lockstep", "--set", "steps=40", "tolerance=1e-9", "--out", "out")
    assert (ran.code, ddmpc("analyze", "out", "--out", "seen").code) == (1, 1)
    assert ddmpc("simulate", "seen", "--out", "again").code == 1
    assert {read_summary(name)["end"]["bound"] for name in ("out", "seen", "again")} == {1e-9}


@pytest.mark.parametrize("value", ["0", "-1", "[1, 2, 3]", "tight"])
def test_a_bad_tolerance_is_refused(ddmpc, value):
    result = ddmpc("simulate", "--set", f"tolerance={value}")
    assert (result.code, "tolerance" in result.err) == (2, True)
