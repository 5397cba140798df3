import pytest

from support.ros import Graph, Probe


@pytest.fixture
def graph():
    yield (graph := Graph())
    graph.close()


@pytest.fixture
def probe():
    yield (probe := Probe())
    probe.close()
