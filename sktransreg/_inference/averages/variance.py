"""The variance of a table of averages, from each training row's influence value.

Row i's influence on a figure is φᵢ = αᵢ rᵢ, plus for a population its centred plug-in term. The
variance is the sum of the squared totals of φ in each independent unit: a row, or a cluster.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._utils.numerics import Array, blocks
from ..intervals.extrapolation import ALONE

# Few rows or events can show far less spread than they have. So a variance has a floor: the
# model-based variance, given this many prior degrees of freedom beside those of the rows.
MODEL_DOF = 4.0
# To hold the covariance of its figures, a table keeps about this many totals of influence values,
# and at least this many for each figure. Beyond that, units are merged at random.
_MOST_TOTALS, _LEAST_TOTALS = 4_000_000, 1_000
# A count of observations need not be whole. Above this, it is taken as more than one.
_MORE_THAN_ONE = 1.5


@dataclass(frozen=True)
class Errors:
    """The errors of a table's figures. Each array has a value for each figure."""

    variance: Array
    dof: Array
    # A factor F of shape (k, n_figures), dense or sparse. F'F has the off-diagonal covariances.
    coordinates: Any
    # Whether one cluster alone decides the figure.
    single_cluster: Array

    def plus(self, coordinates: Any) -> "Errors":
        """With more independent errors, whose own variance is known."""
        variance = self.variance + squared_sums(coordinates)
        growth = np.divide(
            variance, self.variance, out=np.ones(len(variance)), where=self.variance > 0
        )
        parts = [sparse.csr_array(x) for x in (self.coordinates, coordinates)]
        stacked = sparse.csr_array(sparse.vstack(parts))
        return replace(self, variance=variance, dof=self.dof * growth**2, coordinates=stacked)

    def plus_estimated(self, other: "Errors") -> "Errors":
        """With independent errors whose variance has its own degrees of freedom."""
        dof = satterthwaite_dof([self.variance, other.variance], [self.dof, other.dof], False)
        return replace(self.plus(other.coordinates), dof=dof)

    def covariance(self, figures: Array) -> Array:
        """The covariance matrix of the figures with these indices."""
        coordinates = sparse.csc_array(self.coordinates)[:, figures].toarray()
        matrix = coordinates.T @ coordinates
        np.fill_diagonal(matrix, self.variance[figures])
        return matrix

    def covariance_with(self, other: "Errors") -> Array:
        """Each figure's covariance with the same figure of another table of the same rows."""
        if other is self:
            return self.variance
        first, second = (sparse.csr_array(x.coordinates) for x in (self, other))
        shared = min(first.shape[0], second.shape[0])
        return np.ravel(first[:shared].multiply(second[:shared]).sum(axis=0))


def _with_rows(coordinates: Any, n_rows: int) -> sparse.csr_array:
    """Coordinates with rows of zeros added, for the kinds of error that only other tables have."""
    padded = sparse.csr_array(coordinates, copy=True)
    padded.resize((n_rows, padded.shape[1]))
    return padded


def weighted_sum(factors: list[Array], parts: list[Errors]) -> Errors:
    """The errors of Σ factor × figure, over some tables of the same rows and groups.

    Each part's coordinates are stretched to hold its whole variance. So a floor or an imbalance
    has the correlations of the influence values, and cancels between two like parts as those do.
    """
    n_rows = max(part.coordinates.shape[0] for part in parts)
    coordinates = sparse.csr_array((n_rows, len(factors[0])))
    independent = np.zeros(len(factors[0]))
    dof = np.full(len(independent), np.inf)
    single_cluster = np.zeros(len(independent), dtype=bool)
    for factor, part in zip(factors, parts, strict=True):
        shown = squared_sums(part.coordinates)
        stretch = np.sqrt(np.divide(part.variance, shown, out=np.zeros(len(dof)), where=shown > 0))
        padded = _with_rows(part.coordinates, n_rows)
        coordinates = coordinates + sparse.csr_array(padded.multiply((factor * stretch)[None, :]))
        independent += np.where(shown > 0, 0.0, factor**2 * part.variance)
        dof = np.where(factor != 0, np.minimum(dof, part.dof), dof)
        single_cluster |= part.single_cluster & (factor != 0)
    dof = np.where(np.isinf(dof), parts[0].dof, dof)
    return Errors(squared_sums(coordinates) + independent, dof, coordinates, single_cluster)


def joint_covariance(tables: list[Errors]) -> Array:
    """The covariance matrix of all the figures of some tables of the same rows."""
    n_rows = max(table.coordinates.shape[0] for table in tables)
    coordinates = sparse.csr_array(
        sparse.hstack([_with_rows(x.coordinates, n_rows) for x in tables])
    )
    matrix = np.zeros((coordinates.shape[1], coordinates.shape[1]))
    for rows in blocks(n_rows, len(matrix)):
        block = coordinates[rows].toarray()
        matrix += block.T @ block
    np.fill_diagonal(matrix, np.hstack([table.variance for table in tables]))
    return matrix


def satterthwaite_dof(variances: list[Array], dofs: list[Array], shared: bool) -> Array:
    """The degrees of freedom of a sum of variances: (Σ v)² / Σ (v² / dof).

    If they are `shared`, the same clusters gave them all, so the largest dof bounds the result.
    """
    dof = sum(variances) ** 2 / sum(v**2 / d for v, d in zip(variances, dofs, strict=True))
    dof = np.where(np.isnan(dof), dofs[0], dof)
    return np.minimum(dof, np.max(dofs, axis=0)) if shared else dof


def squared_sums(matrix: Any) -> Array:
    """The sum of squares of each column of a dense or sparse matrix."""
    return np.ravel((matrix**2).sum(axis=0))


class Units(NamedTuple):
    """The training rows, as far as a variance depends on them."""

    weights: Array
    # The weight of one observation: 1 for a frequency, and the whole weight in a survey.
    observation_weights: Array
    # Numbered from 0. None for independent rows.
    clusters: Array | None

    def centred(self, values: Array, strata: Array) -> tuple[Array, Array]:
        """The values less their stratum's mean, and the leverage of that. A lone row is left."""
        means = np.bincount(strata, self.weights * values) / np.bincount(strata, self.weights)
        sizes = np.bincount(strata, self.weights / self.observation_weights)
        has_others = sizes > _MORE_THAN_ONE
        return values - (means * has_others)[strata], (has_others / sizes)[strata]

    def in_one_cluster(self, strata: Array) -> Array:
        """Whether all of each row's stratum lies in a single cluster."""
        if self.clusters is None:
            return np.zeros(len(strata), dtype=bool)
        some_cluster = np.zeros(strata.max() + 1, dtype=int)
        some_cluster[strata] = self.clusters
        return (np.bincount(strata, self.clusters != some_cluster[strata]) == 0)[strata]

    def summing(self, n_figures: int) -> sparse.csc_array:
        """The matrix that turns the rows' influence values into the units' totals."""
        n_rows = len(self.weights)
        if self.clusters is not None:
            units, factors = self.clusters, self.weights
        else:
            units = np.arange(n_rows)
            factors = np.sqrt(self.weights * self.observation_weights)
            n_totals = max(_MOST_TOTALS // n_figures, _LEAST_TOTALS)
            if n_rows > n_totals:
                rng = np.random.default_rng(0)
                units = rng.permutation(n_rows) % n_totals
                factors = factors * rng.choice([-1.0, 1.0], n_rows)
        return sparse.csc_array((factors, units, np.arange(n_rows + 1)), (units.max() + 1, n_rows))


class RowTerms(NamedTuple):
    """What the training rows say of u. Each array has a value for each row."""

    residuals: Array
    # The same, centred in each stratum and divided by √(1 − leverage).
    studentised: Array
    leverages: Array
    # Under the model: the variance of u, and that of its squared residual.
    variances: Array
    square_variances: Array
    # The share of u's variance that censoring hides.
    unobserved: Array
    # Whether the row's stratum lies in one cluster.
    single_cluster: Array
    # Kinds of bias that the residuals may have.
    biases: tuple[Array, ...]


class Sandwich:
    """Sums over the training rows, taken a block at a time. Each has a value for each figure.

    A block has some rows, their α, and their plug-in terms or None. Those have the shape
    (rows, n_figures), and are dense or sparse.
    """

    def __init__(
        self,
        units: Units,
        terms: RowTerms,
        n_figures: int,
        blocks: Iterable[tuple[slice, Any, Any]],
    ) -> None:
        self.units = units
        # In a sum of squares, a frequency w counts w times, and a sampling weight w² times.
        counts = units.weights * units.observation_weights
        counts_of_fourths = counts * units.observation_weights**2
        # These are summed with the weights α², and the next two with α⁴.
        with_squares = {
            "one": np.ones(len(counts)),
            "model variance": terms.variances,
            "squared residual": terms.studentised**2,
            "unobserved": terms.unobserved,
            "single cluster": terms.single_cluster,
            **{f"bias {i}": bias**2 for i, bias in enumerate(terms.biases)},
        }
        with_fourths = [terms.variances**2 / (1 - terms.leverages), terms.square_variances]
        of_squares = np.column_stack([*with_squares.values()]) * counts[:, None]
        of_fourths = np.column_stack(with_fourths) * counts_of_fourths[:, None]

        summing = units.summing(n_figures)
        # Each unit's total of φ, and its total of α². Both have the shape (n_units, n_figures).
        self.totals: Any = 0
        self.cluster_shares: Any = 0
        # The variance, were the rows independent.
        self.by_rows, absolute_weights = np.zeros((2, n_figures))
        squares = np.zeros((len(with_squares), n_figures))
        fourths = np.zeros((len(with_fourths), n_figures))
        for rows, alpha, plug_in in blocks:
            influence = alpha * terms.studentised[rows, None]
            if plug_in is not None:
                influence = influence + plug_in
            self.totals = self.totals + summing[:, rows] @ influence
            self.by_rows += counts[rows] @ influence**2
            absolute_weights += units.weights[rows] @ abs(alpha)
            alpha_squared = alpha**2
            squares += of_squares[rows].T @ alpha_squared
            fourths += of_fourths[rows].T @ alpha_squared**2
            if units.clusters is not None:
                shares = alpha_squared * units.observation_weights[rows, None]
                self.cluster_shares = self.cluster_shares + summing[:, rows] @ shares

        sums = dict(zip(with_squares, squares, strict=True))
        means = {name: total / (sums["one"] + 1e-300) for name, total in sums.items()}
        self.squared_weights, self.model_variance = sums["one"], sums["model variance"]
        self.bias_variances = [sums[f"bias {i}"] for i in range(len(terms.biases))]
        self.unobserved = means["unobserved"]
        self.single_cluster = means["single cluster"] > ALONE
        # The variance of one residual, averaged with the weights α².
        self.residual_variance = np.maximum(means["model variance"], means["squared residual"])
        self.typical_weight = self.squared_weights / (absolute_weights + 1e-300)
        # Satterthwaite's degrees of freedom for normal residuals, and for the model's own.
        of_normal, of_model = fourths + 1e-300
        self.normal_dof = self.model_variance**2 / of_normal
        self.event_dof = 2 * self.model_variance**2 / of_model

    def errors(self, conditional_on_clusters: bool, between_edf: float) -> Errors:
        """Each figure's sandwich variance, with the model-based floor, and its degrees of freedom.

        `conditional_on_clusters` is whether the clusters' effects are taken as given.
        `between_edf` is the degrees of freedom that the fit took from the clusters' totals.
        """
        single_cluster = np.zeros(len(self.by_rows), dtype=bool)
        variance = self.by_rows
        dof = np.maximum(self.normal_dof, MODEL_DOF)
        if self.units.clusters is not None:
            n_clusters = self.totals.shape[0]
            share_left = max(1 - between_edf / n_clusters, 0.5)
            clustered = squared_sums(self.totals) / share_left
            # Kish's effective number of the clusters that decide each figure.
            effective = self.squared_weights**2 / (squared_sums(self.cluster_shares) + 1e-300)
            single_cluster = self.single_cluster | (
                (effective < 1 + ALONE) & (self.squared_weights > 0)
            )
            # A fit with an effect for each cluster leaves their residuals no total.
            rows_serve = (single_cluster | conditional_on_clusters) & (variance > clustered)
            variance = np.where(rows_serve, variance, clustered)
            cluster_dof = np.maximum(np.minimum(effective - 1, effective * share_left), 1.0)
            dof = np.where(rows_serve, dof, cluster_dof)
            single_cluster &= not conditional_on_clusters
        shown_dof = np.maximum(np.minimum(self.normal_dof, self.event_dof) - 1, 0.0)
        floor = self.model_variance * MODEL_DOF / (MODEL_DOF + shown_dof)
        scales = np.sqrt(variance / (squared_sums(self.totals) + 1e-300))
        return Errors(
            np.maximum(variance, floor), dof, self.totals * scales[None, :], single_cluster
        )
