"""A Gymnasium environment as the plant. It needs `pip install gymnasium`."""

import gymnasium
import numpy as np


class Pendulum:
    """Pendulum-v1 near upright. Its own step is 0.05 s, so that must be the scenario's period."""

    inputs, outputs = ("torque",), ("angle",)

    def __init__(self, **keywords: float) -> None:
        self.env = gymnasium.make("Pendulum-v1", **keywords).unwrapped  # with no time limit

    def start(self) -> None:
        """Begin upright and still. With a fixed seed, a run repeats."""
        self.env.reset(seed=0, options={"x_init": 0, "y_init": 0})

    def output(self) -> list[float]:
        """Return the angle, which counts on past a full turn."""
        return [self.env.state[0]]

    def advance(self, u: np.ndarray) -> None:
        """Do one step of the environment."""
        self.env.step(u)
