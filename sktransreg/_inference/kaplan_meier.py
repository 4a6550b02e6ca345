"""The distribution of a censored sample, with no model."""

from typing import NamedTuple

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


class Lives(NamedTuple):
    """A row is at risk after its `entry` and up to its `exit`, an event if it `ended`."""

    entry: Array
    exit: Array
    ended: Array

    def at_risk_and_survival(self, weights: Array, strata: Array, times: Array) -> Array:
        """The weight at risk at each time, and Kaplan and Meier's survival just before it.

        Both have the shape (n_times, n_strata).
        """
        order = np.argsort(strata, kind="stable")
        members = np.split(order, np.cumsum(np.bincount(strata))[:-1])
        at_risk, survival = result = np.zeros((2, len(times), len(members)))
        for stratum, rows in enumerate(members):
            seen = rows[self.entry[rows] < self.exit[rows]]
            events = seen[self.ended[seen]]
            event_times, index = np.unique(self.exit[events], return_inverse=True)
            wanted = np.concatenate([times, event_times])
            not_left = _weight_from(self.exit[seen], weights[seen], wanted)
            not_entered = _weight_from(self.entry[seen], weights[seen], wanted)
            at_risk[:, stratum], before_events = np.split(not_left - not_entered, [len(times)])
            hazards = np.bincount(index, weights[events]) / before_events
            # If all who are at risk fail before others enter, the living are not all gone.
            steps = np.where(hazards > 1 - 1e-9, 0.5, 1 - hazards)
            survival[:, stratum] = np.cumprod([1.0, *steps])[np.searchsorted(event_times, times)]
        at_risk[at_risk < 1e-9] = 0.0
        return result


def _weight_from(times: Array, weights: Array, values: Array) -> Array:
    """Of the rows whose time is at least each value."""
    order = np.argsort(times)
    tails = np.append(np.cumsum(weights[order][::-1])[::-1], 0.0)
    return tails[np.searchsorted(times[order], values)]
