"""A controller of your own: `baseline: pid.py:PID`. docs/compare.md explains it."""

from typing import Any

import numpy as np


class PID:
    """Pairs input i with output i, unless a gain is a matrix. In an outage it holds its input."""

    def __init__(self, scenario: Any) -> None:
        gains = {"kp": 1.0, "ki": 0.0, "kd": 0.0} | (scenario.general.baseline_parameters or {})
        m, self.p = map(len, scenario.channels)
        self.kp, self.ki, self.kd = (
            np.array(gains[key]) * (1 if np.ndim(gains[key]) == 2 else np.eye(m, self.p))
            for key in ("kp", "ki", "kd")
        )
        self.setpoint_at, self.period = scenario.setpoint_at, scenario.general.period
        self.lowest, self.highest = scenario.controller.u_min, scenario.controller.u_max
        self.u, self.integral = np.zeros(m), None

    def step(self, step: int, window: np.ndarray | None) -> np.ndarray:
        """Return the inputs. A window has a row of outputs and then inputs for each past step."""
        if window is None or np.isnan(window[-2:]).any():
            return self.u
        y = window[-2:, : self.p]
        if self.integral is None:  # begin at the input that the plant has, so as not to bump it
            self.integral = window[-1, self.p : self.p + len(self.u)]
        error, speed = self.setpoint_at(step) - y[-1], (y[-1] - y[0]) / self.period
        wanted = self.kp @ error + self.integral - self.kd @ speed
        self.u = np.clip(wanted, self.lowest, np.inf if self.highest is None else self.highest)
        if (self.u == wanted).all():  # no windup on a limit
            self.integral = self.integral + self.period * self.ki @ error
        return self.u
