"""The error of a fitted predictor: its posterior covariance, under weaker penalties than the fit's.

The fit's penalties were chosen from the same rows, and take a weak term to be absent. An interval
that trusted them would be too short. So each prior variance τ becomes

    PRIOR_INFLATION · τ + floor / n

Intervals from that posterior cover on average over the rows of X (Nychka, 1988).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...._utils.numerics import Array, blocks, quiet
from ...conditional import row_sums
from .. import settings
from ..terms.design import NEW_GROUP, SmoothDesign
from ..terms.term import Points
from .normal_equations import Gram, indicators
from .ridge import Ridge
from .smoother import Smoother

# New groups are told apart by a hash with so many values: these digits of their keys.
_NEW_GROUP_HASHES = 256
_HASHED_DIGITS = 1e5
_BLOCK_ROWS = 1024


def new_group_members(design: SmoothDesign, X: Array, groups: Array) -> sparse.csr_array:
    """Indicators of the rows' new groups, so that the errors of different ones average out."""
    assert design.grouping is not None
    keys = Points(design.axes, X).keys(design.grouping.columns)
    hashes = np.where(groups == NEW_GROUP, keys * _HASHED_DIGITS % _NEW_GROUP_HASHES, -1)
    return sparse.csr_array(indicators(hashes.astype(int), np.ones(len(X)), _NEW_GROUP_HASHES).T)


@dataclass(frozen=True)
class Posterior:
    """The error of b'β + u in group g is  ε' R (b - pulls[g]) + ε_g · group_errors[g],  where the
    ε are independent and standard normal."""

    # R, or its upper triangle as 16-bit multiples of each column's unit.
    root: Array
    # A row for each group, and last for a new one. They are empty if no groups are predicted.
    pulls: Array
    group_errors: Array
    units: Array | None = None

    @cached_property
    def matrix(self) -> Array:
        """R."""
        if self.units is None:
            return self.root
        root = np.zeros((len(self.units), len(self.units)))
        root[np.triu_indices(len(root))] = self.root
        return root * self.units

    def packed(self) -> "Posterior":
        """In an eighth of the space, since a fit without its rows must store this."""
        triangle = np.array(np.linalg.qr(self.matrix, mode="r"))
        triangle *= np.where(triangle.diagonal() < 0, -1, 1)[:, None]
        units = np.abs(triangle).max(axis=0) / np.iinfo(np.int16).max + 1e-300
        multiples = (triangle / units)[np.triu_indices(len(units))].round().astype(np.int16)
        return Posterior(multiples, self.pulls.astype(np.float32), self.group_errors, units)

    @property
    def has_groups(self) -> bool:
        return len(self.pulls) > 0

    @property
    def width(self) -> int:
        """The number of the ε."""
        of_groups = len(self.pulls) + _NEW_GROUP_HASHES if self.has_groups else 0
        return len(self.matrix) + of_groups

    def _centred_basis(
        self, design: SmoothDesign, X: Array, groups: Array | None, rows: Array | slice
    ) -> Array:
        basis = design.basis(X[rows])
        if groups is None or not self.has_groups:
            return basis
        return basis - self.pulls[groups[rows]].T

    @quiet
    def variance(self, design: SmoothDesign, X: Array, groups: Array | None) -> Array:
        variances = np.empty(len(X))
        for rows in blocks(len(X), cells=_BLOCK_ROWS):
            coordinates = self.matrix @ self._centred_basis(design, X, groups, rows)
            variances[rows] = np.einsum("ij,ij->j", coordinates, coordinates)
        if groups is not None and self.has_groups:
            variances += self.group_errors[groups] ** 2
        return variances

    def chain(
        self,
        design: SmoothDesign,
        X: Array,
        groups: Array | None,
        slopes: Array,
        weights: sparse.csr_array,
    ) -> Array:
        """The error of each weighted sum of slope times predictor, as multiples of the ε.

        `slopes` has a column for each of several independent predictors with this posterior.
        """
        used = np.unique(weights.indices)
        sums = np.zeros((slopes.shape[1], weights.shape[0], self.matrix.shape[1]))
        for block in blocks(len(used), cells=2 * _BLOCK_ROWS):
            rows = used[block]
            basis = self._centred_basis(design, X, groups, rows).T
            sums += [row_sums(weights[:, rows], slope, basis) for slope in slopes[rows].T]
        coordinates = list(sums @ self.matrix.T)
        if groups is not None and self.has_groups:
            known = indicators(groups, np.ones(len(X)), len(self.pulls)).T
            members = sparse.hstack([known, new_group_members(design, X, groups)], format="csr")
            errors = slopes[:, 0] * self.group_errors[groups]
            coordinates.append(sparse.csr_array(row_sums(weights, errors, members)).toarray())
        return np.hstack(coordinates)


@quiet
def inflated_posterior(
    smoother: Smoother,
    tau: Array,
    group_ratio: float,
    dispersion: float,
    errors: Array,
    floor: float,
    held_share: float = 1.0,
) -> Posterior:
    """`errors` has a row for each target, with the rows' errors at a dispersion of 1.

    The smoother holds `held_share` of all the training rows.
    """
    sample = smoother.sample
    n = sample.n / held_share
    if smoother.predicts_groups:
        group_ratio *= settings.PRIOR_INFLATION
    gram = Gram(smoother.gram.products / held_share, smoother.gram.group_sums / held_share)
    ridge = Ridge(gram, smoother.prior, n, settings.PRIOR_INFLATION * tau + floor / n, group_ratio)
    root = ridge.root
    if sample.clusters is not None or sample.sampling:
        root = _with_design_effects(smoother, ridge, errors, held_share)
    root = root * np.sqrt(dispersion)
    if not smoother.predicts_groups:
        return Posterior(root, ridge.pulls[:0], np.zeros(0))
    pulls = np.vstack([ridge.pulls, np.zeros(len(root))])
    return Posterior(root, pulls, np.sqrt(dispersion * np.append(ridge.shrinkage, group_ratio)))


def _with_design_effects(
    smoother: Smoother, ridge: Ridge, errors: Array, held_share: float
) -> Array:
    """R, stretched in the directions in which the sandwich exceeds the model by more than chance.

    A random intercept does not hold all that clusters can do, nor an effective size all that
    sampling weights can. The whole sandwich would be too noisy in so many directions.
    """
    root, groups, clusters = ridge.root, smoother.groups, smoother.sample.clusters
    basis = smoother.basis.T if groups is None else smoother.basis.T - ridge.pulls[groups]
    meat = np.zeros((len(root), len(root)))
    for target_errors in errors:
        scores = smoother.weights * target_errors
        if clusters is None:
            totals = basis * scores[:, None]
        else:
            totals = indicators(clusters, scores, clusters.max() + 1) @ basis
        meat += totals.T @ totals / (len(errors) * held_share)
    design_effects, directions = np.linalg.eigh(root @ meat @ root.T)
    # Marchenko and Pastur's edge: the largest eigenvalue that chance gives with so many units.
    edge = (1 + np.sqrt(ridge.edf.sum() / len(totals))) ** 2
    stretch = np.sqrt(np.where(design_effects > edge, design_effects, 1.0))
    return (directions * stretch) @ directions.T @ root
