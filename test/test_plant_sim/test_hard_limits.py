"""Hard limits hold for what the plant gets."""

import cvxpy
import numpy as np
import pytest

from ddmpc_bench import load_scenario
from ddmpc_link.errors import InputError
from ddmpc_link.packet import Packet
from ddmpc_link.status import Source
from ddmpc_ros import ResilientController
from ddmpc_ros.runtime.changes import Change
from ddmpc_ros.runtime.session import Session
from dos_channel.channel import Channel
from plant_sim.hard_limits import HardLimits
from plant_sim.simulator import Simulator
from support import built_once, run

BOX = np.full(2, -2.0), np.full(2, 2.0)
BALL = {"kind": "ball", "radius": 1, "center": [0.2, 0]}
FACES = {"kind": "polytope", "normals": [[1, 1], [-1, 2], [0, -1]], "offsets": [1, 1, 0.5]}
JAMMED = "attack.command={kind: periodic, attacked: 45, free: 9, start: 20}"


def excess(region, u):
    if region["kind"] == "ball":
        return np.linalg.norm(u - region["center"], axis=-1) - region["radius"]
    return (u @ np.transpose(region["normals"]) - region["offsets"]).max(axis=-1)


def applied(*overrides):
    """Return the inputs, their changes, and the steps that have no safe input."""
    recording = run("steps=130", *overrides, name="four_tank")
    u, source = recording.inputs, recording.series["plant_status"][0].values()[:, 0, 0]
    return u, np.abs(np.diff(u, axis=0, prepend=u[:1])).max(axis=1), source != Source.SAFE


@pytest.mark.slow
@pytest.mark.parametrize(
    "trouble",
    [
        ["attack.delay=1.0", "attack.kind=none"],
        ["attack.delay=0.2", "attack.jitter=0.5", "attack.reorder=0.2"],
        [JAMMED],
        [JAMMED, "plant.buffer=2", "attack.delay=0.3"],
        ["attack.delay=0.5", "plant.dead_time=[1, 3]", "controller.dead_time=[1, 3]"],
    ],
)
def test_the_rate_limit_holds_whatever_the_link_does(trouble):
    _, changes, commanded = applied("controller.rate_limit=0.2", *trouble)
    assert changes[commanded].max() == pytest.approx(0.2, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("region", [BALL, FACES])
def test_scripted_limits_hold_from_their_step_though_no_command_tells_of_them(region):
    limits = {"input_set": region, "u_max": 0.7, "rate_limit": 0.1}
    u, changes, commanded = applied(f"changes=[{{step: 22, limits: {limits}}}]", JAMMED)
    assert excess(region, u[21]) > 0
    assert excess(region, u[22:]).max() < 1e-12
    assert u[22:].max() <= 0.7
    assert changes[23:][commanded[23:]].max() == pytest.approx(0.1, rel=1e-9)


def rounds(*overrides):
    """Yield the plant and the controller's session after each round of lockstep."""
    scenario = built_once(load_scenario("four_tank", ["steps=60", "attack.kind=none", *overrides]))
    plant = Simulator(scenario.plant_setup(), 1)
    channel = Channel(scenario.channel_setup(), lockstep=True)
    session = Session(ResilientController(scenario.mpc), scenario.link, lockstep=True)
    while not plant.finished:
        if window := plant.advance():
            for _, packet in channel.carry_window(window):
                session.receive(packet, 0.0)
            session.poll(0.0)
            while session.outgoing:
                for _, command in channel.deliver_command(session.outgoing.popleft()):
                    plant.actuator.offer(command)
        yield plant, session


@pytest.mark.parametrize("rate", [0.05, 0.5])
def test_a_rate_limit_that_is_set_live_reaches_the_actuator(rate):
    u = []
    for plant, session in rounds("controller.rate_limit=0.2"):
        u.append(plant.u)
        if plant.step == 10:
            session.script.make(Change(limits={"rate_limit": rate}))
        if plant.step == 20:
            plant.actuator.latched = "the test"
        if plant.step == 22:
            plant.actuator.reset()
            session.script.make(Change(setpoint=(3, 3)))
        if plant.step == 30:  # a command that ignores the limits which it brings
            wild = Packet(1, 31, ("u1", "u2"), np.full((1, 2), -9.0))
            plant.actuator.offer(wild.with_limits(session.last.command.limits))
    assert np.abs(np.diff(u[22:], axis=0)).max() == pytest.approx(rate, rel=1e-9)


def test_over_a_slow_link_the_controller_goes_on_from_the_ramp_that_the_actuator_makes():
    jammed = "attack.command={kind: periodic, attacked: 45, free: 40, start: 10}"
    settings = "controller.rate_limit=0.05", "attack.delay=0.3", jammed, "steps=80"
    altered = {plant.step: plant.actuator.clipped for plant, _ in rounds(*settings)}
    # Commands get through again at step 55. One round trip later, they are applied as they are.
    assert altered[54] < altered[58] == altered[79]


@pytest.mark.slow
@pytest.mark.parametrize("region", [BALL, FACES])
def test_the_input_is_the_nearest_that_keeps_every_limit_or_else_the_shortest_jump(region):
    limits, rng = (
        HardLimits({"input_set": region, "rate_limit": 0.4}, BOX),
        np.random.default_rng(0),
    )
    u, jumps = cvxpy.Variable(2), 0
    if region is BALL:
        inside, units = [cvxpy.norm(u - np.array(BALL["center"])) <= 1], np.ones(2)
    else:
        inside = [np.array(FACES["normals"]) @ u <= np.array(FACES["offsets"])]
        units = np.linalg.norm(FACES["normals"], axis=0)

    def nearest(point, *more):
        distance = cvxpy.sum_squares(cvxpy.multiply(units, u - point))
        cvxpy.Problem(cvxpy.Minimize(distance), [*inside, cvxpy.abs(u) <= 2, *more]).solve(
            "CLARABEL"
        )
        return u.value

    for wanted, previous in rng.uniform(-1.5, 1.5, (25, 2, 2)) * [[2], [1]]:
        if (right := nearest(wanted, cvxpy.abs(u - previous) <= 0.4)) is None:
            right, jumps = nearest(previous), jumps + 1
        np.testing.assert_allclose(found := limits.kept(wanted, previous), right, atol=1e-3)
        assert excess(region, found) < 1e-12
    assert 0 < jumps < 25


def test_what_rounding_leaves_beyond_a_limit_is_not_touched():
    limits = HardLimits({"input_set": FACES, "rate_limit": 0.1}, BOX)
    wanted = np.array([0.8, 0.2 + 1e-15])
    assert limits.kept(wanted, wanted - 0.1 - 1e-15).tolist() == wanted.tolist()


@pytest.mark.parametrize(
    ("override", "place"),
    [
        ("controller.rate_limit=[1, 2, 3]", "controller: rate_limit has 3 values"),
        ("changes=[{step: 5, limits: {u_max: [1, 2, 3]}}]", "changes: u_max has 3 values"),
    ],
)
def test_the_plant_refuses_limits_for_other_inputs(override, place):
    with pytest.raises(InputError, match=place):
        load_scenario("four_tank", [override]).plant_setup()
