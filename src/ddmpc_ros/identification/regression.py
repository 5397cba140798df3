"""The prediction-error method for one structure of the ARMAX predictor.

It follows Ljung, "System Identification: Theory for the User", chapters 7 and 10. With m inputs,
p outputs and N samples, the one-step error e solves

    e[t] + Σ C[i] e[t-i] = y[t] - Σ A[i] y[t-i] - Σ B[i] u[t-i] - constant,

or C(q) e = y - (the rest). The coefficients Θ, (p, regressors), are A[1..lag], B[0..lag],
C[1..lag] and the constant, side by side. The fit minimises twice the negative logarithm of the
posterior, for Gaussian e of unknown covariance:

    V(Θ) = N log det Σ + |C̃ / prior|²,    Σ = (1 / N) Σₜ e[t] e[t]ᵀ.

Here C̃ᵢⱼ = Cᵢⱼ σⱼ / σᵢ, with σ the standard deviations of e, which frees C of units.
The conditional likelihood takes e as zero before a record begins; `presample.py` has the exact one.
The records come scaled, so that each channel's typical change is one.
"""

from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.linalg import lapack, solve_triangular
from ddmpc_ros.data.hankel import qr_factor, windows
from ddmpc_ros.data.records import Record
from ddmpc_ros.identification.presample import Presample

__all__ = ["Fit", "Regression"]

_FIT_PRIOR = 1.0
"""The prior standard deviation of an entry of C. Where the lag is longer than the plant needs,
A, B and C can share any factor; this settles it, and is too weak to bias the rest."""

_DRAW_PRIOR = 0.15
"""The same for the fit's uncertainty, lest a draw turn such a factor into an unstable mode."""

_FIT_STEP, _DRAW_STEP = 30.0, 1.0
"""How far any coefficient may go where the records say nothing of it, as noise-free ones do: in a
Gauss-Newton step, which it damps, and in a draw."""

_SLOWEST_ZERO = 0.995
"""The largest root of C(q) allowed. From 1 on, the errors would never forget how they began."""

_STARTING_ROUNDS = 4
"""Of pseudo-linear regression. It only has to come near enough for Gauss-Newton."""

_PREFILTER = 0.6
"""ρ: a time constant of two steps, for plants whose own are ten or more."""

_NOISE_ROUNDS = 2
"""Of estimating the errors before each record, and then Σ. The first removes their transient."""

_SHRINK = 0.8
"""The factor by which a C(q) with too slow a root is scaled down, until it is allowed."""

_HALVINGS = 8
"""Of a Gauss-Newton step that does not lower V."""

_NO_GAIN = 0.05
"""A fall of V that ends the search. One standard error of one coefficient changes V by 1."""

_HOPE = 2.0
"""A structure is given up if it would lose even with every step gaining twice the last one's."""

_LARGE, _CONDITION = 200_000, 1e13
"""The entries of J from which R comes from Jᵀ J, in a fraction of the time, and the worst condition
of that matrix. It leaves three digits: enough for a step or a standard error."""

_WIDE = 1000
"""Numbers in one sample of a signal from which a loop over the samples beats a band solver."""


class Fit(NamedTuple):
    """V, Θ, the errors (rows, p), and the lower triangular root of Σ."""

    score: float
    coefficients: Array
    errors: Array
    noise_root: Array


def _least_squares(regressors: Array, targets: Array) -> Array:
    """Return the Θ that minimises |targets - regressors Θᵀ|, with the columns made equally long."""
    size = np.linalg.norm(regressors, axis=0)
    size[size == 0] = 1
    return np.asarray(np.linalg.lstsq(regressors / size, targets, rcond=1e-14)[0].T / size)


def _cholesky(gram: Array) -> Array | None:
    """Return the upper triangle R with Rᵀ R = gram; None if rounding would decide it."""
    size = np.sqrt(np.diag(gram))
    unit = gram / size / size[:, None]
    factor, failed = lapack.dpotrf(unit)
    if failed or not lapack.dpocon(factor, np.abs(unit).sum(axis=0).max())[0] > 1 / _CONDITION:
        return None
    return np.asarray(factor * size)


class Regression:
    """One structure, set up on records.

    Args:
        lag: The number of past samples in A, B and C.
        skip: The samples at the start of each record that are not predicted. Structures that are
            to be compared need the same number, at least their lag.
        feedthrough: Whether B[0] is fitted, or left at zero.
        affine: The same for the constant.
        exact: Whether the errors before each record are estimated. They take `lag` rows each.

    Attributes:
        count: N.
        used: (regressors,): which columns of Θ are fitted.
    """

    def __init__(
        self,
        records: list[Record],
        lag: int,
        skip: int,
        *,
        feedthrough: bool,
        affine: bool,
        exact: bool = False,
    ) -> None:
        rows, targets, ages, front = [], [], [], ((lag * exact, 0), (0, 0))
        for u, y in records:
            if len(u) > skip:
                # Row t holds the samples t, t - 1, ..., t - lag: Hankel rows of reversed time.
                past_y, past_u = (
                    windows(np.ascontiguousarray(s[::-1]), lag + 1)[: len(s) - skip][::-1]
                    for s in (y, u)
                )
                rows.append(np.pad(np.hstack([past_y[:, y.shape[1] :], past_u]), front))
                targets.append(np.pad(y[skip:], front))
                ages.append(np.arange(len(targets[-1])))
        self._measured = np.vstack(rows)  # (N, the regressors of A and B)
        self._targets = np.vstack(targets)  # y, (N, p)
        self._ages = np.hstack(ages)  # (N,): how many errors of the same record go before each
        self._recorded = self._ages >= lag * exact
        self.lag, self.count, self._p = lag, int(self._recorded.sum()), self._targets.shape[1]
        starts, lengths = np.flatnonzero(self._ages == 0), np.array([*map(len, ages)])
        self._by_length = [starts[lengths == n, None] + np.arange(n) for n in np.unique(lengths)]
        self._exact = exact
        first = self._measured.shape[1]
        self._memory = slice(first, first + lag * self._p)  # the columns of C in Θ
        self.used = np.ones(self._memory.stop + 1, dtype=bool)
        self.used[lag * self._p :][: records[0].u.shape[1]] = feedthrough
        self.used[-1], self.feedthrough = affine, feedthrough
        # Rounding is the least error that there can be. It keeps log det Σ finite.
        self._floor = 1e-9 + 1e-14 * np.abs(self._targets).max(axis=0)

    def start(self) -> Fit:
        """Fit by least squares, over and over, with the last round's errors standing in for e."""
        errors = np.zeros_like(self._targets)
        fits: list[Fit] = []
        for _ in range(_STARTING_ROUNDS):
            coefficients = np.zeros((self._p, len(self.used)))
            regressors = self._regressors(errors)[:, self.used] * self._recorded[:, None]
            coefficients[:, self.used] = _least_squares(regressors, self._targets)
            while (fit := self.evaluate(coefficients)) is None:
                coefficients[:, self._memory] *= _SHRINK
            fits.append(fit)
            errors = fit.errors
        if self._exact:
            fits += self._prefiltered(fits[0])
        return min(fits, key=lambda fit: fit.score)

    def _prefiltered(self, fit: Fit) -> list[Fit]:
        """Return the best A, B and constant for C(q) = (1 - ρ / q)ˡᵃᵍ, if there are any.

        Plain least squares weights the high frequencies, where a plant that is sampled quickly
        shows only noise, and leads to a local minimum. 1 / C(q) is a low-pass prefilter.
        """
        coefficients, linear = fit.coefficients.copy(), self.used.copy()
        polynomial = np.poly([_PREFILTER] * self.lag)
        coefficients[:, self._memory] = np.kron(polynomial[1:], np.eye(self._p))
        linear[self._memory] = False
        if (first := self.evaluate(coefficients)) is None:
            return []
        # The errors are linear in those coefficients, so one Gauss-Newton step finds them.
        factor = self._linearise(first, _FIT_PRIOR, _FIT_STEP)
        columns = np.flatnonzero(np.tile(linear[self.used], self._p))
        step = _least_squares(factor[:, columns], factor[:, -1])
        coefficients[:, linear] += step.reshape(self._p, -1)
        return [found] if (found := self.evaluate(coefficients)) else []

    def refine(self, fit: Fit, rounds: int, to_beat: float = np.inf) -> Fit:
        """Take Gauss-Newton steps until they gain nothing, or too little to reach a criterion."""
        for _ in range(rounds):
            # With [J, r] = Q [R, z], the step that minimises |r - J Δ| is Δ = R⁻¹ z.
            factor = self._linearise(fit, _FIT_PRIOR, _FIT_STEP)
            step = np.zeros_like(fit.coefficients)
            upper, goal = factor[:-1, :-1], factor[:-1, -1]
            if self._exact:  # a further term 2 gᵀ Δ takes R⁻ᵀ g off z
                goal = goal - solve_triangular(upper, self._log_det_slope(fit), trans="T")
            change = solve_triangular(upper, goal)
            step[:, self.used] = change.reshape(self._p, -1)
            trials = (self.evaluate(fit.coefficients + step / 2**k) for k in range(_HALVINGS))
            better = next((trial for trial in trials if trial and trial.score < fit.score), fit)
            gain, fit = fit.score - better.score, better
            if gain < _NO_GAIN or self.criterion(fit) - _HOPE * rounds * gain > to_beat:
                break
        return fit

    def criterion(self, fit: Fit) -> float:
        """Return the Bayesian information criterion, V + (coefficients) log N.

        Its penalty is raised by N / (the degrees of freedom left), as in AICc, for short records.
        """
        width = int(self.used.sum())
        spare = max(self.count - width - self._p, 1e-3)
        return float(fit.score + self._p * width * np.log(self.count) * self.count / spare)

    def uncertainty(self, fit: Fit) -> Array:
        """Return a root of the covariance of Θ, row after row: (Jᵀ J)⁻¹ = R⁻¹ R⁻ᵀ."""
        factor = self._linearise(fit, _DRAW_PRIOR, _DRAW_STEP)[:-1, :-1]
        used = np.tile(self.used, self._p)
        root = np.zeros((len(used), used.sum()))
        root[used] = solve_triangular(factor, np.eye(len(factor)))
        return root

    def _regressors(self, errors: Array) -> Array:
        """Return φ, (N, regressors), such that y[t] = Θ φ[t] + e[t]."""
        delayed = [
            np.roll(errors, delay, axis=0) * (self._ages >= delay)[:, None]
            for delay in range(1, self.lag + 1)
        ]
        return np.column_stack([self._measured, *delayed, self._recorded])

    def _whiten(self, coefficients: Array, signals: Array, ages: Array, trans: str = "N") -> Array:
        """Return C(q)⁻¹ signals, for signals of shape (N, p, ...), starting anew at each age 0.

        Over all t, e[t] + Σ C[i] e[t-i] = s[t] is one lower triangular, banded system. LAPACK
        holds its entry (row, column) at band[row - column, column]. `signals` may be overwritten.
        With `trans` "T", that system is transposed.
        """
        p, count = self._p, len(ages)
        blocks = coefficients[:, self._memory].reshape(p, self.lag, p)
        if signals[0].size > _WIDE and trans == "N":
            oldest_first = blocks[:, ::-1].reshape(p, -1)
            for t, known in enumerate(np.minimum(ages, self.lag).tolist()):
                earlier = signals[t - known : t].reshape(known * p, signals.shape[2])
                signals[t] -= oldest_first[:, (self.lag - known) * p :].dot(earlier)
            return signals
        band = np.zeros(((self.lag + 1) * p, count, p))
        for delay in range(1, self.lag + 1):
            same_record = ages[delay:] >= delay
            for column in range(p):
                rows = slice(delay * p - column, (delay + 1) * p - column)
                band[rows, :-delay, column] = np.outer(blocks[:, delay - 1, column], same_record)
        flat = signals.reshape(count * p, -1)
        # With a unit diagonal it cannot be singular, so there is no status to look at.
        solved, _ = lapack.dtbtrs(band.reshape(len(band), -1), flat, "L", trans, "U")
        return np.asarray(solved).reshape(signals.shape)

    def evaluate(self, coefficients: Array) -> Fit | None:
        """Return V and the errors; None if C(q), by its companion matrix, has too slow a root."""
        size = self.lag * self._p
        companion = np.vstack([-coefficients[:, self._memory], np.eye(size - self._p, size)])
        if np.abs(np.linalg.eigvals(companion)).max() > _SLOWEST_ZERO:
            return None
        plain = self._measured @ coefficients[:, : self._memory.start].T + coefficients[:, -1]
        missed = (self._targets - plain) * self._recorded[:, None]
        errors, log_det = self._whiten(coefficients, missed, self._ages), 0.0
        root = self._noise_root(errors)
        # The earlier errors and Σ depend on each other, unless there is one output.
        for _ in range(min(self._p, _NOISE_ROUNDS) * self._exact):
            presample = self._presample(coefficients, root)
            errors = presample.remove(errors @ np.linalg.inv(root).T) @ root.T
            root, log_det = self._noise_root(errors), presample.log_det
        # Σ = S Sᵀ with S triangular, so log det Σ = 2 Σᵢ log |Sᵢᵢ|.
        prior = (self._prior_scale(root) * coefficients / _FIT_PRIOR) ** 2
        score = 2 * self.count * np.log(np.abs(np.diag(root))).sum() + prior.sum()
        return Fit(float(score + log_det), coefficients, errors, root)

    def _noise_root(self, errors: Array) -> Array:
        return qr_factor(np.vstack([errors / np.sqrt(self.count), np.diag(self._floor)])).T

    def _presample(self, coefficients: Array, noise_root: Array) -> Presample:
        """Return the effect of the errors before each record: H = S⁻¹ C(q)⁻¹ (I ⊗ S; 0)."""
        ages, size = np.arange(self._by_length[-1].shape[1]), self.lag * self._p
        pulses = noise_root @ np.eye(len(ages) * self._p, size).reshape(len(ages), self._p, size)
        response = np.linalg.inv(noise_root) @ self._whiten(coefficients, pulses, ages)
        return Presample(response, self._by_length)

    def _log_det_slope(self, fit: Fit) -> Array:
        """Return half the gradient of `Presample.log_det`, over the fitted entries of Θ.

        By C[i] it is -Σₜ (C(q)⁻ᵀ S⁻ᵀ Q)[t] (S Q)[t-i]ᵀ, since dH = -S⁻¹ C(q)⁻¹ dC(q) S H.
        """
        basis, p = self._presample(fit.coefficients, fit.noise_root).basis(), self._p
        pulled = np.linalg.inv(fit.noise_root).T @ basis
        back = self._whiten(fit.coefficients, pulled, self._ages, "T")
        errors, slope = fit.noise_root @ basis, np.zeros_like(fit.coefficients)
        for delay in range(1, self.lag + 1):
            later = np.flatnonzero(self._ages >= delay)
            block = np.tensordot(back[later], errors[later - delay], ((0, 2), (0, 2)))
            slope[:, self._memory][:, (delay - 1) * p : delay * p] = -block
        return np.asarray(slope[:, self.used].ravel())

    def _prior_scale(self, noise_root: Array) -> Array:
        """Return σⱼ / σᵢ for the entry (i, j) of each C, which frees it of units; else zero."""
        size = np.linalg.norm(noise_root, axis=1)
        weights = np.zeros((self._p, len(self.used)))
        weights[:, self._memory] = np.tile(size, self.lag) / size[:, None]
        return weights

    def _linearise(self, fit: Fit, prior_size: float, step_size: float) -> Array:
        """Return the QR factor R of [J, r], where V(Θ + Δ) ≈ |r - J Δ|² + a constant."""
        # The gradient of the prediction is ψ[t] = C(q)⁻¹ (I ⊗ φ[t]ᵀ), (p, coefficients).
        regressors, p = self._regressors(fit.errors)[:, self.used], self._p
        width = regressors.shape[1]
        both = np.zeros((len(regressors), p, p * width + 1))
        for output in range(p):
            both[:, output, output * width : (output + 1) * width] = regressors
        both = self._whiten(fit.coefficients, both, self._ages)
        both[:, :, -1] = fit.errors
        # The records give the rows S⁻¹ [ψ[t], e[t]].
        white = np.linalg.inv(fit.noise_root) @ both
        if self._exact:
            white = self._presample(fit.coefficients, fit.noise_root).remove(white)
        white = white.reshape(len(white) * p, -1)

        # The prior adds a row [w, -w θ] for each coefficient θ. The damping is joined to w in
        # the first entry alone. That overstates the prior's pull where w is tiny, and `refine`
        # takes a step only if V itself falls. It is at least what rounding leaves of the column.
        weights = self._prior_scale(fit.noise_root)[:, self.used].ravel() / prior_size
        pull = -weights * fit.coefficients[:, self.used].ravel()
        gram = white.T @ white if white.size > _LARGE else None
        lengths = np.linalg.norm(white, axis=0) if gram is None else np.sqrt(np.diag(gram))
        damping = 1 / step_size + 1e-13 * lengths[:-1]
        prior = np.column_stack([np.diag(np.hypot(weights, damping)), pull])
        factor = None if gram is None else _cholesky(gram + prior.T @ prior)
        return qr_factor(np.vstack([white, prior])) if factor is None else factor
