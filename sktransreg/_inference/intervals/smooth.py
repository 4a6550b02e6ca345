"""The smooth model's intervals.

Each limit is found on the scale of z, where two errors add as variances do:

    z(t) ± √( (z(t ± move) - z(t))² + location error² )

The move is in normal scores t, so that the limits follow the row's skewness.
"""

import numpy as np
from scipy.special import ndtri

from ..._models.smooth.distribution import cautions
from ..._models.smooth.distribution.rows import SmoothRows
from ..._models.smooth.distribution.shape_error import shape_variance
from ..._models.smooth.predict import OnePart
from ..._models.smooth.series.forecast import SeriesForecast
from ..._models.smooth.terms.axes import CategoricalAxis
from ..._utils.numerics import Array, Level, t_quantile
from .request import Request

# A confidence interval warns unless so many training rows are expected beyond its quantile.
_ROWS_BEYOND = 2.0
# The longest move, beyond which the fitted tail would be a guess.
_LONGEST_MOVE = 4.0
# The scale of clustered rows is known as well as from this many observations for each cluster.
_ROWS_PER_CLUSTER = 3


def _limits(dist: OnePart, score: float, move: Level, location_error: Array) -> Array:
    latent = dist.latent
    z = latent.transformed(score)
    lower = z - np.hypot(latent.transformed(score - move) - z, location_error)
    upper = z + np.hypot(latent.transformed(score + move) - z, location_error)
    return dist.observed(np.column_stack([latent.original(lower), latent.original(upper)]))


def posterior(dist: OnePart, request: Request) -> Array:
    """A confidence interval for a quantile. The move is the error of the scale and the shape."""
    latent = dist.latent
    score = ndtri(request.quantile)
    latent.warn_of_level(request.quantile, needed=_ROWS_BEYOND)
    critical = -t_quantile(latent.fit.location.dof, request.tail)
    z = latent.transformed(score)
    shape_error = np.sqrt(latent.shape_leverages * shape_variance(score)) * latent.shape_factor(z)
    location_error = np.hypot(latent.leader.standard_errors, latent.unseen_error(z))
    move = np.minimum(critical * shape_error, _LONGEST_MOVE)
    return _limits(dist, score, move, critical * location_error)


def _scale_dof(latent: SmoothRows) -> Array:
    """The degrees of freedom of each row's scale: half of the rows', as the shape is fitted too."""
    location, new_levels = latent.fit.location, latent.fit.new_levels
    if location.n_clusters is None:
        dof = location.dof / 2
    else:
        dof = min(_ROWS_PER_CLUSTER * location.dof, location.n / 2)
    dofs = np.full(len(latent), dof)
    if new_levels is not None:
        dofs[latent.has_new_level] = min(dof, new_levels.n_levels - 1)
    for forecast in location.forecasts:
        if isinstance(forecast, SeriesForecast):  # All series share the errors of each date.
            dofs[latent.has_forecast_errors] = min(dof, forecast.n_past_steps / 2)
    return dofs.clip(2.0)


def _drift_beyond_scale(latent: SmoothRows) -> Array:
    """The location's drift, without that of a forecast or a new level, which the scale holds."""
    location, new_levels = latent.fit.location, latent.fit.new_levels
    drifts = latent.rows.drifts()
    for forecast in location.forecasts:
        drifts[forecast.is_ahead(latent.X), forecast.column] = 0.0
    if new_levels is not None:
        grouping = location.design.grouping
        for j in (new_levels.column or 0,) if grouping is None else grouping.columns:
            if isinstance(location.design.axes[j], CategoricalAxis):
                drifts[:, j] = 0.0
    return np.linalg.norm(drifts, axis=1)


def adjusted(dist: OnePart, request: Request) -> Array:
    """A prediction interval. The move is Student's t, which allows for the error of the scale.

    The fitted quantiles are those of leave-one-out residuals, and so hold the location's error.
    """
    latent = dist.latent
    latent.warn_of_level(request.tail)
    upper = latent.transformed(-ndtri(request.tail))
    cautions.warn_if_unfollowed(latent.fit, upper, "the upper limit lies")
    critical = -t_quantile(_scale_dof(latent), request.tail)
    return _limits(dist, 0.0, critical, critical * _drift_beyond_scale(latent))


def fitted_quantiles(dist: OnePart, request: Request) -> Array:
    return np.column_stack([dist.predicted(p) for p in (request.tail, 1 - request.tail)])
