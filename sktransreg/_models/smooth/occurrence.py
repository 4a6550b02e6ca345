"""Whether y is positive, as a penalised logistic regression on the smooth model's terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from ..._utils.numerics import Array, quiet, row_dot, t_quantile
from ..conditional import Corrected, Side
from . import settings
from .axes import Axis, outside_rows
from .correction import Corrector, Residuals, Rows, folded, observed_averages
from .designs import Interactions, additive_design, joint_terms
from .predictor import Part, Predictor, Smoother, part_of
from .sample import SmoothSample
from .screening import Screen
from .uncertainty import Posterior, inflated_posterior

_MOST_ROWS = 50_000
_LONGEST_STEP = 12.0


@dataclass(frozen=True)
class SmoothOccurrence:
    logits: Part
    posterior: Posterior
    dof: float
    # The rows that were held, with y as it was given.
    sample: SmoothSample | None = None
    residuals: Residuals | None = None

    @cached_property
    def corrector(self) -> Corrector | None:
        if self.sample is None or self.residuals is None:
            return None
        return Corrector(self.logits, self.sample, self.residuals, self.sample.n)

    def without_rows(self) -> "SmoothOccurrence":
        return replace(self, sample=None, residuals=None)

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

    def _padded(self, shifts: Array, coordinates: Array) -> Corrected:
        coordinates = folded(coordinates, self.width)
        return Corrected(
            shifts, np.pad(coordinates, ((0, 0), (0, self.width - coordinates.shape[1])))
        )

    def corrected(self, sides: Sequence[Side]) -> Corrected | None:
        if self.fit.corrector is None:
            return None
        rows = [
            Rows(own.X, own.groups, -x.gradient[:, 0] * own.zero * (1 - own.zero), weights)
            for own, x, weights in sides
        ]
        return self._padded(*self.fit.corrector.correct(rows))

    def observed(self, side: Side, function: Callable[[Array], Array]) -> Corrected | None:
        if (sample := self.fit.sample) is None:
            return None
        rows, axes = Rows(self.X, None, self.zero, side.weights), self.fit.logits.design.axes
        found = observed_averages(axes, sample, function, rows, side.estimate.value)
        return None if found is None else self._padded(*found)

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
    """Each step is a penalised weighted least squares."""
    sample = whole.thinned(_MOST_ROWS)
    # Half an observation of each kind keeps the logits finite.
    y = ((sample.y > 0) * sample.n + 0.5) / (sample.n + 1)
    logits = np.full(len(y), logit(sample.mean(y)))
    smoother = Smoother(additive_design(axes, sample), sample, np.ones(len(y)))
    predictor = Predictor(smoother, np.zeros(0), 0.1, logits)
    _solve(predictor, y, settings.ADDITIVE_TOLERANCE)
    scores, variances = _scores(y, logits := predictor.now.fitted)
    design = smoother.design.extended(joint_terms(Screen(predictor, scores), interactions, 0.4))
    smoother, ridge = Smoother(design, sample, variances), predictor.ridge
    _solve(predictor := Predictor(smoother, ridge.tau, ridge.ratio, logits), y, settings.TOLERANCE)

    ridge, scores = predictor.ridge, _scores(y, predictor.now.fitted)[0]
    working = scores * ridge.noise / smoother.precisions
    errors = working[None] / np.sqrt(ridge.noise)
    posterior = inflated_posterior(smoother, ridge.tau, ridge.ratio, ridge.noise, errors, 3.0)
    dof = np.inf if sample.clusters is None else float(sample.clusters.max())
    return SmoothOccurrence(
        part_of([predictor]),
        posterior.packed(),
        dof,
        sample,
        Residuals(working, smoother.precisions, predictor.leverages),
    )


def _scores(y: Array, logits: Array) -> tuple[Array, Array]:
    """Each row's score and information."""
    scores, variances = y - expit(logits), expit(logits) * expit(-logits)
    # Under near separation, one row on the wrong side would send a plain step to infinity.
    return scores, np.maximum(variances, np.abs(scores) / _LONGEST_STEP + 1e-9)


def _solve(predictor: Predictor, y: Array, tolerance: float) -> None:
    def gains(logits: Array) -> Array:
        before = predictor.now.fitted
        return y * (logits - before) - np.logaddexp(0, logits) + np.logaddexp(0, before)

    for _ in range(settings.MAX_ROUNDS):
        scores, variances = _scores(y, predictor.now.fitted)
        predictor.smoother.renew(variances)
        information = predictor.smoother.sample.mean(variances)
        if predictor.step(scores, information, gains, constant=True) < tolerance * predictor.edf:
            return
