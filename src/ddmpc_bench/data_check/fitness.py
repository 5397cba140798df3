"""Is this data fit for a controller, with which settings, and what should be done about it?"""

from dataclasses import dataclass, field, replace

import numpy as np

from ddmpc_bench.data_check import diagnosis
from ddmpc_bench.logs.reading import Logs
from ddmpc_link.errors import InputError
from ddmpc_ros import DataDrivenMPC, Forecast, MPCSettings
from ddmpc_ros.data import records as data
from ddmpc_ros.estimation.identification import fit_predictor, sample_of
from ddmpc_ros.estimation.predictor import Predictor

__all__ = ["AHEAD", "Fitness", "assess"]

AHEAD = 10
_MOST_SAMPLES = 100_000  # for the suggestions; the controller is built from all
_MOST_FITTED = 5000
_POOR, _USELESS = 70.0, 10.0  # ten-step fits
_LONGEST_HORIZON = 50


@dataclass
class Fitness:
    """The findings. `faults` make the data unfit; `weaknesses` do not. Each gives its remedy."""

    logs: Logs
    lag: int
    order: int
    horizon: int
    excitation_found: int = 0
    excitation_needed: int = 0
    condition: float | None = None
    noise_bound: list[float] | None = None
    prediction: diagnosis.Prediction | None = None
    mpc: DataDrivenMPC | None = None
    forecast: Forecast | None = None
    faults: list[str] = field(default_factory=list)
    weaknesses: list[str] = field(default_factory=list)

    @property
    def samples(self) -> int:
        """The number of samples in all records."""
        return sum(len(u) for u, _ in self.logs.records)

    @property
    def verdict(self) -> str:
        """`fit`, `weak` or `unfit`."""
        return "unfit" if self.faults else "weak" if self.weaknesses else "fit"


def _rounded(values: object, digits: int = 3) -> list[float]:
    return [float(f"{value:.{digits}g}") for value in np.ravel(np.asarray(values))]


def _has_room(records: list[data.Record], depth: int) -> bool:
    """Return whether a Hankel matrix of this depth has half as many columns again as rows."""
    channels = records[0].u.shape[1] + records[0].y.shape[1]
    return bool(data.column_count(records, depth) >= 1.5 * depth * channels)


def _affordable_lag(records: list[data.Record], lag: int, order: int, horizon: int | None) -> int:
    """Shorten a lag that leaves short records no room for a plan, as far as the order allows."""
    while (lag - 1) * records[0].y.shape[1] >= order:
        planned = horizon or max(lag + order, AHEAD)
        if lag + order <= planned and _has_room(records, planned + lag + max(lag, order)):
            break
        lag -= 1
    return lag


def assess(
    logs: Logs, *, lag: int | None = None, order: int | None = None, horizon: int | None = None
) -> Fitness:
    """Judge the records, suggesting whichever of the three settings is not given."""
    records = data.within_precision(data.as_records(logs.records), 2 * AHEAD)
    sample = sample_of(records, _MOST_SAMPLES)
    best_lag = lag or diagnosis.suggest_lag(sample)
    data.check_size(records, best_lag + (horizon or best_lag))
    order = order or diagnosis.suggest_order(sample, best_lag)
    lag = lag or _affordable_lag(records, best_lag, order, horizon)
    settings = MPCSettings(
        horizon=horizon or max(lag + order, 2), lag=lag, order=order, noise_bound=0
    )
    result = Fitness(
        logs, lag, order, settings.horizon, excitation_needed=settings.excitation_order
    )
    extra = settings.excitation_order - settings.horizon
    most = min(
        extra + max(horizon or 0, _LONGEST_HORIZON, settings.horizon),
        len(max(records, key=lambda r: len(r.u)).u),
    )
    result.excitation_found = data.excitation_found(sample, most, centred=True)

    outputs = np.vstack([y for _, y in sample])
    for name in np.array(logs.channels.outputs)[np.ptp(outputs, axis=0) == 0]:
        result.faults.append(f"{name} never changes. Check its sensor, or leave it out.")
    for index, name in enumerate(logs.channels.inputs):
        if all(len(u) > AHEAD and (np.diff(u[:, index]) > 0).all() for u, _ in sample):
            result.faults.append(f"{name} only ever rises. Is it the time column? Check --inputs.")
    try:
        data.require_excitation(records, settings.excitation_order, centred=True)
    except InputError as error:
        result.faults.append(str(error))
    if not result.faults:
        _try_controller(result, records, sample, settings, horizon_given=horizon is not None)
        _judge_prediction(result, sample)
    if result.faults:
        result.forecast = None  # it rests on a fit that means nothing
    return result


def _response_time(predictor: Predictor) -> int:
    """Return the steps that hold 86% of the impulse response's energy: one time constant."""
    plant = predictor.realisation()
    state, energies = plant.b * predictor.input_scale, []
    for _ in range(4 * _LONGEST_HORIZON):
        energies.append(((plant.c @ state) ** 2).sum(axis=1))
        state = plant.a @ state
    total = np.cumsum(energies, axis=0)
    return int((total < 0.86 * total[-1]).sum(axis=0).max()) + 1


def _try_controller(
    result: Fitness,
    records: list[data.Record],
    sample: list[data.Record],
    settings: MPCSettings,
    *,
    horizon_given: bool,
) -> None:
    predictor = fit_predictor(sample_of(sample, _MOST_FITTED), result.lag, affine=True)
    slowest = float(np.abs(predictor.poles).max())
    m, p, stable = predictor.inputs, predictor.outputs, slowest < 1.001
    extra = settings.excitation_order - settings.horizon
    if not horizon_given:
        # About one time constant, as far as the data can carry it with columns to spare.
        wanted = result.lag + (_response_time(predictor) if stable else 1 / np.log(slowest))
        horizon = int(np.clip(wanted, max(AHEAD, 2 * result.lag + result.order), _LONGEST_HORIZON))
        while horizon > settings.horizon and (
            horizon + extra > result.excitation_found
            or not _has_room(records, horizon + result.lag)
        ):
            horizon -= 1
        result.horizon = max(horizon, settings.horizon)
    result.excitation_needed, depth = result.horizon + extra, result.horizon + result.lag
    result.condition = diagnosis.conditioning(sample, depth)
    result.noise_bound = _rounded(np.sqrt(p + 2) * predictor.noise_size, 2)

    inputs, outputs = (np.vstack(side) for side in zip(*sample, strict=True))
    rest_input, rest_output = predictor.rest_point()
    size = outputs.std(axis=0) if stable else predictor.output_scale
    settings = replace(
        settings,
        horizon=result.horizon,
        noise_bound=tuple(result.noise_bound),
        input_weight=tuple(_rounded(0.01 / inputs.var(axis=0), 2)),
        output_weight=tuple(_rounded(1 / size**2, 2)),
        setpoint=tuple(_rounded(rest_output, 6)),
        terminal="soft",
        offset_free=stable,
        u_min=tuple(np.minimum(inputs.min(axis=0), rest_input)) if stable else None,
        u_max=tuple(np.maximum(inputs.max(axis=0), rest_input)) if stable else None,
    )
    try:
        result.mpc = DataDrivenMPC(result.logs.records, settings)
    except InputError as error:
        result.faults.append(str(error))
        return
    result.forecast = result.mpc.forecast()
    result.weaknesses += result.mpc.warnings
    columns, rows = data.column_count(records, depth), depth * (m + p)
    if not _has_room(records, depth):
        result.weaknesses.append(
            f"the data is barely enough: {columns} Hankel columns for {rows} rows. "
            f"Record at least {2 * rows - columns} samples more."
        )
    if result.condition > 1e10 and not stable:
        result.weaknesses.append(
            "the outputs run away, which makes the data ill-conditioned and would wreck a real "
            "rig. Record several short experiments (`ddmpc collect` with data.output_bound)."
        )
    if not result.forecast.stable:
        result.weaknesses.append(
            "the loop may be unstable even without an attack. Record more data, with larger inputs "
            "and from different states, or try another --lag, --order or --horizon."
        )


def _judge_prediction(result: Fitness, sample: list[data.Record]) -> None:
    result.prediction = diagnosis.held_out_prediction(sample, result.lag, AHEAD)
    if result.prediction is None:
        result.weaknesses.append(
            "there is too little data to hold any out, so its predictions are untested. "
            f"Record at least twice as much, in records of over {2 * (result.lag + AHEAD)} samples."
        )
        return
    fits = result.prediction.fits[-1]
    poor = [
        f"{name} {fit:.0f}%"
        for name, fit in zip(result.logs.channels.outputs, fits, strict=True)
        if fit < _POOR
    ]
    if poor:
        (result.faults if fits.max() < _USELESS else result.weaknesses).append(
            f"the data predicts poorly (ten-step fit: {', '.join(poor)}). Record again with inputs "
            "that change more often and further, near one operating point (see `ddmpc collect`), "
            "and check that the right columns are chosen."
        )
    inputs = np.vstack([np.diff(u, axis=0) for u, _ in sample])
    for name, changes in zip(result.logs.channels.inputs, (inputs != 0).sum(axis=0), strict=True):
        if changes < min(30, len(inputs) / 5):
            result.weaknesses.append(
                f"{name} changes only {changes} times. Use a PRBS that switches 100 times or more."
            )
