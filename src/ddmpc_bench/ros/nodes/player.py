"""The node `ddmpc_player`: feeds a recording to a live controller, and compares its commands."""

import math
import time
from pathlib import Path

import numpy as np
from rclpy.node import Node

from ddmpc_bench.bags.runs import read_run
from ddmpc_bench.simulation.replay import compare, decisions
from ddmpc_link import checks, topics
from ddmpc_link.errors import InputError
from ddmpc_link.node.base import Role
from ddmpc_link.node.ports import Outlet
from ddmpc_link.packet import Packet, Receipt
from ddmpc_ros.runtime.inbox import News

__all__ = ["PlayerRole"]

_REPEAT = 0.2  # seconds without an answer before a packet is sent again


class PlayerRole(Role):
    """Plays the channel's part in lockstep. It exits with 1 if the commands differ."""

    def __init__(self) -> None:
        super().__init__(Node(topics.PLAYER))
        fixed, node = self.parameters.fixed, self.node
        if not node.get_namespace().startswith(f"/{topics.REPLAY_NAMESPACE}"):
            raise InputError(
                f"the player runs only in a namespace that starts with /{topics.REPLAY_NAMESPACE}, "
                "away from any rig. Use replay.launch.py."
            )
        bag = fixed("bag", "bag", checks.text, "The recording.")
        run = fixed("run", 0, checks.integer(0), "Which of its runs, from 1; 0 is the longest.")
        self._exact = fixed("exact", True, checks.flag, "Compare bit for bit, not to rounding.")
        self._what_if = fixed(
            "what_if", False, checks.flag, "The settings were changed on purpose."
        )
        self._scripted = fixed(
            "scripted", False, checks.flag, "The controller is scripted too, as late windows need."
        )
        self._recording = read_run(Path(bag), run)
        link = self._recording.link
        self._lag = fixed("lag", link.lag, checks.integer(1, link.lag), "The controller's lag.")
        self._turns = decisions(self._recording)
        self._inputs = np.full_like(self._recording.commands, np.nan)
        self._outlet = Outlet(node, topics.RECEIVED, link.period)
        self.feeds.append(self._outlet.publisher)
        self.subscribe(topics.COMMAND, link.period, self._on_command, lambda _: None)
        self.listen_for_peers()
        self.lockstep = True
        self._run, self._sent_at = time.time_ns(), 0.0
        self._packets: list[Packet] = []  # the last of them has a step decided

    def _on_command(self, command: Packet) -> None:
        if self._packets and (command.run, command.step) == (self._run, self._packets[-1].end):
            self._packets, row = [], command.step - self._recording.steps[0]
            if 0 <= row < len(self._inputs):
                self._inputs[row] = command.values[0]

    def work(self) -> float:
        """Send the next packet once the last has been answered."""
        if not self.ready or self.exit_code is not None:
            return math.inf
        if not self._packets:
            turn = next(self._turns, None)
            if turn is None:
                self._finish()
                return math.inf
            step, news, fresh = turn
            self._run += fresh
            self._packets, self._sent_at = self._script(step, news), 0.0
        if time.monotonic() - self._sent_at > _REPEAT:
            self._sent_at = time.monotonic()
            for packet in self._packets:
                self._outlet.send(packet)
        return math.inf

    def _script(self, step: int, news: News) -> list[Packet]:
        lag, names = self._lag, self._recording.link.window
        receipt = Receipt(news.lateness[0], 0.5 - news.lateness[1]) if news.lateness else None
        windows = [
            Packet(self._run, end - lag, names[: w.shape[1]], w[-lag:]).with_receipt(receipt)
            for end, w in news.windows
        ]
        marker = Packet(self._run, step - lag, (), np.empty((lag, 0)))
        if self._scripted:
            return [*windows, marker.with_receipt(Receipt(step, news.put_off))]
        return [window for window in windows if window.end == step] or [marker]

    def _finish(self) -> None:
        result = compare(self._recording, self._inputs, exact=self._exact)
        note = " This is open loop: the plant never got these commands." * self._what_if
        print(result.sentence + note, flush=True)
        self.exit_code = int(result.first_difference is not None and not self._what_if)
