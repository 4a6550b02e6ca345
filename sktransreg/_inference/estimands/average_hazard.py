"""The average hazard at one row: its expected events for each unit of its time at risk.

Over several rows it is a ratio of two averages, which `compounds/average_hazard.py` forms.
"""

from functools import partial

import numpy as np

from ..._models.conditional import Conditional, Estimate
from ..._models.given import Given
from ..._utils.numerics import Level, quiet
from .estimand import Estimand
from .restricted_mean import restricted_mean


@quiet
def average_hazard(events: Estimand, dist: Conditional, at: Level) -> Estimate:
    """P(y ≤ at) / E[min(y, at) − start], where the start is `given`, or else 0."""
    start = dist.threshold if isinstance(dist, Given) else 0.0
    chance = events.estimate(dist, at)
    exit_time = restricted_mean(dist, at)
    time_at_risk = np.maximum(exit_time.value - start, 0.0)
    hazard = chance.value / time_at_risk
    gradient = (chance.gradient - hazard[:, None] * exit_time.gradient) / time_at_risk[:, None]
    return Estimate(hazard, gradient)


def of_events(events: Estimand, name: str = "") -> Estimand:
    """The average hazard of the events whose probability is `events`."""
    label = f"average hazard{name} up to {{at}}"
    estimate = partial(average_hazard, events)
    return Estimand(label, estimate, events.observable, at="value", events=events)
