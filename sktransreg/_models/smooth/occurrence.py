"""Whether y is positive, as a penalised logistic regression on the smooth model's terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from ..._utils.numerics import Array, quiet, row_dot, t_quantile
from .axes import Axis, outside_rows
from .screening import Screen
from .search import Interactions, Part, additive_design, joint_terms, part_of
from .smoother import Smoother, SmoothSample
from .uncertainty import Posterior, loose_posterior

_MOST_ROWS = 50_000
_LONGEST_STEP = 12.0


@dataclass(frozen=True)
class SmoothOccurrence:
    logits: Part
    posterior: Posterior
    dof: float

    def on(self, X: Array) -> "SmoothChance":
        return SmoothChance(self, X, self.logits.design.groups(X))


@dataclass(frozen=True)
class SmoothChance:
    """The chance of a zero at some rows."""

    fit: SmoothOccurrence
    X: Array
    groups: Array | None

    def __getitem__(self, rows: Array) -> "SmoothChance":
        return SmoothChance(
            self.fit, self.X[rows], None if self.groups is None else self.groups[rows]
        )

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

    def variance(self, gradient: Array) -> Array:
        return row_dot(gradient, gradient)


def many_zeros(y: Array, weights: Array, sampling: bool) -> bool:
    """Whether zeros are too many for the continuous part's lower tail to stand in for them."""
    counts = np.ones(len(y)) if sampling else weights
    enough = min(counts[y == 0].sum(), counts[y > 0].sum()) >= 10
    common = y.min() == 0 and weights[y == 0].sum() >= 0.05 * weights.sum()
    return bool(enough and common and len(np.unique(y)) > 3)


@quiet
def fit_smooth_occurrence(
    whole: SmoothSample, axes: tuple[Axis, ...], interactions: Interactions
) -> SmoothOccurrence:
    """`whole.y` is 1 where y is positive. Each step is a penalised weighted least squares."""
    sample = whole.thinned(_MOST_ROWS)
    # Half an observation of each kind keeps the logits finite.
    y = (sample.y * sample.n + 0.5) / (sample.n + 1)
    design, logits = additive_design(axes, sample), np.full(len(y), logit(sample.mean(y)))
    tau, ratio = None, 0.1

    def deviance(logits: Array) -> float:
        return float(sample.mean(np.logaddexp(0, logits) - y * logits))

    for step in range(20):
        # Under near separation, one row on the wrong side would send a plain step to infinity.
        residuals = y - expit(logits)
        variances = np.maximum(expit(logits) * expit(-logits), np.abs(residuals) / _LONGEST_STEP)
        noise = 1 / sample.mean(variances)
        smoother, working = (
            Smoother(design, sample, variances * noise),
            logits + residuals / variances,
        )
        ridge = smoother.ridge(tau, ratio).tune(smoother.target(working), 3, noise)
        change, tau, ratio = smoother.fitted(ridge).clip(-15, 15) - logits, ridge.tau, ridge.ratio
        allowed = 1.05 * deviance(logits)
        share = next((x for x in (1, 0.5, 0.25) if deviance(logits + x * change) < allowed), 0.1)
        logits = logits + share * change
        if step >= 5 and share == 1:
            break
        if step == 2:
            errors = (y - expit(logits)) * np.sqrt(noise)
            design = design.extended(
                joint_terms(Screen(smoother, ridge, errors, np.ones(len(y))), interactions, 0.4)
            )
    scores = residuals[None] / variances / np.sqrt(noise)
    posterior = loose_posterior(smoother, ridge.tau, ratio, noise, scores, 3.0)
    dof = np.inf if sample.clusters is None else float(sample.clusters.max())
    return SmoothOccurrence(part_of(design, [ridge]), posterior, dof)
