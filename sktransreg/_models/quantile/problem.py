"""A run of linear quantile regressions, along λ or along the level, as the pivots see it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._data.sample import Sample
from ..._utils.numerics import Array, row_dot
from ...families._working import WorkingFamily

# Tied residuals make pivots cycle, so h is perturbed. Tied losses would make the answer depend on
# the route to it, so the quantile level is too.
_PERTURB_H = 1e-9
_PERTURB_LEVEL = 1e-8


@dataclass(frozen=True)
class Pool:
    """Rows of the problem, times their weights. A point of the run is a λ, or else a level."""

    # Row numbers in the whole problem, in increasing order.
    index: Array
    X: Array
    y: Array
    # The part of h(y, λ) that does not depend on λ, such as log y.
    prepared: Array
    weights: Array
    # The perturbed and weighted h is h · gain + offset.
    gain: Array
    offset: Array
    # 1 / ‖x‖, which turns a row's residual into the least move of β that changes its sign.
    inverse_norms: Array
    # The linear term, which stands for the level and for all other rows.
    linear_term: Array
    # The sum of all rows of the problem.
    total: Array
    # None in a run along the level, where y is the target itself and `quantile` is 0.5.
    family: WorkingFamily | None
    quantile: float

    def __len__(self) -> int:
        return len(self.index)

    def subset(self, rows: Array, linear_term: Array) -> Self:
        """Some rows of the same problem. `linear_term` accounts for the others."""
        names = ("index", "X", "y", "prepared", "weights", "gain", "offset", "inverse_norms")
        return replace(
            self, linear_term=linear_term, **{name: getattr(self, name)[rows] for name in names}
        )

    def subsample(self, rows: Array) -> Self:
        """Some rows as a problem of their own."""
        total = self.X[rows].sum(axis=0)
        return replace(self.subset(rows, (2 * self.quantile - 1) * total), total=total)

    def level(self, point: float) -> float:
        return point if self.family is None else self.quantile

    def linear_terms(self, points: Array) -> Array:
        """The linear term at each point. Along λ, it is the same for all."""
        if self.family:
            return self.linear_term
        return self.linear_term + np.outer(2 * points - 1, self.total)

    def exact_target(self, point: float, rows: Array | slice = slice(None)) -> Array:
        """The weighted h at one point, with no perturbation."""
        prepared = self.prepared[rows]
        h = prepared if self.family is None else self.family.curve(prepared, point)
        return h * self.weights[rows]

    def targets(self, points: Array) -> Array:
        """The perturbed and weighted h, a row for each point."""
        if self.family is None:
            return np.broadcast_to(self.y * self.gain + self.offset, (len(points), len(self)))
        h = np.empty((len(points), len(self)))
        for row, lmbda in zip(h, points, strict=True):
            np.multiply(self.family.curve(self.prepared, lmbda), self.gain, out=row)
        h += self.offset
        return h

    def bend(self, point: float) -> Array | float:
        """The weighted |∂²h/∂λ²|, or an upper bound on it."""
        if self.family is None:
            return 0.0
        if (bound := self.family.bend_bound(self.prepared, point)) is not None:
            return bound * self.weights
        _, first, second = self.family.derivatives(self.y, point)
        # An even family's derivatives are in θ = λ².
        exact = 2 * first + 4 * point**2 * second if self.family.even else second
        return np.abs(exact) * self.weights

    def exact_coef(self, points: Array, bases: Array) -> Array:
        """β from the true y of each basis."""
        h = np.array([self.exact_target(x, rows) for x, rows in zip(points, bases, strict=True)])
        return np.linalg.solve(self.X[bases], h[:, :, None])[:, :, 0]


def _merge_repeats(
    basis: Array, y: Array, weights: Array, ranks: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Equal rows as one, with their total weight. `ranks` is equal where y is."""
    # Sorting by a random projection puts equal rows next to each other.
    projection = basis @ rng.uniform(1, 2, basis.shape[1])
    order = np.lexsort((projection, ranks))
    equals_next = (np.diff(ranks[order]) == 0) & (np.diff(projection[order]) < 1e-12)
    candidates = np.flatnonzero(equals_next)
    differences = basis[order[candidates]] - basis[order[candidates + 1]]
    equals_next[candidates] = np.abs(differences).max(axis=1) < 1e-12
    run_starts = np.flatnonzero(np.append(True, ~equals_next))
    kept = order[run_starts]
    return basis[kept], y[kept], np.add.reduceat(weights[order], run_starts)


def build_pool(sample: Sample, family: WorkingFamily | None, quantile: float, unit: float) -> Pool:
    """The whole problem, with repeated rows merged. `unit` is a typical size of h."""
    basis, y, weights = sample.rows.basis, sample.y, sample.weights
    rng = np.random.default_rng(0)
    distinct_y, ranks = np.unique(y, return_inverse=True)
    # Twice the pinball loss is |r| + (2τ - 1) r. The perturbation of τ is keyed to the rank of y,
    # so that neither units nor the order of the rows break a tie.
    tilt = 2 * quantile - 1 + _PERTURB_LEVEL * rng.uniform(-1, 1, len(distinct_y))[ranks]
    weights = weights / weights.mean()
    linear_term = (tilt * weights) @ basis
    total = weights @ basis
    if len(distinct_y) < len(y):
        basis, y, weights = _merge_repeats(basis, y, weights, ranks, rng)
    X = basis * weights[:, None]
    relative_noise, absolute_noise = _PERTURB_H * rng.uniform(-1, 1, (2, len(y)))
    return Pool(
        index=np.arange(len(X)),
        X=X,
        y=y,
        prepared=y if family is None else family.prepared(y),
        weights=weights,
        gain=weights * (1 + relative_noise),
        offset=weights * absolute_noise * unit,
        inverse_norms=1 / np.maximum(np.sqrt(row_dot(X, X)), 1e-100),
        linear_term=linear_term,
        total=total,
        family=family,
        quantile=quantile,
    )
