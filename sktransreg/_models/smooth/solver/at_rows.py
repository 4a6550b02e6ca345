"""A fitted predictor at some rows: its values, and their errors.

The error has two independent parts. One is that of the coefficients (see posterior.py). The other
is a drift for each column in which a row lies beyond the training rows, where the fit is held flat:

    sd = drift rate · d / (1 + d / LONGEST_DRIFT)        d is the distance in widths of the range

Beyond the last date, the forecast's own error takes the place of that drift.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...._utils.numerics import Array
from ...conditional import row_sums
from .. import settings
from ..series.forecast import held_at_last_dates
from ..terms.axes import outside_rows
from ..terms.design import NEW_GROUP
from .fitted import FittedPredictor, values_of
from .normal_equations import indicators
from .posterior import new_group_members

# The code of a level that the training rows lack.
NEW_LEVEL = -1
# The series' own errors are told apart by their numbers, modulo this.
_SERIES_HASHES = 128


@dataclass(frozen=True)
class PredictorRows:
    predictor: FittedPredictor
    X: Array
    groups: Array | None
    # See `values_of`.
    precise: bool = True
    # For a quantity that follows the predictor: its slope at each row, which scales all errors.
    slopes: Array | None = None
    # Known amounts to add to the values.
    offsets: Array | None = None

    @classmethod
    def at(cls, predictor: FittedPredictor, X: Array) -> "PredictorRows":
        return cls(predictor, X, predictor.design.groups(X))

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Any) -> "PredictorRows":
        by_row = {name: getattr(self, name) for name in ("X", "groups", "slopes", "offsets")}
        return replace(self, **{name: x[rows] for name, x in by_row.items() if x is not None})

    def approximate(self) -> "PredictorRows":
        return replace(self, precise=False)

    def near(self, base: "PredictorRows") -> "PredictorRows":
        """A small step from `base`, which keeps its groups and its place in the dates' cycles.

        So a date's slope is that of its trend.
        """
        X = self.X
        if n_cycles := self.predictor.n_cycles:
            X = np.column_stack([X[:, :-n_cycles], base.X[:, -n_cycles:]])
        return replace(self, X=X, groups=base.groups)

    def without_effects(self, columns: Sequence[int], groups: bool) -> "PredictorRows":
        """With new levels in these columns, and with `groups` in new groups too."""
        X = self.X.copy()
        X[:, list(columns)] = NEW_LEVEL
        if groups and self.groups is not None:
            return replace(self, X=X, groups=np.full(len(X), NEW_GROUP))
        return replace(self, X=X)

    @cached_property
    def values(self) -> Array:
        X = held_at_last_dates(self.predictor.forecasts, self.X)
        (values,) = values_of([[self.predictor]], X, self.groups, self.precise)
        for forecast in self.predictor.forecasts:
            values += forecast.shift(self.X)
        return values if self.offsets is None else values + self.offsets

    @cached_property
    def unknown_variance(self) -> Array:
        """The variance of the effects that a row has, but that `values` cannot hold: those of its
        new levels, and of what may happen after the last date."""
        variance = self.predictor.new_level_variance(self.X)
        for forecast in self.predictor.forecasts:
            variance += forecast.row_variance(self.X)
        return variance

    @cached_property
    def outside(self) -> Array:
        return outside_rows(self.predictor.design.axes, self.X)

    def _scaled(self, errors: Array) -> Array:
        return errors if self.slopes is None else (errors.T * self.slopes).T

    def drift(self, j: int) -> Array:
        """The standard deviation that each row's value in column j adds."""
        distance = self.predictor.design.axes[j].distance(self.X[:, j])
        drift = self.predictor.drift_rates[j] * distance / (1 + distance / settings.LONGEST_DRIFT)
        for forecast in self.predictor.forecasts:
            if forecast.column == j:
                ahead = forecast.is_ahead(self.X)
                drift[ahead] = np.sqrt(forecast.level_variance(self.X[ahead]))
        return self._scaled(drift)

    def drifts(self) -> Array:
        """With shape (n_rows, n_columns)."""
        drifts = np.empty(self.X.shape)
        for j in range(self.X.shape[1]):
            drifts[:, j] = self.drift(j)
        return drifts

    @cached_property
    def whole_drift(self) -> Array:
        return np.linalg.norm(self.drifts(), axis=1)

    @cached_property
    def coefficient_errors(self) -> Array:
        variances = self.predictor.posterior.variance(self.predictor.design, self.X, self.groups)
        return self._scaled(np.sqrt(variances))

    @property
    def standard_errors(self) -> Array:
        return np.hypot(self.coefficient_errors, self.whole_drift)

    @property
    def width(self) -> int:
        """The number of the columns of `chain`."""
        of_series = _SERIES_HASHES * len(self.predictor.forecasts)
        return self.predictor.posterior.width + self.X.shape[1] + of_series

    def _drift_chain(self, slopes: Array, weights: sparse.csr_array) -> Array:
        """All rows share a column's drift, but the errors of different series average out."""
        used = np.unique(weights.indices)
        rows, slopes, weights = self[used], slopes[used], weights[:, used]
        drifts = rows.drifts()
        of_series = []
        for forecast in self.predictor.forecasts:
            variances, series = forecast.own_variance(rows.X)
            errors = rows._scaled(np.sqrt(variances))
            shared = drifts[:, forecast.column] ** 2 - errors**2
            drifts[:, forecast.column] = np.sqrt(shared.clip(0.0))
            members = indicators(series % _SERIES_HASHES, slopes * errors, _SERIES_HASHES)
            of_series.append((weights @ members.T).toarray())
        return np.hstack([weights @ (slopes[:, None] * drifts), *of_series])

    def chain(self, slopes: Array, weights: sparse.csr_array) -> Array:
        """The error of each weighted sum of slope times value, as multiples of independent
        standard normal errors."""
        design, posterior = self.predictor.design, self.predictor.posterior
        scaled_slopes = self._scaled(slopes)[:, None]
        of_coefficients = posterior.chain(design, self.X, self.groups, scaled_slopes, weights)
        return np.hstack([of_coefficients, self._drift_chain(slopes, weights)])

    def extrapolated(self) -> Array:
        """The rows that have a drift, or a new group."""
        has_drift = self.whole_drift > 0
        return has_drift if self.groups is None else has_drift | (self.groups == NEW_GROUP)

    def extrapolation_error(self, slopes: Array, weights: sparse.csr_array) -> Array:
        """As `chain`, for the drifts and the new groups alone."""
        errors = [self._drift_chain(slopes, weights)]
        if self.groups is not None:
            members = new_group_members(self.predictor.design, self.X, self.groups)
            of_rows = self._scaled(slopes) * np.sqrt(self.predictor.group_variances[NEW_GROUP])
            errors.append(sparse.csr_array(row_sums(weights, of_rows, members)).toarray())
        return np.hstack(errors)
