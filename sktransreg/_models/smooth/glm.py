"""A smooth model of one parameter, such as a log-odds or a log rate, on the same terms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..._utils.numerics import Array, quiet
from . import settings
from .axes import Axis
from .designs import Interactions, additive_design, joint_terms
from .predictor import Part, Predictor, Smoother, part_of
from .residuals import Residuals
from .sample import SmoothSample
from .screening import Screen
from .uncertainty import Posterior, inflated_posterior

_MOST_ROWS = 200_000


class Terms(NamedTuple):
    """Each row's log-likelihood, score and information."""

    values: Array
    scores: Array
    information: Array


# From the rows, some values of the parameter, and its fitted values, which set any dispersion.
RowTerms = Callable[[SmoothSample, Array, Array], Terms]


@dataclass(frozen=True)
class SmoothGLM:
    logits: Part
    posterior: Posterior
    dof: float
    # The rows that were held, with y as it was given.
    sample: SmoothSample | None = None
    residuals: Residuals | None = None

    def without_rows(self) -> Self:
        return replace(self, sample=None, residuals=None)


def _solve(predictor: Predictor, terms: RowTerms, dispersed: bool, tolerance: float) -> Terms:
    sample = predictor.smoother.sample

    def gains(values: Array) -> Array:
        return terms(sample, values, predictor.now.fitted).values - here.values

    for _ in range(settings.MAX_ROUNDS // 4):
        here = terms(sample, predictor.now.fitted, predictor.now.fitted)
        predictor.smoother.renew(here.information)
        count = sample.n if dispersed else None
        length = predictor.step(here.scores, sample.mean(here.information), gains, count, True)
        if length < tolerance * predictor.edf:
            break
    return terms(sample, predictor.now.fitted, predictor.now.fitted)


@quiet
def fit_glm(
    whole: SmoothSample,
    axes: tuple[Axis, ...],
    interactions: Interactions,
    terms: RowTerms,
    start: float,
    dispersed: bool = False,
) -> SmoothGLM:
    """With `dispersed`, the scores' variance is estimated, as in a quasi-likelihood."""
    design = additive_design(axes, whole)
    sample = whole.thinned(min(_MOST_ROWS, max(settings.HELD_CELLS // design.size, 5_000)))
    values, options = np.full(len(sample.y), start), (20.0, settings.SHRINKAGE_THRESHOLD)
    smoother = Smoother(design, sample, terms(sample, values, values).information)
    predictor = Predictor(smoother, np.zeros(0), 0.1, values, *options)
    here, ridge = _solve(predictor, terms, dispersed, 10 * settings.TOLERANCE), predictor.ridge
    design = design.extended(joint_terms(Screen(predictor, here.scores), interactions, 0.4))
    smoother = Smoother(design, sample, here.information)
    predictor = Predictor(smoother, ridge.tau, ridge.ratio, predictor.now.fitted, *options)
    here, ridge = _solve(predictor, terms, dispersed, settings.TOLERANCE), predictor.ridge

    predictor.now = predictor.constrained(predictor.now)
    working = here.scores / (sample.mean(here.information) * smoother.precisions)
    errors = working[None] / np.sqrt(ridge.noise)
    posterior = inflated_posterior(smoother, ridge.tau, ridge.ratio, ridge.noise, errors, 3.0)
    dof = np.inf if sample.clusters is None else float(sample.clusters.max())
    residuals = Residuals(working, smoother.precisions, predictor.leverages)
    return SmoothGLM(part_of([predictor]), posterior.packed(), dof, sample, residuals)
