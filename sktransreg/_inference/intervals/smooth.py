"""The smooth model's intervals."""

from collections.abc import Iterable

import numpy as np
from scipy.special import ndtri, stdtrit

from ..._models.smooth.rows import SmoothRows, shape_variance
from ..._utils.numerics import Array, Level, t_quantile
from .request import Request


def _widened(dist: SmoothRows, score: float, moves: Iterable[Level], errors: Array) -> Array:
    """Limits about z that add a move of the score and an error of the location, as variances
    add."""
    z = dist.transformed(score)
    limits = [
        z + sign * np.hypot(dist.transformed(score + sign * move) - z, errors)
        for sign, move in zip((-1, 1), moves, strict=True)
    ]
    return np.column_stack([*map(dist.original, limits)])


def posterior(dist: SmoothRows, request: Request) -> Array:
    """The shape's error is taken in normal scores, so that the limits follow the row's skewness."""
    dist.warn_if_beyond(request.quantile, 2.0)
    score, critical = ndtri(request.quantile), -t_quantile(dist.fit.dof, request.tail)
    location, leverage = dist.errors
    moves = critical * np.sqrt(leverage * shape_variance(score))
    return _widened(dist, score, [np.minimum(moves, 4.0)] * 2, critical * location)


def adjusted(dist: SmoothRows, request: Request) -> Array:
    """The quantiles are those of left-out residuals, so they hold the location's error already.

    Student's t allows for the error of the spread, and the drift for rows beyond the data. A limit
    moves out further if that leaves too many of the training rows beyond it.
    """
    dist.warn_if_beyond(request.tail, 0.5)
    fit, signs = dist.fit, np.array([-1, 1])
    dof = fit.dof / 2 if fit.n_clusters is None else min(3 * fit.dof, fit.n / 2)
    score = -stdtrit(max(dof, 2.0), request.tail)
    observed = signs * fit.observed_scores(-signs * ndtri(request.tail))
    return _widened(dist, 0.0, np.maximum(score, observed), score * dist.drift)


def fitted_quantiles(dist: SmoothRows, request: Request) -> Array:
    return np.column_stack([dist.predicted(p) for p in (request.tail, 1 - request.tail)])
