"""The `plant` section of a scenario."""

from plant_sim.settings.common import PlantSettings
from plant_sim.settings.rig import Rig
from plant_sim.settings.simulated import (
    FittedPlant,
    FmuPlant,
    FourTanks,
    LinearPlant,
    ModelFile,
    MujocoPlant,
    Pendulum,
    PythonPlant,
    SimulatedPlant,
    StirredTank,
    TermsPlant,
    WheeledBase,
)

__all__ = [
    "PLANTS",
    "FittedPlant",
    "FmuPlant",
    "FourTanks",
    "LinearPlant",
    "ModelFile",
    "MujocoPlant",
    "Pendulum",
    "PlantSettings",
    "PythonPlant",
    "Rig",
    "SimulatedPlant",
    "StirredTank",
    "TermsPlant",
    "WheeledBase",
]

PLANTS = (
    LinearPlant,
    Pendulum,
    WheeledBase,
    StirredTank,
    FourTanks,
    MujocoPlant,
    FmuPlant,
    PythonPlant,
    FittedPlant,
    TermsPlant,
    Rig,
)
