"""The columns that the smooth model derives from a time: its trend, and its cycles."""

from dataclasses import dataclass

import numpy as np

from .._utils.numerics import Array

# Each cycle's name, and its length in days.
_CYCLES = {"time of day": 1.0, "day of week": 7.0, "time of year": 365.0}
# A series of more days than this has one level for each day.
_MANY_DAYS = 60


def _phase(days: Array, cycle: str) -> Array:
    """The place in the cycle, from 0 to 1, or for the week the number of the day."""
    if cycle == "time of day":
        return (days * 86_400).round() % 86_400 / 86_400
    if cycle == "day of week":
        return (np.floor(days) + 3) % 7
    dates = np.floor(np.nan_to_num(days)).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    return (months.astype(int) % 12 + (dates - months).astype(int) / 31) / 12 + 0 * days


@dataclass(frozen=True)
class Calendar:
    """The cycles are further columns, after the user's. A time's own column holds its trend."""

    times: tuple[int, ...] = ()
    # Those whose trend is the same all day.
    daily: tuple[int, ...] = ()
    cycles: tuple[tuple[int, str], ...] = ()

    def extended(self, X: Array) -> Array:
        if not self.times:
            return X
        phases = [_phase(X[:, j], cycle) for j, cycle in self.cycles]
        for phase, (_, cycle) in zip(phases, self.cycles, strict=True):
            if cycle == "day of week":  # A category, whose last level is a missing day.
                phase[np.isnan(phase)] = 7
        X = np.column_stack([X, *phases])
        X[:, self.daily] = np.floor(X[:, self.daily])
        return X

    def original(self, extended: Array) -> Array:
        """The inverse of `extended`."""
        width = extended.shape[1] - len(self.cycles)
        X = extended[:, :width].copy()
        for i, (j, cycle) in enumerate(self.cycles):
            if cycle == "time of day" and j in self.daily:
                X[:, j] += extended[:, width + i]
        return X

    def names(self, own: tuple[str, ...]) -> tuple[str, ...]:
        trends = (f"{name} (trend)" if j in self.times else name for j, name in enumerate(own))
        return (*trends, *(f"{own[j]} ({cycle})" for j, cycle in self.cycles))

    def with_cycles(self, columns: list[int], width: int) -> list[int]:
        """Some of the user's `width` columns, and those that come from them."""
        return [*columns, *(width + i for i, (j, _) in enumerate(self.cycles) if j in columns)]


def learn_calendar(X: Array, times: list[int]) -> Calendar:
    """A cycle needs rows that cover it twice, at steps that are short enough to see it."""
    daily, cycles = [], []
    for j in times:
        days = np.unique(X[:, j][~np.isnan(X[:, j])])
        if len(days) < 2:
            continue
        step = np.median(np.diff(days))
        span = np.ptp(days) + step
        if span > _MANY_DAYS:
            daily.append(j)
        for cycle, length in _CYCLES.items():
            # Clocks that change in summer give a daily series two times of day.
            varies = len(np.unique(_phase(days, cycle))) > 2
            if span >= 2 * length and varies and (cycle == "time of day" or step < length / 2):
                cycles.append((j, cycle))
    return Calendar(tuple(times), tuple(daily), tuple(cycles))
