"""The levels of some series, and the variances of their parts, from a noisy value at each step.

Series i has the values rᵢ with the precisions pᵢ, and the covariance

    Kᵢ = Σ_c θᵢ_c K_c + aᵢ diag(1/pᵢ)          K_c as in covariances.py, and aᵢ the noise of a row

Its log variances are normal about pooled ones, which are normal about typical ones. So a long
series has variances of its own, and a short one borrows the others'. Both are moved by Newton's
method on the marginal likelihood, with the average information (Gilmour, Thompson and Cullis,
1995):

    gradient_c = θ_c (α'K_c α - tr K⁻¹K_c) / 2       information_cd = θ_c θ_d α'K_c K⁻¹K_d α / 2

where α = K⁻¹r. The mean level at any step t is then Σ_c θ_c K_c(t, ·) α, as in kriging.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ...._utils.numerics import Array
from .. import settings
from ..data.sample import evenly_spaced
from .covariances import LEVEL, covariances_between, parts_between

# The pooled variances take so many steps at each update, on at most so many cells of series.
_POOLED_STEPS, _POOLED_CELLS = 4, 1_000_000
# No step changes a log variance by more than this.
_LONGEST_STEP = 1.5
# The noise of a row is typically this share of the variance of the first differences.
_TYPICAL_NOISE = 0.3
# Squared differences are cut at this quantile, so that a few holidays do not set their variance.
_WINSORISED_LEVEL = 0.9
# A series' own variance of differences counts against the others' as against so many steps.
_PRIOR_STEPS = 4
# So many outliers at the end of a series are a shift of its level.
_SHIFT_STEPS = 3
# Rare events have noisy working values, but their log-odds or log rate is no more restless for
# that. So its priors take a variance of differences of at most this.
_LARGEST_SIZE = 0.5
# The level's prior variance is this many times the series' own.
_VAGUE = 30.0
# The prior standard deviation of a log variance that is known.
_KNOWN = 1e-3
# This share of the diagonal is added to it, so that a series with no noise has a Cholesky factor.
_JITTER = 1e-10


class _Factored(NamedTuple):
    """One series at its current variances. Only the steps that have a value are in it."""

    steps: Array
    values: Array
    # The variance of each value's noise, and the lower Cholesky factor of K.
    noise: Array
    factor: Array

    def innovations(self) -> Array:
        """L⁻¹r, where K = LL'. These are the standardised errors of the one-step predictions."""
        return lapack.dtrtrs(self.factor, self.values, lower=1)[0]

    def one_step_means(self) -> Array:
        """The mean of each value, given the earlier ones."""
        return self.values - self.factor.diagonal() * self.innovations()

    def dual(self) -> Array:
        """α = K⁻¹r."""
        return lapack.dtrtrs(self.factor, self.innovations(), lower=1, trans=1)[0]


class Predictions(NamedTuple):
    """With shape (n_series, n_steps). The variances are of the level, without shock or noise."""

    means: Array
    variances: Array


def difference_variances(values: Array, precisions: Array) -> Array:
    """For each series, the variance of its changes from one value to the next, at a precision of 1.

    It is shrunk to the typical series', and sets the scale of the priors.
    """
    sums, counts = np.zeros((2, len(values)))
    for i, (series, precision) in enumerate(zip(values, precisions, strict=True)):
        seen = precision > 0
        noise = 1 / precision[seen]
        squares = 2 * np.diff(series[seen]) ** 2 / (noise[1:] + noise[:-1])
        if len(squares):
            limit = np.sort(squares)[int(_WINSORISED_LEVEL * len(squares))]
            sums[i] = np.minimum(squares, limit or np.inf).sum()
        counts[i] = max(seen.sum() - 1, 0)
    typical = np.median(sums[sums > 0] / counts[sums > 0]) if sums.any() else 1e-12
    return (sums + _PRIOR_STEPS * typical) / (counts + _PRIOR_STEPS)


def _level_variance(values: Array, precisions: Array, scales: Array) -> float:
    """A vague prior variance for the level at the last date.

    The regression has centred each series, so a tight prior would make a random walk look as if it
    returned to its mean. But where the series do not move at all, their levels should stay near 0.
    """
    seen = precisions > 0
    signal = np.sum(precisions * values**2 - seen * scales[:, None] / 2) / precisions.sum()
    noise_of_mean = np.median(scales / precisions.sum(axis=1))
    return float(max(_VAGUE * signal, noise_of_mean))


class SeriesFit:
    """`update` takes new values, and moves the variances towards them."""

    def __init__(
        self,
        values: Array,
        precisions: Array,
        periods: tuple[float, ...],
        has_dispersion: bool,
        is_robust: bool,
    ) -> None:
        """`values` and `precisions` have shape (n_series, n_steps), with 0 where there is no row.

        Without `has_dispersion`, the noise aᵢ is 1. With `is_robust`, outliers get more of it.
        """
        self.values, self.precisions = values, precisions
        self.periods = periods
        self.is_robust = is_robust
        self.times = np.arange(1.0 - values.shape[1], 1.0)
        parts = parts_between(self.times[:, None], self.times, periods)
        self.covariances = np.array([part.covariance for part in parts])
        self._flat_covariances = self.covariances.reshape(len(parts), -1)
        self.outlier_variances = np.zeros(values.shape)
        # Each series' α.
        self.dual = np.zeros(values.shape)

        scales = difference_variances(values, precisions)
        mean_precisions = precisions.sum(axis=1) / np.count_nonzero(precisions, axis=1).clip(1)
        sizes = scales / mean_precisions
        if not has_dispersion:
            sizes = np.minimum(np.maximum(scales, 1.0) / mean_precisions, _LARGEST_SIZE)
        of_parts = np.outer(sizes, [part.typical_variance for part in parts])
        of_parts[:, LEVEL] = _level_variance(values, precisions, scales)
        noise = _TYPICAL_NOISE * scales if has_dispersion else np.ones(len(scales))
        # The log variances of the parts, and last that of the noise.
        self.log_variances = np.log(np.column_stack([of_parts, noise]))
        self._typical = np.median(self.log_variances, axis=0)
        self._pooled = self._typical.copy()
        is_free = np.append(np.ones(len(parts)), 1.0 if has_dispersion else _KNOWN)
        is_free[LEVEL] = _KNOWN
        self._pooled_precision = np.diag((settings.POOLED_SD * is_free) ** -2)
        between = settings.SERIES_SCALE_SD**2 + settings.SERIES_SD**2 * np.eye(len(is_free))
        # The covariance of the series' log variances about the pooled ones.
        self._between = between * np.outer(is_free, is_free)

    @property
    def variances(self) -> Array:
        """θ, with shape (n_series, n_parts)."""
        return np.exp(self.log_variances[:, :-1])

    @property
    def noise(self) -> Array:
        return np.exp(self.log_variances[:, -1])

    def _level_covariance(self, i: int) -> Array:
        flat = np.exp(self.log_variances[i, :-1]) @ self._flat_covariances
        return flat.reshape(self.covariances.shape[1:])

    def _factored(self, i: int, level_covariance: Array) -> _Factored:
        steps = np.flatnonzero(self.precisions[i])
        is_complete = len(steps) == len(self.times)
        matrix = level_covariance.copy() if is_complete else level_covariance[np.ix_(steps, steps)]
        noise = np.exp(self.log_variances[i, -1]) / self.precisions[i, steps]
        diagonal = matrix.diagonal() * (1 + _JITTER) + noise + self.outlier_variances[i, steps]
        np.fill_diagonal(matrix, diagonal)
        factor, _ = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
        return _Factored(steps, self.values[i, steps], noise, factor)

    def _derivatives(self, i: int) -> tuple[Array, Array]:
        """Series i's gradient and information in its log variances. Its α and outliers are set."""
        steps, values, noise, factor = self._factored(i, self._level_covariance(i))
        lower, _ = lapack.dpotri(factor, lower=1)
        inverse = lower + lower.T
        np.fill_diagonal(inverse, lower.diagonal())
        dual = inverse @ values
        self.dual[i, steps] = dual
        whole_inverse = inverse
        if len(steps) < len(self.times):
            whole_inverse = np.zeros(self.covariances.shape[1:])
            whole_inverse[np.ix_(steps, steps)] = inverse

        variances = np.exp(self.log_variances[i, :-1])
        of_parts = variances[:, None] * (self.covariances @ self.dual[i])[:, steps]
        components = np.vstack([of_parts, noise * dual])
        traces = variances * (self._flat_covariances @ whole_inverse.ravel())
        traces = np.append(traces, noise @ inverse.diagonal())
        if self.is_robust:
            self._inflate_outliers(i, steps, dual, inverse.diagonal())
        return (components @ dual - traces) / 2, components @ inverse @ components.T / 2

    def _inflate_outliers(self, i: int, steps: Array, dual: Array, precisions: Array) -> None:
        """Give a value as much more variance as brings its leave-one-out residual within bounds.

        Several outliers on one side that end the series are a new level, and keep their weight.
        """
        residuals = dual / precisions
        variances = 1 / precisions - self.outlier_variances[i, steps]
        needed = (residuals / settings.OUTLYING_STEP) ** 2
        added = np.maximum(needed - variances, 0.0)
        is_like_last = (added > 0) & (np.sign(residuals) == np.sign(residuals[-1]))
        run = int(np.cumprod(is_like_last[::-1]).sum())
        if run >= _SHIFT_STEPS:
            added[-run:] = 0.0
        self.outlier_variances[i, steps] = added

    def _step(self, series: Array) -> None:
        """One Newton step for these series, and for the pooled variances."""
        gradients, informations = map(np.array, zip(*map(self._derivatives, series), strict=True))
        current = self.log_variances[series]
        # Each series' likelihood is taken as normal. With its own variances integrated out, it has
        # this gradient and information in the pooled ones.
        discounts = np.linalg.inv(np.eye(len(self._pooled)) + informations @ self._between)
        at_pooled = gradients + np.einsum("ijk,ik->ij", informations, current - self._pooled)
        pooled_gradients = np.einsum("ijk,ik->ij", discounts, at_pooled)
        pooled_informations = discounts @ informations
        from_prior = self._pooled_precision @ (self._typical - self._pooled)
        information = pooled_informations.sum(axis=0) + self._pooled_precision
        step = np.linalg.solve(information, pooled_gradients.sum(axis=0) + from_prior)
        step = step.clip(-_LONGEST_STEP, _LONGEST_STEP)
        self._pooled += step
        self.log_variances += step
        pooled_gradients -= pooled_informations @ step
        wanted = self._pooled + pooled_gradients @ self._between
        self.log_variances[series] = wanted.clip(current - _LONGEST_STEP, current + _LONGEST_STEP)

    def update(self, values: Array, precisions: Array, of_all_series: bool) -> None:
        """Move the pooled variances, by a sample of the series, and perhaps each series' own."""
        self.values, self.precisions = values, precisions
        n_series, n_steps = values.shape
        sample = evenly_spaced(min(n_series, _POOLED_CELLS // n_steps**2), n_series)
        for _ in range(_POOLED_STEPS):
            self._step(sample)
        if of_all_series and len(sample) < n_series:
            self._step(np.arange(n_series))

    def levels(self) -> tuple[Array, Array]:
        """The smoothed levels, given all values, and the predicted ones, given earlier values."""
        smoothed, predicted = np.zeros((2, *self.values.shape))
        for i in range(len(smoothed)):
            covariance = self._level_covariance(i)
            series = self._factored(i, covariance)
            predicted[i, series.steps] = series.one_step_means()
            self.dual[i, series.steps] = series.dual()
            smoothed[i] = covariance @ self.dual[i]
        return smoothed, predicted

    def predictions(self, horizons: Array) -> tuple[Predictions, Array]:
        """Each step's level as predicted from the earlier steps, and the level's variance at some
        `horizons`, with shape (n_series, n_horizons)."""
        across = covariances_between(self.times[:, None], horizons, self.periods)[:-1]
        ahead = covariances_between(horizons, horizons, self.periods)[:-1]
        means, variances = np.zeros((2, *self.values.shape))
        future_variances = np.empty((len(means), len(horizons)))
        for i, (*of_level, of_shock) in enumerate(self.variances):
            series = self._factored(i, self._level_covariance(i))
            steps, _, noise, factor = series
            means[i, steps] = series.one_step_means()
            unforeseeable = of_shock + noise + self.outlier_variances[i, steps]
            variances[i, steps] = np.maximum(factor.diagonal() ** 2 - unforeseeable, 0.0)
            covariances = np.tensordot(of_level, across, 1)[steps]
            whitened = solve_triangular(factor, covariances, lower=True, check_finite=False)
            future_variances[i] = of_level @ ahead - np.square(whitened).sum(axis=0)
        return Predictions(means, variances), future_variances.clip(0.0)
