"""How far a misfit moves a quantile, in the user's terms: the share of y that is above it."""

from collections.abc import Callable

import numpy as np

from .._data.sample import Rows, Sample
from .._models.fit import Fit
from .._models.parametric import Parametric
from .._utils.alerts import ROWS, warn
from .._utils.numerics import Array, quiet, weighted_quantile
from .diagnostics import mean_columns, thinned

_MOST_COLUMNS = 50


def _above(dist: Parametric, sample: Sample, p: float) -> Array:
    """Whether each y is above its quantile, or for a censored one the chance of that."""
    quantile = dist.quantile(p)
    exact = np.where(sample.y == quantile, 1 - p, sample.y > quantile)
    if sample.bounds is None:
        return exact
    low, high = dist.chances(sample.bounds, sample.entry)
    if sample.entry is not None:  # The quantile is that of a y which has passed its entry.
        exact = low > p
    return np.where(high > low, np.clip((high - p) / (high - low), 0.0, 1.0), exact)


def _groups(name: str, values: Array, weights: Array) -> dict[str, Array]:
    """The lowest, the middle and the highest rows, about a fifth each."""
    values = (values / (np.abs(values).max() or 1.0)).round(9)
    ends = weighted_quantile(values, weights / weights.mean(), len(values) * np.arange(1, 5) / 5)
    return {
        f" with the lowest {name}": values <= ends[0],
        f" with a middling {name}": (values >= ends[1]) & (values <= ends[2]),
        f" with the highest {name}": values >= ends[3],
    }


@quiet
def size_of_miss(fit: Fit, conditional_on: Callable[[Rows], Parametric], p: float | None) -> str:
    """For all training rows, or else for the group that is furthest off beyond chance.

    It is at the level p, unless that happens to be right."""
    sample = fit.stored("This check")
    sample = sample[thinned(sample)]
    dist, weights, features = conditional_on(sample.rows), sample.weights, fit.model.features
    groups = _groups("prediction", dist.transformed_quantile(0.5), weights)
    for j, column in zip(features.mean[:_MOST_COLUMNS], mean_columns(fit, sample).T, strict=False):
        groups |= _groups(repr(features.names[j]), column, weights)
    found = []
    for level in dict.fromkeys([0.1, 0.5, 0.9] if p is None else [p, 0.1, 0.5, 0.9]):
        above = _above(dist, sample, level)
        for where, own in {"": np.ones(len(above), dtype=bool), **groups}.items():
            size = weights[own].sum()
            if size and not (where and own.all()):
                share = weights[own] @ above[own] / size
                chance = (3 if where else 0) * np.sqrt(level * (1 - level) / size)
                miss = abs(share - (1 - level))
                if miss > 0.04 * min(level, 1 - level):  # A smaller one would show nothing.
                    found.append((level == p, round(miss - chance, 9), level, where, share))
    if not found:
        return ""
    *_, level, where, share = max(found, key=lambda one: (one[0] and one[1] > 0, one[1]))
    return (
        f"{100 * share:.2g}% of the training y{where} are above the fitted {level:g}-quantile, "
        f"where {100 * (1 - level):.4g}% should be."
    ).replace("1e+02", "100")


@quiet
def warn_if_outside(point: Array, limits: Array, sides: tuple[bool, ...], suspect: bool) -> None:
    """For limits that do not assume the model. Unless its checks have failed, so that it is
    `suspect`, an estimate may lie just outside them by chance."""
    gaps = ((point[:, None] - limits) * [-1, 1]).take(sides, axis=1).max(axis=1)
    warn(
        f"predict is outside this interval for {ROWS}, since the model misfits and the interval "
        "does not assume it.",
        UserWarning,
        "For an estimate that agrees with its interval, use TransformedQuantileRegressor or "
        "SmoothTransformedRegressor.",
        rows=gaps > (0.0 if suspect else 0.5 * np.abs(limits[:, 1] - limits[:, 0])),
    )
