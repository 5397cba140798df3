"""A user's class as the plant, against the same plant given as matrices."""

from pathlib import Path

import numpy as np
import pytest

from ddmpc_bench import load_scenario, simulate
from ddmpc_link.errors import InputError
from ddmpc_link.yaml_text import dump_yaml

SOURCE = """\
from neighbour_of_lag import POLE

class Lag:
    def __init__(self, gain, level=0.0):
        self.gain, self.level = gain, level

    def start(self):
        self.x = [self.level, 0.0]

    def output(self):
        return self.x[0]

    def advance(self, u):
        self.x[0] = POLE * self.x[0] + self.gain * u[0]
"""
OWN = {"kind": "python", "file": "lag.py:Lag", "parameters": {"gain": 0.5}}
NAMES = {"inputs": ["u"], "outputs": ["y"]}
MATRICES = {"time": "discrete", "A": [[0.9]], "B": [[0.5]], "C": [[1]]}


def scenario(plant=OWN, *overrides, source=SOURCE):
    Path("own").mkdir(exist_ok=True)
    Path("own/lag.py").write_text(source)
    Path("own/neighbour_of_lag.py").write_text("POLE = 0.9\n")
    document = {"format": 4, "choose": False, "period": 0.1, "steps": 60, "plant": NAMES | plant}
    document["attack"] = {"kind": "periodic", "attacked": 3, "free": 2, "network_noise": 1e-3}
    document["controller"] = {"horizon": 8, "lag": 2, "noise_bound": 1e-3, "setpoint": 1}
    Path("own/s.yaml").write_text(dump_yaml(document))
    return load_scenario("own/s.yaml", ["controller.model=linear", *overrides])


@pytest.mark.parametrize(
    ("own", "same"),
    [
        ({}, {}),
        ({"start_variables": ["level"], "x0": 2}, {"x0": 2}),
        ({"kick": 4, "kick_step": 30}, {"kick": 2, "kick_step": 31}),
        (shared := {"dead_time": 2, "gain": 1.2, "disturbance": 0.1}, shared),
    ],
)
def test_it_runs_as_its_matrices_do(own, same):
    delay = f"controller.dead_time={own.get('dead_time', 0)}"
    runs = [simulate(scenario(p, delay), describe=False) for p in (OWN | own, MATRICES | same)]
    assert np.ptp(runs[0].outputs) > 0.9
    np.testing.assert_allclose(runs[0].outputs, runs[1].outputs, atol=1e-9)


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        ("* u[0]", "* u[1]", r"lag.py, line 14, in advance: IndexError.*\n    self.x\[0\] = POLE"),
        ("def start(self):", "def start(self)", r"lag.py, line 7: SyntaxError"),
        ("from neighbour_of_lag", "from nowhere", r"lag.py, line 1, in <module>: ModuleNotFound"),
        ("return self.x[0]", "return self.x", r"gives \[0.0, 0.0\] from output.*each of y"),
        ("return self.x[0]", "pass", "gives None from output"),
        ("def advance", "def move", r"has no method advance\(u\)"),
        ("class Lag", "class Lags", "no class 'Lag'. Did you mean 'Lags'"),
        ("self, gain,", "self, gains,", "unexpected keyword argument 'gain'"),
        ("self.x = [self.level, 0.0]", "raise SystemExit(3)", "line 8, in start: SystemExit"),
    ],
)
def test_a_fault_of_the_class_is_told_with_its_line(old, new, told):
    with pytest.raises(InputError, match=told):
        simulate(scenario(source=SOURCE.replace(old, new)))


def test_an_overflow_is_a_plant_that_has_run_away():
    source = SOURCE + "        self.x[1] += self.x[0] > 30 and 10.0 ** 400\n"
    run = simulate(scenario(OWN, "controller.setpoint=40", source=source), describe=False)
    assert run.column("plant_status", "diverged")[-1] == 1


def test_its_file_counts_as_read_and_a_typed_path_means_the_shells():
    found = scenario(OWN, "plant.file=own/lag.py:Lag")
    assert Path("own/lag.py").absolute() in found.files()
    assert found.plant.file == f"{Path('own/lag.py').absolute()}:Lag"
