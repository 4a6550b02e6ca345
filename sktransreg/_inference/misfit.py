"""How far a misfit moves a quantile, in the user's terms: the share of y that is above it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._data.sample import Rows, Sample
from .._models.fit import Fit
from .._models.parametric import Parametric
from .._models.quantile.fit import QuantileFit
from .._utils.alerts import ROWS, warn
from .._utils.numerics import Array, quiet, weighted_quantile
from .diagnostics import mean_columns, thinned

# The most columns by which rows are grouped, which bounds the time that a warning takes.
_MOST_COLUMNS = 50
# The quantiles that are examined, besides the one that was asked for.
_LEVELS = (0.1, 0.5, 0.9)
# Many groups are searched, so this many binomial standard errors of a group's miss count as chance.
_CHANCE_ERRORS = 3
# All rows together are one group, and so get fewer.
_OVERALL_CHANCE_ERRORS = 2
# A miss of less than this share of the tail, such as 9% for 10%, shows no harm, however sure it is.
_LEAST_RELATIVE_MISS = 0.15


class _Miss(NamedTuple):
    """The share of a group's y that lies above a fitted quantile."""

    level: float
    # The group, as words to follow "the training y". It is empty for all rows.
    group: str
    share_above: float
    # How far that share is from 1 − level, less what chance explains.
    beyond_chance: float


def _chance_above(dist: Parametric, sample: Sample, p: float) -> Array:
    """Whether each y is above its p-quantile, or for a censored y the probability that it is."""
    quantile = dist.quantile(p)
    if_exact = np.where(sample.y == quantile, 1 - p, sample.y > quantile)
    if sample.bounds is None:
        return if_exact
    low, high = dist.chances(sample.bounds, sample.entry)
    if sample.entry is not None:  # The quantile is that of a y which has passed its entry.
        if_exact = low > p
    if_censored = np.clip((high - p) / (high - low), 0.0, 1.0)
    return np.where(high > low, if_censored, if_exact)


def _groups(name: str, values: Array, weights: Array) -> dict[str, Array]:
    """Masks of the rows in the lowest, the middle and the highest fifth of some values."""
    values = (values / (np.abs(values).max() or 1.0)).round(9)  # Rounding errors break no ties.
    ranks = len(values) * np.arange(1, 5) / 5
    q20, q40, q60, q80 = weighted_quantile(values, weights / weights.mean(), ranks)
    return {
        f" with the lowest {name}": values <= q20,
        f" with a middling {name}": (values >= q40) & (values <= q60),
        f" with the highest {name}": values >= q80,
    }


def _misses(level: float, above: Array, weights: Array, groups: dict[str, Array]) -> list[_Miss]:
    """The groups in which the share `above` the quantile differs from 1 − level beyond chance."""
    misses = []
    for group, rows in groups.items():
        size = weights[rows].sum()
        if not size or (group and rows.all()):
            continue
        share_above = weights[rows] @ above[rows] / size
        miss = abs(share_above - (1 - level))
        n_errors = _CHANCE_ERRORS if group else _OVERALL_CHANCE_ERRORS
        by_chance = n_errors * np.sqrt(level * (1 - level) / size)
        if miss > max(by_chance, _LEAST_RELATIVE_MISS * min(level, 1 - level)):
            misses.append(_Miss(level, group, share_above, round(miss - by_chance, 9)))
    return misses


def _examined_levels(fit: Fit, p: float | None) -> list[float]:
    """In a quantile model each level is a fit of its own, and is no evidence about another."""
    if isinstance(fit, QuantileFit):
        return [fit.settings.quantile if p is None else p]
    return list(dict.fromkeys(_LEVELS if p is None else (p, *_LEVELS)))


@quiet
def size_of_miss(fit: Fit, conditional_on: Callable[[Rows], Parametric], p: float | None) -> str:
    """A sentence on the worst miss of a fitted quantile, among all training rows or some group.

    It is about the p-quantile, unless that misses by no more than chance. It may be empty.
    """
    sample = fit.stored("This check")
    sample = sample[thinned(sample)]
    weights, features = sample.weights, fit.model.features
    dist = conditional_on(sample.rows)

    groups = {"": np.ones(len(weights), dtype=bool)}
    groups |= _groups("prediction", dist.transformed_quantile(0.5), weights)
    for j, column in zip(features.mean[:_MOST_COLUMNS], mean_columns(fit, sample).T, strict=False):
        groups |= _groups(repr(features.names[j]), column, weights)

    misses = []
    for level in _examined_levels(fit, p):
        misses += _misses(level, _chance_above(dist, sample, level), weights, groups)
    if not misses:
        return ""
    at_asked_level = [miss for miss in misses if miss.level == p]
    worst = max(at_asked_level or misses, key=lambda miss: miss.beyond_chance)
    return (
        f"{100 * worst.share_above:.2g}% of the training y{worst.group} are above the fitted "
        f"{worst.level:g}-quantile, where {100 * (1 - worst.level):.4g}% should be."
    ).replace("1e+02", "100")


@quiet
def warn_if_outside(point: Array, limits: Array, sides: tuple[bool, ...], suspect: bool) -> None:
    """Warn if the model's estimate lies outside limits that do not assume the model.

    It may do so by chance. So half the interval's width is allowed, unless the model is `suspect`
    because its checks have failed.
    """
    lower, upper = limits.T
    outside_by = np.column_stack([lower - point, point - upper]).take(sides, axis=1).max(axis=1)
    allowance = 0.0 if suspect else 0.5 * np.abs(upper - lower)
    warn(
        f"predict is outside this interval for {ROWS}, since the model misfits and the interval "
        "does not assume it.",
        UserWarning,
        "For an estimate that agrees with its interval, use TransformedQuantileRegressor or "
        "SmoothTransformedRegressor.",
        rows=outside_by > allowance,
    )
