"""The fit of a likelihood that has one predictor: the probability of a zero, or the rate.

It has the location's steps: an additive fit, the terms that its scores call for, and the full fit.
likelihoods/glm.py has the formulas.
"""

from dataclasses import replace

import numpy as np

from ...._utils.numerics import Array, quiet
from .. import settings
from ..data.sample import SmoothSample
from ..data.ties import Frequencies
from ..likelihoods.glm import GLMLikelihood, Logistic, NegativeBinomial, RowTerms, Tweedie
from ..selection.designs import Interactions, additive_design, joint_terms, outlying_terms
from ..selection.screen import Screen
from ..solver.fitted import FittedPredictor, Residuals, fitted_predictor
from ..solver.predictor import Predictor
from ..solver.scoring import Round, solve
from ..solver.smoother import Smoother
from ..terms.axes import Axis
from ..terms.design import SmoothDesign
from ..terms.learning import unused_axis
from .forecasts import with_glm_forecast

# η stays within this distance of its start, so that its exponential stays finite.
_LIMIT = 20.0


class GLMProblem:
    def __init__(self, predictor: Predictor, likelihood: GLMLikelihood) -> None:
        self.predictor = predictor
        self.likelihood = likelihood
        self.name = likelihood.name
        self.sample = predictor.smoother.sample
        # The leave-one-out log-likelihood, less that at the start.
        self._gained = 0.0
        # The rows' mean information, at the last step.
        self._information = 1.0

    def terms(self, eta: Array | None = None) -> RowTerms:
        """At these values of η, or else at the fitted ones."""
        fitted = self.predictor.fitted
        return self.likelihood.terms(self.sample, fitted if eta is None else eta, fitted)

    def log_likelihoods(self, eta: Array) -> Array:
        """Each row's, times its weight and over the dispersion of any quasi-likelihood."""
        dispersion = self._information * self.predictor.ridge.dispersion
        return self.sample.weights * self.terms(eta).values / dispersion

    def edf(self) -> Array:
        return np.array([self.predictor.edf])

    def take_round(self) -> Round:
        predictor, sample = self.predictor, self.sample
        current = self.terms()
        leave_one_out = predictor.leave_one_out
        predictor.smoother.renew(current.information)
        self._information = sample.mean(current.information)
        squared_step = predictor.step(
            current.scores,
            self._information,
            lambda eta: self.terms(eta).values - current.values,
            n_residuals=sample.n if self.likelihood.has_dispersion else None,
            moves_mean=True,
        )
        gains = self.log_likelihoods(predictor.leave_one_out) - self.log_likelihoods(leave_one_out)
        self._gained += gains.sum()
        return Round(squared_step, self._gained)

    def residuals(self) -> Residuals:
        terms = self.terms()
        precisions = self.predictor.smoother.precisions
        working = terms.scores / (self.sample.mean(terms.information) * precisions)
        return Residuals(self.sample, working, precisions, self.predictor.leverages)


@quiet
def fit_glm(
    likelihood: GLMLikelihood,
    sample: SmoothSample,
    axes: tuple[Axis, ...],
    interactions: Interactions,
) -> FittedPredictor:
    """The predictor η of this likelihood."""
    design = additive_design(axes, sample)
    held = sample.thinned(settings.held_rows(design.size, settings.GLM_HELD_ROWS))

    def solved(
        design: SmoothDesign, tau: Array, group_ratio: float, start: Array, tolerance: float
    ) -> GLMProblem:
        smoother = Smoother(design, held, likelihood.terms(held, start, start).information)
        threshold = settings.SHRINKAGE_THRESHOLD
        predictor = Predictor(smoother, tau, group_ratio, start, _LIMIT, threshold)
        problem = GLMProblem(predictor, likelihood)
        solve(problem, tolerance)
        return problem

    start = np.full(len(held.y), likelihood.start(sample))
    tolerance = settings.GLM_ADDITIVE_TOLERANCE
    additive = solved(design, np.zeros(0), settings.FIRST_GROUP_RATIO, start, tolerance)
    residuals = additive.residuals().working
    if outlying := outlying_terms(additive.predictor, residuals, additive.log_likelihoods):
        design = design.extended(outlying)
        ridge = additive.predictor.ridge
        additive = solved(
            design, ridge.tau, ridge.group_ratio, additive.predictor.fitted, tolerance
        )
    screen = Screen(additive.predictor, additive.terms().scores)
    design = design.extended(joint_terms(screen, interactions, settings.GLM_JOINT_SHARE))
    ridge = additive.predictor.ridge
    full = solved(
        design, ridge.tau, ridge.group_ratio, additive.predictor.fitted, settings.TOLERANCE
    )
    full.predictor.meet_constraints()
    fitted = fitted_predictor(full.predictor, held)
    return replace(fitted, residuals=full.residuals(), prior_floor=settings.GLM_FLOOR)


@quiet
def fit_zeros(
    sample: SmoothSample, axes: tuple[Axis, ...], interactions: Interactions
) -> FittedPredictor:
    """The log-odds that y is positive."""
    likelihood = Logistic()
    return with_glm_forecast(fit_glm(likelihood, sample, axes, interactions), likelihood, sample)


@quiet
def fit_rate(
    sample: SmoothSample,
    axes: tuple[Axis, ...],
    interactions: Interactions,
    exposure: int,
    is_count: bool,
) -> FittedPredictor:
    """The logarithm of the mean of y for each unit of the column `exposure`."""
    axes = (*axes[:exposure], unused_axis(), *axes[exposure + 1 :])
    likelihood: GLMLikelihood
    if is_count:
        likelihood = NegativeBinomial(exposure)
    else:
        mean_rate = sample.mean(sample.y) / sample.mean(sample.X[:, exposure])
        likelihood = Tweedie(exposure, Frequencies(sample).has_mass_at_zero, mean_rate)
    rate = fit_glm(likelihood, sample, axes, interactions)
    if not is_count:  # That fit balances a weighted y. The means must add up to y's total.
        assert rate.residuals is not None
        held = rate.residuals.sample
        mean_of_fit = held.mean(held.X[:, exposure] * np.exp(rate(held.X)))
        rate = rate.shifted(np.log(held.mean(held.y) / mean_of_fit))
    return with_glm_forecast(rate, likelihood, sample)
