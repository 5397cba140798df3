"""A model-based controller in the place of ours. Unlike ours, it may see the plant's matrices."""

import math
from collections.abc import Callable

import numpy as np

from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.simulation.baseline_laws import LAWS
from ddmpc_bench.simulation.baseline_models import Model, identify, knowledge_for
from ddmpc_link.arrays import Array, per_channel
from ddmpc_link.errors import InputError
from ddmpc_link.packet import Packet, no_command
from ddmpc_link.status import WINDOW_FIELDS, window_fields
from ddmpc_ros.planning.trajectory import MOST_STEPS, reference_rows
from dos_channel.rounds import whole_steps
from plant_sim.settings import SimulatedPlant

__all__ = ["BaselineSession", "Model", "baseline_controller", "identify"]

_NOT_KEPT = ("rate_limit", "input_set", "y_min", "y_max")


class BaselineSession:
    """Answers lockstep's rounds with a baseline, which is simply told how slow the link is."""

    def __init__(self, scenario: Scenario) -> None:
        name, settings, plant = scenario.general.baseline, scenario.controller, scenario.plant
        self._inputs, outputs = scenario.channels
        if given := [key for key in _NOT_KEPT if getattr(settings, key) is not None]:
            raise InputError(
                f"baselines keep no limits but u_min and u_max. Remove controller.{given[0]}, "
                "or set baseline: none."
            )
        unusual = (settings.dead_time, settings.disturbances, getattr(plant, "dead_time", 0))
        if plant.loads or any(map(np.any, unusual)):
            raise InputError(
                "baselines know no dead time or disturbances. Remove them, or set baseline: none."
            )
        try:
            self._known = knowledge_for(scenario)
            self._law = LAWS[name.removesuffix("_identified")](self._known, settings)
        except InputError:
            raise
        except (np.linalg.LinAlgError, ValueError) as error:
            raise InputError(
                f"the baseline {name} cannot be designed ({error}). Record more data, and check "
                "that the plant can be stabilised."
            ) from None
        changes = {0: settings.setpoint} | {
            c.step: c.value for c in settings.setpoint_schedule or ()
        }
        self._changes = [(k, per_channel(v, len(outputs), "setpoint")) for k, v in changes.items()]
        self._aim = np.empty(0)  # the setpoint, and the outputs that are steered to for it
        targets = (f"{group}/{output}" for group in ("setpoint", "target") for output in outputs)
        self._columns = ("mode", "accepted", *WINDOW_FIELDS, *targets, "following")
        self._reference = self._tracking = np.empty((0, len(outputs)))
        if settings.reference:
            self._follow(reference_rows(settings.reference, len(outputs)))

        # The limit knows the plant as it is, so also of a gain that the records did not show.
        self._gain, self._gain_start = np.ones(len(self._inputs)), 0
        if name == "kalman_lqr" and isinstance(plant, SimulatedPlant) and np.all(plant.gain):
            self._gain, self._gain_start = self._gain * plant.gain, plant.gain_start

        self._partial = name.startswith("kalman") and settings.missing == "use"
        self._use_late, self._newest = settings.late == "use", -1
        attack, period = scenario.attack, scenario.general.period
        # Commands are made this many steps ahead, so that all are in time.
        there = whole_steps(attack.longest_way_there(), period)
        self._lead = whole_steps(attack.longest_round_trip(), period) - there
        if attack.network.jitter or attack.pattern.longest_delay:
            self._lead = math.ceil(attack.longest_way_back() / period)

    def _follow(self, rows: Array) -> None:
        """Put the reference in the place of the setpoints, which stand in for any NaN."""
        last = max(len(rows) - 1, self._changes[-1][0] * np.isnan(rows[-1]).any())
        steps = np.arange(min(last, MOST_STEPS) + 1)
        starts, values = map(np.array, zip(*self._changes, strict=True))
        rows = rows[np.minimum(steps, len(rows) - 1)]
        rows = np.where(np.isnan(rows), values[starts.searchsorted(steps, "right") - 1], rows)
        self._reference, self._changes = rows[:-1], [(len(rows) - 1, rows[-1])]
        self._tracking = self._law.tracking(rows - self._known.rest_output)

    def _gains(self, first: int, count: int) -> Array:
        changed = np.arange(first, first + count)[:, None] >= self._gain_start
        return np.where(changed, self._gain, 1.0)

    def _steer(self, step: int) -> None:
        """Take up the setpoint of this step."""
        (model, _, rest, _), law = self._known, self._law
        law.ahead = None
        if step < len(self._reference):
            x, u = np.split(self._tracking[step], [len(model.a)])
            law.steady = x, u
            law.ahead = self._tracking[step:, len(x) :]
            self._aim = np.append(self._reference[step], rest + model.c @ x + model.d @ u)
        while self._changes and self._changes[0][0] <= step:
            setpoint = self._changes.pop(0)[1]
            x, u = law.steady = model.steady_state(setpoint - rest, law.q)
            self._aim = np.append(setpoint, rest + model.c @ x + model.d @ u)

    def answer(self, packets: list[Packet]) -> tuple[list[Packet], Packet]:
        """Return the packets that answer a round, and the status row."""
        run, now, taken, known = packets[-1].run, packets[-1].end, [], self._known
        for packet in packets:
            on_time = self._use_late or packet.end == now
            usable = not packet.is_marker and (self._partial or not np.isnan(packet.values).any())
            if on_time and usable and packet.end > self._newest:
                y, u = np.hsplit(packet.values, [len(known.rest_output)])
                acting = u * self._gains(packet.step, len(u)) - known.rest_input
                self._law.see(packet.end, np.hstack([y - known.rest_output, acting]))
                self._newest = packet.end
                taken.append(packet.end)
        step = now + self._lead
        self._steer(step)
        mode, acting = self._law.step(step)
        inputs = (acting + known.rest_input) / self._gains(step, len(acting))
        command = Packet(run, step, self._inputs, inputs)
        following = step < len(self._reference)
        row = np.array(
            [[mode, bool(taken), *window_fields(step, taken), *self._aim, following]], float
        )
        status = command._replace(names=self._columns, values=row)
        return [command, *[no_command(run, now)] * bool(self._lead)], status


def baseline_controller(scenario: Scenario) -> Callable[[Packet], tuple[Packet, Packet]]:
    """Return a function from each window or marker to the command and the status row."""
    session = BaselineSession(scenario)

    def respond(window: Packet) -> tuple[Packet, Packet]:
        answer, status = session.answer([window])
        return answer[0], status

    return respond
