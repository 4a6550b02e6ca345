"""The error of the fit: a posterior covariance under weaker penalties than the fit's own.

The fit's penalties were chosen from the same rows, and take a weak term to be absent. An interval
that trusted them would be too short. Such an interval covers on average over the rows of X.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from ..._utils.numerics import Array, blocks, quiet
from ..conditional import row_sums
from . import settings
from .predictor import Smoother
from .ridge import Gram, Ridge, indicators
from .terms import Points, SmoothDesign, row_keys

_NEW_GROUPS = 256


def hermite(t: Array) -> Array:
    """The first three of Hermite's polynomials, with a variance of 1 for a standard normal t."""
    return np.array([t, (t * t - 1) / np.sqrt(2), t * (t * t - 3) / np.sqrt(6)])


def new_group_members(design: SmoothDesign, X: Array, groups: Array) -> sparse.csr_array:
    """Indicators of the rows' new groups. A hash tells them apart, so their errors average out."""
    assert design.grouping is not None
    keys = row_keys(Points(design.axes, X), design.grouping.columns)
    hashes = np.where(groups < 0, keys * 1e5 % _NEW_GROUPS, -1).astype(int)
    return sparse.csr_array(indicators(hashes, np.ones(len(X)), _NEW_GROUPS).T)


@dataclass(frozen=True)
class Posterior:
    """The error of b'β + u is `root @ centred(b)` times independent standard normals, plus
    that of its group's intercept."""

    # The root, or its upper triangle as 16-bit multiples of each column's unit.
    root: Array
    # For each group, and last for a new one: how its intercept moves with β, and its own error.
    pulls: Array
    group_errors: Array
    units: Array | None = None

    @cached_property
    def matrix(self) -> Array:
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
        whole = (triangle / units)[np.triu_indices(len(units))].round().astype(np.int16)
        return Posterior(whole, self.pulls.astype(np.float32), self.group_errors, units)

    def centred(self, basis: Array, groups: Array | None) -> Array:
        return basis if groups is None or not len(self.pulls) else basis - self.pulls[groups].T

    @quiet
    def variance(self, design: SmoothDesign, X: Array, groups: Array | None) -> Array:
        result = np.empty(len(X))
        for rows in blocks(len(X), cells=1024):
            own = self.matrix @ self.centred(
                design.basis(X[rows]), None if groups is None else groups[rows]
            )
            result[rows] = np.einsum("ij,ij->j", own, own)
        return (
            result
            if groups is None or not len(self.pulls)
            else result + self.group_errors[groups] ** 2
        )

    @property
    def width(self) -> int:
        return len(self.matrix) + (len(self.pulls) and len(self.pulls) + _NEW_GROUPS)

    def chain(
        self,
        design: SmoothDesign,
        X: Array,
        groups: Array | None,
        slopes: Array,
        weights: sparse.csr_array,
    ) -> Array:
        """For each column of `slopes` in turn, the coordinates of the weighted sums of rows."""
        used, count = np.unique(weights.indices), slopes.shape[1]
        sums = np.zeros((count, weights.shape[0], self.matrix.shape[1]))
        for rows in (used[part] for part in blocks(len(used), cells=2048)):
            basis = self.centred(design.basis(X[rows]), None if groups is None else groups[rows]).T
            sums += [row_sums(weights[:, rows], slope, basis) for slope in slopes[rows].T]
        parts = list(sums @ self.matrix.T)
        if groups is not None and len(self.pulls) and design.grouping is not None:
            known = indicators(groups, np.ones(len(X)), len(self.pulls)).T
            members = sparse.hstack([known, new_group_members(design, X, groups)], format="csr")
            errors = slopes[:, 0] * self.group_errors[groups]
            parts.append(sparse.csr_array(row_sums(weights, errors, members)).toarray())
        return np.hstack(parts)


@quiet
def inflated_posterior(
    smoother: Smoother,
    tau: Array,
    ratio: float,
    noise: float,
    scores: Array,
    floor: float,
    share: float = 1.0,
) -> Posterior:
    """`scores` are the rows' errors, a row for each target, with the variance 1 over their
    precision. Each τ gains `floor` over the rows. The smoother holds a `share` of all rows."""
    sample, gram = smoother.sample, smoother.gram
    n, clustered = sample.n / share, sample.hidden_clusters is not None
    tau, ratio = (
        settings.PRIOR_INFLATION * tau + floor / n,
        ratio if clustered else settings.PRIOR_INFLATION * ratio,
    )
    whole = Gram(gram.products / share, gram.group_sums / share)
    ridge = Ridge(whole, smoother.prior, n, tau, ratio)
    root, pulls = ridge.root, whole.group_sums * ridge.shrinkage[:, None]
    if sample.clusters is not None or sample.sampling:
        root = _with_design_effects(smoother, ridge, pulls, scores, share)
    if clustered or smoother.groups is None:
        return Posterior(root * np.sqrt(noise), pulls[:0], np.zeros(0))
    errors = np.sqrt(noise * np.append(ridge.shrinkage, ratio))
    return Posterior(root * np.sqrt(noise), np.vstack([pulls, 0 * root[0]]), errors)


def _with_design_effects(
    smoother: Smoother, ridge: Ridge, pulls: Array, scores: Array, share: float
) -> Array:
    """Stretch the directions in which the sandwich exceeds the model by more than chance.

    A random intercept does not hold all that clusters can do, nor an effective size all that
    sampling weights can. The whole sandwich would be too noisy in so many directions.
    """
    root, groups, clusters = ridge.root, smoother.groups, smoother.sample.clusters
    basis = smoother.basis.T if groups is None else smoother.basis.T - pulls[groups]
    meat = np.zeros((len(root), len(root)))
    for score in scores:
        terms = smoother.weights * score
        if clusters is None:
            totals = basis * terms[:, None]
        else:
            totals = indicators(clusters, terms, clusters.max() + 1) @ basis
        meat += totals.T @ totals / (len(scores) * share)
    effects, directions = np.linalg.eigh(root @ meat @ root.T)
    # Marchenko and Pastur's edge, for the degrees of freedom and the units.
    edge = (1 + np.sqrt(ridge.edf.sum() / len(totals))) ** 2
    stretch = np.sqrt(np.where(effects > edge, effects, 1.0))
    return (directions * stretch) @ directions.T @ root


@quiet
def with_misfit(posterior: Posterior, smoother: Smoother, scores: Array) -> Posterior:
    """Add what the fitted shape leaves unexplained, such as a second mode that some rows have.

    The share of the normal `scores` below each of a few levels is regressed on the columns. The
    mean square of those fits, at a row, counts as error.
    """
    levels, coefs = np.array(settings.MISFIT_LEVELS), []
    for level in levels:
        below = (scores < ndtri(level)) - level
        target = smoother.target(below / np.sqrt(level * (1 - level)))
        ridge = smoother.ridge(np.full(len(smoother.prior.kinds), 1 / smoother.sample.n), 0.01)
        coefs.append(ridge.tune(target, 6, 1.0).coef)
    added = np.array(coefs) * settings.MISFIT / np.sqrt(len(levels))
    return replace(posterior, root=np.vstack([posterior.root, added]))
