"""What a command is busy with is said on standard error, and only by a command."""

import io
import re
import sys
import threading

import pytest

from ddmpc_bench import load_scenario, simulate, stages
from ddmpc_bench.progress import Progress
from ddmpc_bench.simulation import loop
from support.ros import until, without_progress


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(stages, "PATIENCE", 0.001)


def listen(monkeypatch, *, terminal):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    monkeypatch.setattr(stream, "isatty", lambda: terminal)
    return stream


def test_a_terminal_gets_one_line_that_is_wiped_also_after_an_error(monkeypatch):
    stream, before = listen(monkeypatch, terminal=True), threading.active_count()

    @stages.stage("outer")
    def work():
        with stages.stage(lambda: "inner"):
            until(lambda: "\router, inner (" in stream.getvalue())
            raise KeyboardInterrupt

    with stages.shown(), pytest.raises(KeyboardInterrupt):
        work()
    assert re.fullmatch(r"(\router[^\r\n]*)+\r +\r", stream.getvalue())
    assert threading.active_count() == before


def test_quick_work_says_nothing(monkeypatch):
    stream = listen(monkeypatch, terminal=True)
    monkeypatch.setattr(stages, "PATIENCE", 1e6)
    with stages.shown(), stages.stage("quick"):
        pass
    assert stream.getvalue() == ""


@pytest.mark.slow
def test_a_long_simulation_gives_its_step_in_a_log_and_is_silent_from_python(monkeypatch, ddmpc):
    stream, rows = listen(monkeypatch, terminal=False), loop._rows
    monkeypatch.setattr(stages, "PATIENCE", 0.001)
    monkeypatch.setattr(stages, "_LOG_INTERVAL", 0.001)
    simulate(load_scenario("four_tank", ["steps=20"]), describe=False)
    assert stream.getvalue() == ""

    def slow(*arguments):
        yield from rows(*arguments)
        until(lambda: re.search(r"^simulating step 19 of 20 \(\d+ s\)$", stream.getvalue(), re.M))
        raise KeyboardInterrupt

    monkeypatch.setattr(loop, "_rows", slow)
    assert ddmpc("simulate", "four_tank", "--set", "steps=20").code == 130


@pytest.mark.parametrize("terminal", [False, True])
def test_a_count_that_is_slow_to_begin_says_so_until_it_does(monkeypatch, terminal):
    stream = listen(monkeypatch, terminal=terminal)
    with Progress(3, "run") as bar:
        until(lambda: bar.show(0) or "waiting for the first run (" in stream.getvalue())
        assert terminal or not without_progress(stream.getvalue())
        bar.show(1)
        assert "waiting" not in stream.getvalue().splitlines()[-1]
