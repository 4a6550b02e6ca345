"""A mean that is proportional to each row's exposure.

The rate is a smooth log-linear model with log exposure as its offset: negative binomial for a
count, and otherwise by the quasi-likelihood of a gamma. The smooth model, with exposure as a plain
column, gives the spread and the shape. Each row's location is then the one that gives its mean.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._utils.numerics import Array, quiet, solve_increasing
from ..._utils.parallel import Workers
from ..conditional import Estimate
from .axes import Axis, numeric_axis
from .designs import Interactions
from .discrete import DiscreteRows, rows_class
from .fit import SmoothFit
from .glm import SmoothGLM, Terms, fit_glm
from .rows import SmoothRows
from .sample import SmoothSample


@quiet
def fit_rate(
    sample: SmoothSample, axes: tuple[Axis, ...], column: int, count: bool, pairs: Interactions
) -> SmoothGLM:
    def terms(rows: SmoothSample, log_rates: Array, fitted: Array) -> Terms:
        y, exposure = rows.y, rows.X[:, column]
        means, now = exposure * np.exp(log_rates), exposure * np.exp(fitted)
        if not count:
            # Where zeros are common, y is a sum of events, and their number grows with exposure.
            sizes = exposure / rows.mean(exposure) if rows.mean(y == 0) > 0.05 else 1 + 0 * y
            return Terms(-sizes * (y / means + np.log(means)), sizes * (y / means - 1), sizes)
        # Its overdispersion, by Cameron and Trivedi's regression.
        scales = now / (1 + now) ** 2
        alpha = max(rows.mean(scales / now * ((y - now) ** 2 - y)) / rows.mean(scales * now), 1e-6)
        values = y * np.log(means) - (y + 1 / alpha) * np.log1p(alpha * means)
        return Terms(values, (y - means) / (1 + alpha * means), means / (1 + alpha * means))

    # A constant axis has no terms.
    flat = numeric_axis(np.ones(1), np.ones(1), 1.0)
    own = (*axes[:column], replace(flat, margins=np.full(2, np.inf)), *axes[column + 1 :])
    start = np.log(sample.mean(sample.y) / sample.mean(sample.X[:, column]))
    fit = fit_glm(sample, own, pairs, terms, start, dispersed=not count)
    held: SmoothSample = fit.sample or sample
    total = held.mean(held.X[:, column] * np.exp(fit.logits(held.X)[0]))
    if not count:  # The rates of the training rows add up to their y.
        fit.logits.coef[0, 0] += np.log(held.mean(held.y) / total)
    return fit


@quiet
def _with_rate(fit: SmoothFit, X: Array, groups: Array | None, parts: Array) -> Array:
    """With the location that gives each row its mean, and last its slope in the log rate."""
    assert fit.rate is not None and fit.exposure is not None
    wanted, parts = np.log(X[:, fit.exposure]) + fit.rate.logits(X)[0], parts.copy()
    slopes, plain = np.ones(len(X)), rows_class(fit)

    def log_mean(location: Array, rows: Array) -> Array:
        own = np.vstack([location, parts[1:, rows]])
        dist = plain(fit, X[rows], None if groups is None else groups[rows], own)
        return np.log(np.maximum(dist.fitted_mean(), 1e-300))

    def gap(location: Array, rows: Array) -> tuple[Array, Array]:
        here = log_mean(location, rows)
        slopes[rows] = np.clip((log_mean(location + 1e-3, rows) - here) / 1e-3, 1e-3, 1e3)
        # No step is longer than 3 standard deviations of z.
        return here - wanted[rows], np.maximum(slopes[rows], np.abs(here - wanted[rows]) / 3)

    parts[0] = solve_increasing(gap, parts[0] - 40, parts[0] + 40, parts[0], 1e-7)
    return np.vstack([parts, 1 / slopes])


class ExposedRows(SmoothRows):
    """The location's error is that of the rate."""

    def _parameters(self) -> Array:
        return _with_rate(self.fit, self.X, self.groups, super()._parameters())

    @property
    def _rate(self) -> SmoothGLM:
        assert self.fit.rate is not None
        return self.fit.rate

    @cached_property
    def _rate_groups(self) -> Array | None:
        return self._rate.logits.design.groups(self.X)

    def mean(self) -> Array:
        return self.X[:, self.fit.exposure] * np.exp(self._rate.logits(self.X, self.dtype)[0])

    def mean_estimate(self) -> Estimate:
        gradient = np.zeros((len(self), 6))
        gradient[:, 0] = (mean := self.mean()) / self.parts[-1]
        return Estimate(mean, gradient)

    def _location_variance(self) -> Array:
        design = self._rate.logits.design
        return self.parts[-1] ** 2 * self._rate.posterior.variance(
            design, self.X, self._rate_groups
        )

    def chain(self, gradient: Array, weights: sparse.csr_array) -> Array:
        slopes, design = gradient[:, :1] * self.parts[-1:].T, self._rate.logits.design
        own = self._rate.posterior.chain(design, self.X, self._rate_groups, slopes, weights)
        return np.hstack([own, self._beside_location(gradient, weights)])

    def extrapolation_error(self, gradient: Array, weights: sparse.csr_array) -> Array:
        errors = super().extrapolation_error(gradient, weights)
        if not gradient[:, 1:].any():  # This is a mean, which holds at any exposure.
            errors[:, self.fit.exposure] = 0.0
        return errors

    def dof(self, gradient: Array) -> float:
        return max(min(self._rate.dof, self.fit.n - self._rate.logits.edf.sum() - 1), 1.0)


class ExposedCounts(ExposedRows, DiscreteRows):
    @property
    def latent(self) -> SmoothRows:
        return ExposedRows(self.fit, self.X, self.groups, self.parts)


def rows_at(fit: SmoothFit, X: Array, workers: Workers) -> SmoothRows:
    if fit.rate is None:
        return rows_class(fit).at(fit, X, workers)
    return (ExposedCounts if fit.response.step else ExposedRows).at(fit, X, workers)
