"""Whether y is positive, as a penalised logistic regression on the smooth model's terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from ..._utils.numerics import Array, row_dot, t_quantile
from .axes import Axis, outside_rows
from .designs import Interactions
from .glm import SmoothGLM, Terms, fit_glm
from .nesting import as_new_levels
from .sample import SmoothSample

_LONGEST_STEP = 12.0


@dataclass(frozen=True)
class SmoothOccurrence(SmoothGLM):
    def on(self, X: Array) -> "SmoothChance":
        return SmoothChance(self, X, self.logits.design.groups(X))


@dataclass(frozen=True)
class SmoothChance:
    """The chance of a zero at some rows."""

    fit: SmoothOccurrence
    X: Array
    groups: Array | None
    is_smooth = True

    def __getitem__(self, rows: Array) -> "SmoothChance":
        return SmoothChance(
            self.fit, self.X[rows], None if self.groups is None else self.groups[rows]
        )

    def without_effects(self, columns: Sequence[int], groups: bool) -> "SmoothChance":
        return SmoothChance(self.fit, *as_new_levels(self.X, self.groups, columns, groups))

    @cached_property
    def _logits(self) -> Array:
        part = self.fit.logits
        return part.with_groups(part.design.values(part.coef, self.X), self.groups)[0]

    @cached_property
    def _errors(self) -> Array:
        design = self.fit.logits.design
        # A row outside the training rows may have odds that are several times off.
        outside = outside_rows(design.axes, self.X)
        return np.sqrt(self.fit.posterior.variance(design, self.X, self.groups) + outside)

    @property
    def zero(self) -> Array:
        return expit(-self._logits)

    @property
    def unseen(self) -> Array:
        return np.zeros(len(self.X), dtype=bool)

    @property
    def width(self) -> int:
        return self.fit.posterior.width

    def terms(self, gradient: Array) -> tuple[Array, Array]:
        return np.full(len(gradient), self.fit.dof), np.zeros(len(gradient))

    def limits(self, tail: float) -> Array:
        return expit(
            np.outer([1, -1], t_quantile(self.fit.dof, tail) * self._errors) - self._logits
        )

    def chain(self, slopes: Array, weights: sparse.csr_array) -> Array:
        slopes = -slopes * self.zero * (1 - self.zero)
        return self.fit.posterior.chain(
            self.fit.logits.design, self.X, self.groups, slopes[:, None], weights
        )

    def coordinates(self, gradient: Array) -> Array:
        return gradient

    def variance(self, gradient: Array) -> Array:
        return row_dot(gradient, gradient)


def many_zeros(y: Array, weights: Array, sampling: bool) -> bool:
    """Whether zeros are too many for the continuous part's lower tail to stand in for them."""
    counts = np.ones(len(y)) if sampling else weights
    enough = min(counts[y == 0].sum(), counts[y > 0].sum()) >= 10
    common = y.min() == 0 and weights[y == 0].sum() >= 0.05 * weights.sum()
    return bool(enough and common and len(np.unique(y)) > 3)


def _logistic_terms(sample: SmoothSample, logits: Array, _: Array) -> Terms:
    # Half an observation of each kind keeps the logits finite.
    y = ((sample.y > 0) * sample.n + 0.5) / (sample.n + 1)
    scores, variances = y - expit(logits), expit(logits) * expit(-logits)
    # Under near separation, one row on the wrong side would send a plain step to infinity.
    variances = np.maximum(variances, np.abs(scores) / _LONGEST_STEP + 1e-9)
    return Terms(y * logits - np.logaddexp(0, logits), scores, variances)


def fit_smooth_occurrence(
    sample: SmoothSample, axes: tuple[Axis, ...], interactions: Interactions
) -> SmoothOccurrence:
    start = logit((sample.weights @ (sample.y > 0) + 0.5) / (sample.n + 1))
    return SmoothOccurrence(**vars(fit_glm(sample, axes, interactions, _logistic_terms, start)))
