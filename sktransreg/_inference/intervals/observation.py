"""Prediction intervals for a new observation. Each has the shape (n_rows, 2)."""

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from ..._models.normal.rows import NormalRows
from ..._models.parametric import Distribution, Parametric
from ..._models.quantile.planes import Planes, pilot_of
from ..._utils.alerts import warn
from ..._utils.numerics import Array, quiet, row_dot, snap, weighted_quantile
from ...exceptions import ExtrapolationWarning
from .request import Request, back_transform

# Half the step of a central difference in the normal score.
_SCORE_STEP = 0.01
# Far beyond this normal score a level rounds to 0 or 1, so the quantile goes on as a straight line.
_FURTHEST_SCORE = 5


def normal(dist: NormalRows, request: Request) -> Array:
    """The t interval of least squares, with λ and γ counted as further regressors."""
    dof = min(dist.fit.reduced_dof, dist.fit.design_dof)
    critical = stdtrit(dof, request.tail)
    return _limits(dist, request.tail, critical, -critical)


@quiet
def empirical(dist: NormalRows, request: Request) -> Array:
    """As `normal`, with the quantiles of the leverage-standardised residuals in place of t's."""
    fit, tail = dist.fit, request.tail
    sample = fit.stored("method='empirical'")
    training = NormalRows(fit, sample.rows)
    residuals = dist.family.forward(sample.y, dist.lmbda) - training.center
    residual_variance = 1 - training.leverage / training.omega**2
    standardised = residuals / (fit.scale * training.omega) / np.sqrt(residual_variance)

    # A row that is fitted exactly says nothing about the errors.
    informative = residual_variance > 1e-8
    weights = sample.weights[informative]
    n = weights.sum()
    lower_rank = (n + 1) * tail
    ranks = np.clip([lower_rank, n + 1 - lower_rank], 1, n)
    lower, upper = weighted_quantile(standardised[informative], weights, ranks)
    if lower_rank < 1:  # The residuals do not reach this far, so Student's tail carries on.
        critical = stdtrit(fit.reduced_dof, tail)
        lower = min(lower, critical)
        upper = max(upper, -critical)
    return _limits(dist, tail, lower, upper)


@quiet
def _limits(dist: NormalRows, tail: float, lower_critical: float, upper_critical: float) -> Array:
    """h⁻¹(η + critical × √(variance of a new error + variance of the fitted quantile))."""

    def limit(p: float, critical: float) -> Array:
        return dist.center + critical * np.hypot(dist.spread(), dist.pivot(p).spread)

    return back_transform(dist, limit(tail, lower_critical), limit(1 - tail, upper_critical))


def fitted_quantiles(dist: Parametric, request: Request) -> Array:
    """The two fitted quantiles in order, with no allowance for their error."""
    return np.sort([dist.quantile(p) for p in (request.tail, 1 - request.tail)], axis=0).T


@quiet
def calibrated(dist: Distribution, request: Request) -> Array:
    """Fitted quantiles, at levels that are moved outwards to allow for the fit's error."""
    lower = _calibrated_quantile(dist, request.tail)
    upper = _calibrated_quantile(dist, 1 - request.tail)
    return back_transform(dist, lower, upper)


def _calibrated_quantile(dist: Distribution, p: float) -> Array:
    """The transformed quantile at the normal score t_ν(p) √((s/σ̂)² + (se/slope)²), for Φ⁻¹(p).

    se is the quantile's standard error, and its slope in the normal score stands in for σ. With
    normal errors this is the prediction limit of least squares.
    """
    pivot = dist.pivot(p)
    score = ndtri(p)
    below = dist.transformed_quantile(ndtr(score - _SCORE_STEP))
    above = dist.transformed_quantile(ndtr(score + _SCORE_STEP))
    slope = (above - below) / (2 * _SCORE_STEP)
    _, _, sigma_inflation = dist.fit.scale_terms
    moved_score = stdtrit(pivot.dof, p) * np.hypot(sigma_inflation, pivot.spread / slope)

    furthest = max(abs(score), _FURTHEST_SCORE)
    clipped_score = np.clip(np.nan_to_num(moved_score), -furthest, furthest)
    z = dist.transformed_quantile(ndtr(clipped_score)) + (moved_score - clipped_score) * slope
    return np.where(slope > 0, z, dist.transformed_quantile(p))


@quiet
def adjusted(dist: Parametric, request: Request) -> Array:
    """The two fitted quantiles, moved out by the share of new y that overfitting loses.

    A quantile regression at level τ has about τ + (½ - τ) h of new y below it at leverage h (Bai
    and others, 2021), and at least h / (1 + h), as the least of 1/h rows has. Each limit moves by
    the distance between the pooled residuals' quantiles at the intended and at that actual level.
    """
    fit, resources, tail = dist.fit, request.resources, request.tail
    limits = fitted_quantiles(dist, request)
    planes = resources.once("errors", lambda: Planes(pilot_of(fit, resources), 0.5))
    if fit.n * tail < 0.5:
        warn(
            f"{fit.n:g} rows are too few to see a tail of {tail:g}, so the limits rest on a guess "
            "at it. Raise alpha, add rows, or use a likelihood model.",
            ExtrapolationWarning,
        )
    basis, spread = planes.design(dist.rows)
    leverage = row_dot(basis, basis) / fit.n
    if fit.dependence:
        leverage = np.maximum(leverage, planes.variance(basis))
    h = np.minimum(leverage, 1.0)
    actual_tail = np.maximum(tail + (0.5 - tail) * h, h / (1 + h))

    residual_quantile = planes.errors
    lower_step = residual_quantile(tail) - residual_quantile(actual_tail)
    upper_step = residual_quantile(1 - tail) - residual_quantile(1 - actual_tail)
    # Beyond a leverage of ½, the error grows with the root of the leverage.
    scale = spread * np.sqrt(np.maximum(2 * leverage, 1.0))
    steps = np.column_stack([lower_step * scale, upper_step * scale])
    z = planes.family.forward(limits, planes.lmbda) + steps
    z = np.where(np.isnan(z), [-np.inf, np.inf], z)
    return snap(planes.family.backward(z, planes.lmbda), planes.distinct_y)
