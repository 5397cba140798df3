"""The models that baselines are designed on: the plant's own, or one from the records."""

from typing import NamedTuple

import numpy as np

from ddmpc_bench.runs.recording import fit_records
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_link.linalg import null_space
from ddmpc_ros.data.hankel import column_blocks
from ddmpc_ros.data.records import Record, as_records, within_precision
from ddmpc_ros.identification.fitting import has_offset
from ddmpc_ros.identification.predictor import Predictor
from plant_sim.dynamics import LinearDynamics
from plant_sim.settings import LinearPlant

__all__ = ["Knowledge", "Model", "fitted", "identify", "knowledge_for"]


class Model(NamedTuple):
    """x+ = a x + b u, y = c x + d u."""

    a: Array
    b: Array
    c: Array
    d: Array

    def stacked(self, steps: int) -> tuple[Array, Array]:
        """Return the outputs of `steps` steps, and the end state, as maps of (x, inputs)."""
        n, m = self.b.shape
        basis = np.eye(n + steps * m)
        state, outputs = basis[:n], []
        for u in np.split(basis[n:], steps):
            outputs.append(self.c @ state + self.d @ u)
            state = self.a @ state + self.b @ u
        return np.vstack(outputs), state

    def steady_state(self, y: Array, weight: Array) -> tuple[Array, Array]:
        """Return the (x, u) at rest whose outputs are nearest to y, by this weight."""
        n = len(self.a)
        at_rest = null_space(np.hstack([self.a - np.eye(n), self.b]))
        root = np.linalg.cholesky(weight).T
        outputs = root @ np.hstack([self.c, self.d]) @ at_rest
        point = at_rest @ np.linalg.lstsq(outputs, root @ y, rcond=1e-9)[0]
        return point[:n], point[n:]


class Knowledge(NamedTuple):
    """A model in deviations from a point at which the plant rests.

    Attributes:
        noise: The covariance of (what is added to x⁺, what is added to y); None if unknown.
    """

    model: Model
    rest_input: Array
    rest_output: Array
    noise: Array | None = None


def identify(records: list[Record], lag: int, order: int) -> Model:
    """Fit an autoregression, and realise its impulse response with python-control (OKID/ERA)."""
    import control

    m, p = records[0].u.shape[1], records[0].y.shape[1]
    rows = np.vstack(list(column_blocks(within_precision(records, 4 * lag), lag + 1)))
    size = np.linalg.norm(rows[:, :-p], axis=0)
    fit = (np.linalg.lstsq(rows[:, :-p] / size, rows[:, -p:], rcond=1e-14)[0] / size[:, None]).T
    blocks = max(order, lag) + 1
    y = np.zeros((lag + 2 * blocks + 1, p, m))
    u = np.zeros((len(y), m, m))
    u[lag] = np.eye(m)
    for t in range(lag, len(y)):
        y[t] = fit @ np.vstack([*u[t - lag : t + 1], *y[t - lag : t]])
    system, _ = control.eigensys_realization(y[lag:].transpose(1, 2, 0), order, blocks, blocks)
    return Model(system.A, system.B, system.C, system.D)


def fitted(scenario: Scenario) -> Predictor:
    """Return the predictor that our controller would fit to the scenario's records."""
    records, settings = as_records(scenario.records), scenario.controller
    affine = settings.affine
    if not isinstance(affine, bool):
        usable = within_precision(records, 4 * settings.lag)
        affine = settings.tracks or has_offset(usable, settings.lag)
    return fit_records(records, settings.lag, affine=affine, likelihood=settings.likelihood)


def _by_prediction_error(scenario: Scenario) -> Knowledge:
    """Return the ARMAX fit, which also describes the noise: (K e, e + the network's)."""
    predictor = fitted(scenario)
    plant, p = predictor.realisation(), predictor.outputs
    by_error = np.vstack([plant.k, np.eye(p)]) @ predictor.noise_root
    noise = by_error @ by_error.T
    noise[-p:, -p:] += np.diag(predictor.network_noise(scenario.controller.noise_bound) ** 2)
    return Knowledge(Model(*plant[:4]), *predictor.rest_point(), noise)


def _true(scenario: Scenario) -> Knowledge:
    plant = scenario.plant
    if not isinstance(plant, LinearPlant):
        name = scenario.general.baseline
        raise InputError(
            f"the baseline {name} needs the matrices of a linear plant, and this one is of kind "
            f"{plant.kind}. Use {name}_identified."
        )
    true, n, p = LinearDynamics(plant, scenario.general.period), plant.states, plant.sizes[1]
    # Noise that is uniform in a ball of radius r in k dimensions has the variance r² / (k + 2).
    process = plant.process_noise**2 / (n + 2)
    network = scenario.channel_setup().noise ** 2 / (p + 2)
    floor = 1e-8 * (process + network.max()) or 1.0  # keeps the filter's matrices invertible
    noise = np.diag(np.append([process] * n, network) + floor)
    model = Model(true.a, true.b, true.c, true.d)
    return Knowledge(model, true.input_offset, true.output_offset, noise)


def knowledge_for(scenario: Scenario) -> Knowledge:
    """Return what the scenario's baseline knows of the plant."""
    name, plant, settings = scenario.general.baseline, scenario.plant, scenario.controller
    if not name.endswith("_identified"):
        return _true(scenario)
    # The paper compares with a realisation of the impulse response, on a linear plant that is
    # steered to the origin. That gets steady gains and integrators too wrong for any other case.
    if (
        isinstance(plant, LinearPlant)
        and not (settings.tracks or np.any(plant.input_offset) or np.any(plant.output_offset))
        and name != "kalman_lqr_identified"
    ):
        model = identify(scenario.records, settings.lag, settings.order or plant.states)
        return Knowledge(model, *map(np.zeros, plant.sizes))
    return _by_prediction_error(scenario)
