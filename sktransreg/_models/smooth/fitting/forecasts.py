"""The forecast of each predictor (see series/), and the distribution of a forecast's errors.

The fitted scale and shape are those of y about a trend that has seen the whole past, and that all
series share. A forecast errs otherwise. So its errors get a scale and a shape of their own, fitted
to the training rows as each was predicted from the steps before it:

    e = (z - predicted z) / predicted standard deviation
"""

from dataclasses import replace

import numpy as np
from scipy.stats import norm

from ...._utils.numerics import Array
from .. import settings
from ..data.nesting import optimism
from ..data.sample import SmoothSample, evenly_spaced, numbered
from ..distribution.fit import ForecastErrors, SmoothFit
from ..likelihoods.glm import GLMLikelihood
from ..likelihoods.intervals import Intervals
from ..likelihoods.location_scale import Likelihood, Parameters
from ..likelihoods.warp import Warp
from ..selection.designs import spread_design
from ..series.layers import Past, Working, fit_layers, past_of
from ..solver.fitted import FittedPredictor, fitted_predictor, values_of
from ..solver.predictor import Predictor
from ..solver.scoring import solve
from ..solver.smoother import Smoother
from ..terms.design import SmoothDesign
from ..terms.one_column import Main
from .location_scale import LocationScaleProblem

# The errors' distribution is fitted to at most so many rows.
_MOST_ROWS = 10_000
# A prior on the steps of g's log slope that keeps g straight.
_STRAIGHT = 1e-6
# A row counts only if so many earlier steps of its series are known.
_FIRST_STEPS = 2
# The start cuts the errors here, so that outliers do not set its scale.
_LARGEST_ERROR = 3.0
# Outliers are looked for if the rows have this share of exact rows' information.
_NEARLY_EXACT = 0.9
# A row counts as having at least this share of an exact row's information, or of a typical row's.
# With less, the forecast of a censored y is too high.
_LEAST_INFORMATION = 0.4
# Beyond this normal score, nothing changes in double precision.
_FAR_SCORE = 9.0


def _at_last_date(sets: list[list[FittedPredictor]], past: Past) -> list[Array]:
    """The predictors at the rows of the past, as if each lay just beyond the last date."""
    X = past.held_X()
    X[:, past.column] += past.step
    groups = sets[0][0].design.groups(X)
    return values_of(sets, past.held_X(), groups, precise=past.sample.dtype == np.float64)


def with_glm_forecast(
    predictor: FittedPredictor, likelihood: GLMLikelihood, sample: SmoothSample
) -> FittedPredictor:
    """The zeros or the rate, with a forecast if the rows have dates."""
    axes = predictor.design.axes
    if (past := past_of(axes, sample)) is None:
        return predictor
    (held,) = _at_last_date([[predictor]], past)
    constant = np.full(len(held), likelihood.start(past.sample))
    typical_information = past.sample.mean(
        likelihood.terms(past.sample, constant, constant).information
    )

    def working_at(levels: Array) -> Working:
        terms = likelihood.terms(past.sample, held + levels, held + levels)
        return Working(terms.scores, terms.information, _LEAST_INFORMATION * typical_information)

    forecast, _ = fit_layers(axes, past, working_at, likelihood.has_dispersion, is_robust=False)
    return replace(predictor, forecasts=(forecast,))


def _fit_errors(
    errors: Intervals, sample: SmoothSample, design: SmoothDesign, row_scale: FittedPredictor
) -> ForecastErrors:
    """The model of location_scale.py, with a straight g and a constant location."""
    ends = errors.ends
    smoother = Smoother(SmoothDesign(design.axes, ()), sample, np.ones(ends.n_rows))
    location = Predictor(smoother, np.zeros(0), 0.0, np.zeros(ends.n_rows))
    location.fit_least_squares(errors.drawn().clip(-_LARGEST_ERROR, _LARGEST_ERROR), 0)
    problem = LocationScaleProblem(Warp(ends, sample.weights, np.zeros(1), _STRAIGHT), location)
    problem.use_spread(design, ("log_scale", "skewness"))
    solve(problem, settings.TOLERANCE)
    warp = problem.warp.fitted()
    slope = np.ptp(warp.values) / np.ptp(warp.knots)
    log_scale, skewness = (fitted_predictor(x, sample) for x in problem.spread.values())
    return ForecastErrors(
        row_scale=row_scale,
        median=float(warp.inverse(problem.location.solution.coef[:1])[0]),
        log_scale=log_scale.shifted(-np.log(slope)),
        skewness=skewness,
        tail=float(problem.leave_one_out.tail[0]),
    )


def _row_scale(log_scale: FittedPredictor, past: Past) -> FittedPredictor:
    """How the log scale varies between the rows of a series: by its main effects in other columns.

    Those in the date and the series also hold how far each series has strayed from the trend.
    """
    of_series = {past.column, *past.series_columns}
    coef = np.zeros_like(log_scale.coef)
    for term, functions in log_scale.design.placed_terms():
        if isinstance(term, Main) and term.column not in of_series:
            coef[functions] = log_scale.coef[functions]
    return replace(log_scale, coef=coef, intercepts=np.zeros_like(log_scale.intercepts))


def _errors_design(location: SmoothDesign, past: Past, sample: SmoothSample) -> SmoothDesign:
    """The spread's main effects, without the series, which have their own variances already."""
    of_series = past.series_columns
    mains = [x for x in location.terms if isinstance(x, Main) and x.column not in of_series]
    return spread_design(SmoothDesign(location.axes, tuple(mains)), sample)


def _expected_information(z: Intervals, location: Array, scale: Array) -> Array:
    """The share of an exact row's information about μ that a row is expected to have, if z is
    known only to be below a, or above b, or else is exact. In units of σ from μ, it is

        Φ(b) - Φ(a) + a φ(a) - b φ(b) + φ(a)² / Φ(a) + φ(b)² / Φ(-b)

    The observed information depends on y, and as a weight it would bias small counts upwards.
    """
    lowest = z.upper[np.isinf(z.lower)].max(initial=-np.inf)
    highest = z.lower[np.isinf(z.upper)].min(initial=np.inf)

    def lost_below(t: Array) -> Array:
        t = t.clip(-_FAR_SCORE, _FAR_SCORE)
        probability = norm.cdf(t)
        density = norm.pdf(t)
        return probability - t * density - density**2 / probability

    return 1 - lost_below((lowest - location) / scale) - lost_below((location - highest) / scale)


def with_location_forecast(fit: SmoothFit, sample: SmoothSample) -> SmoothFit:
    """The fit, with a forecast of its location and that forecast's errors, if the rows have
    dates."""
    axes = fit.location.design.axes
    if (past := past_of(axes, sample)) is None:
        return fit
    z = fit.response.observed_intervals(past.sample)
    row_scale = _row_scale(fit.log_scale, past)
    held, log_scale, log_row_scale = _at_last_date(
        [[fit.location], [fit.log_scale, row_scale]], past
    )
    row_variances = np.exp(2 * log_row_scale)
    log_scale = log_scale.clip(*fit.scale_limits)
    normal = np.zeros(len(held))
    # Such as a count's 0. A censored row's interval is open too, but at a place of its own.
    has_open_cell = fit.follow_up is None and np.isinf(z.upper - z.lower).any()

    def working_at(levels: Array) -> Working:
        parameters = Parameters(held + levels, log_scale, normal, normal)
        likelihood = Likelihood(z.ends, z.ends.values, parameters, outlying_score=np.inf)
        scores = likelihood.score("location") * np.exp(2 * log_scale)
        information = likelihood.information
        if has_open_cell:
            information = _expected_information(z, held + levels, np.exp(log_scale))
        information = information / row_variances
        return Working(scores / row_variances, information, _LEAST_INFORMATION / row_variances)

    # In a coarse or censored y, the rare rows that stand out are the ones that say most.
    is_robust = past.sample.mean(working_at(normal).information * row_variances) > _NEARLY_EXACT
    forecast, ahead = fit_layers(axes, past, working_at, has_dispersion=True, is_robust=is_robust)
    variances = ahead.variances + forecast.noise(past.sample.X) * row_variances
    rows = np.flatnonzero(past.steps >= np.unique(past.steps)[_FIRST_STEPS])
    rows = rows[evenly_spaced(min(len(rows), _MOST_ROWS), len(rows))]
    ends = z[rows].ends
    centred = ends.values - ends.by_end((held + ahead.means)[rows])
    errors = z[rows].with_ends(centred / ends.by_end(np.sqrt(variances[rows])))
    independent = replace(past.sample[rows], clusters=None)
    design = _errors_design(fit.location.design, past, independent)
    fitted = _fit_errors(errors, independent, design, row_scale)
    # The seasons and the other columns' effects were fitted to these same dates.
    rows_with_dates = sample[~np.isnan(sample.X[:, past.column])].thinned(settings.HELD_ROWS)
    dates = numbered(rows_with_dates.X[:, past.column])
    factor = optimism(fit.location.design, fit.location.edf, rows_with_dates, dates, past.column)
    fitted = replace(fitted, log_scale=fitted.log_scale.shifted(np.log(factor)))
    location = replace(fit.location, forecasts=(forecast,))
    return replace(fit, location=location, forecast_errors=fitted)
