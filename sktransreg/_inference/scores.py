"""Scores of a whole predicted distribution against held-out y."""

import numpy as np
from scipy.special import expit

from .._models.conditional import Conditional
from .._utils.numerics import EPS, Array, blocks, quiet

_NODES = np.arange(-9.0, 9.1, 0.3)


@quiet
def crps(dist: Conditional, y: Array) -> Array:
    """Twice the pinball loss, integrated over the levels on each side of y's own."""
    masses, result = expit(_NODES) * expit(-_NODES), np.zeros(len(y))
    own = dist.cdf(y).clip(1e-9, 1 - 1e-9)
    for start, stop in ((0 * own, own), (own, 1 + 0 * own)):
        for node, mass in zip(_NODES, masses / masses.sum(), strict=True):
            p = np.minimum(start + (stop - start) * expit(node), 1 - EPS)
            gaps = y - dist.drawn_quantile(p)
            result += 2 * mass * (stop - start) * np.maximum(p * gaps, (p - 1) * gaps)
    return result


def ranked_probability(dist: Conditional, y: Array, step: float) -> Array:
    """The same for a y on a grid of this `step`, as a sum over its values."""
    low = np.minimum(dist.quantile(1e-7), y)
    counts = np.round((np.maximum(dist.quantile(1 - 1e-5), y) - low) / step)
    result, wide = np.zeros(len(y)), counts > 300
    for k in range(int(counts[~wide].max(initial=-1)) + 1):
        rows = np.flatnonzero(~wide & (counts >= k))
        values = low[rows] + k * step
        result[rows] += step * (dist[rows].cdf(values) - (y[rows] <= values)) ** 2
    if wide.any():  # So many steps are as good as a curve.
        result[wide] = crps(dist[np.flatnonzero(wide)], y[wide])
    return result


def uncensored_chance(times: Array, events: Array, weights: Array, at: Array) -> Array:
    """Kaplan and Meier's estimate that follow-up lasts beyond each value. At a tie, events come
    first."""
    distinct, index = np.unique(times, return_inverse=True)
    lost, ended = (np.bincount(index, weights * x) for x in (~events, np.ones(len(times))))
    at_risk = np.cumsum(ended[::-1])[::-1] - (ended - lost)
    kept = np.cumprod(1 - np.divide(lost, at_risk, np.zeros(len(lost)), where=at_risk > 0))
    return np.append(1.0, kept)[np.searchsorted(distinct, at, "right")]


@quiet
def brier(dist: Conditional, times: Array, events: Array, weights: Array, at: Array) -> float:
    """Graf and others' (1999), weighted by the inverse chance of not being censored."""
    chances = [uncensored_chance(times, events, weights, x) for x in (times, at)]
    of_events, of_survivors = (np.where(x > 0, 1 / x, 0.0) for x in chances)
    scores = []
    for value, survivor in zip(at, of_survivors, strict=True):
        below = dist.cdf(np.full(len(times), value))
        squares = np.where(
            times > value, survivor * below**2, events * of_events * (1 - below) ** 2
        )
        scores.append(np.average(squares, weights=weights))
    return float(np.mean(scores))


def concordance(predicted: Array, times: Array, events: Array, weights: Array) -> float:
    """Harrell's: of the pairs whose order is known, the share that the predictions put in order."""
    first, agreeing, pairs = np.flatnonzero(events), 0.0, 0.0
    for rows in (first[part] for part in blocks(len(first), len(times), cells=1 << 20)):
        later = (times > times[rows, None]) | ((times == times[rows, None]) & ~events)
        order = (predicted > predicted[rows, None]) + 0.5 * (predicted == predicted[rows, None])
        agreeing += weights[rows] @ (later * order) @ weights
        pairs += weights[rows] @ later @ weights
    if not pairs:
        raise ValueError("No two rows have a known order, so there is no concordance. Add events.")
    return float(agreeing / pairs)
