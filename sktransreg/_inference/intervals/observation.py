"""Intervals for a new observation."""

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from ..._models.normal.rows import NormalRows
from ..._models.parametric import Distribution, Parametric
from ..._models.quantile.planes import Planes, pilot_of
from ..._utils.alerts import warn
from ..._utils.numerics import Array, quiet, row_dot, snap, weighted_quantile
from ...exceptions import ExtrapolationWarning
from .request import Request, back_transform


def normal(dist: NormalRows, request: Request) -> Array:
    critical = stdtrit(min(dist.fit.reduced_dof, dist.fit.design_dof), request.tail)
    return _limits(dist, request.tail, critical, -critical)


@quiet
def empirical(dist: NormalRows, request: Request) -> Array:
    """As `normal`, with the quantiles of the leverage-standardised residuals in place of t's."""
    fit, tail = dist.fit, request.tail
    sample = fit.stored("method='empirical'")
    own = NormalRows(fit, sample.rows)
    left = 1 - own.leverage / own.omega**2
    residuals = (dist.family.forward(sample.y, dist.lmbda) - own.center) / (fit.scale * own.omega)
    used = left > 1e-8  # A row that is fitted exactly says nothing about the errors.
    weights = sample.weights[used]
    position = (weights.sum() + 1) * tail
    lower, upper = weighted_quantile(
        (residuals / np.sqrt(left))[used],
        weights,
        np.clip([position, weights.sum() + 1 - position], 1, weights.sum()),
    )
    if position < 1:  # The residuals do not reach this far, so the normal tail carries on.
        critical = stdtrit(fit.reduced_dof, tail)
        lower, upper = min(lower, critical), max(upper, -critical)
    return _limits(dist, tail, lower, upper)


@quiet
def _limits(dist: NormalRows, tail: float, lower: float, upper: float) -> Array:
    def limit(p: float, critical: float) -> Array:
        return dist.center + critical * np.hypot(dist.spread(), dist.pivot(p).spread)

    return back_transform(dist, limit(tail, lower), limit(1 - tail, upper))


def fitted_quantiles(dist: Parametric, request: Request) -> Array:
    """The two fitted quantiles in order, with no allowance for their error."""
    return np.sort([dist.quantile(p) for p in (request.tail, 1 - request.tail)], axis=0).T


@quiet
def calibrated(dist: Distribution, request: Request) -> Array:
    """Fitted quantiles, at levels moved out for the fit's error.

    In normal scores the move is that of least squares' t interval, which it then equals.
    """
    limits = []
    for p in (request.tail, 1 - request.tail):
        pivot, score = dist.pivot(p), ndtri(p)
        # z's slope in the normal score, which stands in for σ.
        sides = [dist.transformed_quantile(ndtr(score + step)) for step in (-0.01, 0.01)]
        rate, inflation = (sides[1] - sides[0]) / 0.02, dist.fit.scale_terms[2]
        moved = stdtrit(pivot.dof, p) * np.hypot(inflation, pivot.spread / rate)
        # Far out, the level would round to 0 or 1, and a straight line takes over.
        reached = np.clip(np.nan_to_num(moved), -max(abs(score), 5), max(abs(score), 5))
        z = dist.transformed_quantile(ndtr(reached)) + (moved - reached) * rate
        limits.append(np.where(rate > 0, z, dist.transformed_quantile(p)))
    return back_transform(dist, *limits)


@quiet
def adjusted(dist: Parametric, request: Request) -> Array:
    """The two fitted quantiles, moved out by the share of new y that overfitting loses.

    A quantile regression at level τ has about τ + (½ - τ) h of new y below it at leverage h (Bai
    and others, 2021), and at least h / (1 + h), as the least of 1/h rows has.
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
    leverage = np.maximum(leverage, planes.variance(basis)) if fit.dependence else leverage
    share = np.minimum(leverage, 1.0)
    actual = np.maximum(tail + (0.5 - tail) * share, share / (1 + share))
    errors, growth = planes.errors, spread * np.sqrt(np.maximum(2 * leverage, 1.0))
    steps = np.array([errors(tail) - errors(actual), errors(1 - tail) - errors(1 - actual)])
    z = planes.family.forward(limits, planes.lmbda) + (steps * growth).T
    z = np.where(np.isnan(z), [-np.inf, np.inf], z)
    return snap(planes.family.backward(z, planes.lmbda), planes.distinct_y)
