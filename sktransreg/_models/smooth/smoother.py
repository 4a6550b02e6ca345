"""The training rows in a canonical form, and a penalised regression on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._utils.numerics import Array
from .axes import Axis, categorical_axis, numeric_axis
from .ridge import Gram, Prior, Ridge, Target
from .terms import Points, SmoothDesign, row_keys

# Beyond this many rows the basis is held in single precision, at twice the speed.
_DOUBLE_ROWS = 5_000
# More clusters than this are merged, which leaves them independent.
_MAX_CLUSTERS = 10_000


@dataclass(frozen=True)
class SmoothSample:
    """Distinct rows in the order of y, so that neither order nor repetition changes the fit."""

    X: Array
    y: Array
    # They sum to the effective number of observations.
    weights: Array
    clusters: Array | None
    # Whether a row with its whole weight is one observation.
    sampling: bool

    @property
    def n(self) -> float:
        return float(self.weights.sum())

    @property
    def units(self) -> Array:
        """The weight that goes when one observation is left out."""
        return self.weights if self.sampling else np.minimum(self.weights, 1.0)

    @property
    def dtype(self) -> Any:
        return np.float64 if len(self.y) <= _DOUBLE_ROWS else np.float32

    def thinned(self, most: int) -> "SmoothSample":
        """At most so many rows, evenly through the range of y."""
        if len(self.y) <= most:
            return self
        return self[((np.arange(most) + 0.5) * len(self.y) / most).astype(np.intp)]

    def __getitem__(self, rows: Any) -> "SmoothSample":
        clusters = None if self.clusters is None else self.clusters[rows]
        return SmoothSample(self.X[rows], self.y[rows], self.weights[rows], clusters, self.sampling)

    def above(self, value: float) -> "SmoothSample":
        part = self[self.y > value]
        if part.clusters is None:
            return part
        return replace(part, clusters=np.unique(part.clusters, return_inverse=True)[1])

    def mean(self, values: Array) -> Any:
        return values @ self.weights / self.n

    def quantile(self, values: Array, levels: Any) -> Any:
        """The least value whose cumulative weight reaches each level."""
        order = np.argsort(values)
        ranks = np.searchsorted(np.cumsum(self.weights[order]), (np.array(levels) - 1e-9) * self.n)
        return values[order[ranks.clip(max=len(order) - 1)]]


def _effective_size(weights: Array) -> float:
    """Kish's."""
    return float(weights.sum() ** 2 / (weights @ weights))


def canonical_sample(
    X: Array,
    y: Array,
    weights: Array,
    clusters: Array | None,
    sampling: bool,
    categorical: Sequence[bool],
) -> tuple[SmoothSample, tuple[Axis, ...]]:
    """The sample, and the axis of each column."""
    n = _effective_size(weights) if sampling else weights.sum()
    ranks = np.unique(y, return_inverse=True)[1]

    def axes_for(n: float) -> tuple[Axis, ...]:
        return tuple(
            categorical_axis(x, weights, ranks, sampling)
            if discrete
            else numeric_axis(x, weights, n)
            for x, discrete in zip(X.T, categorical, strict=True)
        )

    axes = axes_for(n)
    keys = sum(
        (row_keys(Points(axes, X), (j,)) * np.sqrt(1 + np.pi * j) for j in range(len(axes))), 0 * y
    )
    order = np.lexsort((keys, ranks) if clusters is None else (clusters, keys, ranks))
    first = np.diff(ranks[order], prepend=-1) != 0
    first[1:] |= np.diff(keys[order]) != 0
    if clusters is not None:
        first[1:] |= np.diff(clusters[order]) != 0
    first |= sampling
    rows, merged = order[first], np.add.reduceat(weights[order], np.flatnonzero(first))
    if not sampling and _are_copies(keys[rows], merged):
        sampling, n = True, _effective_size(merged)
        axes = axes_for(n)
    if clusters is not None:  # Numbered as they first appear, so that labels do not matter.
        _, starts, index = np.unique(clusters[rows], return_index=True, return_inverse=True)
        clusters = np.argsort(np.argsort(starts))[index] % _MAX_CLUSTERS
    return SmoothSample(X[rows], y[rows], merged * (n / merged.sum()), clusters, sampling), axes


def _are_copies(keys: Array, weights: Array) -> bool:
    """Whether rows with the same X nearly always have the same y.

    Independent rows do not. Taken for such, copies would show a y with no noise in it.
    """
    identical = weights @ np.maximum(weights - 1, 0)
    if identical < 0.02 * weights.sum():
        return False
    index = np.unique(keys, return_inverse=True)[1]
    different = weights @ (np.bincount(index, weights)[index] - weights)
    return bool(different < 0.1 * identical and len(weights) > 8)


def groups_of(design: SmoothDesign, sample: SmoothSample) -> tuple[Array | None, int]:
    """The rows' groups, and their number. Clusters are groups whose intercepts predict nothing."""
    if sample.clusters is not None:
        return sample.clusters, int(sample.clusters.max()) + 1
    return design.groups(sample.X), 0 if design.grouping is None else len(design.grouping.keys)


class Smoother:
    """A basis on the training rows, with their precisions, for any number of targets."""

    def __init__(
        self,
        design: SmoothDesign,
        sample: SmoothSample,
        precisions: Array | float = 1.0,
    ) -> None:
        self.design, self.sample = design, sample
        self.basis = design.basis(sample.X, sample.dtype)
        self.groups, self.n_groups = groups_of(design, sample)
        self.weights, self.units = sample.weights * precisions, sample.units * precisions
        self.gram = Gram.of(self.basis, self.weights, self.groups, self.n_groups)
        self.prior = Prior.of(design.penalties, self.gram)

    def ridge(self, tau: Array | None = None, ratio: float = 0.1) -> Ridge:
        """Components beyond the end of `tau` start at their defaults."""
        start = self.prior.start()
        start[: 0 if tau is None else len(tau)] = [] if tau is None else tau
        return Ridge(self.gram, self.prior, self.sample.n, start, ratio * bool(self.n_groups))

    def target(self, z: Array) -> Target:
        return Target.of(self.basis, z, self.weights, self.groups, self.n_groups)

    def fitted(self, ridge: Ridge) -> Array:
        values = (ridge.coef.astype(self.basis.dtype) @ self.basis).astype(float)
        if self.groups is None or self.sample.clusters is not None:
            return values
        return values + np.append(ridge.intercepts, 0.0)[self.groups]

    def left_out(self, ridge: Ridge, z: Array) -> Array:
        """Each row's fitted value, had it not been seen, nor any other row of its cluster."""
        fitted, groups = self.fitted(ridge), self.groups
        leverage, residuals = ridge.leverage(self.basis, groups), z - fitted
        if groups is not None and self.sample.clusters is None:
            leverage += np.append(ridge.shrinkage, 0.0)[groups]
        elif groups is not None:
            sizes = np.maximum(ridge.gram.group_sums[:, 0], 1e-300)
            own = ridge.leverage(ridge.gram.group_sums.T / sizes, None) / (ridge.ratio + 1 / sizes)
            means = ridge.group_residuals / sizes
            fitted = fitted - (_odds(own) * means)[groups]
            residuals = residuals - ridge.intercepts[groups]
        return fitted - _odds(leverage * self.units) * residuals

    def left_out_of_group(self, ridge: Ridge, z: Array) -> Array:
        """Each row's fitted value, had its group's intercept alone not seen it."""
        fitted = self.fitted(ridge)
        leverage = np.append(ridge.shrinkage, 0.0)[self.groups]
        return fitted - _odds(leverage * self.units) * (z - fitted)

    def unexplained(self, ridge: Ridge) -> Array | float:
        """The variance of each row's group intercept, had the row not been seen."""
        if self.groups is None or self.sample.clusters is not None:
            return 0.0
        others = np.append(ridge.gram.group_sums[:, 0], 0.0)[self.groups] - self.units
        return ridge.noise * ridge.ratio / (1 + ridge.ratio * others.clip(0.0))


def _odds(leverage: Array) -> Array:
    return 1 / (1 - np.minimum(leverage, 0.9995)) - 1
