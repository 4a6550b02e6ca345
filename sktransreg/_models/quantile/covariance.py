"""The covariance of the two-stage estimate: appendix A of the paper, allowing misspecification."""

import numpy as np
from scipy.special import ndtri

from ..._utils.numerics import Array, quiet, weighted_quantile
from ..parametric import Parametric
from ..sandwich import Scores
from .stage_two import EPSILON

# About the standard deviation of a uniform kernel that spans the bandwidth.
_NARROW = 0.35
# The bandwidth goes at most this share of the way from the level to 0 or 1.
_MAX_SHARE_OF_TAIL = 0.99
# The interquartile range of a standard normal.
_NORMAL_IQR = 1.34
_QUARTILES = np.array([0.25, 0.75])
# Rows on the fitted plane keep at least this share of their weight in the density.
_MIN_WEIGHT_ON_PLANE = 0.2


def exact_residuals(h: Array, fitted: Array) -> Array:
    """Residuals, with those of interpolated rows at 0, so that rounding gives them no sign."""
    residuals = h - fitted
    sizes = np.abs(h) + np.median(np.abs(h)) + np.abs(fitted).mean()
    residuals[np.abs(residuals) <= 1e-11 * sizes] = 0.0
    return residuals


def _bandwidth(residuals: Array, weights: Array, quantile: float) -> float:
    """Bofinger's bandwidth, on the scale of the residuals.

    In the level τ it is  b = (4.5 φ(z)⁴ / (n (2z² + 1)²))^(1/5),  where z = Φ⁻¹(τ). That becomes
    Φ⁻¹(τ + b) - Φ⁻¹(τ - b) times a robust standard deviation.
    """
    n = weights.sum()
    z = ndtri(quantile)
    normal_density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    level_width = (4.5 * normal_density**4 / (2 * z * z + 1) ** 2 / n) ** 0.2
    level_width = min(level_width, _MAX_SHARE_OF_TAIL * min(quantile, 1 - quantile))
    score_width = ndtri(quantile + level_width) - ndtri(quantile - level_width)

    mean = weights @ residuals / n
    sd = np.sqrt(weights @ (residuals - mean) ** 2 / max(n - 1, n / 2))
    low, high = weighted_quantile(residuals, weights, 1 + (n - 1) * _QUARTILES)
    robust_sd = min(sd, (high - low) / _NORMAL_IQR) or sd
    return score_width * robust_sd


@quiet
def linearise(
    dist: Parametric, admissible: Array, quantile: float, lambda_free: bool, narrow: bool
) -> tuple[Array, Scores]:
    """The bread and the scores of (β̂, θ̂), from the fit at its own training rows.

    The estimating equations are  Σ w (τ - 1{residual < 0}) (x, ∂ŷ/∂θ) = 0,  and their derivative
    takes a Gaussian kernel estimate of each residual's density at 0. The bread is NaN if the data
    do not determine it.
    """
    sample = dist.fit.stored("A sandwich")
    family, lmbda = dist.family, dist.lmbda
    basis, weights = sample.rows.basis, sample.weights
    fitted = dist.transformed_quantile(quantile)
    residuals = exact_residuals(family.forward(sample.y, lmbda), fitted)
    width = _bandwidth(residuals, weights, quantile) * (_NARROW if narrow else 1.0)
    density = weights * np.exp(-((residuals / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
    if narrow and (on_plane := residuals == 0).any():
        # The fit passes through n_coef rows whatever the density, so those do not count.
        unforced_share = 1 - basis.shape[1] / weights[on_plane].sum()
        density[on_plane] *= max(unforced_share, _MIN_WEIGHT_ON_PLANE)
    signs = quantile - (residuals < 0)
    quantile_slopes = np.zeros(len(fitted))
    instruments = regressors = basis
    bread = np.zeros((basis.shape[1] + 1,) * 2)
    try:
        if lambda_free:
            h_slopes = dist.theta_slope(fitted)
            # A row whose quantile is at an end does not respond to λ.
            low, high = family.forward(np.array(family.domain, dtype=float), lmbda)
            to_end = np.minimum(fitted - low, high - fitted)
            used = admissible & (to_end >= EPSILON * np.median(to_end)) & (to_end > 0)
            # ∂β/∂θ is the density-weighted regression of ∂h/∂θ on the columns.
            coef_slopes = np.linalg.solve((basis.T * density) @ basis, (density * h_slopes) @ basis)
            y_per_h = dist.inverse_derivative(dist.original(fitted))
            quantile_slopes = np.where(used, (basis @ coef_slopes - h_slopes) * y_per_h, 0)
            quantile_slopes /= np.abs(quantile_slopes).max()
            instruments = np.column_stack([basis, quantile_slopes])
            regressors = np.column_stack([basis, -h_slopes])
        free = slice(regressors.shape[1])
        bread[free, free] = np.linalg.inv((instruments.T * density) @ regressors)
    except np.linalg.LinAlgError:
        bread[:] = np.nan
    return bread, Scores(signs, basis, (signs * quantile_slopes)[:, None])
