"""The location, scale and shape of new rows.

A row's variance is σ(x)², plus that of its group's intercept, plus what a forecast adds. A row with
a new level has a scale of its own instead, which holds the level's whole effect.
"""

import numpy as np

from ...._utils.numerics import Array
from ..likelihoods.location_scale import Parameters
from ..solver.fitted import values_of
from ..solver.forecast import held_at_last_dates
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
        parameters = _with_normal_error(parameters, forecast.shift(X), forecast.row_variance(X))
    return parameters


def _with_normal_error(parameters: Parameters, mean: Array, variance: Array) -> Parameters:
    """The error dilutes the shape, by its share of the whole variance."""
    old_share = 1 / (1 + variance * np.exp(-2 * parameters.log_scale))
    return Parameters(
        parameters.location + mean,
        parameters.log_scale - np.log(old_share) / 2,
        parameters.skewness * old_share,
        parameters.tail * old_share,
    )
