"""The arguments of `fit`, read once and in step with one another."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._data.features import Features
from .._data.sample import Sample
from .._utils.numerics import Array


@dataclass(frozen=True)
class Training:
    """All of the user's rows. Those of no weight are as good as absent, and are not checked."""

    X: Array
    y: Array
    weights: Array
    bounds: Array | None = None
    clusters: Array | None = None
    sampling: bool = False

    @property
    def skipped(self) -> Array:
        return self.weights == 0

    def used(self) -> Self:
        """The rows that count, with the clusters numbered from 0 and sampling weights of mean 1."""
        data = self
        if (skipped := self.skipped).any():
            names = (name for name, value in vars(self).items() if isinstance(value, np.ndarray))
            data = replace(self, **{name: getattr(self, name)[~skipped] for name in names})
        if data.clusters is not None:
            numbers = np.cumsum(np.bincount(data.clusters) > 0) - 1
            if numbers[-1] < 1:
                raise ValueError(
                    "All rows are in a single cluster, which leaves no way to judge their error. "
                    "Give the units that were sampled independently (at least 2, and better 20 or "
                    "more), or leave clusters out."
                )
            data = replace(data, clusters=numbers[data.clusters])
        if data.sampling:
            weights = data.weights / data.weights.max()
            data = replace(data, weights=weights / weights.mean())
        return data

    def sample(self, features: Features) -> Sample:
        rows = features.rows(self.X)
        return Sample(rows, self.y, self.weights, self.bounds, self.clusters, self.sampling)
