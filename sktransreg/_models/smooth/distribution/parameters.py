"""The location, scale and shape of new rows.

an ordinary row    σ(x)², plus the variance of its group's intercept
a new level        a scale of its own, which holds the level's whole effect, and a normal shape
a later date       the forecast's variance, with the scale and shape of the forecast's errors
"""

import numpy as np

from ...._utils.numerics import Array
from .. import settings
from ..likelihoods.location_scale import Parameters
from ..series.forecast import SeriesForecast, held_at_last_dates
from ..solver.fitted import values_of
from .fit import SmoothFit


def parameters_at(
    fit: SmoothFit, X: Array, groups: Array | None, precise: bool = True
) -> Parameters:
    """`groups` are those of the location's design."""
    held_X = held_at_last_dates(fit.location.forecasts, X)
    predictors = [[fit.location], [fit.log_scale, fit.skewness]]
    location, log_scale, skewness = values_of(predictors, held_X, groups, precise)
    tail = np.full(len(X), fit.tail)
    log_scale = log_scale.clip(*fit.scale_limits)
    if groups is not None:
        log_scale = np.log(np.exp(2 * log_scale) + fit.location.group_variances[groups]) / 2
    if fit.new_levels is not None and (is_new := fit.new_levels.among(X, groups)).any():
        log_scale[is_new] = fit.new_levels.log_scale(held_X[is_new])
        skewness[is_new] = tail[is_new] = 0.0
    parameters = Parameters(location, log_scale, skewness, tail)

    for forecast in fit.location.forecasts:
        if not isinstance(forecast, SeriesForecast):  # That of format 4 only adds to the scale.
            parameters = _with_normal_error(parameters, forecast.shift(X), forecast.row_variance(X))
        elif (ahead := forecast.is_ahead(X)).any():
            later = _forecast_parameters(fit, forecast, X[ahead], location[ahead])
            parameters.assign(ahead, later)
    return parameters


def _forecast_parameters(
    fit: SmoothFit, forecast: SeriesForecast, X: Array, held_location: Array
) -> Parameters:
    """The errors of one step ahead, and normal errors for what later steps and new levels add."""
    errors = fit.forecast_errors
    assert errors is not None
    held_X = held_at_last_dates([forecast], X)
    predictors = [[errors.row_scale], [errors.log_scale, errors.skewness]]
    log_row_scale, log_factor, skewness = values_of(predictors, held_X, None)
    log_factor = log_factor.clip(
        *errors.log_scale.coef[0] + settings.SPREAD_LIMIT * np.array([-1, 1])
    )
    later_variance = forecast.later_variance(X)
    noise = forecast.noise(X) * np.exp(2 * log_row_scale)
    first_sd = np.sqrt(forecast.row_variance(X) - later_variance + noise)
    first_step = Parameters(
        held_location + errors.median * first_sd,
        log_factor + np.log(first_sd),
        skewness,
        np.full(len(X), errors.tail),
    )
    of_new_levels = fit.location.new_level_variance(X)
    return _with_normal_error(first_step, forecast.shift(X), later_variance + of_new_levels)


def _with_normal_error(parameters: Parameters, mean: Array, variance: Array) -> Parameters:
    """The error dilutes the shape, by its share of the whole variance."""
    old_share = 1 / (1 + variance * np.exp(-2 * parameters.log_scale))
    return Parameters(
        parameters.location + mean,
        parameters.log_scale - np.log(old_share) / 2,
        parameters.skewness * old_share,
        parameters.tail * old_share,
    )
