"""The rounds that fit  g(h) = μ(x) + σ(x) e  to one likelihood.

A round steps the location μ, the log scale and the skewness in turn, and then what all rows share:
the warp g, and the constants of μ, the skewness and the tail. (The slope of g stands for the
constant of the scale.) Each step holds the other parameters at their leave-one-out values. So σ
cannot profit from the overfit of μ, and the fitted distribution is that of a new row.
"""

from typing import NamedTuple

import numpy as np

from ...._utils.numerics import Array
from .. import settings
from ..data.sample import SmoothSample
from ..likelihoods.intervals import Ends
from ..likelihoods.location_scale import Likelihood, ParameterName, Parameters
from ..likelihoods.warp import Constants, Warp
from ..solver.predictor import Predictor, Solution
from ..solver.scoring import Round
from ..solver.smoother import Smoother
from ..terms.design import SmoothDesign

# The prior standard deviation of each constant that is stepped with g.
_CONSTANT_SDS: dict[ParameterName, float] = {
    "location": np.inf,
    "skewness": settings.SKEWNESS_SD,
    "tail": settings.TAIL_SD,
}
# The efficiency is found over a step of this many σ to each side, once in so many rounds. It is
# taken as at least this.
_EFFICIENCY_STEP, _EFFICIENCY_ROUNDS, _LEAST_EFFICIENCY = 0.3, 3, 0.1
# Keeps steps finite where the rows say next to nothing.
_LEAST_INFORMATION = 1e-3
# The ρ from which groups start that screening has found to differ.
_FOUND_GROUP_RATIO = 0.3
# The skewness starts with τ = 3/n, and at most 0.1.
_SKEWNESS_SIGNAL, _MOST_SKEWNESS_TAU = 3.0, 0.1


class LocationTerms(NamedTuple):
    """For each row."""

    log_likelihoods: Array
    scores: Array
    # The row's information as a share of an exact row's, and that share over σ².
    shares: Array
    precisions: Array


class LocationLoss(NamedTuple):
    """The likelihood that μ is fitted by, which has a milder shape than the errors'."""

    # At 0 the errors are taken as normal, and at 1 nearly as they were fitted.
    robustness: float
    least_log_scale: float
    is_clustered: bool

    def terms(self, ends: Ends, z: Array, parameters: Parameters) -> LocationTerms:
        tail_share = settings.TAIL_SHARE * self.robustness
        log_scale = np.maximum(parameters.log_scale, self.least_log_scale)
        milder = Parameters(
            parameters.location,
            log_scale,
            self.robustness * parameters.skewness,
            tail_share * parameters.tail,
        )
        outlying_score = settings.OUTLYING_SCORE / max(tail_share, _LEAST_INFORMATION)
        likelihood = Likelihood(ends, z, milder, outlying_score=outlying_score)
        # Within a cluster, a weight that depends on one row's y would bias the others' residuals.
        shares = np.ones(ends.n_rows) if self.is_clustered else likelihood.information
        precisions = shares * np.exp(-2 * log_scale)
        return LocationTerms(likelihood.values, likelihood.score("location"), shares, precisions)


class LocationScaleProblem:
    name = "y's distribution"

    def __init__(self, warp: Warp, location: Predictor) -> None:
        """It goes on from the `location` of a fit with normal errors of one variance."""
        self.warp = warp
        self.ends = warp.ends
        self.sample: SmoothSample = location.smoother.sample
        self.location = location
        # The predictors of the log scale and the skewness. Without one, each is a constant.
        self.spread: dict[ParameterName, Predictor] = {}
        # g at the rows' ends.
        self.z = warp.at_ends(warp.log_slopes)
        zeros = np.zeros(self.ends.n_rows)
        log_scale = zeros + np.log(location.residual_variance) / 2
        self.leave_one_out = Parameters(location.leave_one_out, log_scale, zeros, zeros)
        self.group_variances = location.leave_one_out_group_variances()
        self.loss = LocationLoss(0.0, -np.inf, self.sample.hidden_clusters is not None)
        # The mean information of a row's location, over its mean precision.
        self.efficiency = 1.0
        self.rounds = 0
        self._warp_basis = self.ends.combined(self.ends.midpoint_factors, warp.basis)
        self._following: tuple[Array, Solution] | None = None

    def use_location(self, design: SmoothDesign) -> None:
        """Go on with more terms, after those that the location has."""
        ridge = self.location.ridge
        smoother = Smoother(design, self.sample, self.location_terms().precisions)
        group_ratio = ridge.group_ratio or _FOUND_GROUP_RATIO
        self.location = Predictor(smoother, ridge.tau, group_ratio, self.location.fitted)

    def use_spread(self, design: SmoothDesign, names: tuple[ParameterName, ...]) -> None:
        """Let these parameters vary with the design's terms."""
        smoother = Smoother(design, self.sample, self.location_terms().shares)
        first_taus = {
            "log_scale": settings.FIRST_SCALE_TAU,
            "skewness": min(_SKEWNESS_SIGNAL / self.sample.n, _MOST_SKEWNESS_TAU),
        }
        starts = vars(self.fitted)
        for name in names:
            self.spread[name] = Predictor(
                smoother,
                np.full(len(smoother.prior.kinds), first_taus[name]),
                first_taus[name],
                starts[name],
                settings.SPREAD_LIMIT,
                settings.SHRINKAGE_THRESHOLD,
            )

    @property
    def fitted(self) -> Parameters:
        spread = {str(name): predictor.fitted for name, predictor in self.spread.items()}
        return self.leave_one_out.replaced(location=self.location.fitted, **spread)

    @property
    def unit(self) -> float:
        """The standard deviation of z, which nothing in the loop holds at 1."""
        location, mean = self.location.fitted, self.sample.mean
        explained = mean((location - mean(location)) ** 2)
        return float(np.sqrt(explained + np.exp(2 * mean(self.leave_one_out.log_scale))))

    def likelihood(self, **changed: Array) -> Likelihood:
        """At the leave-one-out parameters, but for those that are given."""
        parameters = self.leave_one_out.replaced(**changed)
        return Likelihood(self.ends, self.z, parameters, self.group_variances)

    def location_terms(self, location: Array | None = None) -> LocationTerms:
        """At these values of μ, or else at the fitted ones."""
        location = self.location.fitted if location is None else location
        return self.loss.terms(self.ends, self.z, self.leave_one_out.replaced(location=location))

    def edf(self) -> Array:
        predictors = (self.location, *self.spread.values())
        return np.array([*(predictor.edf for predictor in predictors), self.warp.n_pieces])

    def take_round(self) -> Round:
        self.rounds += 1
        squared_step = self._step_location()
        for name in self.spread:
            squared_step += self._step_spread(name)
        of_warp = self._step_warp()
        return Round(squared_step + of_warp.squared_step, of_warp.log_likelihood)

    def _least_log_scale(self) -> float:
        """No row may decide the location alone, nor be fitted more finely than y is recorded."""
        typical = self.sample.quantile(self.leave_one_out.log_scale, 0.5)
        least = typical - np.log(settings.MAX_PRECISION) / 2
        widths = self.ends.widths(self.z)
        n_exact = self.ends.exact.stop
        if len(widths) > n_exact:  # Most rows are intervals with two ends, such as a count's cells.
            least = max(least, np.log(settings.LEAST_SCALE * np.median(widths)))
        return float(least)

    def _efficiency(self, terms: LocationTerms) -> float:
        """From the slope of the scores, over a step that is long enough to smooth them."""
        log_scale = np.maximum(self.leave_one_out.log_scale, self.loss.least_log_scale)
        step = _EFFICIENCY_STEP * np.exp(log_scale)
        below = self.location_terms(self.location.fitted - step).scores
        above = self.location_terms(self.location.fitted + step).scores
        information = self.sample.mean((below - above) / (2 * step))
        return float(max(information / self.sample.mean(terms.precisions), _LEAST_EFFICIENCY))

    def _step_location(self) -> float:
        """One step of μ, whose dispersion is estimated from its working residuals."""
        location, mean = self.location, self.sample.mean
        robustness = np.interp(location.edf / self.sample.n, settings.LEAST_SQUARES_FROM, [1, 0])
        self.loss = LocationLoss(float(robustness), self._least_log_scale(), self.loss.is_clustered)
        terms = self.location_terms()
        if self.rounds % _EFFICIENCY_ROUNDS == 1 or not location.has_stepped:
            self.efficiency = self._efficiency(terms)
        location.smoother.renew(terms.precisions)
        # Censored rows add less to the working residuals' sum of squares than exact ones do.
        squares = terms.scores**2 / terms.precisions + 1e-300
        effective_share = mean(terms.shares) * mean(squares) / mean(squares * terms.shares)
        squared_step = location.step(
            terms.scores,
            self.efficiency * mean(terms.precisions),
            lambda values: self.location_terms(values).log_likelihoods - terms.log_likelihoods,
            n_residuals=self.sample.n * effective_share,
        )
        self.leave_one_out = self.leave_one_out.replaced(location=location.leave_one_out)
        self.group_variances = location.leave_one_out_group_variances()
        return squared_step

    def _step_spread(self, name: ParameterName) -> float:
        """One step of the log scale or the skewness. The scores' variance is its information."""
        predictor, mean = self.spread[name], self.sample.mean
        current = self.likelihood(**{name: predictor.fitted})
        if name == "log_scale" and not self.loss.is_clustered:
            predictor.smoother.renew(current.information)
        scores = current.score(name)
        squared_step = predictor.step(
            scores,
            max(mean(scores**2) - mean(scores) ** 2, _LEAST_INFORMATION),
            lambda values: self.likelihood(**{name: values}).values - current.values,
        )
        self.leave_one_out = self.leave_one_out.replaced(**{name: predictor.leave_one_out})
        return squared_step

    def _location_following(self) -> Solution:
        """How the location's fit moves with each slope of g, which changes its target."""
        location = self.location
        if self._following is None or self._following[0] is not location.leverages:
            target = location.smoother.target(self._warp_basis)
            self._following = location.leverages, location.solution_for(self._warp_basis, target)
        return self._following[1]

    def _step_warp(self) -> Round:
        """One step of g and the constants together, with the location following g."""
        warp, weights = self.warp, self.sample.weights
        following = self._location_following()
        current = self.likelihood()
        log_likelihood = float(weights @ current.values + warp.log_jacobian)
        slopes = np.exp(warp.log_slopes)
        values = vars(self.leave_one_out)

        def moved(log_slopes: Array, shifts: Array) -> Parameters:
            shifted = {str(x): values[x] + dx for x, dx in zip(_CONSTANT_SDS, shifts, strict=True)}
            shifted["location"] += following.leave_one_out @ (np.exp(log_slopes) - slopes)
            return self.leave_one_out.replaced(**shifted)

        def gain(log_slopes: Array, shifts: Array) -> float:
            z = warp.at_ends(log_slopes)
            tried = Likelihood(self.ends, z, moved(log_slopes, shifts), self.group_variances)
            return float(weights @ (tried.values - current.values))

        scores = {name: current.score(name) for name in _CONSTANT_SDS}
        through_location = scores["location"][:, None] * following.leave_one_out
        constants = Constants(
            np.array([self.sample.mean(values[name]) for name in _CONSTANT_SDS]),
            np.array([*_CONSTANT_SDS.values()]) ** -2,
        )
        all_scores = np.column_stack(
            [warp.scores(current.by_z, through_location), *scores.values()]
        )
        shifts, squared_step = warp.step(all_scores, constants, gain)

        self.leave_one_out = moved(warp.log_slopes, shifts)
        self.z = warp.at_ends(warp.log_slopes)
        change = np.exp(warp.log_slopes) - slopes
        location = self.location
        location.solution = location.solution.combined(lambda x, dx: x + dx @ change, following)
        predictors = {"location": location, **self.spread}
        for name, shift in zip(_CONSTANT_SDS, shifts, strict=True):
            if name in predictors:
                predictors[name].shift(shift)
        return Round(squared_step, log_likelihood)
