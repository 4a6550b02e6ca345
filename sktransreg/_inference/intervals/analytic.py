"""Yang and Tse's closed form for the cost of estimating Box-Cox's λ (equations 23 to 25).

The printed form is 0/0 at λ = 0. Dividing through by λ² leaves h_λ at the fitted medians, which
the family computes exactly, and one formula then serves every λ.
"""

import numpy as np
from scipy.special import ndtri

from ..._data.design import LeastSquares, leverage
from ..._models.normal.rows import NormalRows
from ..._utils.numerics import Array, quiet
from ...families._kernels import power_derivatives, power_inverse


@quiet
def analytic_added_variance(dist: NormalRows, p: float) -> Array:
    """c²/κ² for each row. It is infinite where the row's median is beyond the range."""
    if not dist.fit.model.lambda_free:
        return np.zeros(len(dist.rows))
    result = analytic_ratio(dist, p) ** 2
    return np.where(np.isnan(result), np.inf, result)


@quiet
def analytic_ratio(dist: NormalRows, p: float) -> Array:
    """c/κ, with the sign that the papers' formula has for λ ≥ 0."""
    fit, lmbda, sigma, z = dist.fit, dist.lmbda, dist.fit.sigma, ndtri(p)
    sample = fit.stored("The analytic correction")
    basis, weights = sample.rows.basis, sample.weights

    def terms(center: Array) -> tuple[Array, Array, Array]:
        """The log-median, h_λ there, and θ/λ."""
        log_median = np.where(1 + lmbda * center > 0, power_inverse(center, lmbda), np.nan)
        return log_median, power_derivatives(log_median, lmbda)[1], sigma / (1 + lmbda * center)

    log_median, slope, ratio = terms(basis @ fit.coef)
    if np.isnan(log_median).any():
        raise ValueError(
            f"The analytic correction is undefined here: the fitted median of "
            f"{np.isnan(log_median).sum()} training rows is beyond Box-Cox's range. "
            "Use method='small-sample' or 'corrected'."
        )
    coef, residual = LeastSquares(basis, weights).solve(slope + sigma * ratio / 2)
    spread = log_median - weights @ log_median / fit.n
    information = weights @ (residual**2 + sigma**2 * (2 * spread**2 + 1.5 * ratio**2))
    left = weights * (1 - leverage(basis, fit.root))
    average = left @ (log_median - 1.5 * lmbda * ratio**2) / fit.dof

    log_median, slope, ratio = terms(dist.center)
    tail = sigma * z * (average - log_median - ratio * z / 2 + lmbda * (ratio * z) ** 2 / 2)
    return (dist.rows.basis @ coef - slope + tail) / np.sqrt(information)
