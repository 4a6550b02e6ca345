"""The covariance of the two-stage estimate: appendix A of the paper, allowing misspecification."""

import numpy as np
from scipy.special import ndtri

from ..._utils.numerics import Array, quiet, weighted_quantile
from ..parametric import Parametric
from ..sandwich import Scores
from .stage_two import EPSILON

# About the standard deviation of a uniform kernel that spans the bandwidth.
_NARROW = 0.35


def exact_residuals(h: Array, fitted: Array) -> Array:
    """Residuals, with those of interpolated rows at 0, so that rounding gives them no sign."""
    residuals = h - fitted
    residuals[
        np.abs(residuals) <= 1e-11 * (np.abs(h) + np.median(np.abs(h)) + np.abs(fitted).mean())
    ] = 0.0
    return residuals


def _bandwidth(residuals: Array, weights: Array, quantile: float) -> float:
    """Bofinger's rule, on the scale of the residuals."""
    n = weights.sum()
    z = ndtri(quantile)
    width = (4.5 * (np.exp(-z * z / 2) / np.sqrt(2 * np.pi)) ** 4 / (2 * z * z + 1) ** 2 / n) ** 0.2
    width = min(width, 0.99 * quantile, 0.99 * (1 - quantile))
    sd = np.sqrt(weights @ (residuals - weights @ residuals / n) ** 2 / max(n - 1, n / 2))
    low, high = weighted_quantile(residuals, weights, 1 + (n - 1) * np.array([0.25, 0.75]))
    return (ndtri(quantile + width) - ndtri(quantile - width)) * (
        min(sd, (high - low) / 1.34) or sd
    )


@quiet
def linearise(
    dist: Parametric, admissible: Array, quantile: float, lambda_free: bool, narrow: bool
) -> tuple[Array, Scores]:
    """The bread and the scores of (β̂, θ̂), from the fit at its own training rows.

    The bread is NaN if the data do not determine it.
    """
    sample = dist.fit.stored("A sandwich")
    family = dist.family
    lmbda = dist.lmbda
    basis = sample.rows.basis
    weights = sample.weights
    center = dist.transformed_quantile(quantile)
    residuals = exact_residuals(family.forward(sample.y, lmbda), center)
    width = _bandwidth(residuals, weights, quantile) * (_NARROW if narrow else 1.0)
    density = weights * np.exp(-((residuals / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
    if narrow and (on_plane := residuals == 0).any():
        # The fit passes through k rows whatever the density, so most of their weight goes.
        density[on_plane] *= max(1 - basis.shape[1] / weights[on_plane].sum(), 0.2)
    signs = quantile - (residuals < 0)
    response = np.zeros(len(center))
    instruments = regressors = basis
    bread = np.zeros((basis.shape[1] + 1,) * 2)
    try:
        if lambda_free:
            slope = dist.theta_slope(center)
            # A row whose quantile is at an end does not respond to λ.
            low, high = family.forward(np.array(family.domain, dtype=float), lmbda)
            room = np.minimum(center - low, high - center)
            used = admissible & (room >= EPSILON * np.median(room)) & (room > 0)
            drift = np.linalg.solve((basis.T * density) @ basis, (density * slope) @ basis)
            response = np.where(
                used, (basis @ drift - slope) * dist.inverse_derivative(dist.original(center)), 0
            )
            response /= np.abs(response).max()
            instruments, regressors = (np.column_stack([basis, x]) for x in (response, -slope))
        free = slice(regressors.shape[1])
        bread[free, free] = np.linalg.inv((instruments.T * density) @ regressors)
    except np.linalg.LinAlgError:
        bread[:] = np.nan
    return bread, Scores(signs, basis, (signs * response)[:, None])
