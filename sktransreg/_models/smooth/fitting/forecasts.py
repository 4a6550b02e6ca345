"""The forecast of the location beyond each time's last date."""

from dataclasses import replace

import numpy as np

from ...._utils.numerics import Array
from ..distribution.fit import SmoothFit
from ..distribution.parameters import parameters_at
from ..likelihoods.intervals import Intervals
from ..solver.forecast import fit_forecast


def with_forecasts(fit: SmoothFit, z: Intervals, fitted: Array) -> SmoothFit:
    """What a row's scale holds already is taken out of the variance that they add."""
    location, design, forecasts = fit.location, fit.location.design, []
    assert location.residuals is not None
    sample = location.residuals.sample
    residuals = np.where(z.lower == z.upper, z.lower - fitted, location.residuals.working)
    for j in (j for j, axis in enumerate(design.axes) if axis.is_time):
        rows = np.flatnonzero(~np.isnan(sample.X[:, j]))
        X = sample.X[rows]
        coef = np.zeros_like(location.coef)
        for term, functions in design.placed_terms():
            if term.columns == (j,):
                coef[functions] = location.coef[functions]
        trend = design.values(coef, X)
        end = trend[X[:, j].argmax()]
        if design.grouping is not None and j in design.grouping.columns:
            trend = trend + location.intercepts[design.groups(X)]
        forecast = fit_forecast(j, X[:, j], trend + residuals[rows], sample.weights[rows], end)
        if forecast is not None:
            X = sample.thinned(500).X.copy()
            X[:, j] = forecast.last + forecast.horizons[1]
            log_scale = parameters_at(fit, X, design.groups(X)).log_scale
            added = np.maximum(forecast.row_variances - np.mean(np.exp(2 * log_scale)), 0.0)
            forecasts.append(replace(forecast, row_variances=added))
    return replace(fit, location=replace(location, forecasts=tuple(forecasts)))
