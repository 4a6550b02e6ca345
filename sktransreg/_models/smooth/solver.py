"""The loop that fits g, the location, the scale and the shape to one likelihood.

Each is stepped in turn, with the others at their left-out values: those that a row would have had
if it had not been seen. So the scale cannot profit from the location's overfit, and the fitted
distribution is that of a new row.
"""

from typing import NamedTuple

import numpy as np

from ..._utils.numerics import Array, quiet
from . import settings
from .likelihood import LOCATION, SCALE, SKEWNESS, TAIL, Ends, Likelihood
from .monotone import Monotone
from .predictor import Predictor, Smoother, Solution
from .sample import SmoothSample
from .terms import SmoothDesign

# The constants that are stepped with g. g's own slope stands for that of the scale.
_CONSTANTS = [LOCATION, SKEWNESS, TAIL]


class LocationTerms(NamedTuple):
    likelihood: Likelihood
    scores: Array
    # The share of an exact row's information that each row has, and that over σ².
    shares: Array
    precisions: Array


def location_terms(
    ends: Ends, g: Array, parameters: Array, robustness: float, least: float, clustered: bool
) -> LocationTerms:
    """At a `robustness` of 0 the errors are taken as normal, and at 1 nearly as they were fitted.
    The log scale is taken as at least `least`."""
    parameters = (
        parameters * np.array([1, 1, robustness, tail := settings.TAIL_SHARE * robustness])[:, None]
    )
    parameters[SCALE] = np.maximum(parameters[SCALE], least)
    here = Likelihood(ends, g, parameters, limit=settings.OUTLYING_SCORE / max(tail, 1e-3))
    # Within a cluster, a weight that depends on one row's y would bias the others' residuals.
    shares = np.ones(ends.n) if clustered else here.terms.information
    precisions = shares * np.exp(-2 * parameters[SCALE])
    return LocationTerms(here, here.score(LOCATION), shares, precisions)


class Solver:
    def __init__(self, ends: Ends, g: Monotone, location: Predictor) -> None:
        """It goes on from the `location` of a fit with normal errors of one variance."""
        self.ends, self.g, self.transformed = ends, g, g.at_ends(g.log_slopes)
        self.sample: SmoothSample = location.smoother.sample
        self.predictors, self.rounds = [location], 0
        # A row for each parameter.
        self.left_out = np.zeros((4, ends.n))
        self.left_out[LOCATION] = location.now.left_out
        self.left_out[SCALE] = np.log(location.variance) / 2
        self.group_variances = location.group_variances()
        # The mean information of a row's location, over its mean precision.
        self.efficiency, self.robustness, self.least_scale = 1.0, 0.0, -np.inf
        # That of the left-out rows.
        self.log_likelihood = -np.inf
        self._middles = ends.combined(ends.shares, g.basis)
        self._response: tuple[Array, Solution] | None = None

    @property
    def location(self) -> Predictor:
        return self.predictors[LOCATION]

    def use_location(self, design: SmoothDesign) -> None:
        """Go on with more terms, after those that the location has."""
        old, smoother = self.location, Smoother(design, self.sample, self.at_location().precisions)
        tau, ratio = old.ridge.tau, old.ridge.ratio or 0.3
        self.predictors[LOCATION] = Predictor(smoother, tau, ratio, old.now.fitted)

    def use_spread(self, design: SmoothDesign, skewness: bool) -> None:
        """Let the scale vary with these terms, and perhaps the skewness."""
        smoother = Smoother(design, self.sample, self.at_location().shares)
        starts = [one.now.fitted for one in self.predictors[1:]]
        starts += list(self.left_out[len(self.predictors) : SKEWNESS + skewness].copy())
        taus, size = (0.01, 3 / max(self.sample.n, 30.0)), len(smoother.prior.kinds)
        options = settings.SPREAD_LIMIT, settings.SHRINKAGE_THRESHOLD
        self.predictors[1:] = (
            Predictor(smoother, np.full(size, tau), tau, start, *options)
            for tau, start in zip(taus, starts, strict=False)
        )

    def _with(self, parameter: int, values: Array) -> Array:
        parameters = self.left_out.copy()
        parameters[parameter] = values
        return parameters

    def likelihood(self, parameters: Array) -> Likelihood:
        """That of new rows, whose groups' intercepts are uncertain."""
        return Likelihood(self.ends, self.transformed, parameters, self.group_variances)

    def at_location(self, values: Array | None = None) -> LocationTerms:
        parameters = self._with(LOCATION, self.location.now.fitted if values is None else values)
        clustered = self.sample.hidden_clusters is not None
        return location_terms(
            self.ends, self.transformed, parameters, self.robustness, self.least_scale, clustered
        )

    def _least_scale(self) -> float:
        """No row may decide the location alone, nor be fitted more finely than y is recorded."""
        least = self.sample.quantile(self.left_out[SCALE], 0.5) - np.log(settings.MAX_PRECISION) / 2
        ends = self.ends
        lower = self.transformed[ends.lower][ends.has_upper[ends.has_lower]]
        upper = self.transformed[ends.upper][ends.has_lower[ends.has_upper]]
        if len(lower) > ends.exact.stop:
            least = max(least, np.log(settings.LEAST_SCALE * np.median(upper - lower)))
        return float(least)

    def _efficiency(self, here: LocationTerms) -> float:
        """From the slope of the scores, over a step that is long enough to smooth them."""
        shift, mean = (
            0.3 * np.exp(np.maximum(self.left_out[SCALE], self.least_scale)),
            self.sample.mean,
        )
        below, above = (
            self.at_location(self.location.now.fitted + x).scores for x in (-shift, shift)
        )
        return float(max(mean((below - above) / (2 * shift)) / mean(here.precisions), 0.1))

    def _step_location(self) -> float:
        location, mean = self.location, self.sample.mean
        used = location.edf / self.sample.n
        self.robustness = float(np.interp(used, settings.LEAST_SQUARES_FROM, [1.0, 0.0]))
        self.least_scale = self._least_scale()
        here = self.at_location()
        if self.rounds % 3 == 1 or not location.solved:  # It moves slowly.
            self.efficiency = self._efficiency(here)
        location.smoother.renew(here.precisions)
        # Censored rows add less to the working residuals' sum of squares than exact ones do.
        squares = here.scores**2 / here.precisions + 1e-300
        count = self.sample.n * mean(here.shares) * mean(squares) / mean(squares * here.shares)
        length = location.step(
            here.scores,
            self.efficiency * mean(here.precisions),
            lambda values: self.at_location(values).likelihood.values - here.likelihood.values,
            count=count,
        )
        self.left_out[LOCATION] = location.now.left_out
        self.group_variances = location.group_variances()
        return length

    def _step_spread(self, parameter: int) -> float:
        predictor = self.predictors[parameter]
        here = self.likelihood(self._with(parameter, predictor.now.fitted))
        if parameter == SCALE and self.sample.hidden_clusters is None:
            predictor.smoother.renew(here.terms.information)
        scores = here.score(parameter)
        length = predictor.step(
            scores,
            max(self.sample.mean(scores**2) - self.sample.mean(scores) ** 2, 1e-3),
            lambda values: self.likelihood(self._with(parameter, values)).values - here.values,
        )
        self.left_out[parameter] = predictor.now.left_out
        return length

    def _location_response(self) -> Solution:
        """How the location follows each slope of g, which changes its target."""
        location = self.location
        if self._response is None or self._response[0] is not location.leverages:
            target = location.smoother.target(self._middles)
            self._response = location.leverages, location.solution(self._middles, target)
        return self._response[1]

    def _step_common(self) -> float:
        """Step what all rows have in common: g, and the constants."""
        g, weights, response = self.g, self.sample.weights, self._location_response()
        here, slopes = self.likelihood(self.left_out), np.exp(g.log_slopes)
        self.log_likelihood = float(weights @ here.values + g.log_jacobian)
        scores = np.column_stack([here.score(parameter) for parameter in _CONSTANTS])

        def moved(log_slopes: Array, shifts: Array) -> Array:
            parameters = self.left_out.copy()
            parameters[LOCATION] += response.left_out @ (np.exp(log_slopes) - slopes)
            parameters[_CONSTANTS] += shifts[:, None]
            return parameters

        def gain(log_slopes: Array, shifts: Array) -> float:
            ends, parameters = g.at_ends(log_slopes), moved(log_slopes, shifts)
            there = Likelihood(self.ends, ends, parameters, self.group_variances)
            return float(weights @ (there.values - here.values))

        shifts, length = g.step(
            np.hstack([g.scores(here.by_end, scores[:, :1] * response.left_out), scores]),
            self.sample.mean(self.left_out[_CONSTANTS]),
            np.array([np.inf, settings.SKEWNESS_SD, settings.TAIL_SD]) ** -2,
            gain,
        )
        self.left_out, self.transformed = moved(g.log_slopes, shifts), g.at_ends(g.log_slopes)
        change, location = np.exp(g.log_slopes) - slopes, self.location
        location.now = location.now.mapped(lambda now, own: now + own @ change, response)
        for parameter, shift in zip(_CONSTANTS, shifts, strict=True):
            if parameter < len(self.predictors):
                self.predictors[parameter].shift(shift)
        return length

    @property
    def unit(self) -> float:
        """The standard deviation of z, which nothing in the loop holds at 1."""
        fitted, mean = self.location.now.fitted, self.sample.mean
        return float(
            np.sqrt(mean((fitted - mean(fitted)) ** 2) + np.exp(2 * mean(self.left_out[SCALE])))
        )

    @quiet
    def solve(self, tolerance: float) -> bool:
        """Whether the loop converged: its steps, and the change in its degrees of freedom, became
        small, or they no longer help.

        The second happens where the columns all but determine y, and σ could shrink for ever.
        """
        best = [-np.inf] * settings.PATIENCE
        for _ in range(settings.MAX_ROUNDS):
            self.rounds += 1
            before = np.array([one.edf for one in self.predictors])
            lengths = [self._step_location()]
            lengths += map(self._step_spread, range(1, len(self.predictors)))
            lengths.append(self._step_common())
            best.append(max(best[-1], self.log_likelihood))
            edf = np.array([one.edf for one in self.predictors])
            allowed = tolerance * (edf.sum() + self.g.n_pieces)
            lengths.append(np.abs(edf - before).sum())
            if (
                min(sum(lengths), (best[-1] - best[-1 - settings.PATIENCE]) / settings.PATIENCE)
                < allowed
            ):
                return True
        return False
