"""The steps of the fit, in order.

1. λ and starting values, from an additive fit with normal errors (start.py). If some levels stand
   far from the others in that fit, it is repeated with effects of their own.
2. The additive model with its warp and shape (location_scale.py), whose scores choose more terms.
3. The full model, by the same rounds.
4. What is fitted to its leave-one-out predictions: the calibration, the scale of a new level,
   and the bend that balances the means.
5. With a date, the forecast (forecasts.py).
"""

from dataclasses import replace

import numpy as np

from ...._utils.numerics import Array, quiet
from ...._utils.parallel import Workers
from ...model import CONSTANT_Y, PERFECT_FIT, fallback_lambda
from .. import settings
from ..data.sample import SmoothSample
from ..distribution.fit import HeldRows, SmoothFit
from ..distribution.follow_up import follow_up_of
from ..likelihoods.intervals import Intervals
from ..likelihoods.location_scale import Parameters
from ..likelihoods.response import Response
from ..likelihoods.warp import Jumps, PiecewiseLinear, Warp, knot_levels
from ..selection.designs import (
    Interactions,
    additive_design,
    location_design,
    outlying_terms,
    spread_design,
)
from ..selection.screen import Screen
from ..solver.fitted import Residuals, fitted_predictor
from ..solver.scoring import solve
from ..terms.axes import Axis
from ..terms.design import SmoothDesign
from .all_rows import step_on_all_rows
from .balance import balanced
from .calibration import fit_calibration
from .forecasts import with_location_forecast
from .location_scale import LocationScaleProblem
from .new_levels import fit_new_levels
from .start import Start, fit_start

# A fit is perfect if its dispersion is below this share of the variance of z.
_NO_NOISE = 1e-8
# The knots of g come from the rows with two finite ends, if there are so many of those.
_LEAST_CLOSED_ROWS = 10
# Knots are at least this far apart, in standard deviations of h.
_LEAST_PIECE = 0.01
# The calibration leaves out rows that are alone in their group, unless they are this share of all.
_MOSTLY_ALONE = 0.9


def _knots(response: Response, h: Intervals, sample: SmoothSample) -> Array:
    """The knots of g: quantiles of the rows' ends, and both edges of a common value's cell."""
    rows = np.isfinite(h.lower) & np.isfinite(h.upper)
    if rows.sum() < min(_LEAST_CLOSED_ROWS, len(rows) / 2):
        rows = np.isfinite(h.lower) | np.isfinite(h.upper)
    if not rows.any():
        return np.zeros(1)
    values = np.where(np.isfinite(h.upper), h.upper, h.lower)[rows]
    knots = sample[rows].quantile(values, knot_levels(sample[rows].n))
    distinct, first, index = np.unique(values, return_index=True, return_inverse=True)
    if response.ties.has_cells:
        is_common = np.bincount(index, sample.weights[rows]) >= settings.COMMON_VALUE * sample.n
        knots = np.r_[knots, distinct[is_common], h.lower[rows][first[is_common]]]
    elif len(distinct) > 1:  # Rows on a knot would gain without limit from a steep piece beside it.
        below = np.searchsorted(distinct, knots).clip(max=len(distinct) - 2)
        knots = (distinct[below] + distinct[below + 1]) / 2
    knots = np.unique(knots[np.isfinite(knots)])
    return knots[np.diff(knots, prepend=-np.inf) > _LEAST_PIECE]


def _first_problem(start: Start, h: Intervals, sample: SmoothSample) -> LocationScaleProblem:
    """With a straight g, and a scale that has the location's main effects."""
    response = start.response
    point_masses = np.array(response.ties.point_masses)
    shares = np.array([sample.mean(sample.y == value) for value in point_masses])
    jumps = Jumps(response.forward(point_masses), shares)
    warp = Warp(h.ends, sample.weights, _knots(response, h, sample), settings.SLOPE_STEP_SD, jumps)
    problem = LocationScaleProblem(warp, start.location)
    design = replace(start.location.smoother.design, grouping=None)
    problem.use_spread(spread_design(design, sample), ("log_scale",))
    return problem


def _is_coarse(scores: Intervals, sample: SmoothSample) -> bool:
    """Whether the rows say little of the log scale, given the location.

    A censored or rounded y tells the two apart only in part, and a y of 0 or 1 hardly at all. With
    t a row's normal score, the scores of the two are E(t) and (E(t²) - 1)/√2 within its interval.
    """
    first, second = scores.given_entry().moments(settings.WINSORISED_SCORE)
    of_location = first - sample.mean(first)
    of_scale = (second - sample.mean(second)) / np.sqrt(2)
    location_information = sample.mean(of_location**2) + 1e-300
    slope = sample.mean(of_location * of_scale) / location_information
    scale_information = sample.mean((of_scale - slope * of_location) ** 2)
    return bool(scale_information < settings.COARSE * location_information)


def _fit_terms(problem: LocationScaleProblem, h: Intervals, interactions: Interactions) -> bool:
    """Steps 2 and 3. Returns whether y is coarse."""
    sample = problem.sample
    solve(problem, settings.ADDITIVE_TOLERANCE)
    is_coarse = _is_coarse(h.with_ends(problem.likelihood().normal_scores), sample)
    design = location_design(
        Screen(problem.location, problem.location_terms().scores), interactions
    )
    problem.use_location(design)
    spread = SmoothDesign(design.axes, ()) if is_coarse else spread_design(design, sample)
    problem.use_spread(spread, ("log_scale", "skewness"))
    solve(problem, settings.TOLERANCE)
    return is_coarse


def _location_residuals(problem: LocationScaleProblem) -> Residuals:
    terms = problem.location_terms()
    mean = problem.sample.mean
    precisions = terms.precisions / mean(terms.precisions)
    scores = terms.scores - precisions * mean(terms.scores)
    working = scores / (problem.efficiency * terms.precisions * problem.unit)
    return Residuals(problem.sample, working, precisions, problem.location.leverages)


def _in_units(parameters: Parameters, group_variances: Array | None, unit: float) -> Parameters:
    """The parameters of z / unit, with the error of each row's group intercept in its scale."""
    log_scale = parameters.log_scale
    if group_variances is not None:
        log_scale = np.log(np.exp(2 * log_scale) + group_variances) / 2
    return parameters.replaced(
        location=parameters.location / unit, log_scale=log_scale - np.log(unit)
    )


def _fitted_model(
    problem: LocationScaleProblem, start: Start, h: Intervals, sample: SmoothSample, lambdas: Array
) -> SmoothFit:
    """The problem as it stands, with z in units of its standard deviation."""
    unit = problem.unit
    warp = problem.warp.fitted()
    held = problem.sample
    log_scale, skewness = problem.spread.values()
    location = replace(
        fitted_predictor(problem.location, sample).in_units_of(unit),
        residuals=_location_residuals(problem),
        prior_floor=settings.for_size(settings.LOCATION_FLOOR, sample.n),
    )
    least_log_scale, greatest_log_scale = log_scale.limits - np.log(unit)
    z = h.with_ends(problem.z / unit)
    return SmoothFit(
        response=replace(start.response, unwarp=PiecewiseLinear(warp.values / unit, warp.knots)),
        location=location,
        log_scale=fitted_predictor(log_scale, held).shifted(-np.log(unit)),
        skewness=fitted_predictor(skewness, held),
        tail=float(problem.leave_one_out.tail[0]),
        scale_limits=(least_log_scale, greatest_log_scale),
        follow_up=None if held.bounds is None else follow_up_of(z, held),
        dependent=sample.clusters is not None or sample.sampling,
        lambdas=lambdas,
        profile=start.profile,
        rounds=problem.rounds,
        held=HeldRows(
            held,
            _in_units(problem.leave_one_out, problem.group_variances, unit),
            h.with_ends(problem.likelihood().normal_scores),
        ),
    )


def _rows_with_company(problem: LocationScaleProblem) -> Array:
    """The rows that the calibration uses. Left out, a group's only row is that of a new group."""
    if problem.group_variances is None:
        return np.ones(len(problem.sample.y), dtype=bool)
    ridge = problem.location.ridge
    is_alone = problem.group_variances >= (1 - 1e-9) * ridge.dispersion * ridge.group_ratio
    return ~is_alone | (is_alone.mean() > _MOSTLY_ALONE)


def _finished(fit: SmoothFit, problem: LocationScaleProblem, h: Intervals, y: Array) -> SmoothFit:
    """Step 4. `y` is that of the start, with its wild values brought in."""
    assert fit.held is not None
    sample, unit = problem.sample, problem.unit
    z = h.with_ends(problem.z / unit)
    if not fit.is_coarse:
        rows = _rows_with_company(problem)
        fit = replace(fit, calibration=fit_calibration(fit.held.scores[rows], sample.weights[rows]))
    fit = replace(fit, new_levels=fit_new_levels(fit.location, sample, z))
    if sample.bounds is not None:
        return fit
    groups = fit.location.design.groups(sample.X)
    group_variances = None if groups is None else unit**2 * fit.location.group_variances[groups]
    return balanced(fit, sample, _in_units(problem.fitted, group_variances, unit), y)


def _defect(response: Response, sample: SmoothSample) -> str | None:
    if sample.n < settings.MIN_ROWS:
        return (
            f"there are too few rows: {sample.n:g} sample(s), where {settings.MIN_ROWS} are needed."
        )
    return CONSTANT_Y if response.ties.floor == response.ties.ceiling else None


@quiet
def fit_smooth(
    response: Response,
    sample: SmoothSample,
    axes: tuple[Axis, ...],
    lambdas: Array,
    interactions: Interactions,
    workers: Workers,
) -> SmoothFit:
    """The distribution of y. `response` has the first guess at λ, and `lambdas` the candidates."""
    design = additive_design(axes, sample)
    defect = _defect(response, sample)
    if defect is not None:
        design = SmoothDesign(axes, ())
        lambdas = np.array([fallback_lambda((lambdas[0], lambdas[-1]))])
    held = sample.thinned(settings.held_rows(design.size, settings.HELD_ROWS))
    workers.report(f"smooth fit: lambda and starting values, on {len(held.y):,} rows")
    start = fit_start(response, design, held, lambdas)
    if outlying := outlying_terms(start.location, start.residuals):
        start = fit_start(response, design.extended(outlying), held, lambdas)
    is_perfect = start.location.ridge.dispersion <= _NO_NOISE
    if is_perfect:
        ties = replace(response.ties, point_masses=())
        start = replace(start, response=replace(start.response, ties=ties))
    h = start.intervals(held)
    problem = _first_problem(start, h, held)

    is_coarse = False
    if defect is None and not is_perfect:
        workers.report("smooth fit: the terms of the location, scale and shape")
        is_coarse = _fit_terms(problem, h, interactions)
        if held is not sample:
            step_on_all_rows(problem, start, sample, workers)
        problem.location.meet_constraints()
    else:
        problem.use_spread(SmoothDesign(axes, ()), ("log_scale", "skewness"))
    if defect is None and problem.location.ridge.dispersion <= _NO_NOISE * problem.unit**2:
        defect = PERFECT_FIT
    fit = _fitted_model(problem, start, h, sample, lambdas)
    fit = replace(fit, defect=defect, is_coarse=is_coarse)
    if defect is not None:
        return fit
    workers.report(f"smooth fit: calibration and any forecast, after {problem.rounds} rounds")
    return with_location_forecast(_finished(fit, problem, h, start.y), sample)
