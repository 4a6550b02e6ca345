"""One sandwich covariance for every model, from its scores and its bread."""

from dataclasses import dataclass

import numpy as np

from .._data.sample import Sample
from .._utils.numerics import Array, blocks, delta_variance, quiet
from .leverage import Leverage, given_the_rest


@dataclass(frozen=True)
class Scores:
    """A row's scores are `factor` times its `columns`, and then its `others`.

    The first part is as large as X, so it is never formed whole.
    """

    factor: Array
    columns: Array
    others: Array

    def outer(self, weights: Array) -> Array:
        """The weighted sum of each row's outer product."""
        total = np.zeros((self.columns.shape[1] + self.others.shape[1],) * 2)
        for part in blocks(len(weights), min(len(total), 64)):
            rows = np.hstack([self.factor[part, None] * self.columns[part], self.others[part]])
            total += (rows.T * weights[part]) @ rows
        return total

    def totals(self, sample: Sample) -> Array:
        """Their weighted sum in each independent unit, less the mean of those sums."""
        totals = np.hstack(
            [sample.totals(self.factor, self.columns), sample.totals(1.0, self.others)]
        )
        totals -= totals.mean(axis=0)
        return totals


@dataclass(frozen=True)
class Dependence:
    """How clusters or sampling weights were allowed for."""

    # None where each row is a unit of its own.
    n_clusters: int | None
    sampling: bool
    dof: float
    # The covariance that takes the rows as independent.
    naive: Array
    leverage: Leverage | None = None

    @quiet
    def terms(self, gradient: Array) -> tuple[Array, Array]:
        """For each row: its degrees of freedom, and the share that one cluster alone decides."""
        if self.leverage is None:
            return np.full(len(gradient), self.dof), np.zeros(len(gradient))
        n_coef = len(self.leverage.root)
        gradient = gradient[:, : len(self.naive)]
        coef_variance = delta_variance(gradient[:, :n_coef], given_the_rest(self.naive, n_coef))
        coef_share = np.nan_to_num(coef_variance / delta_variance(gradient, self.naive)).clip(
            0.0, 1.0
        )
        dof, unmeasured = self.leverage.terms(gradient[:, :n_coef])
        return 1 / (coef_share**2 / dof + (1 - coef_share**2) / self.dof), coef_share * unmeasured

    @property
    def bias(self) -> float:
        """For the standard error of a prediction. A sandwich over few units is too small, since
        each pulls the fit towards itself, and its error goes with that of the estimate. `leverage`
        mends the first. The constants are from simulations of 20 and 50 clusters."""
        return float(np.sqrt(1 + (3 if self.leverage is None else 1) / self.dof))

    def covariance(self, bread: Array, totals: Array, factor: float) -> Array:
        if self.leverage is None:
            return factor * sandwich(bread, totals.T @ totals)
        influence = self.leverage.influence(bread, totals, factor)
        return influence.T @ influence


def small_sample_factor(n_units: int, n: float, n_coef: int) -> float:
    """That of Stata, and of R's vcovCL with type HC1."""
    return n_units / (n_units - 1) * (n - 1) / max(n - n_coef, 1.0)


@quiet
def effective_dof(totals: Array, n_coef: int) -> float:
    """Satterthwaite's degrees of freedom for a variance from these sums of scores.

    They are one less than the units, or fewer where a few units carry most of a coefficient's.
    """
    squares = np.square(totals[:: len(totals) // 20_000 + 1, : max(n_coef, 1)])
    second = squares.mean(axis=0)
    ratios = (np.mean(squares**2, axis=0) / second**2)[second > 1e-16 * second.max()]
    kurtosis = ratios.mean() if ratios.size else 0.0
    return max(min(1.0, 3 / kurtosis) * len(totals) - 1, 1.0) if kurtosis > 0 else len(totals) - 1.0


def sandwich(bread: Array, meat: Array) -> Array:
    product = bread @ meat @ bread.T
    return (product + product.T) / 2
