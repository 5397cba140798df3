"""`ddmpc export`, and what it writes."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from ddmpc_bench import load_scenario
from ddmpc_bench.export.sources import Options, sources, write
from support import read_summary, read_trace

pytestmark = pytest.mark.slow

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
EVERYTHING = [
    "controller.terminal=soft", "controller.u_min=-3", "controller.u_max=3",
    "controller.rate_limit=2", "controller.y_max=2", "controller.reference=[[0, 0], [0.1, 0.1]]",
    "controller.input_set={kind: polytope, normals: [[1, 1]], offsets: 4}",
]  # fmt: skip


def shell(*command):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(autouse=True)
def quick_builds(monkeypatch, tmp_path):
    """The last -O counts."""
    (tmp_path / "cc").write_text('#!/bin/sh\nexec gcc "$@" -O0\n')
    (tmp_path / "cc").chmod(0o755)
    monkeypatch.setenv("CC", str(tmp_path / "cc"))


def test_an_export_is_tried_and_its_example_gives_the_simulations_inputs(ddmpc):
    result = ddmpc("export", "batch_reactor", "--out", "c")
    assert result.code == 0, result
    assert float(re.search(r"differ from Python's by (\S+) of", result.out)[1]) < 1e-6
    assert re.search(r"takes [\d.]+ µs.*\nmemory: [\d,.]+ kB of state", result.out)
    assert "| 3 | u2 | input |" in Path("c/README.md").read_text()

    lines = shell("make", "--silent", "--no-print-directory", "-C", "c", "run").splitlines()
    ddmpc("simulate", "batch_reactor", "--out", "ours")
    for line, row in zip(lines, read_trace("ours")[2:], strict=False):
        mode, *_, u2 = line.split()
        assert (mode, float(u2)) == (row["mode"], pytest.approx(float(row["u2"]), abs=1e-5))
    assert len(lines) == 20


def test_it_stands_in_for_ours_in_a_simulation_and_as_a_node(ddmpc, graph):
    steps, baseline = "steps=80", "baseline=c/baseline.py:Controller"
    assert ddmpc("export", "batch_reactor", "--out", "c").code == 0
    ddmpc("simulate", "batch_reactor", "--set", steps, "--out", "ours")
    ddmpc("simulate", "batch_reactor", "--set", steps, baseline, "--out", "simulated")
    assert (
        ddmpc("run", "batch_reactor", "--set", steps, baseline, "--lockstep", "--out", "run").code
        == 0
    )
    assert read_trace("run") == read_trace("simulated")
    assert [row["mode"] for row in read_trace("run")] == [row["mode"] for row in read_trace("ours")]
    ours, theirs = (read_summary(name)["rms_second_half"] for name in ("ours", "run"))
    assert theirs == pytest.approx(ours, rel=1e-6)

    result = ddmpc("simulate", "batch_reactor", "--set", baseline, "period=0.05")
    assert (result.code, "exported with the period 0.1" in result.err) == (2, True)


@pytest.mark.parametrize(
    ("compiler", "changes", "single"),
    [
        ("gcc -std=c99 -O2", [], True),
        ("gcc -std=c99 -O2", EVERYTHING, False),
        ("clang -std=c99", [], False),
        ("clang -std=c99", EVERYTHING, True),
        ("g++ -x c++", EVERYTHING, True),
    ],
    ids=str,
)
def test_it_builds_with_no_warning_and_has_no_state_and_no_needs_of_its_own(
    compiler, changes, single
):
    if not shutil.which(compiler.split()[0]):
        pytest.skip(f"{compiler.split()[0]} is not installed")
    scenario = load_scenario("batch_reactor", changes)
    options = Options("arm", single, single, reference_steps=10 * bool(changes))
    write(Path(), sources(scenario.mpc, scenario.link, options))
    shell(*compiler.split(), *STRICT, "-fno-pie", "-fno-stack-protector", "-c", "arm.c")
    symbols = [line.split()[-2:] for line in shell("nm", "arm.o").splitlines()]
    needed = {name.removesuffix("f") for kind, name in symbols if kind == "U"}
    assert needed <= {"sqrt", "log", "log1p", "exp", "pow", "rint", "memcpy", "memmove", "memset"}
    assert all(name.startswith("arm_") for kind, name in symbols if kind in "TR")
    assert not [name for kind, name in symbols if kind in "bBdDC"]


def test_two_controllers_share_a_program_in_cpp_and_names_stay_text():
    names = ['a"b\\ */ ??/ %s', "Ω ddmpc_step (°C)"]
    for name, single, changes in (
        ("left", False, []),
        ("right", True, [f"plant.inputs={names!a}"]),
    ):
        scenario = load_scenario("batch_reactor", changes)
        write(Path(), sources(scenario.mpc, scenario.link, Options(name, single, single)))
        shell("gcc", "-std=c99", *STRICT, "-c", f"{name}.c")
    Path("both.cpp").write_text("""
        #include <cmath>
        #include <cstdio>
        #include "left.h"
        #include "right.h"
        left_state left; right_state right;
        int main() {
            double window[LEFT_WINDOW] = {1}, u[2]; float single[RIGHT_WINDOW] = {1}, v[2];
            left_init(&left); right_init(&right);
            if (left_step(&left, window, u) != LEFT_SOLVE) return 1;
            if (right_step(&right, single, v) != RIGHT_SOLVE) return 1;
            left_status status;
            window[1] = 0.25;
            if (left_set_setpoint(&left, window) || !left_set_setpoint(&left, nullptr)) return 2;
            left_skip(&left, 3);
            left_step(&left, nullptr, window);
            left_get_status(&left, &status);
            if (status.step != LEFT_LAG + 5 || std::abs(status.outputs[1] - 0.25) > 1e-6) return 3;
            const char *names[] = {RIGHT_INPUT_NAMES};
            std::printf("%g\\n%g\\n%s\\n%s\\n", u[0], v[0], names[0], names[1]);
        }""")
    shell("g++", *STRICT, "both.cpp", "left.o", "right.o")
    double, single, *printed = shell("./a.out").splitlines()
    assert float(single) == pytest.approx(float(double), rel=1e-3) != 0
    assert printed == [*scenario.channels.inputs]


def test_all_that_is_not_exported_is_refused_by_name(ddmpc):
    changes = {
        "learning": "controller.learn=true",
        "a slow link": "attack.delay=0.2",
        "dead_time": "controller.dead_time=1",
        "a ball": "controller.input_set={kind: ball, radius: 5}",
        "`changes` of the limits": "changes=[{step: 9, limits: {u_max: 3}}]",
    }
    result = ddmpc("export", "batch_reactor", "--out", "c", "--set", *changes.values())
    assert (result.code, [name for name in changes if name not in result.err]) == (2, [])
    for cause, *arguments in (
        ("a nonlinear model", "--set", "controller.model=nonlinear", "controller.terminal=soft"),
        ("the baseline mpc", "--set", "baseline=mpc"),
        ("cannot begin names in C", "--name", "../x"),
    ):
        result = ddmpc("export", "batch_reactor", "--out", "c", *arguments)
        assert (result.code, cause in result.err) == (2, True)
    assert not Path("c").exists()


def test_single_precision_is_refused_where_it_does_not_hold_the_plant(ddmpc):
    far = "--set", "plant.output_offset=3e6", "controller.setpoint=3e6"
    result = ddmpc("export", "batch_reactor", *far, "--float", "--out", "c")
    assert (result.code, "Export without --float" in result.err) == (2, True)
    assert not Path("c").exists()
    assert ddmpc("export", "batch_reactor", *far, "--out", "c").code == 0


def test_with_no_compiler_it_is_written_untried_and_an_edited_file_is_kept(ddmpc, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    result = ddmpc("export", "batch_reactor", "--out", "c")
    assert (result.code, "has not been built or tried" in result.out) == (0, True)
    assert ddmpc("export", "batch_reactor", "--out", "c", "--overwrite").code == 0
    Path("c/example.c").write_text("mine")
    assert ddmpc("export", "batch_reactor", "--out", "c", "--overwrite").code == 2
    assert Path("c/example.c").read_text() == "mine"
