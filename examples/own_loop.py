"""The controller in a loop of your own, with no ROS. The plant is unstable; packets are lost."""

from collections import deque

import numpy as np

from ddmpc_ros import DataDrivenMPC, MPCSettings, ResilientController

A, B = np.array([[1.05, 0.1], [0, 0.9]]), np.array([0, 0.2])  # the controller never sees these
LAG, NOISE, SETPOINT = 2, 1e-3, 1.0
rng = np.random.default_rng(0)


class Plant:
    """Stands for your machine."""

    def __init__(self) -> None:
        self.state = np.zeros(2)

    def step(self, u: float) -> float:
        """Read the sensor, and apply an input until the next step."""
        y, self.state = self.state[0] + rng.uniform(-NOISE, NOISE), A @ self.state + B * u
        return y


# Record some short experiments with random inputs.
records = []
for _ in range(6):
    plant, inputs = Plant(), rng.uniform(-1, 1, 40)
    records.append((inputs, [plant.step(u) for u in inputs]))

settings = MPCSettings(
    horizon=15, lag=LAG, noise_bound=NOISE, setpoint=SETPOINT, terminal="soft", u_min=-2, u_max=2
)
mpc = DataDrivenMPC(records, settings)
print("The controller", mpc.forecast())

plant, controller, samples = Plant(), ResilientController(mpc), deque(maxlen=LAG)
for step in range(200):
    arrived = len(samples) == LAG and rng.random() > 0.6
    mode, plan = controller.step(step, np.array(samples) if arrived else None)
    u = plan[0, 0]
    samples.append([plant.step(u), u])  # a window's row: the outputs, then the inputs
    controller.prepare()  # optional: uses the wait for the next step

print(f"After 200 steps the output is {plant.state[0]:.3f}, for a setpoint of {SETPOINT}.")
