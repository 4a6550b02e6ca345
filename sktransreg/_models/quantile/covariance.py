"""The covariance of the two-stage estimate: appendix A of the paper, allowing misspecification."""

import numpy as np
from scipy.special import ndtri

from ..._data.features import Sample
from ..._utils.numerics import Array, quiet, weighted_quantile
from ...families._working import WorkingFamily
from .stage_two import EPSILON


def exact_residuals(h: Array, fitted: Array) -> Array:
    """Residuals, with those of interpolated rows at 0, so that rounding gives them no sign."""
    residuals = h - fitted
    residuals[np.abs(residuals) <= 1e-11 * (np.abs(h) + np.abs(h).mean())] = 0.0
    return residuals


def _bandwidth(residuals: Array, weights: Array, quantile: float) -> float:
    """Bofinger's rule, on the scale of the residuals."""
    n, z = weights.sum(), ndtri(quantile)
    width = (4.5 * (np.exp(-z * z / 2) / np.sqrt(2 * np.pi)) ** 4 / (2 * z * z + 1) ** 2 / n) ** 0.2
    width = min(width, 0.99 * quantile, 0.99 * (1 - quantile))
    sd = np.sqrt(weights @ (residuals - weights @ residuals / n) ** 2 / max(n - 1, n / 2))
    low, high = weighted_quantile(residuals, weights, 1 + (n - 1) * np.array([0.25, 0.75]))
    return (ndtri(quantile + width) - ndtri(quantile - width)) * (
        min(sd, (high - low) / 1.34) or sd
    )


@quiet
def two_stage_covariance(
    family: WorkingFamily,
    sample: Sample,
    admissible: Array,
    quantile: float,
    coef: Array,
    lmbda: float,
    lambda_free: bool,
) -> Array | None:
    """Cov(β̂, λ̂), or None if the data do not determine it."""
    basis, weights, k = sample.rows.basis, sample.weights, len(coef)
    center = basis @ coef
    residuals = exact_residuals(family.forward(sample.y, lmbda), center)
    width = _bandwidth(residuals, weights, quantile)
    density = weights * np.exp(-((residuals / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
    squares = weights * (quantile - (residuals < 0)) ** 2
    instruments = regressors = basis
    try:
        if lambda_free:
            fitted = family.inside(family.backward(center, lmbda))
            slope = family.derivatives(fitted, lmbda)[1]
            # A row whose quantile is at an end does not respond to λ.
            used = admissible & (1 + lmbda * center > EPSILON * np.median(1 + lmbda * center))
            drift = np.linalg.solve((basis.T * density) @ basis, (density * slope) @ basis)
            response = (basis @ drift - slope) * np.exp(-family.log_slope(fitted, lmbda))
            response = np.where(used, response, 0.0)
            instruments = np.column_stack([basis, response / np.abs(response).max()])
            regressors = np.column_stack([basis, -slope])
        bread = np.linalg.inv((instruments.T * density) @ regressors)
    except np.linalg.LinAlgError:
        return None
    inner = bread @ ((instruments.T * squares) @ instruments) @ bread.T
    covariance = np.zeros((k + 1, k + 1))
    covariance[: len(inner), : len(inner)] = (inner + inner.T) / 2
    return covariance if np.isfinite(covariance).all() else None
