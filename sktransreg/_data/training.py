"""The arguments of `fit`, read once and in step with one another."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._utils.alerts import warn
from .._utils.numerics import Array, Interval
from .censoring import stand_ins
from .features import Features
from .sample import Sample
from .targets import opened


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


def piles_at_ends(data: Training) -> Iterator[tuple[float, float, str, str]]:
    """Each end of y's range that many rows are tied at: its value, their share, and its names."""
    y, weights = data.y, data.weights
    if data.bounds is not None or not weights.all():
        kept = ~data.skipped & (data.bounds is None or data.bounds[:, 0] == data.bounds[:, 1])
        y, weights = y[kept], weights[kept]
    for end, word, side in (
        ((y.min(), "least", "left"), (y.max(), "greatest", "right")) if len(y) else ()
    ):
        equal = y == end
        pile = weights[equal].sum()
        total = weights.sum()
        if pile < 0.03 * total or (equal.sum() if data.sampling else pile) < 10:
            continue
        # In a y of few values, such as a rating, an end is no pile unless it stands out.
        masses = np.bincount(np.unique(y, return_inverse=True)[1], weights)
        if len(masses) > 2 and pile > 2 * masses[1:-1].max():
            yield end, pile / total, word, side


def warn_if_tied_at_bound(data: Training) -> None:
    """No smooth transformation can spread out many equal values at an end of y's range."""
    for end, share, word, side in piles_at_ends(data):
        remedy = (
            "Use TwoPartRegressor for real zeros"
            if end == 0 and side == "left"
            else f"If it is a limit, fit censored(y, {side}=...) by the general model"
        )
        warn(
            f"{share:.0%} of y are at its {word} value, {end:g}. No transformation can "
            f"spread out such a pile, so the fitted quantiles near it are wrong. {remedy}."
        )


def informative(data: Training, ends: Array, domain: Interval) -> Training:
    """With no weight on the censored rows that say nothing, given the `ends` of y's range."""
    assert data.bounds is not None
    # A limit beyond the domain is a mistake, and one on its end is an open end.
    outside = np.isfinite(data.bounds) & (data.bounds != np.clip(data.bounds, *domain))
    bounds = np.where(outside, data.bounds, opened(data.bounds, ends))
    weights = data.weights * np.isfinite(bounds).any(axis=1)
    entry = data.entry
    if entry is not None:  # A row that leaves as it enters says nothing.
        weights = weights * ((entry < bounds[:, 0]) | (bounds[:, 1] < np.inf))
        entry = np.where(entry > ends[:, 0], entry, -np.inf)
    _require_both_sides(bounds[weights > 0])
    return replace(data, y=stand_ins(bounds), bounds=bounds, weights=weights, entry=entry)


def _require_both_sides(bounds: Array) -> None:
    for side, (kind, way) in enumerate((("left", "above"), ("right", "below"))):
        if not np.isfinite(bounds[:, side]).any():
            raise ValueError(
                f"All rows are censored on the {kind}: no y is known to lie {way} any value, so "
                f"there is no finite estimate. Check that {kind}= marks the censored rows, and not "
                "the events."
            )
