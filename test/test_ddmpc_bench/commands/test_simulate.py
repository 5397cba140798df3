import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ddmpc_bench.report.summary import summarise
from ddmpc_bench.report.verdict import rms_second_half
from support import FIXTURES, ROOT, outages, read_summary, read_trace, run


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)


@pytest.mark.slow
def test_a_result_holds_the_trace_in_full_and_a_scenario_that_repeats_it(ddmpc):
    result = ddmpc("simulate", "--out", "first", "--figures", "pdf")
    assert (result.code, result.err) == (0, "")
    assert result.out.endswith("report: first/report.html\n")
    trace, summary = read_trace("first"), read_summary("first")
    assert list(trace[0]) == ["step", "time", "received", "mode", "u1", "u2", "y1", "y2"]
    assert [float(row["y1"]) for row in trace] == run().outputs[:, 0].tolist()
    assert {row["mode"] for row in trace} == {"solve", "replay", "zero"}
    assert all((row["mode"] == "solve") == (row["received"] == "1") for row in trace)
    assert (summary["verdict"], summary["attack"]["budget"]["kept"]) == ("held", True)
    assert summary["attack"]["scheduled_losses"] == sum(r["received"] == "0" for r in trace[2:])
    assert Path("first/figures/signals.pdf").read_bytes().startswith(b"%PDF")
    assert ddmpc("simulate", "first/scenario.yaml", "--out", "second").code == 0
    assert read_trace("second") == trace


def test_windows_that_the_controller_drops_are_other_losses_than_the_attacks():
    result = run(outages(2, 3), "attack.jitter=0.15", "controller.late=drop", "plant.x0=0.01")
    found, steps = summarise(result)["attack"], result.steps
    jammed = (steps >= 10) & ((steps - 10) % 5 < 2)
    assert found["scheduled_losses"] == jammed.sum()
    assert found["other_losses"] == (~result.received & ~jammed)[2:].sum() > 10


@pytest.mark.slow
def test_a_run_that_diverges_stops_says_so_and_keeps_its_results(ddmpc):
    result = ddmpc("simulate", "--set", outages(500), "--out", "lost")
    assert result.code == 1
    assert "diverged" in result.out
    assert 30 < len(read_trace("lost")) < 200
    assert "<h1>diverged</h1>" in Path("lost/report.html").read_text()


@pytest.mark.slow
def test_a_rig_is_simulated_only_as_a_stand_in(ddmpc):
    rig = ["plant={kind: rig, inputs: [u1, u2], outputs: [y1, y2], safe_input: 0}"]
    rig += ["controller.u_min=-9", "controller.u_max=9"]
    assert "plant.kind=fitted" in ddmpc("simulate", FIXTURES / "version_1", "--set", *rig).err
    fitted = [*rig, "plant.kind=fitted", "tolerance=0.01"]
    assert ddmpc("simulate", FIXTURES / "version_1", "--set", *fitted).code == 0


@pytest.mark.slow
def test_channel_names_stay_text(ddmpc):
    names = ["plant.inputs=['=1+1', '$\\x{$']", "plant.outputs=['<script>x</script>', '_a,\"b']"]
    assert ddmpc("simulate", "--set", *names, "steps=30", "--out", "odd").code == 0
    assert list(read_trace("odd")[0])[4:] == ["'=1+1", "$\\x{$", "<script>x</script>", '_a,"b']
    assert ddmpc("simulate", "odd/scenario.yaml", "--out", "again").code == 0
    assert read_trace("again") == read_trace("odd")


@pytest.mark.parametrize("name", ["deadbeat", "mpc"])
def test_a_baseline_does_about_as_well_identified_as_with_the_true_model(name):
    true, identified, limit = (
        rms_second_half(run(f"baseline={baseline}", outages(4)))
        for baseline in (name, f"{name}_identified", "kalman_lqr")
    )
    assert identified != true
    assert identified == pytest.approx(true, rel=0.1)
    assert 2 * limit < true < 6 * limit


def test_without_noise_our_plans_are_those_of_the_true_model():
    quiet = ["plant.process_noise=0", "controller.noise_bound=0", outages(3, noise=0), "steps=30"]
    ours, true = run(*quiet, "data.samples=60"), run(*quiet, "baseline=mpc")
    np.testing.assert_allclose(ours.inputs, true.inputs, atol=1e-3)


def test_help_imports_nothing_heavy():
    code = "from ddmpc_bench.commands.cli import build_parser; build_parser().format_help()"
    loaded = python(f"{code}; import sys; print(*sys.modules)").stdout.split()
    assert "argparse" in loaded
    assert not {"numpy", "scipy", "yaml"} & set(loaded)


@pytest.mark.slow
def test_the_control_path_imports_neither_cvxpy_nor_matplotlib():
    code = "import sys; from ddmpc_bench import *; simulate(load_scenario('four_tank'))"
    loaded = python(f"{code}; print(*sys.modules)").stdout.split()
    assert "daqp" in loaded
    assert not {"cvxpy", "matplotlib", "rclpy"} & set(loaded)


def test_the_version_is_that_of_the_package(ddmpc):
    (version,) = re.findall("<version>(.*)</version>", (ROOT / "package.xml").read_text())
    assert ddmpc("--version").out == f"ddmpc_ros {version}\n"
