"""The distribution of a censored sample, with no model."""

from typing import NamedTuple

import numpy as np

from .._utils.numerics import Array, quiet

_MAX_EM_ITERATIONS = 2000
# EM takes a mass to 0 only slowly, so one below this share of a row's mass is taken as 0.
_NEGLIGIBLE_ROW_SHARE = 1e-3


@quiet
def plotting_positions(bounds: Array, weights: Array, entry: Array | None) -> tuple[Array, Array]:
    """Each value at which the estimated distribution function steps, and the middle of its step.

    The estimate is Kaplan and Meier's, or Turnbull's if some y is left- or interval-censored.
    `bounds` has the shape (n_rows, 2).
    """
    lower, upper = bounds.T
    exact = lower == upper
    if (exact | (upper == np.inf)).all():
        return _kaplan_meier_positions(lower, exact, weights, entry)
    if entry is not None:
        raise ValueError("With late entry, a probability plot needs exact or right-censored y.")
    return _turnbull_positions(lower, upper, weights)


def _kaplan_meier_positions(
    times: Array, is_event: Array, weights: Array, entry: Array | None
) -> tuple[Array, Array]:
    """From the product-limit estimate F(t) = 1 − Π (1 − events / at risk)."""
    event_times, index = np.unique(times[is_event], return_inverse=True)
    at_risk = _weight_at_or_after(times, weights, event_times)
    if entry is not None:
        late = entry < times
        at_risk -= _weight_at_or_after(entry[late], weights[late], event_times)
    hazards = np.bincount(index, weights[is_event]) / at_risk
    cdf_after = 1 - np.cumprod(1 - hazards.clip(max=1.0))
    cdf_before = np.append(0.0, cdf_after[:-1])
    return event_times, (cdf_after + cdf_before) / 2


def _turnbull_positions(lower: Array, upper: Array, weights: Array) -> tuple[Array, Array]:
    """From Turnbull's (1976) estimate, with each innermost interval's mass at its upper end."""
    least_possible = np.where(lower < upper, np.nextafter(lower, np.inf), lower)
    # An innermost interval ends at the first upper bound after some lower bound.
    upper_bounds = np.unique(upper)
    values = upper_bounds[np.unique(np.searchsorted(upper_bounds, least_possible))]
    first = np.searchsorted(values, least_possible)
    stop = np.searchsorted(values, upper, "right")
    masses = _self_consistent_masses(first, stop, weights, len(values))

    # Within an interval nothing is known, so only an exact value gets the middle of its step.
    is_exact = np.isin(values, lower[lower == upper])
    positions = np.cumsum(masses) - masses / 2 * is_exact
    has_mass = masses > _NEGLIGIBLE_ROW_SHARE / len(weights)
    shown = np.isfinite(values) & has_mass & (positions < 1 - 1e-9)
    return values[shown], positions[shown]


def _self_consistent_masses(first: Array, stop: Array, weights: Array, n_values: int) -> Array:
    """The EM algorithm for the masses of some values, where row i holds those in first[i]:stop[i].

    Each step multiplies a mass by Σ wᵢ / P(row i), over the rows that hold it, with Σ wᵢ = 1.
    """
    masses = np.full(n_values, 1 / n_values)
    for _ in range(_MAX_EM_ITERATIONS):
        cdf = np.append(0.0, np.cumsum(masses))
        row_terms = weights / weights.sum() / (cdf[stop] - cdf[first])
        starting = np.bincount(first, row_terms, n_values + 1)
        stopping = np.bincount(stop, row_terms, n_values + 1)
        factors = np.cumsum(starting - stopping)[:-1]
        change = np.abs(masses * (factors - 1)).max()
        masses = masses * factors
        if change < 1e-8:
            break
    return masses


class Lives(NamedTuple):
    """Each row is at risk after its `entry` and up to its `exit`. `ended` marks the events."""

    entry: Array
    exit: Array
    ended: Array

    def at_risk_and_survival(self, weights: Array, strata: Array, times: Array) -> Array:
        """The weight at risk at each time, and Kaplan and Meier's survival just before it.

        Both have the shape (n_times, n_strata).
        """
        order = np.argsort(strata, kind="stable")
        rows_by_stratum = np.split(order, np.cumsum(np.bincount(strata))[:-1])
        result = np.zeros((2, len(times), len(rows_by_stratum)))
        at_risk, survival = result
        for stratum, rows in enumerate(rows_by_stratum):
            observed = rows[self.entry[rows] < self.exit[rows]]
            events = observed[self.ended[observed]]
            event_times, index = np.unique(self.exit[events], return_inverse=True)
            all_times = np.concatenate([times, event_times])
            not_exited = _weight_at_or_after(self.exit[observed], weights[observed], all_times)
            not_entered = _weight_at_or_after(self.entry[observed], weights[observed], all_times)
            at_risk[:, stratum], at_event_times = np.split(not_exited - not_entered, [len(times)])

            hazards = np.bincount(index, weights[events]) / at_event_times
            # If all who are at risk fail before others enter, survival is halved and not ended.
            factors = np.where(hazards > 1 - 1e-9, 0.5, 1 - hazards)
            survival[:, stratum] = np.cumprod([1.0, *factors])[np.searchsorted(event_times, times)]
        at_risk[at_risk < 1e-9] = 0.0
        return result


def _weight_at_or_after(times: Array, weights: Array, values: Array) -> Array:
    """For each value, the total weight of the rows whose time is at least that value."""
    order = np.argsort(times)
    tail_sums = np.append(np.cumsum(weights[order][::-1])[::-1], 0.0)
    return tail_sums[np.searchsorted(times[order], values)]
