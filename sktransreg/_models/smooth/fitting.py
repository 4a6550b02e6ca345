"""The steps of the fit: λ, the additive model, the other terms, the full model, and its tail."""

from dataclasses import replace
from functools import reduce

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._utils.alerts import warn
from ..._utils.numerics import Array, blocks, quiet
from ..._utils.parallel import Workers
from ..model import CONSTANT_Y, PERFECT_FIT, fallback_lambda
from . import settings
from .axes import Axis
from .balance import balanced
from .designs import Interactions, additive_design, full_design, spread_design
from .fit import SmoothFit
from .follow_up import follow_up_of
from .forecast import Forecast, fit_forecast
from .likelihood import SCALE, Intervals
from .monotone import BrokenLine, Monotone, fit_calibration, score_levels
from .new_levels import fit_new_levels
from .predictor import Part, groups_of, part_of
from .residuals import Residuals, scale_information
from .response import Response
from .ridge import Gram, Ridge, Target
from .rows import SmoothRows, parameters_at
from .sample import SmoothSample
from .screening import Screen
from .solver import Solver, location_terms
from .start import Start, fences, fit_start
from .terms import SmoothDesign

MIN_ROWS = 5
# A fit is perfect if its noise is below this share of the variance of z.
_NO_NOISE = 1e-8


def _intervals(start: Start, held: SmoothSample, sample: SmoothSample) -> Intervals:
    """On the scale of h. A wild y counts only as lying beyond its fence."""
    found = start.response.intervals(sample.y, sample.bounds)
    low, high = fences(start.response.forward(start.y), held)
    above, below = found.lower > high, found.upper < low
    return Intervals(
        np.select([above, below], [high, -np.inf], found.lower),
        np.select([above, below], [np.inf, low], found.upper),
        np.where(above | below, -np.inf, found.entry),
    )


def _knots(response: Response, intervals: Intervals, sample: SmoothSample) -> Array:
    """Quantiles of the rows that are not open at an end, and both edges of a common count."""
    rows = np.isfinite(intervals.lower) & np.isfinite(intervals.upper)
    if rows.sum() < min(10, len(rows) / 2):
        rows = np.isfinite(intervals.lower) | np.isfinite(intervals.upper)
    if not rows.any():
        return np.zeros(1)
    values = np.where(np.isfinite(intervals.upper), intervals.upper, intervals.lower)[rows]
    knots = sample[rows].quantile(values, score_levels(sample[rows].n))
    distinct, first, index = np.unique(values, return_index=True, return_inverse=True)
    if response.step:
        common = np.bincount(index, sample.weights[rows]) >= settings.COMMON_VALUE * sample.n
        knots = np.r_[knots, distinct[common], intervals.lower[rows][first[common]]]
    elif len(distinct) > 1:  # Rows on a knot would gain without limit from a steep piece beside it.
        below = np.searchsorted(distinct, knots).clip(max=len(distinct) - 2)
        knots = (distinct[below] + distinct[below + 1]) / 2
    knots = np.unique(knots[np.isfinite(knots)])
    return knots[np.diff(knots, prepend=-np.inf) > 0.01]


def _first_solver(start: Start, intervals: Intervals, sample: SmoothSample) -> Solver:
    atoms, knots = np.array(start.response.atoms), _knots(start.response, intervals, sample)
    jumps = start.response.forward(atoms), np.array([sample.mean(sample.y == x) for x in atoms])
    g = Monotone(intervals.ends, sample.weights, knots, settings.SLOPE_STEP_SD, *jumps)
    return Solver(intervals.ends, g, start.location)


def _spread(solver: Solver) -> Part:
    """With a constant for each parameter that is the same in all rows, as the tail is."""
    part, constants = part_of(solver.predictors[1:]), solver.left_out[len(solver.predictors) :, 0]
    coef = np.outer(constants, np.arange(part.design.size) == 0)
    intercepts = np.pad(part.intercepts, ((0, len(constants)), (0, 0)))
    return replace(part, coef=np.vstack([part.coef, coef]), intercepts=intercepts)


def _added(first: tuple[Gram, Target], second: tuple[Gram, Target]) -> tuple[Gram, Target]:
    return first[0] + second[0], first[1] + second[1]


def _step_on_all_rows(solver: Solver, start: Start, sample: SmoothSample, workers: Workers) -> None:
    """One more step of the location, with sums of products from a block of rows at a time."""
    location, line = solver.location, solver.g.line()
    pilot, spread, design = part_of([location]), _spread(solver), location.smoother.design
    n_groups = groups_of(design, sample[:1] if sample.hidden_clusters is None else sample)[1]
    unit = solver.sample.mean(solver.at_location().precisions)

    def sums(rows: slice) -> tuple[Gram, Target]:
        block = sample[rows]
        basis, ends = (
            design.basis(block.X, np.float32),
            _intervals(start, solver.sample, block).ends,
        )
        fitted = pilot.with_groups(pilot.coef.astype(np.float32) @ basis, design.groups(block.X))
        parameters, clustered = (
            np.vstack([fitted, spread(block.X, np.float32)]),
            sample.hidden_clusters is not None,
        )
        here = location_terms(
            ends, line(ends.values), parameters, solver.robustness, solver.least_scale, clustered
        )
        working = fitted[0] + here.scores / (solver.efficiency * here.precisions)
        layout = (block.weights * here.precisions / unit, groups_of(design, block)[0], n_groups)
        return Gram.of(basis, *layout), Target.of(basis, working, *layout)

    def totals(parts: list[slice]) -> tuple[Gram, Target]:
        return reduce(_added, map(quiet(sums), parts))

    parts = list(blocks(len(sample.y), design.size, cells=1 << 22))
    tasks = [(parts[i::8],) for i in range(min(len(parts), 8))]
    gram, target = reduce(_added, workers.map("all rows", totals, tasks, threads=True))
    old = location.ridge
    ridge = location.ridge = Ridge(gram, old.prior, sample.n, old.tau, old.ratio)
    ridge.tune(target, 3, old.noise)
    location.now = replace(location.now, coef=ridge.coef, intercepts=ridge.intercepts)


def _left_out_scores(solver: Solver, intervals: Intervals) -> Intervals:
    return intervals.with_ends(solver.likelihood(solver.left_out).scores)


def _residuals(solver: Solver, intervals: Intervals) -> Residuals:
    here, mean = solver.at_location(), solver.sample.mean
    scores = here.scores - here.precisions * mean(here.scores) / mean(here.precisions)
    return Residuals(
        scores / (solver.efficiency * here.precisions * solver.unit),
        here.precisions / mean(here.precisions),
        solver.location.leverages,
        _left_out_scores(solver, intervals),
    )


def _result(solver: Solver, start: Start, intervals: Intervals, **more: object) -> SmoothFit:
    """With z in units of its standard deviation."""
    unit, line, ridge = solver.unit, solver.g.line(), solver.location.ridge
    location, spread, held = part_of([solver.location]), _spread(solver), solver.sample
    spread.coef[0, 0] -= np.log(unit)
    response = replace(start.response, unwarp=BrokenLine(line.values / unit, line.knots))
    follow_up = None
    if held.bounds is not None:
        z = intervals.with_ends(solver.transformed / unit)
        follow_up = follow_up_of(z, held.bounds[:, 0] < held.bounds[:, 1], held.weights)
    return SmoothFit(
        response=response,
        location=replace(
            location,
            coef=location.coef / unit,
            intercepts=location.intercepts / unit,
            noise=location.noise / unit**2,
            variances=location.variances / unit**2,
        ),
        spread=spread,
        group_variances=ridge.noise * np.append(ridge.shrinkage, ridge.ratio) / unit**2,
        profile=start.profile,
        sample=held,
        residuals=_residuals(solver, intervals),
        follow_up=follow_up,
        rounds=solver.rounds,
        scale_limits=tuple((solver.predictors[SCALE].limits - np.log(unit)).tolist()),
        **more,  # type: ignore[arg-type]
    )


def _forecasts(fit: SmoothFit, solver: Solver, z: Intervals) -> tuple[Forecast, ...]:
    """Each time's. What a row's scale holds already is taken out of the variance that they add."""
    held, axes, found = solver.sample, fit.location.design.axes, []
    for j in (j for j, axis in enumerate(axes) if getattr(axis, "is_time", False)):
        assert fit.residuals is not None
        fitted = solver.location.now.fitted / solver.unit
        residuals = np.where(z.lower == z.upper, z.lower - fitted, fit.residuals.working)
        if (own := fit_forecast(j, fit.location, held, residuals)) is not None:
            X = held.thinned(500).X.copy()
            X[:, j] = own.last + own.horizons[1]
            rows = SmoothRows(
                fit, X, groups := fit.location.design.groups(X), parameters_at(fit, X, groups)
            )
            added = np.maximum(own.row_variances - np.mean(rows.scale**2), 0.0)
            found.append(replace(own, row_variances=added))
    return tuple(found)


@quiet
def fit_smooth(
    response: Response,
    sample: SmoothSample,
    axes: tuple[Axis, ...],
    lambdas: Array,
    interactions: Interactions,
    workers: Workers,
) -> SmoothFit:
    design, defect, conflicts = additive_design(axes, sample), None, dict[int, float]()
    if sample.n < MIN_ROWS or response.floor == response.ceiling:
        few = f"there are too few rows: {sample.n:g} sample(s), where {MIN_ROWS} are needed."
        design, defect = SmoothDesign(axes, ()), few if sample.n < MIN_ROWS else CONSTANT_Y
        lambdas = np.array([fallback_lambda((lambdas[0], lambdas[-1]))])
    held = sample.thinned(min(settings.HELD_ROWS, max(settings.HELD_CELLS // design.size, 5_000)))
    start = fit_start(response, design, held, lambdas)
    if start.location.ridge.noise <= _NO_NOISE:
        start = replace(start, response=replace(start.response, atoms=()))
    solver = _first_solver(start, intervals := _intervals(start, held, held), held)
    solver.use_spread(spread_design(replace(design, grouping=None), held), skewness=False)
    coarse = False
    if defect is None and start.location.ridge.noise > _NO_NOISE:
        solver.solve(settings.ADDITIVE_TOLERANCE)
        scores = _left_out_scores(solver, intervals)
        coarse = scale_information(scores, held) < settings.COARSE
        design = full_design(Screen(solver.location, solver.at_location().scores), interactions)
        solver.use_location(design)
        spread = SmoothDesign(axes, ()) if coarse else spread_design(design, held)
        solver.use_spread(spread, skewness=True)
        if not solver.solve(settings.TOLERANCE):
            warn(
                f"The smooth model was still changing after {settings.MAX_ROUNDS} rounds.",
                ConvergenceWarning,
                "Check for a column that all but determines y, or set interactions=None.",
            )
        conflicts = solver.location.conflicts
        if held is not sample:
            _step_on_all_rows(solver, start, sample, workers)
        solver.location.now = solver.location.constrained(solver.location.now)
    if defect is None and solver.location.ridge.noise <= _NO_NOISE * solver.unit**2:
        defect = PERFECT_FIT
    fit = _result(
        solver,
        start,
        intervals,
        n=sample.n,
        n_clusters=None if sample.clusters is None else int(sample.clusters.max()) + 1,
        dependent=sample.clusters is not None or sample.sampling,
        lambdas=lambdas,
        defect=defect,
        contradicted=tuple(j for j, x in conflicts.items() if x > settings.CONTRADICTED),
    )
    if defect is not None:
        return fit
    z, seen = (
        intervals.with_ends(solver.transformed / solver.unit),
        np.ones(len(held.y), dtype=bool),
    )
    if solver.group_variances is not None:  # Left out, a group's only row is a new group's.
        alone = (
            solver.group_variances
            >= (1 - 1e-9) * solver.location.variance * solver.location.ridge.ratio
        )
        seen = ~alone | (alone.mean() > 0.9)
    if not coarse:
        fit = replace(fit, calibration=fit_calibration(fit.scores[seen], held.weights[seen]))
    fit = replace(fit, new_levels=fit_new_levels(fit.location, held, z))
    fit = replace(fit, forecasts=_forecasts(fit, solver, z))
    if held.bounds is not None:
        return fit
    parameters = solver.left_out.copy()
    parameters[: len(solver.predictors)] = [one.now.fitted for one in solver.predictors]
    parameters[0] /= solver.unit
    parameters[SCALE] -= np.log(solver.unit)
    return balanced(fit, held, parameters, start.y)
