"""The distribution of a censored sample, with no model."""

import numpy as np

from .._utils.numerics import Array, quiet


@quiet
def plotting_positions(bounds: Array, weights: Array, entry: Array | None) -> tuple[Array, Array]:
    """Each value at which the estimate steps, and the middle of its step.

    It is Kaplan and Meier's, or Turnbull's (1976) if some y has only an upper limit or two limits.
    """
    lower, upper = bounds.T
    if ((lower == upper) | (upper == np.inf)).all():
        values, index = np.unique(lower[lower == upper], return_inverse=True)
        at_risk = _weight_from(lower, weights, values)
        if entry is not None:
            late = entry < lower
            at_risk -= _weight_from(entry[late], weights[late], values)
        hazards = np.bincount(index, weights[lower == upper]) / at_risk
        after = 1 - np.cumprod(1 - hazards.clip(max=1.0))
        return values, (after + np.append(0.0, after[:-1])) / 2
    if entry is not None:
        raise ValueError("With late entry, a probability plot needs exact or right-censored y.")
    # The mass lies in the innermost intervals, and is put at their upper ends.
    values = np.unique(upper)
    first = np.searchsorted(values, np.where(lower < upper, np.nextafter(lower, np.inf), lower))
    values = values[np.unique(first)]
    first = np.searchsorted(values, np.where(lower < upper, np.nextafter(lower, np.inf), lower))
    stop, count = np.searchsorted(values, upper, "right"), len(values)
    masses = np.full(count, 1 / count)
    for _ in range(2000):
        below = np.append(0.0, np.cumsum(masses))
        shares = weights / weights.sum() / (below[stop] - below[first])
        factors = np.cumsum(
            np.bincount(first, shares, count + 1) - np.bincount(stop, shares, count + 1)
        )
        masses, change = masses * factors[:-1], np.abs(masses * (factors[:-1] - 1)).max()
        if change < 1e-8:
            break
    shown = np.isfinite(values) & (masses > 1e-3 / len(weights))
    # Within an interval nothing is known, so its point is that of its upper end.
    middle = np.cumsum(masses) - masses / 2 * np.isin(values, lower[lower == upper])
    return values[shown & (middle < 1 - 1e-9)], middle[shown & (middle < 1 - 1e-9)]


def _weight_from(times: Array, weights: Array, values: Array) -> Array:
    """Of the rows whose time is at least each value."""
    order = np.argsort(times)
    tails = np.append(np.cumsum(weights[order][::-1])[::-1], 0.0)
    return tails[np.searchsorted(times[order], values)]
