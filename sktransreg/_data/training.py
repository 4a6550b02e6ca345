"""The arguments of `fit`, read once and in step with one another."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._utils.alerts import warn
from .._utils.numerics import Array
from .features import Features
from .sample import Sample


@dataclass(frozen=True)
class Training:
    """All of the user's rows. Those of no weight are as good as absent, and are not checked."""

    X: Array
    y: Array
    weights: Array
    bounds: Array | None = None
    clusters: Array | None = None
    sampling: bool = False
    entry: Array | None = None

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

    @property
    def n_clusters(self) -> int | None:
        """Of the rows that are used."""
        return None if self.clusters is None else int(self.clusters.max()) + 1

    def weighting(self) -> tuple[int, bool]:
        """The number of rows that count, and whether their frequencies are not whole numbers."""
        fractional = (
            not self.sampling and (np.abs(self.weights - self.weights.round()) > 1e-9).any()
        )
        return int(np.count_nonzero(self.weights)), bool(fractional)

    def sample(self, features: Features) -> Sample:
        rows = features.rows(self.X)
        return Sample(
            rows, self.y, self.weights, self.bounds, self.clusters, self.sampling, self.entry
        )


def warn_if_tied_at_bound(data: Training) -> None:
    """No smooth transformation can spread out many equal values at an end of y's range."""
    y, weights = data.y, data.weights
    if data.bounds is not None or not weights.all():
        kept = ~data.skipped & (data.bounds is None or data.bounds[:, 0] == data.bounds[:, 1])
        y, weights = y[kept], weights[kept]
    for end, word, side in (
        ((y.min(), "least", "left"), (y.max(), "greatest", "right")) if len(y) else ()
    ):
        equal = y == end
        pile, total = weights[equal].sum(), weights.sum()
        if pile < 0.03 * total or (equal.sum() if data.sampling else pile) < 10:
            continue
        # In a y of few values, such as a rating, an end is no pile unless it stands out.
        masses = np.bincount(np.unique(y, return_inverse=True)[1], weights)
        if len(masses) > 2 and pile > 2 * masses[1:-1].max():
            remedy = (
                "Use TwoPartRegressor for real zeros"
                if end == 0 and side == "left"
                else f"If it is a limit, fit censored(y, {side}=...) by the general model"
            )
            warn(
                f"{pile / total:.0%} of y are at its {word} value, {end:g}. No transformation can "
                f"spread out such a pile, so the fitted quantiles near it are wrong. {remedy}."
            )
