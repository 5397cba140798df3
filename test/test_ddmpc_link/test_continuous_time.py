import pytest

from ddmpc_link.continuous_time import ContinuousTime


class Simulator:
    """A clock that begins at 100 s, and its follower."""

    def __init__(self):
        self.follower, self.reading, self.real = ContinuousTime(), 0, 0.0
        assert self.tick(0, 5) == 0
        assert not self.follower.has_begun
        assert self.tick(100, 5) == 0
        assert self.follower.has_begun

    def tick(self, seconds, real, times=1):
        for _ in range(times):
            self.reading, self.real = self.reading + round(seconds * 1e9), self.real + real
            now = self.follower.at(self.reading, self.real)
        return now


@pytest.mark.parametrize("pace", [0.1, 1, 20])
@pytest.mark.parametrize("jump", [-0.5, -100, "to zero", 60, 1.7e9])
def test_a_jump_takes_no_time_however_often_it_comes(pace, jump):
    clock = Simulator()
    now = clock.tick(0.002 * pace, 0.002, 1000)
    for count in (1, 2, 3):
        assert clock.tick(-clock.reading / 1e9 if jump == "to zero" else jump, 0.002) == now
        now += 0.004 * pace
        assert clock.tick(0.002 * pace, 0.002, 2) == pytest.approx(now)
        assert clock.follower.jumps == count
        now = clock.tick(0, 0)


@pytest.mark.parametrize("pace", [0.1, 1, 20])
def test_a_stall_a_pause_and_a_burst_are_no_jumps(pace):
    clock = Simulator()
    clock.tick(0.01 * pace, 0.01, 200)
    clock.tick(30 * pace, 30)
    clock.tick(0.01 * pace, 0.01, 200)
    clock.tick(0, 0.1, 600)
    clock.tick(0.3 * pace, 0.001)
    assert (clock.tick(0, 0), clock.follower.jumps) == (pytest.approx(34.3 * pace), 0)


@pytest.mark.parametrize("real", [0.001, 1, 5])
def test_a_coarse_clock_loses_no_more_than_its_first_tick(real):
    clock = Simulator()
    assert clock.tick(60, real, 50) == pytest.approx(49 * 60)
