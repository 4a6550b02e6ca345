"""Starting values near each maximum of the likelihood, at each of many λ.

A truncated distribution can have two maxima at one λ: one with a moderate σ, and one as σ grows
without limit, where the distance of h(y) from the end is exponential. For Box-Cox that is a Weibull
of shape |λ|. Both starts come from one *pilot* fit, which ignores the truncation.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.sample import Sample
from ..._utils.jets import Jet
from ..._utils.numerics import Array, quiet
from ..model import Model
from .stack import LOG_SIGMA, Points, Stack

# The pilot only gives starting values, so a rough maximum will do.
_PILOT_TOLERANCE = 1e-2
_PILOT_ITERATIONS = 30
# The feasible constant median lies at most this share of the way from the mean of h to an end.
_CONSTANT_SHARE = 0.9
# A start is kept as it is if it could go this many times as far from that constant. Otherwise it
# goes only the second share of the way to where a median would leave its support.
_AMPLE_ROOM = 1.1
_SHARE_OF_ROOM = 0.8
# The exponential start has errors this many times as wide as the greatest distance from a median
# to its end, so that every row is truncated hard.
_EXPONENTIAL_WIDTH = 10
# The limits of a log tail probability, which is divided by.
_LOG_TAIL_RANGE = (-30, -1e-12)


class Pilot(NamedTuple):
    """What a fit with no truncation says about each row, at its y or censoring limit."""

    # The residuals of h, divided by σ.
    errors: Array
    # log P(Y ≤ y) and log P(Y > y).
    log_cdf: Array
    log_survival: Array
    # The row's weight times its information on the median.
    weights: Array
    gamma: Array


def _least_squares(basis: Array, weights: Array, targets: Array) -> Array:
    """The coefficients for each row of `targets`, which has shape (n_targets, n_rows).

    `weights` has that shape too, or (n_rows,). A trace of a ridge keeps the system solvable.
    """
    weighted = basis.T * np.atleast_2d(weights)[:, None]
    gram = weighted @ basis
    gram += (1e-12 * gram + 1e-300) * np.eye(basis.shape[1])
    return np.linalg.solve(gram, weighted @ targets[..., None])[..., 0]


@quiet
def fit_pilot(model: Model, sample: Sample, template: Array) -> Pilot | None:
    """Fit without truncation, at the λ that truncates least. None if that overflows."""
    family, _ = model.transformation(template)
    rows = sample.rows
    lambdas = np.array([family.central_lambda(family.family.lambda_bounds)])
    stack = Stack(replace(model, truncated=False), sample, template, lambdas)
    (h,) = stack.forward(sample.y)
    if not np.isfinite(h @ h):
        return None

    # Start from least squares, with a σ so wide that no row is surprising.
    gamma = template[model.gamma_part]
    omega = np.exp(rows.log_variance(gamma) / 2)
    (coef,) = _least_squares(rows.basis, np.minimum(sample.weights, 1) / omega**2, h[None])
    residuals = (h - rows.basis @ coef) / omega
    sigma = np.abs(residuals).max() / 2 + np.std(h / omega) / 4
    start = stack.at(np.zeros(1, int), np.r_[coef, gamma, np.log(sigma)][None])
    (phi,) = stack.climb(start, _PILOT_TOLERANCE, _PILOT_ITERATIONS).phi

    coef = phi[: model.n_coef]
    gamma = phi[model.n_coef : LOG_SIGMA]
    omega = np.exp(rows.log_variance(gamma) / 2)
    errors = (h - rows.basis @ coef) / omega / np.exp(phi[LOG_SIGMA])
    if not np.isfinite(errors).all():
        return None

    # A censored row's information, relative to an exact row's, is the curvature of its log tail.
    variable = Jet.variable(errors, 0, order=2)
    log_cdf = stack.errors.log_tail(variable, False)
    log_survival = stack.errors.log_tail(variable, True)
    curvatures = np.abs([log_cdf.second[0, 0], log_survival.second[0, 0]])
    curvatures = curvatures * stack.errors.spread() ** 2
    open_ends = np.zeros((2, 1), bool) if sample.bounds is None else np.isinf(sample.bounds.T)
    information = np.select(open_ends, curvatures, 1.0).clip(max=1.0) + 1e-9
    weights = sample.weights * information / omega**2
    return Pilot(errors * omega, log_cdf.value, log_survival.value, weights, gamma)


def _made_feasible(
    stack: Stack, lambda_index: Array, phi: Array, h: Array, weights: Array
) -> Array:
    """Shrink each member's medians towards a constant, until all are inside the support."""
    basis, n_coef = stack.sample.rows.basis, stack.model.n_coef
    low, high = stack.ends(stack.sample.rows)[:, lambda_index]
    low = low.max(axis=1, keepdims=True)
    high = high.min(axis=1, keepdims=True)
    mean_median = (phi[:, :n_coef] @ basis.T @ weights / weights.sum())[:, None]
    mean_h = (h @ weights / weights.sum())[:, None]
    constant = np.clip(
        mean_median,
        mean_h + _CONSTANT_SHARE * (low - mean_h),
        mean_h + _CONSTANT_SHARE * (high - mean_h),
    )
    feasible = phi.copy()
    feasible[:, :n_coef] = constant * _least_squares(basis, weights, np.ones((1, len(basis))))
    room = stack.room(lambda_index, feasible, phi - feasible)
    share = np.where(room > _AMPLE_ROOM, 1.0, _SHARE_OF_ROOM * room)
    return feasible + share[:, None] * (phi - feasible)


def _moderate_starts(basis: Array, pilot: Pilot, h: Array) -> Array:
    """φ for each row of `h`, such that h ≈ Xβ + σe with the pilot's errors e.

    σ is the ratio of the residual spreads of h and e, and β the coefficients of h - σe.
    """
    targets = np.vstack([h, pilot.errors])
    coefs = _least_squares(basis, pilot.weights, targets)
    residuals = targets - coefs @ basis.T
    spreads = np.sqrt(residuals**2 @ pilot.weights + 1e-12 * targets**2 @ pilot.weights)
    h_coefs, error_coefs = coefs[:-1], coefs[-1]
    h_spreads, error_spread = spreads[:-1], spreads[-1]
    sigmas = h_spreads / error_spread
    betas = h_coefs - sigmas[:, None] * error_coefs
    gammas = np.tile(pilot.gamma, (len(h), 1))
    return np.column_stack([betas, gammas, np.log(sigmas)])


def _exponential_starts(stack: Stack, pilot: Pilot, h: Array, low: Array, high: Array) -> Array:
    """φ for each row of `h`, near the maximum at which σ is infinite.

    The distance d from h to the nearer end is then exponential. If the pilot gives a probability
    P of being further from that end, the distance of the median is  d log 2 / -log P.
    """
    basis = stack.sample.rows.basis
    nearer_is_upper = high - h < h - low
    h_to_end = np.where(nearer_is_upper, high, low) - h
    log_further = np.where(nearer_is_upper, pilot.log_cdf, pilot.log_survival)
    median_to_end = h_to_end * np.log(2) / -log_further.clip(*_LOG_TAIL_RANGE)
    # An exponential's standard deviation is proportional to its median.
    precisions = (np.abs(median_to_end).min(axis=1, keepdims=True) / median_to_end) ** 2
    weights = np.nan_to_num(pilot.weights * precisions) + 1e-300
    betas = _least_squares(basis, weights, np.nan_to_num(h + h_to_end - median_to_end))
    furthest = np.abs(betas @ basis.T - h - h_to_end).max(axis=1)
    sigmas = _EXPONENTIAL_WIDTH * furthest / stack.errors.spread()
    gammas = np.zeros((len(h), len(pilot.gamma)))
    return np.column_stack([betas, gammas, np.log(sigmas)])


@quiet
def starts(stack: Stack, pilot: Pilot) -> Points:
    """A start with a moderate σ at each λ, and an exponential one at each λ that truncates."""
    rows = stack.sample.rows
    every_lambda = np.arange(len(stack.lambdas))
    h = stack.forward(stack.sample.y)
    h = np.where(np.isfinite(h.sum(axis=1, keepdims=True) ** 2), h, 0.0)
    moderate = _moderate_starts(rows.basis, pilot, h)

    low, high = stack.ends(rows)
    truncating = np.flatnonzero(np.isfinite(np.minimum(h - low, high - h)).all(axis=1))
    if not truncating.size:
        return stack.at(every_lambda, moderate)
    exponential = _exponential_starts(
        stack, pilot, h[truncating], low[truncating], high[truncating]
    )
    lambda_index = np.append(every_lambda, truncating)
    phi = np.vstack([moderate, exponential])
    phi = _made_feasible(stack, lambda_index, phi, h[lambda_index], pilot.weights)
    return stack.at(lambda_index, phi)
