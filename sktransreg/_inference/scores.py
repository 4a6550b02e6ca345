"""Scores of a whole predicted distribution against held-out y."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from .._models.conditional import Conditional
from .._utils.numerics import EPS, Array, blocks, quiet

# The trapezoid rule over a range of levels takes these logits of the position within the range, so
# that its nodes crowd towards both ends.
_LOGITS = np.arange(-9.0, 9.1, 0.3)
# A sum over a discrete y's values runs between its quantiles at these levels.
_LOWEST_LEVEL, _HIGHEST_LEVEL = 1e-7, 1 - 1e-5
# A y with more values than this in that range is as good as continuous.
_MOST_STEPS = 300
# A chance of still being followed that is below this is 0, but for rounding.
_NO_FOLLOW_UP = 1e-12


@quiet
def crps(dist: Conditional, y: Array) -> Array:
    """Each row's continuous ranked probability score: 2 ∫ pinball(p, y − quantile(p)) dp.

    The integrand has a kink at p = F(y), so each side of that level is integrated separately.
    """
    masses = expit(_LOGITS) * expit(-_LOGITS)
    masses = masses / masses.sum()
    level_of_y = dist.cdf(y).clip(1e-9, 1 - 1e-9)
    result = np.zeros(len(y))
    for start, stop in ((np.zeros(len(y)), level_of_y), (level_of_y, np.ones(len(y)))):
        for logit, mass in zip(_LOGITS, masses, strict=True):
            p = np.minimum(start + (stop - start) * expit(logit), 1 - EPS)
            residuals = y - dist.drawn_quantile(p)
            pinball = np.maximum(p * residuals, (p - 1) * residuals)
            result += 2 * mass * (stop - start) * pinball
    return result


def ranked_probability(dist: Conditional, y: Array, step: float) -> Array:
    """`crps` for a y on a grid: step × Σ (F(v) − 1[y ≤ v])², over the grid's values v."""
    low = np.minimum(dist.quantile(_LOWEST_LEVEL), y)
    high = np.maximum(dist.quantile(_HIGHEST_LEVEL), y)
    n_steps = np.round((high - low) / step)
    nearly_continuous = n_steps > _MOST_STEPS
    result = np.zeros(len(y))
    for k in range(int(n_steps[~nearly_continuous].max(initial=-1)) + 1):
        rows = np.flatnonzero(~nearly_continuous & (n_steps >= k))
        values = low[rows] + k * step
        result[rows] += step * (dist[rows].cdf(values) - (y[rows] <= values)) ** 2
    if nearly_continuous.any():
        rows = np.flatnonzero(nearly_continuous)
        result[rows] = crps(dist[rows], y[rows])
    return result


def uncensored_chance(times: Array, events: Array, weights: Array, at: Array) -> Array:
    """The reverse Kaplan-Meier estimate: the probability that follow-up lasts until each `at`.

    At a tie, events come before censoring.
    """
    distinct_times, index = np.unique(times, return_inverse=True)
    censored = np.bincount(index, weights * ~events)
    exits = np.bincount(index, weights)
    at_risk = np.cumsum(exits[::-1])[::-1] - (exits - censored)
    hazards = np.divide(censored, at_risk, out=np.zeros(len(censored)), where=at_risk > 0)
    still_followed = np.append(1.0, np.cumprod(1 - hazards))
    return still_followed[np.searchsorted(distinct_times, at, "left")]


@quiet
def brier(
    risk: Callable[[Array], Array],
    times: Array,
    events: Array,
    weights: Array,
    at: Array,
    of_cause: Array | float = 1.0,
) -> float:
    """The Brier score of Graf and others (1999), averaged over the times t in `at`.

    A row that survives t scores F(t)² / G(t), an event at T ≤ t scores (1 − F(t))² / G(T), and a
    row that is censored before t scores 0. One that is censored at t has survived t. G(t) is the
    probability of being followed until t, and F the predicted `risk`.

    With competing risks, `of_cause` marks the events that F is the risk of. Any
    other event at T ≤ t scores F(t)² / G(T) (Schoop and others, 2011).
    """

    def inverse_probability_weights(when: Array) -> Array:
        followed = uncensored_chance(times, events, weights, when)
        return np.where(followed > 0, 1 / followed, 0.0)

    unfollowed = uncensored_chance(times, events, weights, at) < _NO_FOLLOW_UP
    if unfollowed.any():
        raise ValueError(
            f"No row was followed until at={at[unfollowed][0]:g}, so the Brier score there is "
            f"unknown. Ask for a time up to {times.max():g}."
        )
    event_weights = events * inverse_probability_weights(times)
    scores = []
    for t, survivor_weight in zip(at, inverse_probability_weights(at), strict=True):
        cdf = risk(np.full(len(times), t))
        survived = (times > t) | ((times == t) & ~events)
        losses = np.where(survived, survivor_weight * cdf**2, event_weights * (of_cause - cdf) ** 2)
        scores.append(np.average(losses, weights=weights))
    return float(np.mean(scores))


def concordance(predicted: Array, times: Array, events: Array, weights: Array) -> float:
    """Harrell's C: of the pairs whose order is known, the share that the predictions put in order.

    A pair's order is known if its earlier time is an event. Tied predictions count as a half.
    """
    event_rows = np.flatnonzero(events)
    concordant, pairs = 0.0, 0.0
    for block in blocks(len(event_rows), len(times), cells=1 << 20):
        rows = event_rows[block]
        event_time, event_prediction = times[rows, None], predicted[rows, None]
        outlives = (times > event_time) | ((times == event_time) & ~events)
        in_order = (predicted > event_prediction) + 0.5 * (predicted == event_prediction)
        concordant += weights[rows] @ (outlives * in_order) @ weights
        pairs += weights[rows] @ outlives @ weights
    if not pairs:
        raise ValueError("No two rows have a known order, so there is no concordance. Add events.")
    return float(concordant / pairs)
