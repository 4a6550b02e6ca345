"""The smooth model's intervals."""

from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from ..._models.smooth.rows import SmoothRows, shape_variance
from ..._utils.numerics import Array, Level, t_quantile
from .request import Request


def _widened(dist: SmoothRows, score: float, move: Level, errors: Array) -> Array:
    """Limits about z that add a move of the score and an error of the location, as variances
    add."""
    z = dist.transformed(score)
    limits = [
        z + sign * np.hypot(dist.transformed(score + sign * move) - z, errors) for sign in (-1, 1)
    ]
    return np.column_stack([*map(dist.original, limits)])


def posterior(dist: SmoothRows, request: Request) -> Array:
    """The shape's error is taken in normal scores, so that the limits follow the row's skewness."""
    dist.warn_if_beyond(request.quantile, 2.0)
    score, critical = ndtri(request.quantile), -t_quantile(dist.fit.dof, request.tail)
    location, leverage = dist.errors
    z = dist.transformed(score)
    move = critical * np.sqrt(leverage * shape_variance(score)) * dist.shape_factor(z)
    errors = critical * np.hypot(location, dist.unfollowed(z))
    return _widened(dist, score, np.minimum(move, 4.0), errors)


def adjusted(dist: SmoothRows, request: Request) -> Array:
    """The quantiles are those of left-out residuals, so they hold the location's error already.

    Student's t allows for the error of the spread, and the drift for rows beyond the data.
    """
    dist.warn_if_beyond(request.tail, 0.5)
    dist.warn_if_unfollowed(dist.transformed(-ndtri(request.tail)), "the upper limit lies")
    fit = dist.fit
    dof: Any = fit.dof / 2 if fit.n_clusters is None else min(3 * fit.dof, fit.n / 2)
    if fit.new_levels is not None and dist.new is not None and dist.new.any():
        dof = np.where(dist.new, min(dof, fit.new_levels.n_levels - 1), dof)
    score = -stdtrit(np.maximum(dof, 2.0), request.tail)
    return _widened(dist, 0.0, score, score * dist.level_drift)


def fitted_quantiles(dist: SmoothRows, request: Request) -> Array:
    return np.column_stack([dist.predicted(p) for p in (request.tail, 1 - request.tail)])
