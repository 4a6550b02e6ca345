"""Intervals for a quantile that invert the likelihood-ratio test.

A limit is the most extreme quantile over all parameters whose likelihood is within a critical
distance of the maximum. That distance is a signed root, ±√(2 × the drop in log-likelihood).
Arrays of critical roots and of limits have the shape (n_rows, 2): the lower side, then the upper.

The extreme is found by a search for each limit (`profile_search`), or on a lattice of the
likelihood region that all rows share (`Region`).
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..._models.fit import Fit, LikelihoodFit
from ..._models.general.fit import GeneralFit
from ..._models.general.region import Region
from ..._models.general.start import with_units
from ..._models.normal.rows import NormalRows
from ..._models.parametric import Distribution, Pivot
from ..._utils.numerics import Array, Level, quiet
from .profile_search import search_limits
from .request import Request

# The lattice is less exact than the search. Its limit is taken only if it lies further out by more
# than this share of the distance from the estimate.
_LATTICE_TOLERANCE = 0.02

# The next four constants are from simulations of 20 to 100 rows.
# A censored row counts as this share of an event,
_CENSORED_ROW_SHARE = 0.3
# but all censored rows together as at most this many times the events.
_MOST_CENSORED_PER_EVENT = 1.2
# The count of events is discrete, which a linear model does not know. So a critical root is at
# least these shares of the normal quantile at these counts of events, and is interpolated between.
_FLOOR_EVENTS = (4, 8)
_FLOOR_SHARES = (1.0, 0.92)

# The lattice's unit is the normal critical value within this range, rounded up to a power of 2 so
# that similar requests share a lattice.
_UNIT_RANGE = (0.05, 2.0)
_STEPS_PER_UNIT = 4.5
# A lattice reaches this many times the largest root, and at least this many units, so that the next
# request seldom needs a new one.
_SPARE_REACH = 1.1
_LEAST_REACH = 1.3


def as_general(fit: LikelihoodFit, purpose: str) -> LikelihoodFit:
    """The fit, ready for the general model's code: the normal model is one with nothing cut off."""
    sample = fit.stored(purpose)
    if fit.model.units is not None:
        return fit
    return replace(fit, model=with_units(fit.model, sample, fit.parameters))


@quiet
def profile(dist: Distribution, request: Request) -> Array:
    """The quantiles that the likelihood-ratio test accepts, by χ² on one degree of freedom."""
    fit = dist.fit
    critical = np.full((len(dist.rows), 2), -ndtri(request.tail))
    limits = _searched_limits(dist, request, critical)
    if has_region(fit) and fit.model.lambda_free and fit.profiles_together:
        # The search stays near the highest peak of the likelihood, but the region covers all peaks.
        region_limits = _region_limits(dist, request, critical)
        estimate = dist.quantile(request.quantile)
        further_out_by = (region_limits - limits) * [-1, 1]
        tolerance = _LATTICE_TOLERANCE * np.abs(limits - estimate[:, None])
        limits = np.where(further_out_by > tolerance, region_limits, limits)
    return limits


@quiet
def critical_roots(pivot: Pivot, inflation: float, tail: float) -> Array:
    """The signed roots at the exact limits of the normal linear model that has this pivot.

    `inflation` is s / σ̂. Let d be the distance from the median to an exact limit, δ the
    noncentrality, and r the ratio of σ̂ to the estimate of σ with the quantile held at that limit.
    Then r solves (n + d²) r² − dδ r − n = 0, and the likelihood-ratio statistic is
    n (r² − 1 − 2 log r) + (d r − δ)².
    """
    n = pivot.dof * inflation**2
    noncentrality = np.nan_to_num(pivot.shift / pivot.spread).clip(-1e6, 1e6)
    n_rows = len(noncentrality)
    standardised = Pivot(np.zeros(n_rows), np.ones(n_rows), noncentrality, pivot.dof)
    distance = inflation * np.array([standardised.limit(tail, upper) for upper in (False, True)])

    a, b = n + distance**2, distance * noncentrality
    ratio = (b + np.sqrt(b * b + 4 * a * n)) / (2 * a)
    statistic = n * (ratio**2 - 1 - 2 * np.log(ratio)) + (distance * ratio - noncentrality) ** 2
    roots = np.sign(distance - noncentrality) * np.sqrt(np.maximum(statistic, 0.0))
    return roots.T * [-1, 1]  # On both sides, a positive root is outwards from the estimate.


def adjusted_profile(dist: NormalRows, request: Request) -> Array:
    """`profile`, with the critical values that are exact in `small_sample`'s linear model."""
    inflation = dist.fit.reduced_scale / dist.fit.sigma
    roots = critical_roots(dist.pivot(request.quantile), inflation, request.tail)
    return _searched_limits(dist, request, roots)


def adjusted_general(dist: Distribution, request: Request) -> Array:
    """`profile`, with the critical values of a linear model that has as much information."""
    roots = _general_roots(dist, request.quantile, request.tail)
    if has_region(dist.fit):
        return _region_limits(dist, request, roots)
    return _searched_limits(dist, request, roots)


def _general_roots(dist: Distribution, p: Level, tail: float) -> Array:
    """The critical roots for the general model, where a censored row counts as part of an event."""
    fit = dist.fit
    pivot = dist.pivot(p)
    _, _, inflation = fit.scale_terms
    if fit.counts is None:
        return critical_roots(pivot, inflation, tail)

    events = fit.events
    from_censored = min(_CENSORED_ROW_SHARE * (fit.n - events), _MOST_CENSORED_PER_EVENT * events)
    n = max(events + from_censored, 2.0)
    dof = max(n - fit.model.n_estimated + 1, n / 4, 1.0)
    shift = pivot.shift * np.sqrt(n / pivot.dof) / inflation
    roots = critical_roots(Pivot(pivot.center, pivot.spread, shift, dof), np.sqrt(n / dof), tail)
    floor = -ndtri(tail) * np.interp(events, _FLOOR_EVENTS, _FLOOR_SHARES)
    return np.maximum(roots, floor)


def _searched_limits(dist: Distribution, request: Request, critical: Array) -> Array:
    fit = as_general(dist.fit, "A profile interval")
    return search_limits(fit, dist.rows, request, critical)


def _region_limits(dist: Distribution, request: Request, critical: Array) -> Array:
    """The most extreme quantiles on the lattice. A side that was not asked for is NaN."""
    limits = np.full((len(dist), 2), np.nan)
    for upper in request.sides:
        roots = critical[:, int(upper)]
        region = _region(dist.fit, request, roots)
        sign = 1 if upper else -1
        limits[:, int(upper)] = region.quantile_limit(dist.rows, request.quantile, sign, roots)
    return limits


def adjusted_cdf(dist: Distribution, y: float, request: Request) -> Array:
    """Limits for P(Y ≤ y), from the likelihood region that gives the limits of quantiles."""
    estimate = dist.cdf(np.full(len(dist), y))
    low, high = dist.support().T
    inside_support = (y > low) != (y > high)
    limits = np.full((len(dist), 2), np.nan)
    for upper in request.sides:
        sign = 1.0 if upper else -1.0
        limit = estimate
        # The critical root belongs to the quantile at the limit's own level, so iterate once.
        for _ in range(2):
            both_roots = _general_roots(dist, np.clip(limit, 1e-9, 1 - 1e-9), request.tail)
            # A probability's upper limit goes with a quantile's lower limit.
            roots = both_roots[:, int(not upper)]
            region = _region(dist.fit, request, roots)
            limit = ndtr(region.cdf_limit(dist.rows, y, sign, roots))
        limits[:, int(upper)] = np.where(inside_support, limit, estimate)
    return limits


def has_region(fit: Fit) -> bool:
    """Whether the fit's likelihood region can be laid out as a lattice."""
    return isinstance(fit, GeneralFit) and fit.dependence is None and fit.is_stack


def _region(fit: Any, request: Request, roots: Array) -> Region:
    """A cached lattice of the likelihood region that reaches all of these signed roots.

    A greater reach only adds nodes, so one row's limit does not depend on the other rows.
    """
    normal_critical = np.clip(-ndtri(request.tail), *_UNIT_RANGE)
    unit = float(2 ** np.ceil(np.log2(normal_critical)))
    needed_reach = float(np.abs(roots).max(initial=0.0))
    cache, key = request.resources.cache, ("region", unit)
    cached_reach, _ = cache.get(key, (-1.0, None))
    if cached_reach < needed_reach:
        reach = max(_SPARE_REACH * needed_reach, _LEAST_REACH * unit)
        cache[key] = reach, Region(fit, unit / _STEPS_PER_UNIT, reach)
    _, region = cache[key]
    return region
