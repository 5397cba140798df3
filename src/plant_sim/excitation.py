"""The inputs of an experiment."""

from dataclasses import dataclass

import numpy as np

from ddmpc_link import checks
from ddmpc_link.arrays import Array, channel_limits, per_channel
from ddmpc_link.checks import Numbers
from ddmpc_link.errors import InputError
from ddmpc_link.noise import Stream, generator
from ddmpc_link.schema import Section, setting
from plant_sim.settings import PlantSettings

__all__ = ["Experiment", "design_inputs"]


@dataclass(frozen=True, kw_only=True)
class Experiment(Section):
    """The keys of the `data` section that describe how to record."""

    samples: int = setting(
        checks.integer(2, 5_000_000),
        "Samples in a record. `collect` makes up for one that ends early.",
        100,
    )
    records: int = setting(checks.integer(1, 100_000), "The number of records.", 1)
    signal: str = setting(
        checks.choice("uniform", "prbs", "multisine"),
        "`uniform`, `prbs` or `multisine`.",
        "uniform",
    )
    amplitude: Numbers = setting(
        checks.numbers(checks.number(0, above=True)),
        "Largest distance of an input from `center`.",
        1.0,
    )
    center: Numbers | None = setting(
        checks.numbers(),
        "The inputs' operating point. Unset: `plant.safe_input`, or else the input at rest.",
        None,
    )
    hold: int = setting(checks.integer(1, 10_000), "Steps for which each input value is held.", 1)
    settle: int = setting(
        checks.integer(0, 10**6), "Unrecorded steps at `center` before a record.", 0
    )
    output_bound: Numbers | None = setting(
        checks.numbers(checks.number(0, above=True, infinite=True)),
        "A record ends when an output is this far from where the first record began.",
        None,
    )
    start_spread: Numbers = setting(
        checks.numbers(checks.number(0)),
        "A simulated record starts at a random state, each entry at most this far from rest.",
        0.0,
    )
    measurement_noise: Numbers = setting(
        checks.numbers(checks.number(0)),
        "Radius of the noise on a simulated plant's recorded outputs: a number or one per output.",
        0.0,
    )

    def validate(self) -> None:
        """Refuse an experiment that no controller could take."""
        if self.samples * self.records > 5_000_000:
            raise InputError("samples x records exceeds the limit of 5,000,000. Record less.")


def _prbs(rng: np.random.Generator, count: int, inputs: int) -> Array:
    """Return stretches of one maximum-length sequence, far enough apart to be independent."""
    from scipy.signal import max_len_seq

    # A register of fewer bits than this would repeat within what a record asks of it.
    bits = int(np.clip(np.ceil(np.log2(count * inputs)) + 1, 12, 32))
    state = rng.integers(0, 2, bits)
    state[0] = 1
    sequence = max_len_seq(bits, state=state, length=count * inputs)[0]
    return np.asarray(2.0 * sequence.reshape(inputs, count).T - 1)


def _multisine(rng: np.random.Generator, count: int, inputs: int) -> Array:
    """Return every frequency that fits the record, with equal size and random phase."""
    length = max(count, 8)
    spectrum = np.exp(2j * np.pi * rng.random((length // 2 + 1, inputs)))
    signal = np.fft.irfft(spectrum, length, axis=0)[:count]
    return np.asarray(signal / np.abs(signal).max(axis=0))


def design_inputs(
    experiment: Experiment, plant: PlantSettings, seed: int, record: int, *, limited: bool
) -> Array:
    """Return the inputs of one record, (settle + samples, inputs).

    With `limited`, the amplitude shrinks to what the actuator's limits leave about the centre.
    """
    m = plant.sizes[0]
    rest = plant.rest_input if plant.safe_input is None else plant.safe_input
    center = per_channel(rest if experiment.center is None else experiment.center, m, "data.center")
    amplitude = per_channel(experiment.amplitude, m, "data.amplitude")
    lower, upper = channel_limits(
        *((plant.u_min, plant.u_max) if limited else (None, None)), m, "u"
    )
    amplitude = np.min([amplitude, center - lower, upper - center], axis=0)
    if (amplitude <= 0).any():
        raise InputError(
            f"the operating point {center.tolist()} leaves no room within the input limits. "
            "Set data.center to a point strictly between u_min and u_max."
        )
    rng, count = (
        generator(seed, Stream.EXCITATION, record),
        -(-experiment.samples // experiment.hold),
    )
    if experiment.signal == "uniform":
        unit = rng.uniform(-1, 1, (count, m))
    else:
        unit = (_prbs if experiment.signal == "prbs" else _multisine)(rng, count, m)
    held = np.repeat(unit, experiment.hold, axis=0)[: experiment.samples]
    held = np.pad(held, ((experiment.settle, 0), (0, 0)))
    return np.asarray(np.clip(center + amplitude * held, lower, upper))
