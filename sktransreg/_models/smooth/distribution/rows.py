"""The smooth model's continuous distribution at some rows.

At the normal score t = Φ⁻¹(p), the p-quantile is

    z = μ + σ · shape(calibration(t))        y = response⁻¹(z)

A gradient has a column for each of these independent errors of z:

    LOCATION    that of μ (solver/at_rows.py)
    UNSEEN      that of lying beyond all events, or beyond the training rows' exposures
    SHAPE       four errors: of the scale, the skewness, the tail and the rest (shape_error.py)
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
from scipy import sparse
from scipy.special import expit, ndtr, ndtri

from ...._utils.numerics import EPS, LOG_2PI, Array, Level, blocks, quiet, row_dot
from ...._utils.parallel import Workers
from ...conditional import Conditional, Estimate
from .. import settings
from ..likelihoods.intervals import MAX_SCORE, Intervals, log_between
from ..likelihoods.location_scale import Parameters
from ..likelihoods.response import bounds_of
from ..likelihoods.shape import Shape
from ..solver.at_rows import PredictorRows
from . import cautions
from .fit import SmoothFit
from .parameters import parameters_at
from .shape_error import FARTHEST_SCORE, shape_slopes

LOCATION, UNSEEN, SHAPE = 0, 1, slice(2, 6)
SCALE, REST_OF_SHAPE = 2, 5
GRADIENT_WIDTH = 6

# The logits of the levels at which a mean's integral is taken, precisely or quickly.
_MEAN_NODES = np.arange(-14.0, 20.1, 0.4)
_FEW_MEAN_NODES = np.arange(-8.4, 14.1, 1.4)
# A censored y's mean warns if this quantile lies beyond all events.
_MEAN_RESTS_ON = 0.95
# Beyond this normal score, probabilities underflow.
_LAST_SCORE = 37.0
# A density is the slope of the cdf over this step in the normal score, to each side.
_DENSITY_STEP = 0.01
_HUGE = 1e100
_TASK_ROWS, _BLOCK_ROWS = 1 << 15, 1024


class ErrorShape(Protocol):
    """An increasing map from normal scores to standardised errors."""

    def __call__(self, t: Level) -> Array: ...

    def inverse(self, errors: Array) -> Array: ...


class SmoothRows(Conditional):
    score_step = 0.2

    def __init__(self, fit: SmoothFit, rows: PredictorRows, workers: Workers | None = None) -> None:
        """`rows` is the fit's location at the rows."""
        self.fit = fit
        self.rows = rows
        self.X = rows.X
        self.groups = rows.groups
        self.workers = workers
        self.dependent = fit.dependent
        # The predictor whose errors the location has.
        self.leader = rows

    @classmethod
    def with_parameters(cls, fit: SmoothFit, X: Array, parameters: Parameters) -> Self:
        dist = cls(fit, PredictorRows.at(fit.location, X))
        dist.parameters = parameters
        return dist

    def _at(self, rows: PredictorRows) -> Self:
        return type(self)(self.fit, rows, self.workers)

    def moved(self, location: Array, leader: PredictorRows | None = None) -> Self:
        """With another location, which may follow another predictor."""
        dist = self._at(self.rows)
        dist.parameters = self.parameters.replaced(location=location)
        dist.leader = self.leader if leader is None else leader
        return dist

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Any) -> Self:
        dist = self._at(self.rows[rows])
        if self.leader is not self.rows:
            dist.leader = self.leader[rows]
        if "parameters" in vars(self):
            dist.parameters = self.parameters.at(rows)
        return dist

    def near(self, base: Self) -> Self:
        if self.groups is None and not self.fit.location.n_cycles:
            return self
        return self._at(self.rows.near(base.rows))

    def approximate(self) -> Self:
        return self._at(self.rows.approximate())

    def without_effects(self, columns: Sequence[int], groups: bool) -> Self:
        return self._at(self.rows.without_effects(columns, groups))

    # A wrapper around this distribution gives these two their meaning.

    @property
    def latent(self) -> Self:
        return self

    def observed(self, y: Array) -> Array:
        return y

    # The parameters, which are computed when an answer first needs them

    @cached_property
    def parameters(self) -> Parameters:
        row_blocks = (self.rows[rows] for rows in blocks(len(self), cells=_TASK_ROWS))
        tasks = [(self.fit, rows.X, rows.groups, rows.precise) for rows in row_blocks]
        if self.workers is None:
            return Parameters.joined([parameters_at(*task) for task in tasks])
        return Parameters.joined(self.workers.map("rows", parameters_at, tasks, threads=True))

    @property
    def location(self) -> Array:
        return self.parameters.location

    @cached_property
    def scale(self) -> Array:
        return np.exp(self.parameters.log_scale)

    @cached_property
    def shape(self) -> ErrorShape:
        return Shape(self.parameters.skewness, self.parameters.tail)

    @cached_property
    def has_forecast_errors(self) -> Array:
        if self.fit.forecast_errors is None:
            return np.zeros(len(self), dtype=bool)
        (forecast,) = self.fit.location.forecasts
        return forecast.is_ahead(self.X)

    @cached_property
    def has_new_level(self) -> Array:
        if self.fit.new_levels is None:
            return np.zeros(len(self), dtype=bool)
        return self.fit.new_levels.among(self.X, self.groups) & ~self.has_forecast_errors

    # The distribution

    def support(self) -> Array:
        return np.array([self.fit.response.support])

    def _calibrated(self, scores: Array, inverse: bool = False) -> Array:
        """A new level has a calibration of its own."""

        def mapped(calibration: Any) -> Array:
            if calibration is None:
                return scores
            return calibration.inverse(scores) if inverse else calibration(scores)

        result = mapped(self.fit.calibration)
        if self.fit.new_levels is not None and self.has_new_level.any():
            result = np.where(self.has_new_level, mapped(self.fit.new_levels.calibration), result)
        return result

    def transformed(self, score: Level) -> Array:
        """z at a normal score."""
        score = self._calibrated(np.clip(score, -_LAST_SCORE - 1, _LAST_SCORE + 1))
        return self.location + self.scale * self.shape(score)

    @quiet
    def score(self, z: Array) -> Array:
        """The normal score of z."""
        errors = ((z - self.location) / self.scale).clip(-_HUGE, _HUGE)
        scores = self._calibrated(self.shape.inverse(errors).clip(-_HUGE, _HUGE), inverse=True)
        return np.where(np.isinf(z), z, scores)

    def original(self, z: Array) -> Array:
        return self.fit.response.backward(z)

    def quantile(self, p: Level) -> Array:
        return self.original(self.transformed(ndtri(p)))

    def predicted(self, p: float) -> Array:
        self.warn_of_level(p)
        return self.quantile(p)

    def cdf(self, y: Array) -> Array:
        return ndtr(self.score(self.fit.response.threshold(y)))

    def _scores(self, bounds: Array) -> Intervals:
        z = self.fit.response.intervals(bounds)
        return Intervals(self.score(z.lower), self.score(z.upper), self.score(z.entry))

    @quiet
    def chances(self, bounds: Array, entry: Array | None) -> Array:
        t = self._scores(bounds_of(bounds[:, 0], bounds, entry))
        survivals = ndtr(-np.array([t.lower, t.upper])) / ndtr(-t.entry)
        return np.nan_to_num(1 - survivals, nan=1.0).clip(0.0, 1.0)

    @quiet
    def middle_scores(self, bounds: Array) -> Array:
        """The normal score of the middle of each row's range of probabilities."""
        t = self._scores(bounds)
        sign = np.where(t.lower > -t.upper, -1, 1)  # The nearer tail keeps its digits.
        middle = sign * ndtri((ndtr(sign * t.lower) + ndtr(sign * t.upper)) / 2)
        return np.where(t.lower == t.upper, t.lower, middle).clip(ndtri(EPS), -ndtri(EPS))

    def residuals(self, y: Array) -> Array:
        return self.middle_scores(bounds_of(np.clip(y, *self.fit.response.support), None))

    def moved_to(self, other: Self, y: Array) -> Array:
        return other.original(other.transformed(self.residuals(y)))

    @quiet
    def log_likelihood(self, y: Array, bounds: Array | None) -> Array:
        """A log density, or the log probability of an interval or of a point mass."""
        response = self.fit.response
        bounds = bounds_of(y, bounds)
        t = self._scores(bounds)
        score = t.lower.clip(-_LAST_SCORE, _LAST_SCORE)
        rise = self.transformed(score + _DENSITY_STEP) - self.transformed(score - _DENSITY_STEP)
        log_jacobian = response.log_slope(y) - np.log(rise / (2 * _DENSITY_STEP))
        log_density = log_jacobian - (score**2 + LOG_2PI) / 2
        has_no_width = t.lower == t.upper
        result = np.where(has_no_width, log_density, log_between(t.lower, t.upper))

        low, high = response.support
        is_outside = (y < low) | (y > high) | ~response.family.family.contains(y)
        # A censored row whose interval has no width in t lies outside the support.
        is_impossible = np.where(bounds[:, 0] == bounds[:, 1], is_outside, has_no_width)
        return np.where(is_impossible, -np.inf, result)

    def mean_above(self, p: Level) -> Array:
        """The mean of y above its p-quantile, by the trapezoid rule in the logit of the level."""
        nodes = _MEAN_NODES if self.rows.precise else _FEW_MEAN_NODES
        masses = expit(nodes) * expit(-nodes)
        means = np.empty(len(self.location))  # This finds all rows' parameters at once.
        for rows in blocks(len(self), cells=_BLOCK_ROWS):
            start = p[rows] if isinstance(p, np.ndarray) else p
            levels = np.minimum(start + (1 - start) * expit(nodes)[:, None], 1 - EPS)
            means[rows] = masses @ self[rows].quantile(levels) / masses.sum()
        return means

    def upper_integral(self, p: Level) -> Array:
        return (1 - p) * self.mean_above(p)

    def fitted_mean(self) -> Array:
        """The mean, with no warning."""
        return self.mean_above(0.0)

    def mean(self) -> Array:
        self.warn_of_mean()
        return self.fitted_mean()

    # Its warnings

    @cached_property
    def unseen(self) -> Array | None:  # type: ignore[override]
        return self.rows.outside if self.rows.outside.any() else None

    def undetermined(self) -> None:
        return None

    def warn_unseen(self, outcome: str) -> None:
        if self.unseen is not None:
            cautions.warn_if_outside(self.fit, self.X, self.unseen)

    def warn_of_level(self, p: float, shown: float | None = None, needed: float = 0.5) -> None:
        """`needed` is the number of training rows that must be expected beyond the quantile."""
        name = f"{shown or p:g}-quantile"
        if self.fit.follow_up is not None:
            cautions.warn_if_unfollowed(self.fit, self.transformed(ndtri(p)), f"the {name} lies")
        if self.fit.n * min(p, 1 - p) < needed * (1 - 1e-9):
            cautions.warn_of_guessed_tail(self.fit, name)

    def warn_of_values(self, y: Array) -> None:
        cautions.warn_if_beyond_bounds(self.fit, y)
        follow_up = self.fit.follow_up
        if follow_up is not None and follow_up.last < np.inf:
            z = self.fit.response.forward(y)
            # Up to the last censoring time, a lack of events is itself an observation.
            z = np.where(z > follow_up.grid[-1] + 1e-9, z, follow_up.last)
            cautions.warn_if_unfollowed(self.fit, z, "the value lies")

    def warn_of_mean(self) -> None:
        cautions.warn_if_unbalanced(self.fit)
        if self.fit.follow_up is not None:
            z = self.transformed(ndtri(_MEAN_RESTS_ON))
            cautions.warn_if_unfollowed(self.fit, z, "the mean rests on y")

    # Its error

    def shape_factor(self, z: Array) -> Array | float:
        """What censoring multiplies the error of the shape by."""
        return 1.0 if self.fit.follow_up is None else self.fit.follow_up.resolved(z) ** -0.5

    def unseen_error(self, z: Array) -> Array:
        """The standard deviation of the gradient's column UNSEEN."""
        if self.fit.follow_up is not None:
            return self.fit.follow_up.beyond(z)
        if self.fit.exposure is not None:
            return self.rows.drift(self.fit.exposure)
        return np.zeros(len(z))

    @cached_property
    def shape_leverages(self) -> Array:
        """Each row's variance of any one of the shape's errors."""
        columns = self.fit.spread_columns(self.X)
        return self.fit.shape_posterior.variance(self.fit.log_scale.design, columns, None)

    def _score_gradient(self, t: Array) -> Array:
        """The gradient of the quantile at the normal score t, in units of that score."""
        step = self.score_step
        z = self.transformed(t)
        scores_per_z = 2 * step / (self.transformed(t + step) - self.transformed(t - step))
        gradient = np.empty((len(t), GRADIENT_WIDTH))
        gradient[:, LOCATION] = scores_per_z
        gradient[:, UNSEEN] = scores_per_z * self.unseen_error(z)
        gradient[:, SHAPE] = (shape_slopes(t) * self.shape_factor(z)).T
        return gradient

    @quiet
    def quantile_estimate(self, p: Level) -> Estimate:
        t = np.clip(ndtri(p) + np.zeros(len(self)), -MAX_SCORE, MAX_SCORE)
        step = self.score_step
        low, y, high = (self.original(self.transformed(t + k * step)) for k in (-1, 0, 1))
        return Estimate(y, ((high - low) / (2 * step))[:, None] * self._score_gradient(t))

    @quiet
    def cdf_estimate(self, y: Array) -> Estimate:
        """Beyond the normal score that a sample of this size reaches, the shape's error would grow
        faster than the score itself, and a further y would get a larger upper limit. So from there
        it grows by half the distance, which keeps a 95% limit about where it was."""
        t = self.score(self.fit.response.threshold(y))
        density = np.exp(-(t * t + LOG_2PI) / 2)
        reach = np.clip(-ndtri(min(1 / self.fit.n, 0.5)), 1.0, FARTHEST_SCORE)
        gradient = self._score_gradient(t.clip(-reach, reach))
        distance = (np.abs(t) - reach).clip(0.0, _LAST_SCORE)
        gradient[:, UNSEEN] = np.hypot(gradient[:, UNSEEN], distance / 2)
        return Estimate(ndtr(t), -density[:, None] * gradient)

    def limited_mean(self, limit: Array) -> Estimate:
        return self.limited_by_difference(limit)

    def upper_mean(self, p: Level, *nodes: Array) -> Estimate:
        value, gradient = super().upper_mean(p, *nodes)
        # The rest differs from level to level, and so mostly cancels: wholly so, over all levels.
        rest = gradient[:, REST_OF_SHAPE] * np.minimum(p, 0.5)
        gradient[:, REST_OF_SHAPE] = np.hypot(rest, settings.SHARED_TAIL * gradient[:, SCALE])
        return Estimate(value, gradient)

    def chain(self, gradient: Array, weights: sparse.csr_array) -> Array:
        """As multiples of independent standard normal errors, with those of the shape last."""
        design = self.fit.log_scale.design
        columns = self.fit.spread_columns(self.X)
        of_location = self.leader.chain(gradient[:, LOCATION], weights)
        of_shape = self.fit.shape_posterior.chain(
            design, columns, None, gradient[:, SHAPE], weights
        )
        return np.column_stack([of_location, weights @ gradient[:, UNSEEN], of_shape])

    def extrapolated(self) -> Array:
        follow_up = self.fit.follow_up
        if follow_up is not None and np.isfinite([follow_up.first, follow_up.last]).any():
            return np.ones(len(self), dtype=bool)
        return self.rows.extrapolated()

    def extrapolation_error(self, gradient: Array, weights: sparse.csr_array) -> Array:
        of_location = self.leader.extrapolation_error(gradient[:, LOCATION], weights)
        return np.column_stack([of_location, weights @ gradient[:, UNSEEN]])

    def variance(self, gradient: Array) -> Array:
        return row_dot(gradient, gradient)

    def covariance(self, gradient: Array, other: Self, others: Array) -> Array:
        """Two levels share every error but the rest of the shape."""
        shared = slice(-self.fit.shape_posterior.width)
        return row_dot(gradient[:, shared], others[:, shared])

    def dof(self, gradient: Array) -> float:
        return self.leader.predictor.dof
