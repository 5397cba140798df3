"""The campaign's plants, in units in which a move is about 1 and so is the input for it."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

KINDS = ("lag", "integrator", "free mass", "resonance", "inverse response", "unstable")


class TruePlant(NamedTuple):
    """x' = A x + B u and y = C x, in seconds.

    Attributes:
        steered: (outputs,): which outputs can rest anywhere. The others are rates, and rest at 0.
        softer: A with every spring weakened; the same as A where there is none.
    """

    name: str
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    steered: np.ndarray
    softer: np.ndarray

    @property
    def growth(self) -> float:
        """The largest real part of a pole, in 1/s."""
        return float(np.linalg.eigvals(self.a).real.max().round(6))

    @property
    def lag(self) -> int:
        """The observability index."""
        rows = [self.c @ np.linalg.matrix_power(self.a, k) for k in range(len(self.a))]
        ranks = [np.linalg.matrix_rank(np.vstack(rows[: k + 1])) for k in range(len(rows))]
        return ranks.index(len(self.a)) + 1

    def at_rest(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the state and the least input that hold these outputs."""
        n, m = self.b.shape
        balance = np.block([[self.a, self.b], [self.c, np.zeros((len(y), m))]])
        point = np.linalg.lstsq(balance, np.append(np.zeros(n), y), rcond=None)[0]
        return point[:n], point[n:]


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _axis(rng: np.random.Generator, kind: str, *, alone: bool) -> tuple[list, list, list]:
    """Return A, B and a softer A of one input and one output, which is the first state."""
    slow, quick, gain = 1 / rng.uniform(0.5, 3), rng.uniform(2, 6), rng.uniform(0.7, 2)
    variant, softness = rng.random() < 0.5, rng.uniform(0.25, 0.7)
    if kind == "resonance":
        k, c = quick**2, 2 * log_uniform(rng, 0.03, 0.3) * quick

        def masses(k: float) -> list:
            if variant and alone:  # a motor that drives a load through a spring
                return [[0, 1, 0, 0], [-k, -c - 0.5, k, c], [0, 0, 0, 1], [k, c, -k, -c - 1]]
            return [[0, 1], [-k, -c]]

        b = [0, 0, 0, 6 * gain] if variant and alone else [0, gain * k]
        return masses(k), b, masses(k * softness)
    if kind == "lag":
        a, b = ([[-slow, slow], [0, -quick]], [0, gain * quick]) if variant else ([[-slow]], [slow])
    elif kind == "integrator":
        a, b = ([[0, 1], [0, -quick]], [0, gain * quick]) if variant else ([[0]], [gain])
    elif kind == "free mass":
        a, b = [[0, 1], [0, 0]], [0, 2 * gain]
    elif kind == "inverse response":  # gain (1 - s / zero) / ((1 + s / slow) (1 + s / quick))
        zero, top = rng.uniform(1, 4), gain * slow * quick
        a, b = [[-slow - quick, 1], [-slow * quick, 0]], [-top / zero, top]
    else:
        pole = rng.uniform(0.2, 1.2)
        a, b = ([[0, 1], [pole**2, 0]], [0, 2 * gain]) if variant else ([[pole]], [gain])
    return a, b, a


def draw_balancing_plant(rng: np.random.Generator) -> TruePlant:
    """Return a plant with an unstable pole and an unstable zero: it must first go the wrong way."""
    if rng.random() < 0.6:
        # A cart x under a pole θ: x'' = g u - a θ and θ'' = p² θ - b u. So x has the zeros ±z, with
        # z² = p² - a b / g.
        pole, gain = rng.uniform(0.8, 1.6), rng.uniform(1.4, 4)
        zero, tilt = pole * rng.uniform(0.6, 0.95), gain * pole**2 * rng.uniform(0.15, 0.4)
        pull = (pole**2 - zero**2) * gain / tilt
        a = np.array([[0, 1, 0, 0], [0, 0, -pull, 0], [0, 0, 0, 1], [0, 0, pole**2, 0]])
        b, c = np.array([[0], [gain], [0], [-tilt]]), np.eye(4)[[0, 2]]
        return TruePlant("cart under a pole", a, b, c, np.array([True, False]), a)
    # gain quick (1 - s / zero) / ((s - pole) (s + quick))
    pole, quick, gain = rng.uniform(0.2, 0.8), rng.uniform(2, 6), rng.uniform(0.7, 2)
    zero, a = pole * rng.uniform(4, 10), np.array([[pole - quick, 1], [pole * quick, 0]])
    b = gain * quick * np.array([[-1 / zero], [1]])
    return TruePlant("unstable inverse response", a, b, np.eye(1, 2), np.array([True]), a)


def draw_plant(rng: np.random.Generator) -> TruePlant:
    """Return one axis, or two or three that are coupled through their inputs and outputs."""
    kinds = list(map(str, rng.choice(KINDS, rng.choice([1, 2, 3], p=[0.68, 0.24, 0.08]))))
    count = len(kinds)
    parts, inputs, softer = zip(*(_axis(rng, k, alone=count == 1) for k in kinds), strict=True)
    a = block_diag(*parts).astype(float)
    b = block_diag(*(np.array(column, dtype=float)[:, None] for column in inputs))
    c = block_diag(*(np.eye(1, len(column)) for column in inputs))
    into, out = np.eye(count) + rng.uniform(-0.3, 0.3, (2, count, count)) * (1 - np.eye(count))
    b, c, steered = b @ into, out @ c, np.ones(count, dtype=bool)
    shape = rng.random()
    if count == 1 and shape < 0.15:  # a spare input
        b = np.hstack([b, 0.5 * b + 0.3 * np.linalg.norm(b) * np.eye(len(b), 1, 1 - len(b))])
    elif count == 1 and shape < 0.3 and len(a) > 1 and not (c @ b).any():  # the rate is read too
        c, steered = np.vstack([c, c @ a]), np.array([True, False])
    return TruePlant(" + ".join(kinds), a, b, c, steered, block_diag(*softer).astype(float))
