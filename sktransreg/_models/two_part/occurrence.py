"""Whether y is positive: an unpenalised logistic regression, with the error of its chances.

It uses the package's own Newton steps, which need no fallback where a group has no zeros.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit, log_expit, ndtri

from ..._data.design import Design
from ..._data.sample import Sample
from ..._utils.newton import maximise, positive_inverse
from ..._utils.numerics import Array, delta_variance, quiet, t_quantile
from ..conditional import row_sums
from ..leverage import cluster_leverage
from ..sandwich import Dependence, effective_dof, small_sample_factor
from .zeros import UnpenalisedZeros

# Below this variance q(1 - q), the rows are as good as separated.
_SEPARATED = 1e-4
_CHORD_TAIL = 0.025


class _Point:
    def __init__(self, sample: Sample, coef: Array) -> None:
        self.sample = sample
        signs = 2 * sample.y - 1
        self.logits = sample.rows.basis @ coef
        self.residuals = signs * expit(-signs * self.logits)
        self.value = float(sample.weights @ log_expit(signs * self.logits))
        self.gradient = (sample.weights * self.residuals) @ sample.rows.basis

    def curvature(self, near: bool) -> Array:
        basis = self.sample.rows.basis
        variances = expit(self.logits) * expit(-self.logits)
        return (basis.T * (self.sample.weights * variances)) @ basis


@dataclass(frozen=True)
class Occurrence:
    design: Design
    coef: Array
    covariance: Array
    # The covariance that takes the rows as independent.
    naive: Array
    dof: float
    dependence: Dependence | None = None

    def terms(self, gradient: Array) -> tuple[Array, Array]:
        """As `Dependence.terms`."""
        dependence = self.dependence or Dependence(None, False, self.dof, self.naive)
        return dependence.terms(gradient)

    def on(self, X: Array, new_levels: Array | bool) -> "LogisticZeros":
        return LogisticZeros(self, self.design.basis(X), self.design.outside(X) | new_levels)


@dataclass(frozen=True)
class LogisticZeros(UnpenalisedZeros):
    """The probability of a zero at some rows."""

    fit: Occurrence
    basis: Array
    unseen: Array

    def __getitem__(self, rows: Array) -> "LogisticZeros":
        return LogisticZeros(self.fit, self.basis[rows], self.unseen[rows])

    @cached_property
    def zero(self) -> Array:
        return expit(-self.basis @ self.fit.coef)

    @property
    def width(self) -> int:
        return len(self.fit.coef)

    @quiet
    def chain(self, slopes: Array, weights: sparse.csr_array) -> Array:
        """From slopes in each row's chance to those of weighted sums in the coefficients.

        Where a group has no zeros, or no others, the chance's own slope is nil. The chord to its
        limits then stands in.
        """
        errors = np.sqrt(delta_variance(self.basis, self.fit.covariance))
        width = np.ptp(self.limits(_CHORD_TAIL), axis=0)
        chord = np.nan_to_num(width / (-2 * ndtri(_CHORD_TAIL) * errors))
        tangent = self.zero * (1 - self.zero)
        by_log_odds = -slopes * np.where(tangent < _SEPARATED, chord, tangent)
        return row_sums(weights, by_log_odds, self.basis)

    def coordinates(self, gradient: Array) -> Array:
        values, vectors = np.linalg.eigh(self.fit.covariance)
        return gradient @ vectors * np.sqrt(values.clip(0.0))

    def variance(self, gradient: Array) -> Array:
        return delta_variance(gradient, self.fit.covariance)

    def terms(self, gradient: Array) -> tuple[Array, Array]:
        return self.fit.terms(gradient)

    @quiet
    def limits(self, tail: float) -> Array:
        """Wilson's limits, in a sample that is as informative as the fit at each row.

        Unlike Wald's for the logit, they stay sensible for a group that has no zeros.
        """
        fit, basis = self.fit, self.basis
        logits = basis @ fit.coef
        zero = expit(-logits)
        spread = zero * expit(logits)
        variance, naive = (delta_variance(basis, matrix) for matrix in (fit.covariance, fit.naive))
        # Where nearly every y is of one kind, the sandwich has nothing to measure.
        variance = np.where(spread < _SEPARATED, np.maximum(variance, naive), variance)
        bias = np.sqrt(1 + 3 / fit.dof) if fit.dependence is None else fit.dependence.bias
        ratio = (bias * t_quantile(fit.terms(basis)[0], tail)) ** 2 * variance * spread
        half = np.sqrt(ratio * (spread + ratio / 4))
        limits = (zero + ratio / 2 + np.array([-half, half])) / (1 + ratio)
        return np.where(self.unseen, [[0.0], [1.0]], np.clip(limits, 0.0, 1.0))


@quiet
def fit_occurrence(design: Design, sample: Sample) -> tuple[Occurrence, Array | None]:
    """`sample.y` is 1 where y is positive. Also each unit's influence, if rows are dependent."""
    free = np.full(design.rank, np.inf)
    top = maximise(lambda x: _Point(sample, x), np.zeros(design.rank), -free, free, 1e-9)
    naive = positive_inverse(top.point.curvature(True))[0]
    if not sample.dependent:
        return Occurrence(design, top.x, naive, naive, np.inf), None
    totals = sample.totals(top.point.residuals, sample.rows.basis)
    factor = small_sample_factor(len(totals), sample.weights.sum(), design.rank)
    dof = effective_dof(totals, design.rank)
    logits = top.point.logits
    leverage = cluster_leverage(sample, sample.rows.basis, expit(logits) * expit(-logits) + 1e-6)
    dependence = Dependence(len(totals), sample.sampling, dof, naive, leverage)
    covariance = dependence.covariance(naive, totals, factor)
    return Occurrence(design, top.x, covariance, naive, dof, dependence), totals @ naive
