"""The columns that the smooth model derives from a time: its trend, and its cycles."""

from dataclasses import dataclass

import numpy as np

from .._utils.numerics import Array

# Each cycle's name, and its length in days.
_CYCLES = {"time of day": 1.0, "day of week": 7.0, "time of year": 365.0}
# The cycles whose days are numbered, so that a few can stand out, and the length of each. They need
# more than two rounds of dates that are at most so many days apart.
NUMBERED_DAYS = {"day of month": 30.0, "day of year": 365.0}
_LONGEST_DAILY_STEP = 2.0
# Dates that are at least so many days apart may all lie at one time of the month. That has no
# effect to estimate, but a date at another time is unlike the training rows'.
TIME_OF_MONTH, _SHORTEST_MONTH = "time of month", 28
_LONGEST_MONTH = 31
# A series that spans more days than this has a trend that is constant within each day.
_MANY_DAYS = 60
_SECONDS_PER_DAY = 86_400
# Days are counted from 1 January 1970, a Thursday. Monday is weekday 0.
_WEEKDAY_OF_EPOCH = 3
# The day of the week is a category. Its last level, after the seven days, is a missing date.
_MISSING_WEEKDAY = 7


def _phase(days: Array, cycle: str) -> Array:
    """Each time's place in the cycle, from 0 to 1, or else the number of its day."""
    if cycle == "time of day":
        seconds = (days * _SECONDS_PER_DAY).round()
        return seconds % _SECONDS_PER_DAY / _SECONDS_PER_DAY
    if cycle == "day of week":
        return (np.floor(days) + _WEEKDAY_OF_EPOCH) % 7
    # Every month counts as 31 days, so that a date has the same phase in leap years, and the last
    # day of any month is its 31st. Numbered days start at 1, and 0 is a missing date.
    dates = np.floor(np.nan_to_num(days)).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    month_of_year = months.astype(int) % 12
    day_of_month = (dates - months).astype(int)
    if cycle != "time of year":
        is_last = (dates + 1).astype("datetime64[M]") > months
        numbers = 1 + np.where(is_last, _LONGEST_MONTH - 1, day_of_month)
        if cycle == "day of year":
            numbers = 1 + _LONGEST_MONTH * month_of_year + day_of_month
        return np.where(np.isnan(days), 0.0, numbers)
    nan_if_missing = 0 * days
    return (month_of_year + day_of_month / _LONGEST_MONTH) / 12 + nan_if_missing


@dataclass(frozen=True)
class Calendar:
    """The cycles are further columns, after the user's. A time's own column holds its trend."""

    # The positions of the columns that hold times.
    times: tuple[int, ...] = ()
    # The time columns whose trend is rounded down to whole days.
    daily: tuple[int, ...] = ()
    # For each derived column: the position of its time column, and the name of its cycle.
    cycles: tuple[tuple[int, str], ...] = ()

    def extended(self, X: Array) -> Array:
        """X with a further column for the phase of each cycle."""
        if not self.times:
            return X
        phases = [_phase(X[:, j], cycle) for j, cycle in self.cycles]
        for phase, (_, cycle) in zip(phases, self.cycles, strict=True):
            if cycle == "day of week":
                phase[np.isnan(phase)] = _MISSING_WEEKDAY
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

    def names(self, user_names: tuple[str, ...]) -> tuple[str, ...]:
        """The names of the columns of `extended`."""
        trends = [
            f"{name} (trend)" if j in self.times else name for j, name in enumerate(user_names)
        ]
        cycles = [f"{user_names[j]} ({cycle})" for j, cycle in self.cycles]
        return (*trends, *cycles)

    def with_cycles(self, columns: list[int], width: int) -> list[int]:
        """`columns`, followed by the positions of their cycles. X itself has `width` columns."""
        derived = [width + i for i, (j, _) in enumerate(self.cycles) if j in columns]
        return [*columns, *derived]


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
            resolved = cycle == "time of day" or step < length / 2
            if span >= 2 * length and varies and resolved:
                cycles.append((j, cycle))
        for cycle, length in NUMBERED_DAYS.items():
            if step <= _LONGEST_DAILY_STEP and span > 2 * length + _LONGEST_DAILY_STEP:
                cycles.append((j, cycle))
        if step >= _SHORTEST_MONTH:
            cycles.append((j, TIME_OF_MONTH))
    return Calendar(tuple(times), tuple(daily), tuple(cycles))
