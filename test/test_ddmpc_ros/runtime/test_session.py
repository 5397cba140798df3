import numpy as np
import pytest

from ddmpc_bench import load_scenario
from ddmpc_link.packet import BadPacketError, Packet
from ddmpc_link.status import FAULT_FIELDS
from ddmpc_ros import DataDrivenMPC, Fault, FaultKind, Mode, ResilientController, SolverError
from ddmpc_ros.runtime.session import Session

SCENARIOS = {  # these tests of timing send one window over and over, which would count as frozen
    late: load_scenario("batch_reactor", [f"controller.late={late}", "controller.stuck=accept"])
    for late in ("use", "drop")
}
NAMES, PERIOD = ("y1", "y2", "u1", "u2"), 0.1
VALUES = np.array([[1.0, 2.0, 0.1, 0.2], [1.1, 2.1, 0.3, 0.4]])


def window(step, run=1, names=NAMES, values=VALUES):
    return Packet(run, step - len(values), names, values)


class Bench:
    """Feeds a session on a clock that is 500 s off the plant's, as the node's loop does."""

    late = "use"

    def __init__(self, lockstep=False):
        scenario = SCENARIOS[self.late]
        self.session = Session(ResilientController(scenario.mpc), scenario.link, lockstep=lockstep)
        self.decisions = []

    def poll(self, now):
        if decision := self.session.poll(now):
            self.decisions.append(decision)

    def until(self, step):
        while (due := self.session.cadence.due()) <= 500 + step * PERIOD:
            self.poll(due)

    def send(self, at, packet=None):
        self.until(at)
        try:
            self.session.receive(packet or window(at), 500 + at * PERIOD)
        except BadPacketError as error:
            self.session.count(error)
        self.poll(500 + at * PERIOD)
        return self

    def send_each(self, steps):
        for step in steps:
            self.send(step)
        return self

    def modes(self):
        return {d.command.step: d.mode for d in self.decisions}


@pytest.fixture(autouse=True, params=SCENARIOS)
def late(request, monkeypatch):
    monkeypatch.setattr(Bench, "late", request.param)


dropping = pytest.mark.parametrize("late", ["drop"], indirect=True)


def test_a_missing_packet_is_noticed_half_a_period_after_it_was_due():
    bench = Bench().send_each(range(2, 6))
    bench.until(6.49)
    assert max(bench.modes()) == 5
    bench.until(6.51)
    assert bench.modes()[6] is Mode.REPLAY


def test_every_step_of_a_long_outage_is_decided_once():
    bench = Bench().send_each([2, 3, 30])
    assert [d.command.step for d in bench.decisions] == list(range(2, 31))
    assert list(bench.modes().values())[1:] == [0] + [1] * 9 + [2] * 17 + [0]


@pytest.mark.slow
@pytest.mark.parametrize("drift", [-0.01, 0.01])
def test_the_deadline_follows_a_plant_whose_clock_drifts(drift):
    bench = Bench()
    for step in range(2, 500):
        bench.send(step * (1 + drift), window(step))
    assert set(bench.modes().values()) == {Mode.SOLVE}


BAD = [
    ("non_finite", window(6, values=VALUES * [np.nan, np.nan, 1, 1])),
    ("non_finite", window(6, values=VALUES * 1e300)),
    ("size", window(6, values=VALUES[:1])),
    ("channels", window(6, names=("y1", "y2", "u1", "other"))),
    ("channels", window(6, names=("y1", "y1", "u1", "u2"))),
    ("duplicate", window(5)),
    ("reordered", window(3)),
    ("future", window(10**7)),
]


@pytest.mark.slow
@pytest.mark.parametrize(("reason", "packet"), BAD)
def test_a_bad_packet_is_counted_and_treated_as_lost(reason, packet):
    bad = Bench().send_each(range(2, 6)).send(6, packet).send_each(range(7, 10))
    lost = Bench().send_each([2, 3, 4, 5, 7, 8, 9])
    same = {"reordered": "duplicate"} if Bench.late == "use" else {}  # it has come before
    assert bad.session.rejected == {same.get(reason, reason): 1}
    assert [d.command.values.tolist() for d in bad.decisions] == [
        d.command.values.tolist() for d in lost.decisions
    ]


@pytest.mark.slow
@pytest.mark.parametrize("before", [[], [2, 3, 4, 5]])
@pytest.mark.parametrize("packet", [packet for _, packet in BAD[:5]] + [window(6).marker()])
def test_in_lockstep_an_unusable_window_is_answered_so_that_the_plant_goes_on(packet, before):
    modes = Bench(lockstep=True).send_each(before).send(6, packet).send(7).modes()
    assert (modes[6], modes[7]) == (Mode.REPLAY if before else Mode.ZERO, Mode.SOLVE)


def test_in_lockstep_a_marker_without_points_stands_for_the_next_step():
    empty = Packet(1, 0, (), np.empty((0, 0)))
    modes = Bench(lockstep=True).send(2, empty).send(3).send(4, empty).modes()
    assert modes == {2: Mode.ZERO, 3: Mode.SOLVE, 4: Mode.REPLAY}


@dropping
def test_a_packet_after_its_deadline_is_stale():
    bench = Bench().send_each(range(2, 6)).send(6.7, window(6)).send(7)
    assert bench.session.rejected == {"stale": 1}
    assert (bench.modes()[6], bench.modes()[7]) == (Mode.REPLAY, Mode.SOLVE)


@pytest.mark.slow
@pytest.mark.parametrize("lockstep", [False, True])
@pytest.mark.parametrize("stray", [window(10**7), window(6, run=99), window(10**7, run=99)])
@pytest.mark.parametrize("before", [[], [2, 3, 4, 5]])
def test_no_single_packet_locks_out_the_good_ones(before, stray, lockstep):
    bench = Bench(lockstep).send_each(before).send(5.2, stray).send_each(range(6, 10))
    last = [(d.command.run, d.command.step, d.mode) for d in bench.decisions[-4:]]
    assert last == [(1, step, Mode.SOLVE) for step in range(6, 10)]


@dropping
@pytest.mark.parametrize("pause", [0.8, 3.3, 40])
def test_a_plant_that_paused_is_followed_again(pause):
    bench = Bench().send_each(range(2, 9))
    for step in range(9, 15):
        bench.send(step + pause, window(step))
    assert [(d.command.step, d.mode) for d in bench.decisions[-3:]] == [(12, 0), (13, 0), (14, 0)]


def test_a_new_stamp_starts_afresh_and_a_straggler_of_the_old_run_does_not_end_it():
    bench = Bench().send_each(range(2, 20)).send(20, window(2, run=2))
    assert (bench.decisions[-1].command.values == Bench().send(2).decisions[0].command.values).all()
    bench.send(21, window(3, run=2)).send(21.1, window(20)).send(22, window(4, run=2))
    assert [(d.command.run, d.command.step) for d in bench.decisions[-3:]] == [
        (2, 2),
        (2, 3),
        (2, 4),
    ]


def test_after_a_stall_only_the_present_step_is_decided():
    bench = Bench().send_each(range(2, 6))
    for _ in range(5):
        bench.poll(500 + 25.6 * PERIOD)
    assert list(bench.modes()) == [2, 3, 4, 5, 25]


@pytest.mark.slow
def test_channels_in_another_order_are_matched_by_name():
    order = [2, 1, 3, 0]
    shuffled = window(2, names=tuple(NAMES[i] for i in order), values=VALUES[:, order])
    first, second = (Bench().send(2, packet).decisions[0] for packet in (shuffled, None))
    assert (first.command.values == second.command.values).all()


@pytest.mark.slow
def test_inputs_left_out_of_a_window_are_those_that_were_commanded():
    full, bare, applied = Bench(), Bench(), np.zeros((2, 2))
    for step in range(2, 8):
        full.send(step, window(step, values=np.hstack([VALUES[:, :2], applied[-2:]])))
        bare.send(step, window(step, names=NAMES[:2], values=VALUES[:, :2]))
        applied = np.vstack([applied, full.decisions[-1].command.values[0]])
    assert (bare.decisions[-1].command.values[0] == applied[-1]).all()


def test_a_solver_failure_replays_the_last_plan_and_is_counted(monkeypatch):
    def once(*arguments):
        calls.append(arguments)
        if len(calls) > 1:
            raise SolverError
        return finish(*arguments)

    finish, calls = DataDrivenMPC.finish, []
    monkeypatch.setattr(DataDrivenMPC, "finish", once)
    bench = Bench().send(2)
    first, second = bench.send(3).decisions
    assert (second.mode, bench.session.controller.failures) == (Mode.REPLAY, 1)
    assert (second.command.values == first.command.values[1:]).all()


def test_in_lockstep_a_controller_that_joins_among_late_windows_ends_the_round():
    bench = Bench(lockstep=True).send_each([10, 11]).send(15, window(15).tick())
    assert (bench.session.outgoing[-1].step, bench.session.rejected) == (15, {})


def test_faults_that_are_found_at_one_step_each_get_a_status():
    bench, shown = Bench(lockstep=True), []
    found = (
        Fault(FaultKind.KNOCK, 0, 1, 0.5),
        Fault(FaultKind.SPIKE, 0, 2, 9),
        Fault(FaultKind.LOAD, 1, 2, 1),
    )
    for step in range(2, 7):
        marker = window(step).marker()
        bench.session.receive(marker, 0)
        status = bench.session.status(bench.session.poll(0))
        shown.append(tuple(status.values[0, status.names.index(name)] for name in FAULT_FIELDS))
        bench.session.controller.estimator.faults = found
    assert shown[1:] == [found[0], found[2], found[2], found[2]]
