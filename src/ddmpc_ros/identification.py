"""Fits the predictor by minimising its one-step errors (maximum likelihood)."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ddmpc_link.arrays import Array
from ddmpc_ros.hankel import triangle, windows
from ddmpc_ros.predictor import Predictor
from ddmpc_ros.records import Record, typical_change

__all__ = ["fit_predictor", "has_offset", "sample_of"]

_MOST_SAMPLES = 10_000
_MOST_WORK = 4e9  # multiplications in one Gauss-Newton step
_FIT_PRIOR = 1.0  # standard deviation of the C coefficients, which settles common factors
_DRAW_PRIOR = 0.15  # the same for the draws, lest they turn a common factor into an unstable mode


def sample_of(records: list[Record], most: int) -> list[Record]:
    """Return at most about `most` samples, in pieces spread evenly over the records."""
    total = sum(len(u) for u, _ in records)
    if total <= most:
        return records
    size = max(most // 10, 200)
    pieces = [
        Record(u[start : start + size], y[start : start + size])
        for u, y in records
        for start in range(0, len(u), size)
    ]
    keep = np.linspace(0, len(pieces) - 1, max(1, len(pieces) * most // total))
    return [pieces[index] for index in np.unique(keep.astype(int))]


def _least_squares(regressors: Array, targets: Array) -> Array:
    size = np.linalg.norm(regressors, axis=0)
    size[size == 0] = 1
    return np.asarray(np.linalg.lstsq(regressors / size, targets, rcond=1e-14)[0].T / size)


class _Fit(NamedTuple):
    score: float
    coefficients: Array
    errors: Array
    noise_root: Array


class _Regression:
    """One structure of the predictor, set up on records whose first `skip` samples are given."""

    def __init__(
        self, records: list[Record], lag: int, skip: int, terms: tuple[bool, bool]
    ) -> None:
        feedthrough, affine = terms
        rows, targets, ages = [], [], []
        for u, y in records:
            if len(u) > skip:
                past_y, past_u = (
                    windows(np.ascontiguousarray(s[::-1]), lag + 1)[: len(s) - skip][::-1]
                    for s in (y, u)
                )
                rows.append(np.hstack([past_y[:, y.shape[1] :], past_u]))
                targets.append(y[skip:])
                ages.append(np.arange(len(u) - skip))
        self.known, self.targets, self.ages = np.vstack(rows), np.vstack(targets), np.hstack(ages)
        self.lag, (self.count, self.p) = lag, self.targets.shape
        first = self.known.shape[1]
        self.memory = slice(first, first + lag * self.p)
        self.used = np.ones(self.memory.stop + 1, dtype=bool)
        self.used[lag * self.p :][: records[0].u.shape[1]] = feedthrough
        self.used[-1] = affine
        self.floor = 1e-9 + 1e-14 * np.abs(self.targets).max(axis=0)

    def regressors(self, errors: Array) -> Array:
        delayed = [
            np.roll(errors, delay, axis=0) * (self.ages >= delay)[:, None]
            for delay in range(1, self.lag + 1)
        ]
        return np.column_stack([self.known, *delayed, np.ones(self.count)])

    def whiten(self, coefficients: Array, signals: Array) -> Array:
        """Solve e[t] + sum C[i] e[t-i] = signals[t] in each record, as one banded system."""
        p = self.p
        band = np.zeros(((self.lag + 1) * p, self.count, p))
        blocks = coefficients[:, self.memory].reshape(p, self.lag, p)
        for delay in range(1, self.lag + 1):
            same_record = self.ages[delay:] >= delay
            for column in range(p):
                rows = slice(delay * p - column, (delay + 1) * p - column)
                band[rows, :-delay, column] = np.outer(blocks[:, delay - 1, column], same_record)
        flat = signals.reshape(self.count * p, -1)
        # With a unit diagonal it cannot be singular, so there is no status to look at.
        solved = lapack.dtbtrs(band.reshape(len(band), -1), flat, uplo="L", diag="U")[0]
        return np.asarray(solved).reshape(signals.shape)

    def evaluate(self, coefficients: Array) -> _Fit | None:
        """Return twice the negative log-posterior, or None if the errors would not die out."""
        size = self.lag * self.p
        memory = coefficients[:, self.memory]
        companion = np.vstack([-memory, np.eye(size - self.p, size)])
        if np.abs(np.linalg.eigvals(companion)).max() > 0.995:
            return None
        plain = self.known @ coefficients[:, : self.memory.start].T + coefficients[:, -1]
        errors = self.whiten(coefficients, self.targets - plain)
        root = triangle(np.vstack([errors / np.sqrt(self.count), np.diag(self.floor)])).T
        prior = (self._prior(root) * coefficients / _FIT_PRIOR) ** 2
        score = 2 * self.count * np.log(np.abs(np.diag(root))).sum() + prior.sum()
        return _Fit(float(score), coefficients, errors, root)

    def _prior(self, noise_root: Array) -> Array:
        size = np.linalg.norm(noise_root, axis=1)
        weights = np.zeros((self.p, len(self.used)))
        weights[:, self.memory] = np.tile(size, self.lag) / size[:, None]
        return weights

    def linearise(self, fit: _Fit, prior_size: float) -> Array:
        """Return the triangle of [sensitivities, errors], over the coefficients in use."""
        regressors = self.regressors(fit.errors)[:, self.used]
        spread = np.einsum("ij,tk->tijk", np.eye(self.p), regressors)
        slopes = self.whiten(fit.coefficients, spread.reshape(self.count, self.p, -1))
        both = np.concatenate([slopes, fit.errors[:, :, None]], axis=2)
        white = (np.linalg.inv(fit.noise_root) @ both).reshape(self.count * self.p, -1)
        # The small term keeps coefficients that noise-free records leave open where they are.
        weights = self._prior(fit.noise_root)[:, self.used].ravel() / prior_size
        pull = -weights * fit.coefficients[:, self.used].ravel()
        anchor = 1 / 30 if prior_size == _FIT_PRIOR else 1.0
        anchor = anchor + 1e-13 * np.linalg.norm(white[:, :-1], axis=0)
        prior = np.column_stack([np.diag(np.hypot(weights, anchor)), pull])
        return triangle(np.vstack([white, prior]))

    def start(self) -> _Fit:
        """Fit by repeated least squares, each time with the last round's errors as regressors."""
        errors = np.zeros_like(self.targets)
        fits: list[_Fit] = []
        for _ in range(4):
            coefficients = np.zeros((self.p, len(self.used)))
            regressors = self.regressors(errors)[:, self.used]
            coefficients[:, self.used] = _least_squares(regressors, self.targets)
            while (fit := self.evaluate(coefficients)) is None:
                coefficients[:, self.memory] *= 0.8
            fits.append(fit)
            errors = fit.errors
        return min(fits, key=lambda fit: fit.score)

    def refine(self, fit: _Fit, rounds: int) -> _Fit:
        """Take Gauss-Newton steps until they gain nothing."""
        for _ in range(rounds):
            factor = self.linearise(fit, _FIT_PRIOR)
            step = np.zeros_like(fit.coefficients)
            step[:, self.used] = solve_triangular(factor[:-1, :-1], factor[:-1, -1]).reshape(
                self.p, -1
            )
            trials = (self.evaluate(fit.coefficients + step / 2**half) for half in range(8))
            better = next((trial for trial in trials if trial and trial.score < fit.score), fit)
            gain, fit = fit.score - better.score, better
            if gain < 0.05:
                break
        return fit

    def criterion(self, fit: _Fit) -> float:
        """Return the Bayesian information criterion, corrected for short records."""
        width = int(self.used.sum())
        spare = max(self.count - width - self.p, 1e-3)
        return float(fit.score + self.p * width * np.log(self.count) * self.count / spare)


def _prepare(records: list[Record], lag: int, *, affine: bool) -> tuple[list[Record], list[Array]]:
    m, p = records[0].u.shape[1], records[0].y.shape[1]
    unknowns = p * (lag * (2 * p + m) + m + 1)
    most = int(np.clip(_MOST_WORK / (p * unknowns**2), 8 * unknowns / p, _MOST_SAMPLES))
    chosen = sample_of([record for record in records if len(record.u) > lag], most)
    signals = list(zip(*chosen, strict=True))
    scales = [typical_change(parts) for parts in signals]
    centres = [np.median(np.vstack(parts), axis=0) * affine for parts in signals]
    # The middle of a record that runs away is no operating point, but its start is.
    if (np.abs(np.vstack(signals[1]) - centres[1]).max(axis=0) > 1e4 * scales[1]).any():
        centres[1] = np.median([y[0] for y in signals[1]], axis=0) * affine
    scaled = [Record((u - centres[0]) / scales[0], (y - centres[1]) / scales[1]) for u, y in chosen]
    return scaled, scales + centres


def has_offset(records: list[Record], lag: int) -> bool:
    """Return whether a constant term explains the records far better than chance would."""
    scaled, _ = _prepare(records, lag, affine=False)
    without, with_constant = (
        _Regression(scaled, lag, lag, (True, affine)).start().score for affine in (False, True)
    )
    outputs = records[0].y.shape[1]
    inputs = np.vstack([u for u, _ in scaled])
    off_centre = (np.abs(inputs.mean(axis=0)) > 2 * inputs.std(axis=0)).any()
    return bool(without - with_constant > 30 + 4 * outputs or off_centre)


def fit_predictor(records: list[Record], most_lag: int, *, affine: bool) -> Predictor:
    """Fit the predictor. Its lag, and whether inputs feed through, are chosen from the records."""
    scaled, (u_scale, y_scale, u_centre, y_centre) = _prepare(records, most_lag, affine=affine)

    def candidate(lag: int, feedthrough: bool) -> tuple[float, _Regression, _Fit]:
        regression = _Regression(scaled, lag, most_lag, (feedthrough, affine))
        fit = regression.refine(regression.start(), 6)
        return regression.criterion(fit), regression, fit

    best = candidate(1, True)
    for lag in range(2, most_lag + 1):
        if lag > best[1].lag + 6:
            break
        best = min(best, candidate(lag, True), key=lambda entry: entry[0])
    _, regression, fit = min(best, candidate(best[1].lag, False), key=lambda entry: entry[0])
    fit = regression.refine(fit, 20)

    lag, used = regression.lag, np.tile(regression.used, len(y_scale))
    inflation = np.sqrt(regression.count / max(regression.count - regression.used.sum(), 1))
    spread = np.zeros((len(used), used.sum()))
    factor = regression.linearise(fit, _DRAW_PRIOR)[:-1, :-1]
    spread[used] = inflation * solve_triangular(factor, np.eye(len(factor)))
    sizes = np.concatenate([*[y_scale] * lag, *[u_scale] * (lag + 1), *[y_scale] * lag, [1.0]])
    units = y_scale[:, None] / sizes
    return Predictor(
        lag=lag,
        coefficients=fit.coefficients * units,
        noise_root=inflation * y_scale[:, None] * fit.noise_root,
        spread=spread * units.reshape(-1, 1),
        input_scale=u_scale,
        output_scale=y_scale,
        input_centre=u_centre,
        output_centre=y_centre,
    )
