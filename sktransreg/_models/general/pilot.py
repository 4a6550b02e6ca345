"""The maxima of the likelihood at each of many λ, from sound starting values.

A cut distribution can have two at one λ: one with a moderate σ, and one as σ grows without limit,
where the distance of h(y) from the end is exponential. For Box-Cox that is a Weibull of shape |λ|.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.sample import Sample
from ..._utils.jets import Jet
from ..._utils.numerics import Array, quiet
from ..model import Model
from .stack import Points, Stack


class Pilot(NamedTuple):
    """What a fit with nothing cut off says about each row, at its own y or limit."""

    errors: Array
    # The logarithms of the probabilities below and above.
    tails: Array
    # The weight times the information on the median.
    weights: Array
    gamma: Array


def _least_squares(basis: Array, weights: Array, targets: Array) -> Array:
    """The coefficients for each row of `targets`. `weights` is one row, or as many."""
    weighted = basis.T * np.atleast_2d(weights)[:, None]
    gram = weighted @ basis
    gram += (1e-12 * gram + 1e-300) * np.eye(basis.shape[1])
    return np.linalg.solve(gram, weighted @ targets[..., None])[..., 0]


@quiet
def fit_pilot(model: Model, sample: Sample, template: Array) -> Pilot | None:
    """At the λ that cuts least. It starts from a σ so wide that no row is surprising."""
    family, rows, k = model.transformation(template)[0], sample.rows, model.n_coef
    lambdas = np.array([family.central_lambda(family.family.lambda_bounds)])
    stack = Stack(replace(model, truncated=False), sample, template, lambdas)
    h, gamma = stack.forward(sample.y)[0], template[model.gamma_part]
    if not np.isfinite(h @ h):
        return None
    omega = np.exp(rows.log_variance(gamma) / 2)
    coef = _least_squares(rows.basis, np.minimum(sample.weights, 1) / omega**2, h[None])[0]
    sigma = np.abs((h - rows.basis @ coef) / omega).max() / 2 + np.std(h / omega) / 4
    start = stack.at(np.zeros(1, int), np.r_[coef, gamma, np.log(sigma)][None])
    phi = stack.climb(start, 1e-2, 30).phi[0]
    omega = np.exp(rows.log_variance(phi[k:-1]) / 2)
    errors = (h - rows.basis @ phi[:k]) / omega / np.exp(phi[-1])
    if not np.isfinite(errors).all():
        return None
    sides = [stack.errors.log_tail(Jet.variable(errors, 0, 2), upper) for upper in (False, True)]
    bends = np.abs([side.second[0, 0] for side in sides]) * stack.errors.spread() ** 2
    open_ends = np.zeros((2, 1), bool) if sample.bounds is None else np.isinf(sample.bounds.T)
    weights = sample.weights * (np.select(open_ends, bends, 1.0).clip(max=1.0) + 1e-9)
    return Pilot(
        errors * omega, np.array([side.value for side in sides]), weights / omega**2, phi[k:-1]
    )


def _inside(stack: Stack, index: Array, phi: Array, h: Array, weights: Array) -> Array:
    """Draw the medians towards a constant inside the support, until every row is possible."""
    basis, k = stack.sample.rows.basis, stack.model.n_coef
    low, high = stack.ends(stack.sample.rows)[:, index]
    centres = (phi[:, :k] @ basis.T @ weights / weights.sum())[:, None]
    typical = (h @ weights / weights.sum())[:, None]
    low, high = low.max(axis=1, keepdims=True), high.min(axis=1, keepdims=True)
    centres = np.clip(centres, typical + 0.9 * (low - typical), typical + 0.9 * (high - typical))
    safe = phi.copy()
    safe[:, :k] = centres * _least_squares(basis, weights, np.ones((1, len(basis))))
    room = stack.room(index, safe, phi - safe)
    return safe + np.where(room > 1.1, 1.0, 0.8 * room)[:, None] * (phi - safe)


@quiet
def starts(stack: Stack, pilot: Pilot) -> Points:
    """At each λ, starts near either maximum that give the rows about the pilot's probabilities."""
    rows, weights, count = stack.sample.rows, pilot.weights, len(stack.lambdas)
    h, basis = stack.forward(stack.sample.y), rows.basis
    h = np.where(np.isfinite(h.sum(axis=1, keepdims=True) ** 2), h, 0.0)
    targets = np.vstack([h, pilot.errors])
    coefs = _least_squares(basis, weights, targets)
    spreads = np.sqrt((targets - coefs @ basis.T) ** 2 @ weights + 1e-12 * targets**2 @ weights)
    sigmas = spreads[:-1] / spreads[-1]
    gammas = np.tile(pilot.gamma, (count, 1))
    phi = np.column_stack([coefs[:-1] - sigmas[:, None] * coefs[-1], gammas, np.log(sigmas)])

    low, high = stack.ends(rows)
    cut = np.flatnonzero(np.isfinite(np.minimum(h - low, high - h)).all(axis=1))
    if not cut.size:
        return stack.at(np.arange(count), phi)
    upper = (high - h < h - low)[cut]
    gaps = np.where(upper, high[cut], low[cut]) - h[cut]
    distances = (
        gaps * np.log(2) / -np.where(upper, pilot.tails[0], pilot.tails[1]).clip(-30, -1e-12)
    )
    shares = weights * (np.abs(distances).min(axis=1, keepdims=True) / distances) ** 2
    coefs = _least_squares(
        basis, np.nan_to_num(shares) + 1e-300, np.nan_to_num(h[cut] + gaps - distances)
    )
    furthest = np.abs(coefs @ basis.T - h[cut] - gaps).max(axis=1)
    hard = np.column_stack([coefs, 0 * gammas[cut], np.log(10 * furthest / stack.errors.spread())])
    index = np.append(np.arange(count), cut)
    return stack.at(index, _inside(stack, index, np.vstack([phi, hard]), h[index], weights))
