"""What a competing-risks model holds besides the causes' own fits."""

from dataclasses import dataclass

import numpy as np

from ..._utils.numerics import Array

# Integrals over time step through this many quantiles of the event times,
_N_INNER_KNOTS = 40
# and through these multiples of the first and of the last event, where the hazards may be steep.
_EARLY_FACTORS = 4.0 ** np.arange(-3, 0)
_LATE_FACTORS = np.concatenate([1.5 ** np.arange(1, 7), 8 * 3.0 ** np.arange(1, 10)])


@dataclass(frozen=True)
class CompetingFit:
    # The times, from 0 up, between which each cause's share of the hazard is taken as constant.
    knots: Array
    last_event: float
    # The position of the cause with the most events.
    leading: int
    # If the training rows are kept: the position of each one's cause, or -1 if it is running,
    row_causes: Array | None = None
    # and for each cause, the rows as its smooth model reads them.
    matrices: tuple[Array, ...] = ()


def time_knots(event_times: Array) -> Array:
    """Knots from 0 to far beyond the events, with no step among them that more than doubles."""
    positive = event_times[event_times > 0] if event_times.any() else np.ones(1)
    inner = np.quantile(positive, np.linspace(0, 1, _N_INNER_KNOTS), method="nearest")
    n_doublings = min(int(np.log2(inner[-1] / inner[0])) + 2, _N_INNER_KNOTS)
    doublings = np.geomspace(inner[0], inner[-1], n_doublings)[1:-1]
    outer = [[0.0], inner[0] * _EARLY_FACTORS, inner[-1] * _LATE_FACTORS]
    return np.unique(np.concatenate([inner, doublings, *outer]))


def risk_lost_to_ties(times: Array, causes: Array, weights: Array) -> float:
    """How much of the risk the causes' separate models miss, because they share event times.

    With discrete hazards hₖ, survival falls by the factor 1 − Σhₖ, and the models give Π(1 − hₖ).
    The result is the greatest gap between the two survival curves. A running row's cause is -1.
    """
    _, index = np.unique(times, return_inverse=True)
    at_risk = np.cumsum(np.bincount(index, weights)[::-1])[::-1]
    events = [np.bincount(index, weights * (causes == k)) for k in range(causes.max() + 1)]
    hazards = np.array(events) / at_risk
    separate = np.cumprod(np.prod(1 - hazards, axis=0))
    pooled = np.cumprod(1 - hazards.sum(axis=0))
    return float(np.max(separate - pooled))
