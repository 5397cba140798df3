import os
import signal
from typing import NamedTuple

from ddmpc_link.process import use_one_thread

use_one_thread()  # before NumPy loads, as in the product's own processes

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from ddmpc_bench import stages  # noqa: E402
from ddmpc_bench.commands.cli import main  # noqa: E402
from ddmpc_link.claim import claim  # noqa: E402

pytest.register_assert_rewrite("support")

from support.ros import Graph, Probe  # noqa: E402

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Every test that starts or watches nodes is slow."""
    for item in items:
        if {"graph", "probe"} & {*item.fixturenames}:
            item.add_marker("slow")


@pytest.fixture(autouse=True)
def own_folder_and_domain(tmp_path, monkeypatch):
    """Keep each test's files in its own folder, and its DDS traffic in its own local domain."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    monkeypatch.setenv("ROS_LOG_DIR", str(tmp_path / "ros_log"))
    monkeypatch.setenv("ROS_HOME", str(tmp_path / "ros_home"))
    for name in ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER"):
        monkeypatch.setenv(name, "")
    monkeypatch.delenv("ROS2_EASY_MODE", raising=False)
    for offset in range(50):
        monkeypatch.setenv("ROS_DOMAIN_ID", str(20 + (os.getpid() + offset) % 50))
        if mark := claim("/", "test"):
            with mark:
                yield
            return
    pytest.fail("no DDS domain is free")


class Result(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def ddmpc(capsys, monkeypatch):
    """Run the command in this process. What it prints does not depend on the host's speed."""
    monkeypatch.setattr(stages, "PATIENCE", 1e6)

    def run(*arguments):
        handlers = {n: signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
        try:
            code = main(list(map(str, arguments)))
        except SystemExit as error:
            code = error.code
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        return Result(code, *capsys.readouterr())

    return run


@pytest.fixture
def graph():
    yield (graph := Graph())
    graph.close()


@pytest.fixture
def probe():
    yield (probe := Probe())
    probe.close()
