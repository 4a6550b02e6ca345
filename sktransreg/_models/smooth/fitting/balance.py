"""A bend of g's far tail, so that the fitted means add up to the total of y.

A skewed mean is decided by a tail in which the likelihood has seen few rows. If the means' total is
too far from y's, the slope of g⁻¹ beyond a high quantile is multiplied by the factor that brings it
within the tolerance. A coarse y has no tail to bend, so its location moves instead.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from ...._utils.numerics import Array, quiet
from .. import settings
from ..data.sample import SmoothSample
from ..distribution.fit import SmoothFit
from ..distribution.rounded import as_observed
from ..distribution.rows import SmoothRows
from ..likelihoods.location_scale import Parameters
from ..likelihoods.response import Response
from ..likelihoods.warp import PiecewiseLinear

# The rows with the greatest y decide the total, so all of them count, and so many of the others.
_TOP_ROWS, _OTHER_ROWS = 500, 1000
# The tail has this share of the rows, at least so many rows, and at most the last share.
_TAIL_SHARE, _LEAST_TAIL_ROWS, _MOST_TAIL_SHARE = 0.02, 10, 0.2
# The tail's slope changes by a factor of at most e to this power.
_MOST_BEND = 2.0
# The tail's mean is summed over these distances in z from its start.
_TAIL_GRID = np.expm1(np.linspace(0, 4, 161)) / 2
_SHIFT_TOLERANCE = 1e-4


def _counted_rows(sample: SmoothSample, location: Array) -> tuple[Array, Array]:
    """A systematic sample of the rows, and the share of all weight that each stands for."""
    n_others = len(sample.y) - _TOP_ROWS
    if n_others <= _OTHER_ROWS:
        return np.arange(len(sample.y)), sample.weights / sample.n
    order = np.lexsort([location[:n_others], sample.y[:n_others]])  # Tied y differ in their means.
    cumulative = np.cumsum(sample.weights[order])
    steps = (np.arange(_OTHER_ROWS) + 0.5) / _OTHER_ROWS * cumulative[-1]
    picked, counts = np.unique(np.searchsorted(cumulative, steps), return_counts=True)
    rows = np.append(order[picked], np.arange(n_others, len(sample.y)))
    weights = np.append(counts / _OTHER_ROWS * cumulative[-1], sample.weights[n_others:])
    return rows, weights / sample.n


def _bent(response: Response, start: float, log_factor: float) -> Response:
    """With the slope of g⁻¹ multiplied beyond z = `start`."""
    unwarp = response.unwarp
    assert unwarp is not None
    knots = np.unique(np.r_[unwarp.knots, start, max(unwarp.knots[-1], start) + 1])
    values = unwarp(knots)
    at_start = unwarp(np.array([start]))
    values = np.where(knots > start, at_start + np.exp(log_factor) * (values - at_start), values)
    return replace(response, unwarp=PiecewiseLinear(knots, values))


def _tail_start(response: Response, sample: SmoothSample, tame: Array) -> float:
    """The z beyond which g is bent. It is above any point mass."""
    n_rows = np.clip(_TAIL_SHARE * sample.n, _LEAST_TAIL_ROWS, _MOST_TAIL_SHARE * sample.n)
    y = max([sample.quantile(tame, 1 - n_rows / sample.n), *response.ties.point_masses])
    return float(response.forward(np.array([y]))[0]) + 1e-6


def _with_bent_tail(
    dist: SmoothRows, shares: Array, start: float, excess: float
) -> Response | None:
    """The response whose mean is lower by `excess`, or None if no bend is enough."""
    response, edges = dist.fit.response, start + _TAIL_GRID
    masses = -np.diff(ndtr(-dist.score(edges[:, None])) @ shares)
    middles = edges[1:] / 2 + edges[:-1] / 2

    def remaining_excess(log_factor: float) -> float:
        changes = _bent(response, start, log_factor).backward(middles) - response.backward(middles)
        return float(excess + masses @ changes)

    limit = -np.sign(excess) * _MOST_BEND
    if remaining_excess(limit) * excess >= 0:
        return None
    return _bent(response, start, brentq(remaining_excess, 0.0, limit, xtol=1e-8))


@quiet
def balanced(
    fit: SmoothFit, sample: SmoothSample, parameters: Parameters, tame: Array
) -> SmoothFit:
    """`parameters` are those of the rows, and `tame` is y with its wild values brought in."""
    rows, shares = _counted_rows(sample, parameters.location)
    dist = SmoothRows.with_parameters(fit, sample.X[rows], parameters.at(rows))

    def gap_after(shift: float) -> float:
        means = as_observed(dist.moved(dist.location + shift)).fitted_mean()
        return float(shares @ (means - tame[rows]))

    gap = gap_after(0.0)
    tolerance = settings.MEANS_BALANCED * (shares @ np.abs(tame[rows]))
    excess = gap - np.clip(gap, -tolerance, tolerance)
    if excess and fit.is_coarse:
        limit = -np.sign(gap)
        if gap_after(limit) * gap < 0:
            shift = brentq(gap_after, 0.0, limit, xtol=_SHIFT_TOLERANCE)
            fit = replace(fit, location=fit.location.shifted(shift))
            gap = gap_after(shift)
    elif excess:
        start = _tail_start(fit.response, sample, tame)
        if (response := _with_bent_tail(dist, shares, start, excess)) is not None:
            fit = replace(fit, response=response)
            gap -= excess
    gap += sample.mean(tame - sample.y)
    return replace(fit, balance=1 + gap / sample.mean(np.abs(sample.y)))
