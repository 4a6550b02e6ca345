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


@quiet
def start_at(model: Model, sample: Sample, template: Array, lmbda: float) -> Array | None:
    """Least squares at `lmbda`, moved until each median is inside its support.

    The other parameters come from `template`. None means that no feasible point was found.
    """
    parameters = template.copy()
    parameters[model.theta_at] = model.family.to_theta(lmbda)
    family, _ = model.transformation(parameters)
    h, k = family.forward(sample.y, lmbda), model.n_coef
    if not np.isfinite(h @ h):
        return None
    if model.mean_function is None:
        parameters[:k] = _linear_start(model, sample, parameters, h)
    else:
        parameters[:k] = _nonlinear_start(model, sample, parameters, h)
    if model.has_sigma:
        parameters[model.sigma_at] = 0.0
        surface = RowLikelihood(model, parameters, sample.rows)
        squares = np.average(((h - surface.f) / surface.sd) ** 2, weights=sample.weights)
        if sample.bounds is not None:  # A limit's residual says little, so let no row surprise.
            squares = max(squares, np.max(((h - surface.f) / surface.sd) ** 2) / 4)
        parameters[model.sigma_at] = np.log(squares) / 2 - np.log(surface.errors.spread())
    point = GeneralPoint(model, parameters, sample, 0)
    if point.value == -np.inf:
        return None
    if model.mean_function is None and model.has_sigma and point.end_distance[0] < 0.5:
        other = _exponential_start(model, sample, parameters, h)
        if GeneralPoint(model, other, sample, 0).value > point.value:
            return other
    return parameters


def _exponential_start(model: Model, sample: Sample, parameters: Array, h: Array) -> Array:
    """The fit as σ grows without limit, where least squares is a poor start.

    The distance of h from the nearer end is then exponential, with that of f as its median. This
    is a gamma regression with the identity link, and Fisher scoring solves it.
    """
    basis, parameters = sample.rows.basis, parameters.copy()
    coef = parameters[: model.n_coef]
    low, high = _transformed_support(model, sample, parameters)
    for _ in range(25):
        f = basis @ coef
        end = np.where(f - low < high - f, low, high)
        distance = np.abs(f - end)
        if not 0 < distance.min() <= distance.max() < np.inf:
            break
        solver = LeastSquares(basis, sample.weights * (distance.min() / distance) ** 2)
        step = solver.solve(end + np.log(2) * (h - end) - f)[0]
        move = basis @ step
        room = np.min(np.where(move > 0, high - f, low - f) / move, where=move != 0, initial=2.0)
        coef += min(0.7, 0.9 * room) * step
        if np.abs(move / distance).max() < 0.05:
            break
    parameters[model.sigma_at] += np.log(
        2 * RowLikelihood(model, parameters, sample.rows).end_distance.max()
    )
    return parameters


def _transformed_support(model: Model, sample: Sample, parameters: Array) -> Array:
    ends = RowLikelihood(model, parameters, sample.rows).transformed_support
    return np.broadcast_to(ends, (2, len(sample.y)))


def _linear_start(model: Model, sample: Sample, parameters: Array, h: Array) -> Array:
    basis, weights = sample.rows.basis, sample.weights
    if model.variance_function is None and model.features.variance_kind != "power-of-mean":
        weights = weights * np.exp(-sample.rows.log_variance(parameters[model.gamma_part]))
    solver = LeastSquares(basis, weights)
    coef = solver.solve(h)[0]
    low, high = _transformed_support(model, sample, parameters)
    f = basis @ coef
    if ((f > low) & (f < high)).all():
        return coef
    safe = solver.solve(np.full(len(h), np.median(h)))[0]
    if not ((basis @ safe > low) & (basis @ safe < high)).all():
        safe = _deepest(basis, low, high, float(np.std(h)))
    origin = basis @ safe
    room = np.where(f > origin, high - origin, low - origin) / (f - origin)
    return safe + 0.9 * np.min(room, where=room > 0, initial=1.0) * (coef - safe)


def _deepest(basis: Array, low: Array, high: Array, unit: float) -> Array:
    """The coefficients whose medians are furthest inside the support, up to one `unit`."""
    limits = np.concatenate([-low, high]) / unit
    kept = np.isfinite(limits)
    matrix = np.column_stack([np.vstack([-basis, basis])[kept], np.ones(kept.sum())])
    k = basis.shape[1]
    result = linprog(
        -np.eye(k + 1)[-1], matrix, limits[kept], bounds=[(None, None)] * k + [(None, 1.0)]
    )
    return np.zeros(k) if result.x is None else result.x[:k] * unit


def _nonlinear_start(model: Model, sample: Sample, parameters: Array, h: Array) -> Array:
    surface = RowLikelihood(model, parameters, sample.rows)
    low, high = _transformed_support(model, sample, parameters)
    roots, margin = np.sqrt(sample.weights), np.minimum(h - low, high - h).min()

    def residuals(coef: Array) -> Array:
        f = surface.median(coef)
        outside = np.maximum(np.maximum(low + margin - f, f - high + margin), 0.0)
        return np.concatenate([roots * (f - h), 100 * np.nan_to_num(outside)])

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
        direction, guess = np.eye(model.size)[position], abs(parameters[position]) or 1.0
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
    """Whether a callable variance can rescale itself through γ, which leaves σ nothing to do."""
    if not model.n_gamma:
        return False
    first = RowLikelihood(model, parameters, sample.rows, order=1).log_sd.first
    slopes = np.column_stack([first[i] for i in range(model.size)[model.gamma_part]])
    slopes = np.nan_to_num(slopes / np.linalg.norm(slopes, axis=0))
    fitted = slopes @ np.linalg.lstsq(slopes, np.ones(len(slopes)), rcond=None)[0]
    return bool(np.abs(fitted - 1).max() < 1e-6)
