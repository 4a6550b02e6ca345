"""The average hazard of some rows together (Uno and Horiguchi, 2023).

    hazard = events / time at risk = [F(at) − F(given)] / [R(at) − R(given)]

F is the rows' average P(y ≤ t), and R their average E min(y, t). Without `given`, both start at 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._utils.numerics import Array, quiet
from ..estimands import ESTIMANDS, Estimand
from ..quantity import SIDES_FROM_PARTS, Compound, Quantity, Term

# Fewer events than this for each row are none, but for rounding.
_NO_EVENTS = 1e-9


class _Figures(NamedTuple):
    value: Array
    # Their derivatives in each part of the events, and of the time at risk: (n_parts, n_figures).
    in_events: Array
    in_time: Array


@quiet
def average_hazard(quantity: Quantity, value_of: Callable[[Quantity], Array]) -> Compound:
    """The figures of a hazard's `quantity`, from the averages that `value_of` gives."""
    assert quantity.estimand.events is not None
    event_parts = _increase(quantity, quantity.estimand.events)
    time_parts = _increase(quantity, ESTIMANDS["restricted-mean"])
    events, time = (
        np.sum([[sign * value_of(part) for part in parts] for sign, parts in ends], axis=0)
        for ends in (event_parts, time_parts)
    )
    if quantity.scale is None:
        figures = _plain(events, time)
    elif quantity.rates is None:
        figures = _compared(events, time, quantity.scale)
    else:
        figures = _slope(events, time, quantity.scale)

    terms = [
        Term(sign * slope, part)
        for ends, slopes in ((event_parts, figures.in_events), (time_parts, figures.in_time))
        for sign, parts in ends
        for slope, part in zip(slopes, parts, strict=True)
    ]
    return Compound.of(quantity, figures.value, terms)


def _increase(quantity: Quantity, estimand: Estimand) -> list[tuple[float, list[Quantity]]]:
    """The estimand's parts at `at`, less those at any `given`: each end's sign, and its parts."""
    ends = [(1.0, quantity.parts(estimand, quantity.at))]
    given = quantity.estimand.threshold
    if given is not None:
        start = given if np.ptp(given) else float(given[0])
        ends.append((-1.0, quantity.parts(estimand, start)))
    return ends


def _hazards(events: Array, time: Array) -> Array:
    return np.where(time > 0, events * (events > _NO_EVENTS) / time, np.nan)


def _plain(events: Array, time: Array) -> _Figures:
    hazards = _hazards(events, time)
    return _Figures(hazards[0], 1 / time, -hazards / time)


def _compared(events: Array, time: Array, scale: str) -> _Figures:
    """The difference or the ratio of the two sides' hazards."""
    side_times = SIDES_FROM_PARTS @ time
    hazards = _hazards(SIDES_FROM_PARTS @ events, side_times)
    after, before = hazards
    if scale == "ratio":
        value = np.where(before > 0, after / before, np.nan)
        in_hazards = np.array([1 / before, -value / before])
    else:
        value = after - before
        in_hazards = np.array([[1.0], [-1.0]])
    in_events = SIDES_FROM_PARTS.T @ (in_hazards / side_times)
    in_time = SIDES_FROM_PARTS.T @ (-in_hazards * hazards / side_times)
    return _Figures(value, in_events, in_time)


def _slope(event_parts: Array, time_parts: Array, scale: str) -> _Figures:
    """The slope of h = E/T, or the factor for one unit: the exponential of E'/E − T'/T."""
    event_slope, events = event_parts
    time_slope, time = time_parts
    hazard = _hazards(events, time)
    if scale == "ratio":
        factor = np.where(hazard > 0, np.exp(event_slope / events - time_slope / time), np.nan)
        in_events = factor * np.array([1 / events, -event_slope / events**2])
        in_time = factor * np.array([-1 / time, time_slope / time**2])
        return _Figures(factor, in_events, in_time)
    slope = (event_slope - hazard * time_slope) / time
    in_events = np.array([1 / time, -time_slope / time**2])
    in_time = np.array([-hazard / time, (hazard * time_slope / time - slope) / time])
    return _Figures(slope, in_events, in_time)
