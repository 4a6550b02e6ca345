"""Feasible starting points for the general model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares, linprog

from ..._data.design import LeastSquares
from ..._data.sample import Sample
from ..._utils.numerics import Array, quiet, slope
from ..likelihood.point import GeneralPoint
from ..likelihood.rows import RowLikelihood
from ..model import Model

# With a median this near its end, in standard deviations, the exponential start is tried too.
_NEAR_END = 0.5
# A start goes at most this share of the way to where a median would leave its support.
_SHARE_OF_ROOM = 0.9
# Fisher scoring for the exponential start takes this share of each step. It stops when no median
# moves by the second share of its distance from its end.
_DAMPING = 0.7
_SCORING_TOLERANCE = 0.05
# The weight, in non-linear least squares, of a median's distance outside its support.
_PENALTY_WEIGHT = 100


@quiet
def start_at(model: Model, sample: Sample, template: Array, lmbda: float) -> Array | None:
    """Least squares at `lmbda`, moved until each median is inside its support.

    The other parameters come from `template`. None means that no feasible point was found.
    """
    parameters = template.copy()
    parameters[model.theta_at] = model.family.to_theta(lmbda)
    family, _ = model.transformation(parameters)
    h = family.forward(sample.y, lmbda)
    n_coef = model.n_coef
    if not np.isfinite(h @ h):
        return None
    if model.mean_function is None:
        parameters[:n_coef] = _linear_start(model, sample, parameters, h)
    else:
        parameters[:n_coef] = _nonlinear_start(model, sample, parameters, h)
    if model.has_sigma:
        parameters[model.sigma_at] = 0.0
        surface = RowLikelihood(model, parameters, sample.rows)
        squared_residuals = ((h - surface.f) / surface.sd) ** 2
        variance = np.average(squared_residuals, weights=sample.weights)
        if sample.bounds is not None:
            # A censoring limit's residual says little, so put every row within 2σ.
            variance = max(variance, np.max(squared_residuals) / 4)
        parameters[model.sigma_at] = np.log(variance) / 2 - np.log(surface.errors.spread())
    point = GeneralPoint(model, parameters, sample, order=0)
    if point.value == -np.inf:
        return None
    if model.mean_function is None and model.has_sigma and point.end_distance.least < _NEAR_END:
        exponential = _exponential_start(model, sample, parameters, h)
        if GeneralPoint(model, exponential, sample, order=0).value > point.value:
            return exponential
    return parameters


def _exponential_start(model: Model, sample: Sample, parameters: Array, h: Array) -> Array:
    """The fit as σ grows without limit, where least squares is a poor start.

    The distance of h from the nearer end is then exponential, and its median is the distance of f.
    This is a gamma regression with the identity link, and Fisher scoring solves it.
    """
    basis = sample.rows.basis
    parameters = parameters.copy()
    coef = parameters[: model.n_coef]  # A view, so the steps below update `parameters`.
    low, high = _transformed_support(model, sample, parameters)
    for _ in range(25):
        f = basis @ coef
        end = np.where(f - low < high - f, low, high)
        distance = np.abs(f - end)
        if not 0 < distance.min() <= distance.max() < np.inf:
            break
        solver = LeastSquares(basis, sample.weights * (distance.min() / distance) ** 2)
        # An exponential's median is log 2 times its mean.
        step, _ = solver.solve(end + np.log(2) * (h - end) - f)
        move = basis @ step
        room = np.min(np.where(move > 0, high - f, low - f) / move, where=move != 0, initial=2.0)
        coef += min(_DAMPING, _SHARE_OF_ROOM * room) * step
        if np.abs(move / distance).max() < _SCORING_TOLERANCE:
            break
    # Widen σ until every median is within half a standard deviation of its end.
    greatest_distance = RowLikelihood(model, parameters, sample.rows).end_distance.max()
    parameters[model.sigma_at] += np.log(2 * greatest_distance)
    return parameters


def _transformed_support(model: Model, sample: Sample, parameters: Array) -> Array:
    ends = RowLikelihood(model, parameters, sample.rows).transformed_support
    return np.broadcast_to(ends, (2, len(sample.y)))


def _linear_start(model: Model, sample: Sample, parameters: Array, h: Array) -> Array:
    """Weighted least squares, shrunk towards a feasible fit if a median is outside its support."""
    basis, weights = sample.rows.basis, sample.weights
    if model.variance_function is None and model.features.variance_kind != "power-of-mean":
        weights = weights * np.exp(-sample.rows.log_variance(parameters[model.gamma_part]))
    solver = LeastSquares(basis, weights)
    coef, _ = solver.solve(h)
    low, high = _transformed_support(model, sample, parameters)
    f = basis @ coef
    if ((f > low) & (f < high)).all():
        return coef
    feasible, _ = solver.solve(np.full(len(h), np.median(h)))
    feasible_f = basis @ feasible
    if not ((feasible_f > low) & (feasible_f < high)).all():
        feasible = _deepest(basis, low, high, float(np.std(h)))
        feasible_f = basis @ feasible
    to_end = np.where(f > feasible_f, high - feasible_f, low - feasible_f)
    room = to_end / (f - feasible_f)
    share = _SHARE_OF_ROOM * np.min(room, where=room > 0, initial=1.0)
    return feasible + share * (coef - feasible)


def _deepest(basis: Array, low: Array, high: Array, unit: float) -> Array:
    """The coefficients whose medians are furthest inside the support, up to one `unit`.

    In that unit, the linear program is:  maximise d ≤ 1  subject to  low + d ≤ Xβ ≤ high - d.
    """
    n_coef = basis.shape[1]
    limits = np.concatenate([-low, high]) / unit
    finite = np.isfinite(limits)
    constraints = np.column_stack([np.vstack([-basis, basis])[finite], np.ones(finite.sum())])
    depth = np.eye(n_coef + 1)[n_coef]
    bounds = [(None, None)] * n_coef + [(None, 1.0)]
    solution = linprog(-depth, constraints, limits[finite], bounds=bounds).x
    return np.zeros(n_coef) if solution is None else solution[:n_coef] * unit


def _nonlinear_start(model: Model, sample: Sample, parameters: Array, h: Array) -> Array:
    """Non-linear least squares, with a penalty on any median nearer an end than the data are."""
    surface = RowLikelihood(model, parameters, sample.rows)
    low, high = _transformed_support(model, sample, parameters)
    root_weights = np.sqrt(sample.weights)
    margin = np.minimum(h - low, high - h).min()

    def residuals(coef: Array) -> Array:
        f = surface.median(coef)
        outside = np.maximum(np.maximum(low + margin - f, f - high + margin), 0.0)
        return np.concatenate([root_weights * (f - h), _PENALTY_WEIGHT * np.nan_to_num(outside)])

    coef = parameters[: model.n_coef]
    try:
        return least_squares(residuals, coef, x_scale="jac", max_nfev=100).x
    except ValueError:  # The function stopped being finite on the way.
        return coef


@quiet
def with_units(model: Model, sample: Sample, parameters: Array) -> Model:
    """Give each parameter the unit that changes the model by about its own size."""
    family, lmbda = model.transformation(parameters)
    units = np.ones(model.size)
    units[model.theta_at] = 1 / family.rate(sample.y, lmbda)
    for position, ends in enumerate(model.ranges.values(), model.theta_at + 1):
        units[position] = 1.0 if np.isfinite(ends).any() else min(1.0, float(np.std(sample.y)))
    surface = RowLikelihood(model, parameters, sample.rows)

    def unit(position: int, function: Callable[[Array], Array], size: float) -> float:
        """The change in one parameter that moves `function` by `size`, in root mean square."""
        direction = np.eye(model.size)[position]
        guess = abs(parameters[position]) or 1.0
        change = slope(lambda x: function(parameters + x * direction), 0.0, 1e-6 * guess)
        measured = size / np.sqrt(np.mean(change**2))
        return min(measured, 100 * guess) if 0 < measured < np.inf else guess

    if model.mean_function is not None:
        spread = float(np.std(family.forward(sample.y, lmbda)))
        units[: model.n_coef] = [unit(i, surface.median, spread) for i in range(model.n_coef)]
    if model.variance_function is not None:
        for i in range(model.gamma_part.start, model.gamma_part.stop):
            units[i] = unit(i, lambda p: surface.user_log_sd(p, surface.f), 1.0)
    return replace(model, units=units)


@quiet
def sets_own_scale(model: Model, sample: Sample, parameters: Array) -> bool:
    """Whether a callable variance can rescale itself through γ, so that σ is not identified.

    It can if the slopes of the log standard deviation in γ span a constant.
    """
    if not model.n_gamma:
        return False
    first = RowLikelihood(model, parameters, sample.rows, order=1).log_sd.first
    slopes = np.column_stack([first[i] for i in range(model.size)[model.gamma_part]])
    slopes = np.nan_to_num(slopes / np.linalg.norm(slopes, axis=0))
    fitted = slopes @ np.linalg.lstsq(slopes, np.ones(len(slopes)), rcond=None)[0]
    return bool(np.abs(fitted - 1).max() < 1e-6)
