"""The protocol of a fitted model at some rows, on the scale of y. Every answer comes from it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.special import expit, ndtr, ndtri

from .._utils.alerts import ROWS, collected, warn
from .._utils.numerics import EPS, Array, Level, blocks, quiet
from ..exceptions import ExtrapolationWarning

_COARSE = np.arange(-18.0, 18.1)
_FINE = np.arange(-14.0, 26.1, 0.4)
_EVEN = np.arange(-15.0, 15.1, 0.6)
_QUANTILES_ONLY = (
    "A quantile regression gives quantiles only. For a mean, a probability or a likelihood, use "
    "SmoothTransformedRegressor, or a likelihood model such as TransformedRegressor."
)


class QuantilesOnlyError(TypeError, ValueError):
    """A question that needs the whole distribution."""


class Estimate(NamedTuple):
    """A value for each row, and its gradient in the few things that the row depends on, such as
    its own median and scale. `Conditional.chain` leads on from those to the parameters."""

    value: Array
    gradient: Array


def row_sums(weights: sparse.csr_array, factor: Array, columns: Any) -> Array:
    """`weights @ (factor[:, None] * columns)`, without forming the product."""
    parts = weights.data * factor[weights.indices], weights.indices, weights.indptr
    scaled = sparse.csr_array(parts, weights.shape)
    return columns.summed(scaled) if hasattr(columns, "summed") else scaled @ columns


class Conditional(ABC):
    """The distribution of y, given each row. A model of quantiles alone leaves the rest out."""

    # A sentence that quotes any labels of these rows that no training row had.
    new_labels = ""
    # The rows, if any, that the training rows say nothing about.
    unseen: Array | None
    # A step in the normal score that is small beside the bends of the quantile function.
    score_step = 1e-3
    # The degrees of freedom of σ̂, if one σ scales all rows.
    scale_dof = np.inf
    # Whether the training rows were clustered or sampled.
    dependent = False

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __getitem__(self, rows: Any) -> Self: ...

    @abstractmethod
    def support(self) -> Array:
        """The ends of y's range, a row for each row or one for all."""

    @abstractmethod
    def quantile(self, p: Level) -> Array: ...

    @abstractmethod
    def predicted(self, p: float) -> Array:
        """The quantile as an answer, with any warnings that it calls for."""

    @abstractmethod
    def quantile_estimate(self, p: Level) -> Estimate: ...

    @abstractmethod
    def chain(self, gradient: Array, weights: sparse.csr_array) -> Array:
        """From an `Estimate`'s gradient to that of each weighted sum of rows, in the parameters."""

    @abstractmethod
    def variance(self, gradient: Array) -> Array:
        """The delta method's, for each row of a chained gradient."""

    @abstractmethod
    def dof(self, gradient: Array) -> Any:
        """The degrees of freedom of that variance."""

    def approximate(self) -> Self:
        """A quicker version, right to about three digits, for a corrected average of many rows."""
        return self

    def extrapolated(self) -> Array:
        """The rows that have an error which no weighting of the training rows can measure."""
        return np.zeros(len(self), dtype=bool)

    def extrapolation_error(self, gradient: Array, weights: sparse.csr_array) -> Array:
        """That error in each weighted sum of rows, as multiples of independent normal errors."""
        return np.zeros((weights.shape[0], 0))

    def without_effects(self, columns: Sequence[int], groups: bool) -> Self:
        """As if these categories' levels were new, and with `groups` the random intercepts too."""
        return self

    def single_cluster_share(self, gradient: Array) -> Array:
        """The share of that variance which one cluster alone decides, and so is not measured."""
        return np.zeros(len(gradient))

    def covariance(self, gradient: Array, other: Self, others: Array) -> Array:
        """With a quantity at another level, whose gradient is `others`."""
        return (self.variance(gradient + others) - self.variance(gradient - others)) / 4

    def corrected_error(self, gradient: Array, given_scale: bool) -> tuple[Array, Any]:
        """The standard error and its degrees of freedom, corrected for a small sample."""
        return np.sqrt(self.variance(gradient)), self.dof(gradient)

    def rescaled(self, factor: float) -> Self:
        """The distribution from which limits are formed, with σ at `factor` times its estimate."""
        return self

    def require_intervals(self) -> None:  # noqa: B027 - the estimator has checked its own fit
        """Raise if the fit behind these rows has no intervals."""

    def range_remedy(self) -> str:
        """The end of a remedy for an infinite answer, such as ", or ..."."""
        return ""

    def near(self, base: Self) -> Self:
        """These rows as a small step from those of `base`, with no jump between them."""
        return self

    def continuous(self) -> "Conditional":
        """The distribution whose quantiles have slopes: for a count, the one that is rounded."""
        return self

    def undetermined(self) -> Array | None:
        """The rows, if any, at which the data set no bound on the error."""
        return self.unseen

    def drawn_quantile(self, p: Level) -> Array:
        """The quantile of the values that are drawn, which are all inside the support."""
        return self.quantile(p)

    def for_quantile(self, p: float) -> Self:
        """The distribution that serves the p-quantile."""
        return self

    def cdf(self, y: Array) -> Array:
        raise QuantilesOnlyError(_QUANTILES_ONLY)

    def mean(self) -> Array:
        raise QuantilesOnlyError(_QUANTILES_ONLY)

    def log_likelihood(self, y: Array, bounds: Array | None) -> Array:
        raise QuantilesOnlyError(_QUANTILES_ONLY)

    def mean_estimate(self) -> Estimate:
        return Estimate(self.mean(), self.upper_mean(0.0, _COARSE).gradient)

    @quiet
    def upper_mean(self, p: Level, nodes: Array = _FINE) -> Estimate:
        """The integral of the quantile function from p to 1."""
        return self._integral(p, 1.0, nodes)

    def upper_integral(self, p: Level) -> Array:
        """The value of `upper_mean` alone, which some models find much faster."""
        return self.upper_mean(p).value

    def limited_mean(self, limit: Array) -> Estimate:
        """E min(y, limit). The error of the limit's level has no first-order effect on it."""
        below = self.cdf(limit)
        value, gradient = self._integral(0.0, np.maximum(below, EPS), _EVEN)
        return Estimate(value + limit * (1 - below), gradient)

    def limited_by_difference(self, limit: Array) -> Estimate:
        """The same, for a distribution whose mean is always finite."""
        below = np.minimum(self.cdf(limit), 1 - EPS)
        whole = self.upper_mean(0.0)
        above = self.upper_mean(below)
        value = np.minimum(whole.value - above.value + limit * (1 - below), limit)
        return Estimate(value, whole.gradient - above.gradient)

    def warn_of_level(self, p: float, shown: float | None = None) -> None:  # noqa: B027
        """If the p-quantile is further out than the training rows can show. Most models have no
        such limit. `shown` is the level that the user asked for, if that is another."""

    def warn_of_values(self, y: Array) -> None:  # noqa: B027 - most models have no such limit
        """If a question about these values of y is beyond what the training rows followed."""

    @quiet
    def _integral(self, p: Level, top: Level, nodes: Array) -> Estimate:
        """Of the quantile function from p to `top`, by the trapezoid rule in a logit."""
        self.cdf(np.zeros(len(self)))  # A model of quantiles alone refuses here.
        masses = expit(nodes) * expit(-nodes)
        length = len(self)
        totals: list[Any] = [0.0, 0.0]
        for part in blocks(len(nodes), length, cells=1 << 12):  # Few rows take many nodes at once.
            count = part.stop - part.start
            dist = self if count == 1 else self[np.tile(np.arange(length), count)]
            levels = p + (top - p) * expit(nodes[part, None]) + np.zeros(length)
            y, gradient = dist.quantile_estimate(np.minimum(levels.ravel(), 1 - EPS))
            for i, terms in enumerate((y[:, None], gradient)):
                terms = np.where(np.isfinite(terms) & np.isfinite(y)[:, None], terms, 0.0)
                totals[i] += masses[part] @ terms.reshape(count, -1) / masses.sum()
        return Estimate((top - p) * totals[0], (totals[1].reshape(length, -1).T * (top - p)).T)

    @quiet
    def cdf_estimate(self, y: Array) -> Estimate:
        """The probability falls as the quantile at that level rises."""
        share = self.cdf(y)
        low, high = self.support().T
        score = ndtri(np.clip(share, EPS, 1 - EPS))
        inner = np.clip(score, -6.0, 6.0)
        step = self.score_step
        rise = (self.quantile(ndtr(inner + step)) - self.quantile(ndtr(inner - step))) / (2 * step)
        rate = np.exp(-score * score / 2) / np.sqrt(2 * np.pi) / rise * ((y > low) & (y < high))
        gradient = -rate[:, None] * self.quantile_estimate(ndtr(inner)).gradient
        return Estimate(share, np.nan_to_num(gradient, posinf=0, neginf=0))

    @quiet
    def chances(self, bounds: Array, entry: Array | None) -> Array:
        """The probability below each column of `bounds`, given that y exceeds `entry`."""
        below = np.array([self.cdf(ends) for ends in bounds.T])
        if entry is None:
            return below
        survival = (1 - below) / (1 - self.cdf(entry))
        return np.nan_to_num(1 - survival, nan=1.0).clip(0.0, 1.0)

    def residuals(self, y: Array) -> Array:
        """Normal scores. Floating point resolves no probability nearer 1, so they stop at ±8."""
        return ndtri(np.clip(self.cdf(y), EPS, 1 - EPS))

    def moved_to(self, other: Self, y: Array) -> Array:
        """`y` of these rows at `other`'s, with the same residual."""
        return other.quantile(np.clip(self.cdf(y), EPS, 1 - EPS))

    def quoting(self, new_labels: str) -> Self:
        """Note the sentence that quotes these rows' new labels, of which a model has only codes."""
        self.new_labels = new_labels
        return self

    def warn_of_new_rows(self, outcome: str) -> None:
        """`warn_unseen`, with the new labels quoted."""
        with collected() as alerts:
            self.warn_unseen(outcome)
        for alert in alerts:
            replace(alert, finding=f"{alert.finding.strip()} {self.new_labels}".strip()).emit()

    def warn_unseen(self, outcome: str) -> None:
        if self.unseen is not None:
            warn(
                f"The training rows say nothing about {ROWS}: a category is new, or a column that "
                f"was constant or collinear is not. {outcome}",
                ExtrapolationWarning,
                "Fit on rows like these, or pool rare categories.",
                "unseen",
                rows=self.unseen,
            )
