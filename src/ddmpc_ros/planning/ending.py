"""How a plan ends under `terminal: soft`: the regulator takes over where the horizon stops.

Everything is in deviations from the steady state. The state x_L at the end of the horizon is
predicted from the window and the planned inputs. The plan pays |S x_L|², the regulator's cost
from there on, and so need not arrive. If no packet has come by then, the regulator's inputs
follow the plan's, open loop on the predictor:

    u[k] = F x[k],    x[k+1] = A x[k] + B u[k],    for k = L, L + 1, ...

They fade to the steady input.
"""

from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.estimation.predictor import Realisation
from ddmpc_ros.planning.regulator import Regulator, regulate

__all__ = ["Ending", "soft_ending"]


class Ending(NamedTuple):
    """The plant, its regulator, and the map `reach` from (the window, the plan's inputs) to x_L."""

    plant: Realisation
    regulator: Regulator
    reach: Array


def soft_ending(
    plant: Realisation, observer: Array, horizon: int, weights: tuple[Array, Array]
) -> Ending:
    """Return the ending for the output and input `weights`. `observer` maps a window to x₀."""
    m = plant.b.shape[1]
    state = np.pad(observer, ((0, 0), (0, horizon * m)))
    for u in np.split(np.eye(state.shape[1])[-horizon * m :], horizon):
        state = plant.a @ state + plant.b @ u
    return Ending(plant, regulate(plant, *weights), state)
