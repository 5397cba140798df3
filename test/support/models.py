"""Nonlinear plants whose own equations serve as a `Model`, and a loop around one."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ddmpc_ros import DataDrivenMPC, MPCSettings, ResilientController
from ddmpc_ros.identification.model import Noise

NOISE = 1e-3


@dataclass(frozen=True)
class Equations:
    """`law` gives y[t] from u[t - 1], y[t - 1] and y[t - 2], each with its channels first."""

    law: object
    inputs: int
    outputs: int
    gain: float = 1.0
    lag = 2

    @property
    def noise(self):
        return Noise(np.eye(self.outputs)[None] * NOISE / 50, np.full(self.outputs, NOISE))

    def step(self, u, y):
        parts = self.gain * u[..., 1, :], y[..., 1, :], y[..., 0, :]
        return np.stack(self.law(*(np.moveaxis(part, -1, 0) for part in parts)), axis=-1)

    def jacobians(self, u, y):
        """By complex steps, which are exact to rounding."""
        size = (self.lag + 1) * self.inputs
        moves = 1e-30j * np.eye(size + self.lag * self.outputs)
        du, dy = (
            moves[:, :size].reshape(-1, *u.shape[-2:]),
            moves[:, size:].reshape(-1, *y.shape[-2:]),
        )
        slopes = 1e30 * self.step(u[..., None, :, :] + du, y[..., None, :, :] + dy).imag
        by_u, by_y = np.split(slopes.swapaxes(-1, -2), [size], axis=-1)
        return by_u.reshape(*by_u.shape[:-1], -1, self.inputs), by_y.reshape(
            *by_y.shape[:-1], -1, self.outputs
        )

    def drawn(self, count):
        return [replace(self, gain=self.gain * (1 + 1e-3 * (-1) ** k)) for k in range(count)]


def _disc(u, now, before):
    """A motor with an off-centre mass, at 40 Hz. It hangs at 0, and u = 1 holds it level."""
    return [now[0] + 0.97 * (now[0] - before[0]) + 0.02 * (u[0] - np.sin(now[0]))]


def _base(u, now, before):
    """A wheeled base at 10 Hz: x, y and heading, from its speed and a rate of turn that lags."""
    turn = 0.6 * (now[2] - before[2]) + 0.04 * u[1]
    return [
        now[0] + 0.1 * u[0] * np.cos(now[2]),
        now[1] + 0.1 * u[0] * np.sin(now[2]),
        now[2] + turn,
    ]


DISC, BASE = Equations(_disc, 1, 1), Equations(_base, 2, 3)


def advanced(model, u, y):
    """Return the next output, after these lists of inputs and outputs."""
    return model.step(np.array([u[-2], u[-1], u[-1]]), np.array(y[-2:]))


@cache
def records(model):
    rng, y = np.random.default_rng(0), [np.zeros(model.outputs)] * 2
    u = np.repeat(rng.uniform(-0.2, 0.2, (100, model.inputs)), 3, axis=0)
    for k in range(2, len(u)):
        y.append(advanced(model, u[:k], y))
    return [(u, y + NOISE * rng.normal(size=np.shape(y)))]


def built(model, linear=False, **settings):
    """Return the controller that plans on this model or, if `linear`, on a fit to its records."""

    class OnModel(DataDrivenMPC):
        def _nonlinear_model(self):
            return None if linear else model

    given = {"horizon": 16, "lag": 3, "noise_bound": NOISE, "terminal": "soft", "setpoint": 0}
    return OnModel(records(model), MPCSettings(**given | {"input_weight": 0.01} | settings))


def drive(model, steps, outage=0, meddle=None, delay=0, linear=False, **settings):
    """Return u, the true y and the controller. Five packets come between two outages.

    `meddle(step, u, y, reading)` may change the input that acts, the plant and what is read of it.
    """
    mpc, rng = built(model, linear, **settings), np.random.default_rng(1)
    controller, lag = ResilientController(mpc), mpc.settings.lag
    u, acted = ([np.zeros(model.inputs)] * lag for _ in range(2))
    y, read = ([np.zeros(model.outputs)] * lag for _ in range(2))
    dead_time = settings.get("dead_time", 0)
    for step in range(lag, steps):
        end = step - delay
        through = end >= lag and step % (5 + outage) < 5
        windows = [(end, np.hstack([read[end - lag : end], u[end - lag : end]]))] if through else []
        u.append(controller.decide(step, windows)[1][0])
        y.append(advanced(model, acted, y) + NOISE / 50 * rng.normal(size=model.outputs))
        acted.append(u[max(step - dead_time, 0)].copy())
        noise = NOISE * rng.normal(size=model.outputs)
        if meddle:
            meddle(step, acted[-1], y[-1], noise)
        read.append(y[-1] + noise)
    return np.array(u), np.array(y), controller


def swing(steps):
    """From hanging to upright and back, in each 240 steps."""
    return np.pi / 2 * (1 - np.cos(2 * np.pi * np.arange(steps)[:, None] / 240))


def circle(steps):
    """The base's way from rest round a circle of radius 1."""
    turned = np.cumsum(0.03 * np.minimum(np.arange(steps) / 30, 1) ** 2)
    moves = np.diff(turned, prepend=0) * np.exp(1j * np.append(0, turned[:-1]))
    return np.column_stack([np.cumsum(moves.real), np.cumsum(moves.imag), turned])
