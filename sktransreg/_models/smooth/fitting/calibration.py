"""A last map of the normal scores, so that each fitted quantile has its share of new rows below it.

It is a warp (see likelihoods/warp.py) plus a shift, under which the leave-one-out normal scores are
most likely to be standard normal. It takes up what the sinh-arcsinh shape cannot.
"""

import numpy as np
from scipy.special import ndtri

from ...._utils.numerics import Array
from .. import settings
from ..likelihoods.intervals import Intervals, NormalTerms, robust_normal_terms
from ..likelihoods.warp import Constants, PiecewiseLinear, Warp, knot_levels
from ..solver.scoring import Round, solve


class _CalibrationProblem:
    name = "the errors' shape"

    def __init__(self, scores: Intervals, weights: Array) -> None:
        self.weights = weights
        knots = ndtri(knot_levels(weights.sum()))
        self.warp = Warp(scores.ends, weights, knots, settings.CALIBRATION_STEP_SD)
        self.shift = np.zeros(1)

    def _terms(self, log_slopes: Array, shift: Array) -> NormalTerms:
        calibrated = self.warp.at_ends(log_slopes) + shift
        return robust_normal_terms(self.warp.ends, calibrated, settings.OUTLYING_SCORE)

    def edf(self) -> Array:
        return np.array([self.warp.n_pieces])

    def take_round(self) -> Round:
        warp = self.warp
        current = self._terms(warp.log_slopes, self.shift)
        log_likelihood = self.weights @ current.values + warp.log_jacobian

        def gain(log_slopes: Array, change: Array) -> float:
            tried = self._terms(log_slopes, self.shift + change)
            return float(self.weights @ (tried.values - current.values))

        scores = np.column_stack([warp.scores(current.slopes), warp.ends.summed(current.slopes)])
        change, squared_step = warp.step(scores, Constants(self.shift, np.ones(1)), gain)
        self.shift = self.shift + change
        return Round(squared_step, log_likelihood)


def fit_calibration(scores: Intervals, weights: Array) -> PiecewiseLinear:
    """The map from a level's normal score to that quantile of the rows' `scores`."""
    problem = _CalibrationProblem(scores, weights)
    solve(problem, settings.TOLERANCE)
    to_normal = problem.warp.fitted()
    return PiecewiseLinear(to_normal.values + problem.shift, to_normal.knots)
