"""The training rows, as the smooth model holds them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...._data.calendar import Calendar
from ...._data.training import Training
from ...._utils.numerics import Array

# Beyond this many rows the basis is held in single precision, at twice the speed.
_DOUBLE_PRECISION_ROWS = 2_000
# Frequencies can make the bases as large as this many times the distinct rows would.
_MOST_REPEATS = 100


@dataclass(frozen=True)
class SmoothSample:
    X: Array
    y: Array
    # They sum to the effective number of observations.
    weights: Array
    clusters: Array | None
    # Whether a row with its whole weight is one observation. Otherwise weights are frequencies.
    sampling: bool
    # If y is censored or enters late: each row's lower end, upper end and time of entry.
    bounds: Array | None = None
    # Whether the clusters are the levels of a column, whose terms then hold what they share.
    modelled: bool = False
    # Whether a cluster's rows are successive periods of one subject (see canonical.py).
    successive: bool = False
    # How many of the columns, the last, are cycles of the user's dates.
    n_cycles: int = 0
    # The columns that vary, in the order in which the fit takes them (see canonical.py).
    column_order: tuple[int, ...] = ()

    @classmethod
    def of(cls, data: Training, calendar: Calendar) -> "SmoothSample":
        """The rows as they were given, with their dates' cycles as further columns."""
        bounds = data.bounds
        if bounds is not None:
            entry = np.full(len(bounds), -np.inf) if data.entry is None else data.entry
            bounds = np.column_stack([bounds, entry])
        # Arithmetic can leave a count a hair off its whole number.
        whole = data.y.round()
        y = whole if bounds is None and np.allclose(data.y, whole, 1e-14, 0.0) else data.y
        X = calendar.extended(data.X)
        n_cycles = len(calendar.cycles)
        return cls(X, y, data.weights, data.clusters, data.sampling, bounds, n_cycles=n_cycles)

    @property
    def n(self) -> float:
        return float(self.weights.sum())

    @property
    def lower(self) -> Array:
        return self.y if self.bounds is None else self.bounds[:, 0]

    @property
    def upper(self) -> Array:
        return self.y if self.bounds is None else self.bounds[:, 1]

    @property
    def entry(self) -> Array:
        return np.full(len(self.y), -np.inf) if self.bounds is None else self.bounds[:, 2]

    @property
    def is_exact(self) -> Array:
        return self.lower == self.upper

    @property
    def resolution(self) -> float:
        """The fourth root of the number of observations, with which the bases' sizes grow."""
        return float(np.sqrt(np.sqrt(min(self.n, _MOST_REPEATS * len(self.y)))))

    @property
    def hidden_clusters(self) -> Array | None:
        """The clusters, if the fit must give them intercepts that predict nothing."""
        return None if self.modelled or self.successive else self.clusters

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def units(self) -> Array:
        """The weight that each row loses when one observation is left out."""
        return self.weights if self.sampling else np.minimum(self.weights, 1.0)

    @property
    def dtype(self) -> Any:
        return np.float64 if len(self.y) <= _DOUBLE_PRECISION_ROWS else np.float32

    def __getitem__(self, rows: Any) -> "SmoothSample":
        arrays = {name: x[rows] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **arrays)

    def with_columns(self, columns: Sequence[int]) -> "SmoothSample":
        return replace(self, X=self.X[:, list(columns)])

    def thinned(self, most: int) -> "SmoothSample":
        """At most so many rows, at even steps through their order."""
        return self if len(self.y) <= most else self[evenly_spaced(most, len(self.y))]

    def positive(self) -> "SmoothSample":
        """The rows with y > 0, with their clusters numbered afresh."""
        rows = self[self.y > 0]
        if rows.clusters is None:
            return rows
        return replace(rows, clusters=numbered(rows.clusters))

    def mean(self, values: Array) -> Any:
        return values @ self.weights / self.n

    def quantile(self, values: Array, levels: Any) -> Any:
        """The least value whose cumulative weight reaches each level."""
        order = np.argsort(values)
        cumulative = np.cumsum(self.weights[order])
        ranks = np.searchsorted(cumulative, (np.array(levels) - 1e-9) * self.n)
        return values[order[ranks.clip(max=len(order) - 1)]]


def evenly_spaced(count: int, length: int) -> Array:
    """The middles of `count` equal parts of range(length)."""
    return ((np.arange(count) + 0.5) * length / count).astype(np.intp)


def numbered(labels: Array) -> Array:
    """The labels as 0, 1, 2 and so on, in increasing order."""
    return np.unique(labels, return_inverse=True)[1]


def effective_size(weights: Array) -> float:
    """Kish's effective number of observations, (Σw)² / Σw²."""
    return float(weights.sum() ** 2 / (weights @ weights))
