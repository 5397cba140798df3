"""Plants that are far from linear, their logs, and their runs. A peer's Python imports this too."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

_SAMPLES, FREE, _CALM = 4000, 5, 20


class Crude(NamedTuple):
    """The controller that a plant is recorded under: PD about an input, to goals within a range."""

    gain: tuple
    damping: tuple
    goals: tuple
    dither: tuple
    offset: float = 0.0


class Plant(NamedTuple):
    """x' = `rates`(x, u), read as `output`(x) plus normal noise. Without `crude`, it is stable."""

    rates: Callable
    output: Callable
    start: tuple
    period: float
    limits: tuple
    reference: np.ndarray
    outage: int
    angles: tuple = ()
    crude: Crude | None = None
    hold: int = 8
    noise: float = 1e-3

    def advance(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Take one step of the classical Runge-Kutta method."""
        a = self.rates(x, u)
        b = self.rates(x + self.period / 2 * a, u)
        c = self.rates(x + self.period / 2 * b, u)
        return x + self.period / 6 * (a + 2 * b + 2 * c + self.rates(x + self.period * c, u))


def _drive(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    lags = (u[0] - x[3]) / 0.3, (u[1] - x[4]) / 0.2
    return np.array([x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), x[4], *lags])


def _car(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    turn = x[3] * np.tan(u[1]) / 0.25
    return np.array([x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), turn, (u[0] - x[3]) / 0.3])


def _disc(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return np.array([x[1], 25 * u[0] - 60 * np.sin(x[0]) - 2.5 * x[1]])


def _arm(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """M(q) q'' = u - gravity - the Coriolis terms - friction, for two rods of 1 kg and 0.5 m."""
    (upper, elbow, a, b), cos, sin = x, np.cos(x[1]), np.sin(x[1])
    first, both, second = 0.42 + 0.25 * cos, 0.085 + 0.125 * cos, 0.085  # the entries of M
    hanging = 2.45 * np.sin(upper + elbow)
    s = u[0] - hanging - 7.35 * np.sin(upper) + 0.125 * sin * (2 * a * b + b * b) - 0.2 * a
    t = u[1] - hanging - 0.125 * sin * a * a - 0.1 * b
    det = first * second - both**2
    return np.array([a, b, (second * s - both * t) / det, (first * t - both * s) / det])


def _tank(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """A cone behind an equal-percentage valve."""
    return (0.02 * 30 ** (u - 1) - 0.012 * (x**2) ** 0.25) / (0.05 + 0.6 * x**2)


def _mixer(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Acid, buffer and base flow into 2.9 l. The state is the excess of base, and the carbonate."""
    feeds = np.array([[-3e-3, 0], [0.03, 0.03], [3.05e-3, 5e-5]])
    return np.array([16.6, 0.55, u[0]]) @ (feeds - x) / 2900


def _ph(x: np.ndarray) -> np.ndarray:
    def charge(ph: float) -> float:
        carbonate = (1 + 2 * 10 ** (ph - 10.25)) / (1 + 10 ** (6.35 - ph) + 10 ** (ph - 10.25))
        return 10 ** (ph - 14) - 10**-ph - x[0] + x[1] * carbonate

    return np.array([brentq(charge, 0, 14)])


def _eight() -> np.ndarray:
    """Return a figure of eight that is 8 m long, from rest, with the heading along it."""
    t = np.arange(300) / 10
    s = 0.28 * (t - 2 * (1 - np.exp(-t / 2)))
    heading = np.unwrap(np.arctan2(np.cos(2 * s), np.cos(s)))
    return np.column_stack([1.3 * np.sin(s), 0.65 * np.sin(2 * s), heading])


def _wave(steps: int, period: int) -> np.ndarray:
    return (1 - np.cos(2 * np.pi * np.arange(steps)[:, None] / period)) / 2


_POSE = {
    "output": lambda x: x[:3],
    "period": 0.1,
    "reference": _eight(),
    "outage": 15,
    "angles": (3,),
}
PLANTS = {
    "differential drive": Plant(
        _drive, start=(0, 0, np.pi / 4, 0, 0), limits=((-0.3, -1.5), (0.8, 1.5)), **_POSE
    ),
    "car": Plant(_car, start=(0, 0, np.pi / 4, 0), limits=((-0.2, -0.8), (0.8, 0.8)), **_POSE),
    "disc": Plant(
        *(_disc, lambda x: x[:1], (0, 0), 0.025, ((-5,), (5,)), np.pi * _wave(400, 300), 8, (1,)),
        Crude((6,), (0.6,), ((-0.5,), (3.7,)), (0.8,)),
    ),
    "arm": Plant(
        *(_arm, lambda x: x[:2], (0,) * 4, 0.025, ((-25, -10), (25, 10))),
        *(np.hstack([2.5 * _wave(400, 320), -2 * _wave(400, 200)]), 8, (1, 2)),
        Crude((25, 8), (3, 0.6), ((-0.8, -2.5), (3, 0.8)), (3, 0.8)),
    ),
    "conical tank": Plant(
        *(_tank, lambda x: x, (0.3,), 2, ((0,), (1,)), 0.3 + 0.5 * _wave(540, 500), 15),
        crude=Crude((2,), (0,), ((0.08,), (0.95,)), (0.12,), 0.72),
    ),
    "pH": Plant(
        *(_mixer, _ph, (4.3e-4, 5.3e-4), 10, ((8,), (22,)), 7 + 2 * np.sin(np.c_[:400] / 40), 8),
        hold=25,
        noise=0.01,
    ),
}


def recorded(
    plant: Plant, seed: int, samples: int = _SAMPLES
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return a log over the whole range, under the crude controller or with random inputs."""
    rng, x, (low, high) = (
        np.random.default_rng(seed),
        np.array(plant.start, float),
        np.array(plant.limits),
    )
    aim = goal = before = plant.output(x)
    inputs, outputs = [], []
    for step in range(samples):
        y = plant.output(x) + plant.noise * rng.normal(size=len(before))
        if crude := plant.crude:
            goal = rng.uniform(*crude.goals) if step % 60 == 0 else goal
            aim = aim + 0.06 * (goal - aim)
            if step % 4 == 0:
                held = crude.offset + crude.dither * rng.uniform(-1, 1, len(low))
            u = held + crude.gain * (aim - y) - crude.damping * (y - before) / plant.period
        else:
            if step % plant.hold == 0:
                held = rng.uniform(low, high)
            u = held + 0.05 * (high - low) * rng.uniform(-1, 1, len(low))
        inputs.append(np.clip(u, low, high))
        outputs.append(before := y)
        x = plant.advance(x, inputs[-1])
    return [(np.array(inputs), np.array(outputs))]


def steered(
    plant: Plant, control: Callable, seed: int, outage: int, free: int = FREE, lag: int = 4
) -> tuple[np.ndarray, float]:
    """Return the true errors once outages have begun, and the median time of a packet's step.

    `control` takes the step and its window, or None, and returns the input.
    """
    rng, x = np.random.default_rng([seed, 1]), np.array(plant.start, float)
    samples, errors, times = [], [], []
    for step, wanted in enumerate(plant.reference[: -2 * _CALM]):
        through = step >= lag and (step < _CALM or step % (free + outage) < free)
        started = time.process_time()
        u = control(step, np.array(samples[-lag:]) if through else None)
        times += [time.process_time() - started] * through
        errors.append((y := plant.output(x)) - wanted)
        samples.append(np.append(y + plant.noise * rng.normal(size=len(y)), u))
        x = plant.advance(x, u)
    return np.array(errors[_CALM:]), float(np.median(times))


def worst_rms(errors: np.ndarray) -> float:
    """Return that of the worst output."""
    return float(np.sqrt(np.mean(errors**2, axis=0)).max())
