"""A forecast of format 4, which has one series, tabulated by the days after the last date."""

from dataclasses import dataclass

import numpy as np

from ...._utils.numerics import Array


@dataclass(frozen=True)
class Format4Forecast:
    column: int
    last: float
    # By days after the last: what to add to the location at the last date, the variance of the
    # level there, and what that adds to the variance of a row.
    horizons: Array
    shifts: Array
    level_variances: Array
    row_variances: Array

    def is_ahead(self, X: Array) -> Array:
        return X[:, self.column] > self.last

    def _at(self, values: Array, X: Array) -> Array:
        ahead = np.interp(X[:, self.column] - self.last, self.horizons, values)
        return np.where(self.is_ahead(X), ahead, 0.0)

    def shift(self, X: Array) -> Array:
        return self._at(self.shifts, X)

    def level_variance(self, X: Array) -> Array:
        return self._at(self.level_variances, X)

    def own_variance(self, X: Array) -> tuple[Array, Array]:
        return np.zeros(len(X)), np.zeros(len(X), dtype=int)

    def row_variance(self, X: Array) -> Array:
        return self._at(self.row_variances, X)
