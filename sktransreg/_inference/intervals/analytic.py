"""Yang and Tse's closed form for the cost of estimating Box-Cox's λ (equations 23 to 25).

The printed form is 0/0 at λ = 0. Dividing through by λ² leaves h_λ at the fitted medians, which
the family computes exactly, and one formula then serves every λ.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._data.design import LeastSquares, leverage
from ..._models.normal.rows import NormalRows
from ..._utils.numerics import Array, quiet
from ...families._kernels import power_derivatives, power_inverse


@quiet
def analytic_added_variance(dist: NormalRows, p: float) -> Array:
    """c²/κ²: the variance that estimating λ adds to each row's p-quantile, in units of σ².

    It is infinite for a row whose median is beyond the range of the transformation.
    """
    if not dist.fit.model.lambda_free:
        return np.zeros(len(dist.rows))
    variance = analytic_ratio(dist, p) ** 2
    return np.where(np.isnan(variance), np.inf, variance)


class _MedianTerms(NamedTuple):
    """What the formula needs at each row's fitted median η. Each has shape (n_rows,)."""

    # The logarithm of the median of y. It is NaN if η is beyond Box-Cox's range.
    log_median: Array
    # h_λ, the derivative of the transformation in λ.
    lambda_slope: Array
    # σ / (1 + λη), the papers' θ/λ. To first order it is y's coefficient of variation.
    variation: Array


def _median_terms(center: Array, lmbda: float, sigma: float) -> _MedianTerms:
    base = 1 + lmbda * center
    log_median = np.where(base > 0, power_inverse(center, lmbda), np.nan)
    lambda_slope = power_derivatives(log_median, lmbda)[1]
    return _MedianTerms(log_median, lambda_slope, sigma / base)


@quiet
def analytic_ratio(dist: NormalRows, p: float) -> Array:
    """c/κ for each row, with the sign that the papers' formula has for λ ≥ 0.

    It is the slope of the estimated quantile's error in λ̂, over the root of the information on λ
    (times σ²). The slope has one part from β̂(λ), one from h itself, and one that grows with Φ⁻¹(p).
    """
    fit = dist.fit
    lmbda, sigma = dist.lmbda, fit.sigma
    sample = fit.stored("The analytic correction")
    basis, weights = sample.rows.basis, sample.weights

    training = _median_terms(basis @ fit.coef, lmbda, sigma)
    if np.isnan(training.log_median).any():
        raise ValueError(
            f"The analytic correction is undefined here: the fitted median of "
            f"{np.isnan(training.log_median).sum()} training rows is beyond Box-Cox's range. "
            "Use method='small-sample' or 'corrected'."
        )
    expected_slope = training.lambda_slope + sigma * training.variation / 2
    coef_slope, residual = LeastSquares(basis, weights).solve(expected_slope)
    centred_log_median = training.log_median - weights @ training.log_median / fit.n
    from_spread = 2 * centred_log_median**2 + 3 / 2 * training.variation**2
    information = weights @ (residual**2 + sigma**2 * from_spread)

    # The slope of log σ̂ in λ is a mean over the residual degrees of freedom.
    residual_weights = weights * (1 - leverage(basis, fit.root))
    row_slopes = training.log_median - 3 / 2 * lmbda * training.variation**2
    log_sigma_slope = residual_weights @ row_slopes / fit.dof

    z = ndtri(p)
    asked = _median_terms(dist.center, lmbda, sigma)
    offset = asked.variation * z
    relative_slope = log_sigma_slope - asked.log_median - offset / 2 + lmbda * offset**2 / 2
    median_slope = dist.rows.basis @ coef_slope - asked.lambda_slope
    return (median_slope + sigma * z * relative_slope) / np.sqrt(information)
