"""Plants that are far from linear, each under outages, with nothing set but its reference."""

import json
import subprocess
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import robot_plants
from accuracy import results
from ddmpc_ros import DataDrivenMPC, Record, ResilientController, suggest_settings
from robot_plants import FREE, PLANTS, Plant, steered, worst_rms
from tables import duration, spread, table

_SEEDS = list(range(300, 304))  # none of them was used to tune anything


def recorded(plant: Plant, *arguments: int) -> list[Record]:
    """Return the log of a seed, and perhaps of a number of samples."""
    return [Record(*each) for each in robot_plants.recorded(plant, *arguments)]


def built(plant: Plant, records: list[Record], model: str = "auto") -> DataDrivenMPC:
    """Return the controller with the settings that are chosen."""
    given = {"reference": plant.reference.tolist(), "setpoint": plant.reference[0].tolist()}
    given |= {"u_min": plant.limits[0], "u_max": plant.limits[1], "angles": plant.angles or None}
    return DataDrivenMPC(records, suggest_settings(records, model=model, **given))


def followed(
    plant: Plant, mpc: DataDrivenMPC, seed: int, outage: int, free: int = FREE
) -> tuple[np.ndarray, float]:
    """Return what `steered` does, for our controller."""
    step = ResilientController(mpc).step
    return steered(plant, lambda *given: step(*given)[1][0], seed, outage, free, mpc.settings.lag)


def _peer(python: Path, name: str, seed: int, mpc: DataDrivenMPC) -> list[float]:
    """Return do-mpc's miss and time a step. It needs the state in the outputs, as pH's is not."""
    if name == "pH":
        return [np.nan, np.nan]
    task = json.dumps([name, seed, mpc.settings.output_weight, mpc.settings.input_weight])
    command = [python, Path(__file__).with_name("peer_robots.py"), task]
    done = subprocess.run(command, capture_output=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def _trial(python: Path, name: str, seed: int) -> tuple[float, ...]:
    plant = PLANTS[name]
    records, started = recorded(plant, seed), time.process_time()
    mpc = built(plant, records)
    fitting, forecast = time.process_time() - started, mpc.forecast()
    errors, step = followed(plant, mpc, seed, plant.outage)
    with np.errstate(all="ignore"):
        linear = followed(plant, built(plant, records, "linear"), seed, plant.outage)[0]
    # The forecast is for one packet between outages, and leaves out what the plans miss by.
    longest, peaks = forecast.peaks[-1] if forecast.peaks else (0, np.nan)
    apart = followed(plant, mpc, seed, longest, 1)[0] - followed(plant, mpc, seed, 0)[0]
    ours, (miss, time_taken) = worst_rms(errors), _peer(python, name, seed, mpc)
    over = (np.abs(apart).max(axis=0) / peaks).max()
    return ours, worst_rms(linear), longest, over, ours / miss, step / time_taken, step, fitting


def robots(python: Path) -> None:
    """Print each plant's miss beside `model: linear` and do-mpc, and test its forecast."""

    def rows() -> Iterator[list[object]]:
        for name, plant in PLANTS.items():
            *figures, step, fitting = np.transpose(results(partial(_trial, python, name), _SEEDS))
            times = (duration(float(np.median(each))) for each in (step, fitting))
            cells = (
                "" if np.isnan(f).all() else spread(f).replace("2e+02", "200") for f in figures
            )
            yield [name, plant.outage, *cells, *times]

    head = ["plant", "q", "RMS miss", "with `linear`", "forecast", "peak over the forecast's"]
    head += ["miss over do-mpc's", "time over do-mpc's", "a step", "building"]
    table(f"Plants far from linear, {len(_SEEDS)} seeds", head, rows())
