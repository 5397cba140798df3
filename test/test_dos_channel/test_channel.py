from pathlib import Path

import numpy as np
import pytest

from ddmpc_bench import load_scenario
from ddmpc_link.errors import InputError
from ddmpc_link.link import Link
from ddmpc_link.packet import Channels, Packet
from dos_channel import audit
from dos_channel.channel import Channel, ChannelSetup
from dos_channel.schedule import Schedule
from dos_channel.settings import Attack

LINK = Link(0.1, 2, Channels(("u",), ("y1", "y2")))


def losses(steps, seed=0, **section):
    return Schedule(Attack.from_section(section, Path()).pattern, seed).first(steps)


def picture(steps, **section):
    return "".join("x" if lost else "." for lost in losses(steps, **section))


def channel(lockstep=False, **section):
    return Channel(ChannelSetup(Attack.from_section(section, Path()), LINK, 0), lockstep=lockstep)


def window(step):
    return Packet(1, step - 2, LINK.channels.window, np.zeros((2, 3)))


def test_fixed_schedules_lose_the_steps_they_name():
    assert picture(5, kind="none") == "....."
    assert picture(12, kind="periodic", attacked=3, free=2, start=1) == ".xxx..xxx..x"
    assert picture(10, kind="intervals", intervals=[[6, 8], [1, 3], [2, 4]]) == ".xxx..xx.."


@pytest.mark.parametrize(
    "content",
    [
        b"0\n1\n1\n0\n1\n",
        b"1, 3\n4E+00, 5",
        "\ufeffstart;end\r\n1;3\r\n\r\n4;5;\r\n".encode(),
        "# jammed\nlost\n0\n1.0\n1\n0\n1\n".encode("utf-16"),
    ],
)
def test_a_schedule_file_is_read_in_either_form(content):
    Path("schedule.txt").write_bytes(content)
    assert picture(7, kind="file", file="schedule.txt") == ".xx.x.."


@pytest.mark.parametrize(
    "content",
    ["0\n2\n", "1,3\n5,4\n", "1,3\n4\n", "0\n0.5\n", "0\nyes\n", "a,b\nNaN,9\n", "a,b\n#N/A,9\n"],
)
def test_a_faulty_schedule_file_is_refused_with_its_line(content):
    Path("schedule.txt").write_text(content)
    with pytest.raises(InputError, match=r"schedule\.txt: line 2"):
        losses(1, kind="file", file="schedule.txt")


def test_random_losses_are_seeded_and_have_their_statistics():
    bernoulli = {"kind": "bernoulli", "probability": 0.3}
    assert losses(20_000, **bernoulli).mean() == pytest.approx(0.3, abs=0.01)
    assert (losses(500, **bernoulli) == losses(900, **bernoulli)[:500]).all()
    assert (losses(500, **bernoulli) != losses(500, seed=1, **bernoulli)).any()
    bursts = audit(losses(50_000, kind="gilbert_elliott", good_to_bad=0.05, bad_to_good=0.2))
    assert bursts.duration / bursts.steps == pytest.approx(0.2, abs=0.015)
    assert bursts.duration / bursts.frequency == pytest.approx(5, abs=0.3)


def test_noise_belongs_to_the_sample_and_spares_the_inputs():
    free, jammed = (
        channel(network_noise=0.1),
        channel(network_noise=0.1, kind="periodic", attacked=5),
    )
    got = {step: free.carry_window(window(step))[0][1].values for step in range(2, 600)}
    assert all((got[step][1] == got[step + 1][0]).all() for step in range(2, 599))
    assert (jammed.carry_window(window(599))[0][1].values == got[599]).all()
    values = np.vstack(list(got.values()))
    assert 0.099 < np.linalg.norm(values[:, :2], axis=1).max() <= 0.1
    assert not values[:, 2].any()


def test_a_jammed_window_is_nothing_in_real_time_and_a_marker_in_lockstep():
    assert channel(kind="periodic", attacked=5).carry_window(window(3)) == []
    ((_, marker),) = channel(True, kind="periodic", attacked=5).carry_window(window(3))
    assert (marker.is_marker, marker.end) == (True, 3)


def test_delay_jitter_duplication_and_reordering_are_seeded_and_as_asked():
    def delays(**section):
        link = channel(**section)
        return [[delay for delay, _ in link.carry_window(window(k))] for k in range(2, 2002)]

    jittered = delays(delay=0.01, jitter=0.02)
    assert jittered == delays(delay=0.01, jitter=0.02)
    assert (np.min(jittered), np.max(jittered)) == pytest.approx((0.01, 0.03), abs=1e-4)
    assert np.mean([len(d) for d in delays(duplicate=0.2)]) == pytest.approx(1.2, abs=0.03)
    assert np.mean(np.array(delays(reorder=0.1)) > LINK.period) == pytest.approx(0.1, abs=0.03)


def test_a_manual_attack_jams_and_is_in_the_ground_truth():
    link = channel()
    link.manual = True
    assert link.carry_window(window(4)) == []
    assert link.truth(window(4)).select(("attacked", "manual", "command_attacked")).tolist() == [
        [1, 1, 0]
    ]


def test_in_lockstep_a_delay_costs_whole_rounds_and_a_repeated_round_gets_the_same_packets():
    link = channel(True, delay=0.17, command={"delay": 0.14})

    def one_round(step):
        down = [(p.end, p.is_tick) for _, p in link.carry_window(window(step))]
        sent = [Packet(1, step + 2, ("u",), np.ones((1, 1))), Packet(1, step, (), np.ones((1, 0)))]
        up = [(p.step, p.is_marker) for s in sent for _, p in link.deliver_command(s)]
        return down, up

    assert one_round(2) == ([(2, True)], [(2, True)])
    rounds = [one_round(step) for step in (3, 4, 5, 6, 6, 7)]
    assert rounds[3] == rounds[4] == ([(5, False), (6, True)], [(6, False)])
    assert rounds[5] == ([(6, False), (7, True)], [(7, False)])


def test_commands_are_delayed_as_asked_and_a_misspelt_key_is_named():
    link = channel(command={"delay": 0.1, "jitter": 0.2})
    delays = [link.deliver_command(window(step))[0][0] for step in range(2, 2002)]
    assert (min(delays), max(delays)) == pytest.approx((0.1, 0.3), abs=1e-3)
    with pytest.raises(InputError, match=r"command: .*Did you mean 'delay'"):
        channel(command={"delai": 1})


def test_a_spike_belongs_to_its_step_whatever_window_holds_it():
    changes = ["attack={kind: none, spikes: 0.1, spike_size: [1, 5]}"]
    channel = Channel(load_scenario("batch_reactor", changes).channel_setup(), lockstep=False)
    sent = (Packet(1, step, ("y1", "y2", "u1", "u2"), np.zeros((2, 4))) for step in range(2000))
    got = np.array([channel.carry_window(window)[0][1].values for window in sent])
    assert (got[1:, 0] == got[:-1, 1]).all()
    assert [set(column) for column in got[:, 0].T] == [{-1, 0, 1}, {-5, 0, 5}, {0}, {0}]
    assert (got[:, 0, :2] != 0).mean() == pytest.approx(0.1, abs=0.02)
