"""What all nodes of one loop must agree on, and how each describes itself in a bag."""

import json
from dataclasses import dataclass
from typing import Any

from ddmpc_link import __version__
from ddmpc_link.packet import Channels
from ddmpc_link.status import FORMAT_VERSION

__all__ = ["Link", "describe_part"]


@dataclass(frozen=True)
class Link:
    """The step length in seconds, the samples in a window, and the names of the signals.

    `disturbances` are measured, and drive the plant, but nobody commands them.
    """

    period: float
    lag: int
    channels: Channels
    disturbances: tuple[str, ...] = ()

    @property
    def window(self) -> tuple[str, ...]:
        """The columns of a window: outputs, inputs, then disturbances."""
        return self.channels.window + self.disturbances


def describe_part(part: str, link: Link, content: dict[str, Any]) -> str:
    """Return the JSON that a node latches on its setup topic."""
    head = {
        "ddmpc_format": FORMAT_VERSION,
        "ddmpc_version": __version__,
        "part": part,
        "period": link.period,
        "lag": link.lag,
        "inputs": link.channels.inputs,
        "outputs": link.channels.outputs,
        "disturbances": link.disturbances,
    }
    return json.dumps(head | content)
