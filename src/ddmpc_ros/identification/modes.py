"""The slow modes of a fit, and which of them the inputs really drive.

An ARMAX predictor has one denominator for its inputs and its noise. A drifting log, or a lag
longer than the plant needs, therefore leaves a pole in the fit that a zero all but cancels on the
way from the inputs. Such a mode describes the noise, not the plant.

With A = V diag(λ) W and W = V⁻¹, mode i has the column vᵢ and the row wᵢ. Its residues are
C vᵢ wᵢ B from the inputs and C vᵢ wᵢ K from the noise.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_ros.data.lagged import Lagged
from ddmpc_ros.data.records import Record
from ddmpc_ros.identification.feedback import feeds_back, room_for_lags
from ddmpc_ros.identification.fitting import fit_predictor
from ddmpc_ros.identification.predictor import GROWS, Predictor, Realisation

__all__ = [
    "drifting_modes",
    "false_growth",
    "plausible_plants",
    "unstable_modes",
    "without_false_gain",
]

_SLOW = 0.95
"""A pole below this dies out by itself, so whose it is does not matter."""

_DRIFTING = 0.99
"""A pole above this outlasts any plan, so to a plan its mode is a constant."""

_MINOR = 0.5
"""The share of the steady gain below which a mode can be cancelled as a disturbance. The steady
input is found by iteration, packet by packet, and this is that iteration's contraction."""

_SIGNIFICANT = 3.0 * np.sqrt(2)
"""Three standard errors. From N samples, a residue is known to about 1 / √N of the one-step
error, and a draw adds an error of that size to the fit's own."""

_BLURRED, _FAINT = 3.0, 0.25
"""A pole of the plant that lies near a drift's makes that error some times larger. Up to there, a
mode is a drift if the noise moves it more, and it is a small share of the first response."""

_AGES = (0, 15, 50)
"""The steps after a push at which modes are judged together: up to the longest usual plan."""

_RUNAWAY = 10.0
"""The fitted pole of a random walk of N samples hardly ever passes 1 + 4 / N (Dickey-Fuller).
One beyond 1 + 10 / N is growth that the records really show."""

_SURELY = 5.0
"""Standard errors. Near the unit circle, a pole's estimate has wider tails than a normal one."""

_DRAWS = 24
"""They give a standard error to 15%."""

_DEFECTIVE = 1e10
"""The condition of V beyond which modes cannot be told apart in double precision."""


class _Modes(NamedTuple):
    """λ (states,), V and W; no modes at all if A is defective."""

    poles: Array
    right: Array
    left: Array

    @classmethod
    def of(cls, a: Array) -> "_Modes":
        poles, right = np.linalg.eig(a)
        if np.linalg.cond(right) > _DEFECTIVE:
            return cls(poles[:0], right[:, :0], right[:0])
        return cls(poles, right, np.linalg.inv(right))

    def projection(self, chosen: Flags, age: int = 0) -> Array:
        """Return Aᵃ P = Σ λᵢᵃ vᵢ wᵢ over the chosen modes, for the age a."""
        return np.asarray(
            (self.right[:, chosen] * self.poles[chosen] ** age @ self.left[chosen]).real
        )


def _driven_by(
    plant: Realisation, modes: _Modes, predictor: Predictor, sizes: Array
) -> tuple[Array, Array]:
    """Return each mode's residues for inputs of these `sizes` and for the noise, each (modes,).

    Both are in standard deviations of the one-step error.
    """
    seen = np.linalg.norm(np.linalg.solve(predictor.noise_root, plant.c @ modes.right), axis=0)
    return (
        seen * np.linalg.norm(modes.left @ plant.b * sizes, axis=1),
        seen * np.linalg.norm(modes.left @ plant.k @ predictor.noise_root, axis=1),
    )


def _response(plant: Realisation, predictor: Predictor, sizes: Array) -> float:
    """Return the largest of the first Markov parameters C Aᵏ B, in the units of `_driven_by`."""
    white = np.linalg.solve(predictor.noise_root, plant.c)
    powers = (np.linalg.matrix_power(plant.a, k) for k in range(len(plant.a)))
    return float(max(np.linalg.norm(white @ power @ plant.b * sizes) for power in powers))


def _gain_shares(plant: Realisation, modes: _Modes, predictor: Predictor) -> Array:
    """Return each mode's share of the steady gain G = C (I - A)⁻¹ B + D; NaN if there is none."""
    a, b, c, d, _ = plant
    if np.linalg.cond(np.eye(len(a)) - a) > _DEFECTIVE:
        return np.full(len(modes.poles), np.nan)
    settled = np.linalg.solve(np.eye(len(a)) - a, b)
    # The share is the spectral radius of G⁺ Gᵢ, where Gᵢ = C vᵢ wᵢ (I - A)⁻¹ B. That has rank
    # one, so its only eigenvalue is its trace. Unless G is square, G⁺ depends on the units, so it
    # is taken in those of the records' typical changes.
    rows, columns = predictor.output_scale[:, None], predictor.input_scale
    inverse = columns[:, None] * np.linalg.pinv((c @ settled + d) * columns / rows) / rows.T
    back = inverse @ c @ modes.right
    return np.asarray(np.abs(((modes.left @ settled) * back.T).sum(axis=1)))


def drifting_modes(predictor: Predictor) -> Array:
    """Return the projection, (states, states), on the slow modes that the inputs hardly move.

    For any plan, such a mode is one more constant disturbance.
    """
    plant = predictor.realisation()
    modes = _Modes.of(plant.a)
    slow = (modes.poles.imag == 0) & (np.abs(modes.poles - 1) < 1 - _DRIFTING)
    # The two poles of a double integrator share the gain by chance, but each has a huge residue.
    sizes = predictor.input_scale
    faint = _driven_by(plant, modes, predictor, sizes)[0] < _response(plant, predictor, sizes)
    return modes.projection(slow & faint & (_gain_shares(plant, modes, predictor) < _MINOR))


def _undriven_drift(
    plant: Realisation, modes: _Modes, predictor: Predictor, inputs: Array
) -> Flags:
    """Return the modes near 1 whose residue for the inputs is within its error.

    Several drifts leave poles so close together that each has a large residue, which the others
    cancel. So the slowest are also judged together, by their response C Aᵃ P B.
    """
    # The error of m p entries together is about √(m p) times that of one.
    chance = (_SIGNIFICANT + np.sqrt(2 * plant.d.size) - np.sqrt(2)) / np.sqrt(len(inputs))
    distance = np.abs(modes.poles - 1)
    slow = distance < 1 - _SLOW
    false = slow & (_driven_by(plant, modes, predictor, sizes := inputs.std(axis=0))[0] < chance)
    white = np.linalg.solve(predictor.noise_root, plant.c)
    pushes = np.hstack([plant.b * sizes, plant.k @ predictor.noise_root])
    response = _response(plant, predictor, sizes)
    for limit in distance[slow]:
        # A double integrator has no residue either, and shows only as time goes on.
        later = np.array([modes.projection(distance <= limit, age) for age in _AGES])
        residues = np.abs(white @ later @ pushes).max(axis=0)
        by_input, by_noise = map(np.linalg.norm, np.hsplit(residues, [predictor.inputs]))
        if by_input < max(chance, min(_BLURRED * chance, by_noise, _FAINT * response)):
            false |= distance <= limit
    return np.asarray(false)


def _is_needed(plant: Realisation, cut: Array, predictor: Predictor, inputs: Array) -> bool:
    """Return whether some output has no steady gain without the modes that `cut` projects on.

    Faint records can show a slow mode of the plant no better than a drift.
    """
    # C (I - A)⁻¹ (I - P) B + D, where A is replaced by A (I - P), as the cut modes are not driven.
    kept = np.eye(len(cut)) - cut
    settled = np.linalg.lstsq(np.eye(len(cut)) - plant.a @ kept, kept @ plant.b, rcond=1e-15)[0]
    gain = np.linalg.solve(predictor.noise_root, plant.c @ settled + plant.d) * inputs.std(axis=0)
    return bool(np.linalg.svd(gain, compute_uv=False)[-1] < _SIGNIFICANT / np.sqrt(len(inputs)))


def without_false_gain(predictor: Predictor, records: list[Record]) -> Predictor:
    """Return the fit with the inputs cut off from a drift that would decide the steady gain.

    A residue r adds r / (1 - λ) to that gain. With λ near 1, the mere error of r can outweigh the
    plant's own gain or turn its sign, and then `offset_free` steers the wrong way.
    """
    plant, inputs = predictor.realisation(), np.vstack([u for u, _ in records])
    modes = _Modes.of(plant.a)
    false = _undriven_drift(plant, modes, predictor, inputs)
    if false.all() or not false.any():
        return predictor
    lag, m, p = predictor.lag, predictor.inputs, predictor.outputs
    coefficients, mean = predictor.coefficients.copy(), inputs.mean(axis=0) - predictor.input_centre
    fit = replace(predictor, coefficients=coefficients)
    if _gain_shares(plant, modes, predictor)[false].sum() >= _MINOR:
        if _is_needed(plant, modes.projection(false), predictor, inputs):
            return predictor
        # B ← (I - P) B. In observer form, block i of B is the coefficient B[i] plus A[i] D. What
        # that part gave at the mean input goes into the constant.
        removed = (modes.projection(false) @ plant.b).reshape(lag, p, m)
        coefficients[:, lag * p + m :][:, : lag * m] -= np.hstack(list(removed))
        coefficients[:, -1] += removed.sum(axis=0) @ mean
    # Where a drift would come to rest is chance too. Unless the plant itself is as slow, that is
    # put at the mean of the records.
    if predictor.coefficients[:, -1].any() and np.abs(modes.poles[~false]).max() < _DRIFTING:
        level = np.vstack([y for _, y in records]).mean(axis=0) - predictor.output_centre
        coefficients[:, -1] = fit.balance() @ np.append(mean, level)
    return fit


def false_growth(predictor: Predictor, records: list[Record]) -> Array:
    """Return what to add to A so that it does not grow where the records show that it cannot.

    With no feedback, a pole λ grows by |λ|ᴺ in a record of N samples. If the record grew by far
    less, or λ is too near 1 to tell and the record stayed bounded, λ is an error of the fit. It is
    mirrored to 1 / λ̄, which leaves its frequency as it is.

    Granger's test misses feedback where the loop has little noise. So a pole that surely lies
    outside the unit circle is believed in any case.
    """
    modes, y = _Modes.of(a := predictor.realisation().a), max((y for _, y in records), key=len)
    first, *_, last = np.array_split(np.abs(y - y[0]) / predictor.output_scale, 5)
    seen = np.log(max(last.max(initial=0) / max(first.max(initial=0), 1), 1))
    rates, samples = np.log(np.abs(modes.poles).clip(1)), sum(len(u) for u, _ in records)
    is_slight = (rates < _RUNAWAY / samples) & (seen < np.log(_RUNAWAY))
    false = (np.abs(modes.poles) >= GROWS) & (is_slight | (len(y) * rates > 2 * seen + 1))
    lags = room_for_lags(records, predictor.lag + 2) if false.any() else 0
    if not lags or feeds_back(Lagged(records, lags, lags), lags):
        return 0 * a
    false[false] = ~_grows_surely(modes.poles[false], records, 2 * predictor.lag)
    moves = 1 / modes.poles[false].conj() - modes.poles[false]
    return np.asarray((modes.right[:, false] * moves @ modes.left[false]).real)


def _grows_surely(poles: Array, records: list[Record], lag: int) -> Flags:
    """Return for which poles log |λ| is surely above zero, in a fit of this longer lag.

    A fit with too few states has a bias that its own errors do not show.
    """
    longer = fit_predictor(records, room_for_lags(records, lag), affine=True)
    drawn = np.linalg.eigvals(longer.draws(_DRAWS).a)
    nearest = np.take_along_axis(drawn, np.abs(drawn[:, :, None] - poles).argmin(axis=1), axis=1)
    rates = np.log(np.abs(nearest))
    return np.asarray(rates.mean(axis=0) > _SURELY * rates.std(axis=0))


def _runaway(predictor: Predictor, inputs: Array) -> Array:
    return np.asarray(predictor.poles[np.abs(predictor.poles) > 1 + _RUNAWAY / len(inputs)])


def _of_the_noise(
    plant: Realisation, modes: _Modes, predictor: Predictor, inputs: Array, runaway: Array
) -> Flags:
    """Return the slow modes that the inputs hardly drive, but for those nearest to `runaway`."""
    by_input, by_noise = _driven_by(plant, modes, predictor, inputs.std(axis=0))
    found = by_input < np.maximum(by_noise, _SIGNIFICANT / np.sqrt(len(inputs)))
    found &= np.abs(modes.poles) > _SLOW
    if found.any():
        found[np.abs(modes.poles - runaway[:, None]).argmin(axis=1)] = False
    return np.asarray(found)


def unstable_modes(predictor: Predictor, records: list[Record]) -> tuple[Array, Array]:
    """Return λ, (modes,), and the rows w of the modes that grow and are not those of the noise."""
    plant, inputs = predictor.realisation(), np.vstack([u for u, _ in records])
    modes = _Modes.of(plant.a)
    real = ~_of_the_noise(plant, modes, predictor, inputs, _runaway(predictor, inputs))
    chosen = real & (np.abs(modes.poles) >= GROWS)
    return modes.poles[chosen], modes.left[chosen]


def plausible_plants(predictor: Predictor, records: list[Record], count: int) -> Realisation:
    """Return `count` draws from the fit, less the modes of its noise; always the same.

    The fit's uncertainty puts such a mode outside the unit circle in some draws, where no
    controller can move it. That says nothing of the loop.
    """
    plants, inputs = predictor.draws(count), np.vstack([u for u, _ in records])
    a, b, runaway = plants.a.copy(), plants.b.copy(), _runaway(predictor, inputs)
    for draw in range(len(a)):
        plant = plants._replace(a=a[draw], b=b[draw], k=plants.k[draw])
        modes = _Modes.of(plant.a)
        gone = _of_the_noise(plant, modes, predictor, inputs, runaway)
        # A ← (I - P) A and B ← (I - P) B
        kept = np.eye(len(plant.a)) - modes.projection(gone)
        a[draw], b[draw] = kept @ plant.a, kept @ plant.b
    return plants._replace(a=a, b=b)
