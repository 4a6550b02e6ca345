"""The additive fit's scores, from which further terms are judged.

A candidate term's functions bₖ have the projections  pₖ = Σᵢ bₖ(xᵢ) sᵢ  of the scores s, with the
sampling variances vₖ. If they are orthogonal, and each has a signal of aₖ times its noise, then

    log Bayes factor = ½ Σₖ [ aₖ/(1 + aₖ) · pₖ²/vₖ - log(1 + aₖ) ]

The term's prior fixes the ratios of the aₖ, and their size is the one that gives the greatest
value.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._utils.numerics import Array
from ..data.nesting import between_shares
from ..solver.predictor import Predictor
from ..terms.one_column import Main
from ..terms.term import Points

# The sizes that are tried for the largest aₖ.
_SIGNALS = np.geomspace(0.3, 1e5, 23)
# So many columns, the most important, get finer pairs and a place in the kernel.
_LEADING_COLUMNS = 20


class Evidence(NamedTuple):
    log_bayes_factor: float
    # The aₖ.
    signals: Array


def weigh_evidence(squares: Array, variances: Array, prior: Array) -> Evidence:
    """From each function's pₖ², its vₖ, and the shape of its coefficient's prior variance."""
    information = prior * variances
    signals = _SIGNALS[:, None] * (information / (information.max() or 1.0))
    chi_squares = squares / np.maximum(variances, 1e-300)
    log_factors = ((signals / (1 + signals)) @ chi_squares - np.log1p(signals).sum(axis=1)) / 2
    return Evidence(float(log_factors.max()), signals[log_factors.argmax()])


class Screen:
    def __init__(self, predictor: Predictor, scores: Array) -> None:
        """`scores` has the derivative of each row's log-likelihood in the fitted predictor."""
        smoother, ridge = predictor.smoother, predictor.ridge
        self.design = design = smoother.design
        self.sample = sample = smoother.sample
        self.precisions = smoother.precisions
        self.residual_variance = predictor.residual_variance
        self.points = Points(design.axes, sample.X, sample.dtype)
        self.columns = design.main_columns

        centred = scores - self.precisions * sample.mean(scores)
        # Each row's s, at a mean square of 1 and times its weight, and the variance of that.
        self.scores = sample.weights * centred / (np.sqrt(sample.mean(centred**2)) or 1.0)
        self.variances = self.scores**2 * sample.units / sample.weights

        # For each column: the coefficients of its main effect, and the variance that it adds.
        self.effects: dict[int, Array] = {}
        self.importance: dict[int, float] = {}
        self.edf = 0.0
        # The τ of each term's components.
        self.taus = [ridge.tau[ridge.prior.terms == i] for i in range(len(design.terms))]
        covariance = smoother.gram.covariance()
        for term, functions in design.placed_terms():
            if isinstance(term, Main):
                effect = np.zeros(design.size)
                effect[functions] = ridge.coef[functions]
                edf = ridge.edf[functions].sum()
                variance = max(effect @ covariance @ effect, 0.0)
                self.effects[term.column] = effect
                self.importance[term.column] = variance + self.residual_variance * edf / sample.n
                self.edf += edf

    def leading_columns(self) -> list[int]:
        """The most important ones, in the design's order."""
        importance = np.array([self.importance[j] for j in self.columns], dtype=np.float32)
        leading = np.argsort(-importance, kind="stable")[:_LEADING_COLUMNS]
        return [self.columns[i] for i in np.sort(leading)]

    @cached_property
    def _clustering(self) -> tuple[float, Array]:
        """The scores' design effect less 1, and each column's variance share between clusters."""
        clusters, axes = self.sample.hidden_clusters, self.design.axes
        if clusters is None:
            return 0.0, np.zeros(len(axes))
        design_effect = np.square(np.bincount(clusters, self.scores)).sum() / self.variances.sum()
        return max(design_effect - 1, 0.0), between_shares(axes, self.sample, clusters)

    def design_effect(self, *columns: int) -> float:
        """The factor by which clusters raise vₖ for a product of these columns (Moulton, 1986)."""
        excess, shares = self._clustering
        return float(1 + excess * shares[list(columns)].prod())
