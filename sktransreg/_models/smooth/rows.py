"""The smooth model's distribution at new rows."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.special import expit, ndtr, ndtri

from ..._utils.alerts import ROWS, warn
from ..._utils.numerics import EPS, LOG_2PI, Array, Level, blocks, quiet, row_dot
from ..._utils.parallel import Workers
from ...exceptions import ExtrapolationWarning, MisfitWarning
from ..conditional import Conditional, Estimate, row_sums
from . import settings
from .axes import NumericAxis, outside_rows
from .fit import SmoothFit
from .format3.warp import WarpedShape
from .likelihood import LOCATION, SCALE, SKEWNESS, Intervals, Shape, log_between
from .monotone import BrokenLine
from .nesting import as_new_levels
from .terms import joint_values
from .uncertainty import hermite, new_group_members

# The logits of the levels at which a mean's integral is taken, precisely or quickly.
_MEAN_NODES, _FEW_MEAN_NODES = np.arange(-14.0, 20.1, 0.4), np.arange(-8.4, 14.1, 1.4)


def shape_variance(score: Any) -> Any:
    """A sample quantile's variance in normal scores, times the rows, less that of a mean."""
    score = np.minimum(np.abs(score), 6.0)
    return ndtr(score) * ndtr(-score) * 2 * np.pi * np.exp(score * score) - 1


def parameters_at(fit: SmoothFit, X: Array, groups: Array | None, precise: bool = True) -> Array:
    """A row each for the location, the log scale and the shape's parameters."""
    given, X = X, X.copy() if fit.forecasts else X
    for forecast in fit.forecasts:
        X[:, forecast.column] = np.minimum(X[:, forecast.column], forecast.last)
    if fit.stored_shape is None:
        functions = [(part.design, part.coef) for part in (fit.location, fit.spread)]
        if not precise and fit.sample is not None:
            functions = [
                fit.location.without_idle_kernel(fit.n),
                fit.spread.without_idle_kernel(fit.sample.n),
            ]
        location, spread = joint_values(functions, X, np.float64 if precise else np.float32)
        location = fit.location.with_groups(location, groups)
    else:  # In format 3 the location is a column of the spread.
        location = fit.location.with_groups(
            fit.location.design.values(fit.location.coef, X), groups
        )
        spread = fit.spread.design.values(fit.spread.coef, fit.spread_columns(X, location[0]))
    spread = fit.spread.with_groups(spread, groups if fit.spread.design.grouping else None)
    if fit.new_levels is not None and (new := fit.new_levels.among(X, groups)).any():
        spread[0, new], spread[1:, new] = fit.new_levels.log_scale(X[new])[0], 0.0
    for forecast in fit.forecasts:
        location += forecast.at(forecast.shifts, given[:, forecast.column])
    return np.vstack([location, spread])


def _subset(groups: Array | None, rows: Any) -> Array | None:
    return None if groups is None else groups[rows]


class SmoothRows(Conditional):
    """z = location + scale e(t), at the normal score t.

    A gradient is in the location, in the error of g beyond all events, and in the error of the
    shape, which is a sum of Hermite polynomials of t: the first three, and the rest.
    """

    score_step = 0.2

    def __init__(
        self,
        fit: SmoothFit,
        X: Array,
        groups: Array | None,
        parts: Array | None = None,
        workers: Workers | None = None,
        precise: bool = True,
    ) -> None:
        """Unless the `parts` are given, they are computed when an answer first needs them."""
        self.fit, self.X, self.groups = fit, X, groups
        self.workers, self.precise, self.dependent = workers, precise, fit.dependent
        if parts is not None:
            self.parts = parts

    @classmethod
    def at(cls, fit: SmoothFit, X: Array, workers: Workers) -> Self:
        return cls(fit, X, fit.location.design.groups(X), workers=workers)

    def _moved_to_rows(self, X: Array, groups: Array | None) -> Self:
        return type(self)(self.fit, X, groups, workers=self.workers, precise=self.precise)

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Any) -> Self:
        result = self._moved_to_rows(self.X[rows], _subset(self.groups, rows))
        if "parts" in vars(self):
            result.parts = self.parts[:, rows]
        return result

    def near(self, base: Self) -> Self:
        own = len(self.X.T) - self.fit.n_cycles
        if self.groups is None and not self.fit.n_cycles:
            return self
        X = np.column_stack([self.X[:, :own], base.X[:, own:]])  # A date's slope is its trend's.
        return self._moved_to_rows(X, base.groups)

    def approximate(self) -> Self:
        return type(self)(self.fit, self.X, self.groups, workers=self.workers, precise=False)

    def without_effects(self, columns: Sequence[int], groups: bool) -> Self:
        return self._moved_to_rows(*as_new_levels(self.X, self.groups, columns, groups))

    @property
    def dtype(self) -> Any:
        return np.float64 if self.precise else np.float32

    def _parameters(self) -> Array:
        tasks = [
            (self.fit, self.X[rows], _subset(self.groups, rows), self.precise)
            for rows in blocks(len(self), cells=1 << 15)
        ]
        if self.workers is None:
            return np.hstack([parameters_at(*task) for task in tasks])
        return np.hstack(self.workers.map("rows", parameters_at, tasks, threads=True))

    @cached_property
    def parts(self) -> Array:
        """A row each for the location, the log scale and the shape's parameters."""
        return self._parameters()

    @property
    def location(self) -> Array:
        return self.parts[LOCATION]

    @cached_property
    def new(self) -> Array | None:
        """Which rows have a new level of the largest category."""
        new_levels = self.fit.new_levels
        return None if new_levels is None else new_levels.among(self.X, self.groups)

    @cached_property
    def _scale_without_forecast(self) -> Array:
        fit, groups = self.fit, self.groups
        scale = np.exp(self.parts[SCALE].clip(*fit.scale_limits))
        if groups is not None:  # A group's intercept is itself uncertain.
            scale = np.sqrt(scale**2 + fit.group_variances[groups])
            if fit.stored_shape is not None:
                scale[groups < 0] *= fit.stored_shape.new_group_factor
        return scale if self.new is None else np.where(self.new, np.exp(self.parts[SCALE]), scale)

    @cached_property
    def scale(self) -> Array:
        scale = self._scale_without_forecast
        for forecast in self.fit.forecasts:
            added = forecast.at(forecast.row_variances, self.X[:, forecast.column])
            scale = np.sqrt(scale**2 + added)
        return scale

    def support(self) -> Array:
        return np.array([self.fit.response.support])

    # The distribution

    @cached_property
    def _shape(self) -> Shape | WarpedShape:
        stored, parameters = self.fit.stored_shape, self.parts[SKEWNESS:]
        if self.fit.forecasts:  # A forecast's error is normal, and dilutes the shape.
            parameters = parameters * (self._scale_without_forecast / self.scale) ** 2
        return Shape(parameters[:2]) if stored is None else WarpedShape(stored, parameters)

    def transformed(self, score: Level) -> Array:
        """z at a normal score."""
        score = self._calibrated(np.clip(score, -38.0, 38.0), BrokenLine.__call__)
        return self.location + self.scale * self._shape(score)

    def _calibrated(self, scores: Array, way: Callable[[BrokenLine, Array], Array]) -> Array:
        fit = self.fit
        found = scores if fit.calibration is None else way(fit.calibration, scores)
        if fit.new_levels is None or self.new is None or not self.new.any():
            return found
        return np.where(self.new, way(fit.new_levels.calibration, scores), found)

    @quiet
    def score(self, z: Array) -> Array:
        """The normal score of z."""
        scores = self._shape.inverse(((z - self.location) / self.scale).clip(-1e100, 1e100))
        scores = self._calibrated(scores.clip(-1e100, 1e100), BrokenLine.inverse)
        return np.where(np.isinf(z), z, scores)

    def original(self, z: Array) -> Array:
        return self.fit.response.backward(z)

    def quantile(self, p: Level) -> Array:
        return self.original(self.transformed(ndtri(p)))

    def predicted(self, p: float) -> Array:
        self.warn_if_beyond(p, 0.5)
        return self.quantile(p)

    def warn_if_unfollowed(self, z: Array, what: str) -> None:
        if (follow_up := self.fit.follow_up) is not None:
            for word, end, rows in (
                ("beyond the last", follow_up.last, z > follow_up.last + 1e-9),
                ("before the first", follow_up.first, z < follow_up.first - 1e-9),
            ):
                if rows.any():
                    warn(
                        f"For {ROWS} {what} {word} event, at "
                        f"{self.original(np.array([end]))[0]:.6g}, where the data cannot tell.",
                        ExtrapolationWarning,
                        "Ask for a probability or a restricted mean within the events' range.",
                        "follow-up",
                        rows=rows,
                    )

    def warn_if_beyond(self, p: float, needed: float) -> None:
        if self.fit.follow_up is not None:
            self.warn_if_unfollowed(self.transformed(ndtri(p)), f"the {p:g}-quantile lies")
        if self.fit.n * min(p, 1 - p) < needed * (1 - 1e-9) and not self.fit.defect:
            warn(
                f"The {p:g}-quantile is beyond a sample of {self.fit.n:.6g} rows, so it rests on "
                "a guess at the tail.",
                ExtrapolationWarning,
                "Ask for a less extreme quantile, or add rows.",
                "tail",
            )

    def cdf_at(self, z: Array) -> Array:
        return ndtr(self.score(z))

    def cdf(self, y: Array) -> Array:
        return self.cdf_at(self.fit.response.threshold(y))

    def _scores(self, y: Array, bounds: Array | None) -> Intervals:
        z = self.fit.response.intervals(y, bounds)
        return Intervals(self.score(z.lower), self.score(z.upper), z.entry)

    @quiet
    def chances(self, bounds: Array, entry: Array | None) -> Array:
        given = np.column_stack([bounds, np.full(len(bounds), -np.inf) if entry is None else entry])
        z = self.fit.response.intervals(bounds[:, 0], given)
        lower, upper, entered = (ndtr(-self.score(end)) for end in (z.lower, z.upper, z.entry))
        return np.nan_to_num(1 - np.array([lower, upper]) / entered, nan=1.0).clip(0.0, 1.0)

    @quiet
    def residuals(self, y: Array) -> Array:
        """A y that has a probability of its own takes the middle of that."""
        t = self._scores(np.clip(y, *self.fit.response.support), None)
        sign = np.where(t.lower > -t.upper, -1, 1)
        middle = sign * ndtri((ndtr(sign * t.lower) + ndtr(sign * t.upper)) / 2)
        return np.where(t.lower == t.upper, t.lower, middle).clip(ndtri(EPS), -ndtri(EPS))

    def moved_to(self, other: Self, y: Array) -> Array:
        return other.original(other.transformed(self.residuals(y)))

    @quiet
    def log_likelihood(self, y: Array, bounds: Array | None) -> Array:
        response, t = self.fit.response, self._scores(y, bounds)
        score = t.lower.clip(-37.0, 37.0)
        rise = (self.transformed(score + 0.01) - self.transformed(score - 0.01)) / 0.02
        density = response.log_slope(y) - np.log(rise) - (score**2 + LOG_2PI) / 2
        result = np.where(t.lower == t.upper, density, log_between(t.lower, t.upper))
        impossible = (y < response.floor) | (y > response.ceiling)
        impossible |= ~response.family.family.contains(y)
        if response.step:
            impossible |= response.rounded_down(y) != y
        exact = np.True_ if bounds is None else bounds[:, 0] == bounds[:, 1]
        return np.where(np.where(exact, impossible, t.lower == t.upper), -np.inf, result)

    def mean_above(self, p: Level) -> Array:
        """The mean of y above its p-quantile."""
        nodes = _MEAN_NODES if self.precise else _FEW_MEAN_NODES
        masses, result = expit(nodes) * expit(-nodes), np.empty(len(self))
        self.parts  # noqa: B018 - computed for all rows at once, before they are cut into blocks
        for rows in blocks(len(self), cells=1024):
            own = p[rows] if isinstance(p, np.ndarray) else p
            levels = np.minimum(own + (1 - own) * expit(nodes)[:, None], 1 - EPS)
            result[rows] = masses @ self[rows].quantile(levels) / masses.sum()
        return result

    def upper_integral(self, p: Level) -> Array:
        return (1 - p) * self.mean_above(p)

    def fitted_mean(self) -> Array:
        return self.mean_above(0.0)

    def mean(self) -> Array:
        if abs(self.fit.balance - 1) > settings.MEANS_OFF:
            warn(
                f"The fitted means add up to {self.fit.balance:.0%} of the training y's total, "
                "which a few rows decide. So any mean is in doubt.",
                MisfitWarning,
                "Check the most extreme y for errors, or ask for a restricted mean or a quantile.",
            )
        if self.fit.follow_up is not None:
            self.warn_if_unfollowed(self.transformed(ndtri(0.95)), "the mean rests on y")
        return self.fitted_mean()

    # Its error

    @cached_property
    def unseen(self) -> Array | None:  # type: ignore[override]
        return mask if (mask := outside_rows(self.fit.location.design.axes, self.X)).any() else None

    def undetermined(self) -> None:
        return None

    def warn_unseen(self, outcome: str) -> None:
        if self.unseen is not None:
            axes, X = self.fit.location.design.axes, self.X[self.unseen]
            names = [
                repr(self.fit.names[j])
                for j, axis in enumerate(axes)
                if axis.outside(X[:, j]).any()
            ]
            shown = ", ".join([*names[:5], "..."] if names[5:] else names)
            warn(
                f"In {shown}, {ROWS} are outside the training rows' range or levels. The fit is "
                "held flat there, and its intervals are wider.",
                ExtrapolationWarning,
                "Check those rows, or fit on rows like them.",
                "unseen",
                rows=self.unseen,
            )

    def _drifts(self, rows: Any = slice(None)) -> Array:
        """The standard deviation that each column's distance from the training rows adds."""
        axes, X = self.fit.location.design.axes, self.X[rows]
        distances = (
            np.array([axis.distance(x) for axis, x in zip(axes, X.T, strict=True)])
            .reshape(len(axes), len(X))
            .T
        )
        drifts = self.fit.drifts * distances / (1 + distances / 4)
        for one in self.fit.forecasts:
            ahead = np.sqrt(one.at(one.level_variances, x := X[:, one.column]))
            drifts[:, one.column] = np.where(x > one.last, ahead, drifts[:, one.column])
        return drifts

    @property
    def level_drift(self) -> Array:
        """`drift`, less that of a new level or a forecast, which is in the scale already."""
        drifts, new_levels = self._drifts(), self.fit.new_levels
        for one in self.fit.forecasts:
            drifts[self.X[:, one.column] > one.last, one.column] = 0.0
        if new_levels is not None:
            grouping = self.fit.location.design.grouping
            for j in (new_levels.column or 0,) if grouping is None else grouping.columns:
                drifts[:, j] *= isinstance(self.fit.location.design.axes[j], NumericAxis)
        return np.linalg.norm(drifts, axis=1)

    @cached_property
    def drift(self) -> Array:
        return np.linalg.norm(self._drifts(), axis=1)

    @property
    def _spread_columns(self) -> Array:
        return self.fit.spread_columns(self.X, self.location)

    def _location_variance(self) -> Array:
        return self.fit.posteriors[0].variance(self.fit.location.design, self.X, self.groups)

    @cached_property
    def errors(self) -> tuple[Array, Array]:
        """The location's standard error, and each row's leverage in the fit of the shape."""
        variance, shape = self._location_variance(), self.fit.posteriors[1]
        return np.hypot(np.sqrt(variance), self.drift), shape.variance(
            self.fit.spread.design, self._spread_columns, None
        )

    def shape_factor(self, z: Array) -> Array | float:
        """What censoring multiplies the error of the shape by."""
        return 1.0 if self.fit.follow_up is None else self.fit.follow_up.resolved(z) ** -0.5

    def unfollowed(self, z: Array) -> Array:
        """The error that lying beyond all events adds to z."""
        return np.zeros(len(z)) if self.fit.follow_up is None else self.fit.follow_up.beyond(z)

    def _score_gradient(self, t: Array) -> Array:
        """That of the quantile at the normal score t, in units of that score."""
        step = self.score_step
        low, z, high = (self.transformed(t + k * step) for k in (-1, 0, 1))
        terms, rate = hermite(t) / np.sqrt([[2], [3], [4]]), 2 * step / (high - low)
        rest = np.sqrt(np.maximum(shape_variance(t) - (terms**2).sum(axis=0), 0.0))
        shape = np.vstack([terms, rest]) * self.shape_factor(z)
        return np.vstack([rate, rate * self.unfollowed(z), shape]).T

    @quiet
    def quantile_estimate(self, p: Level) -> Estimate:
        t, step = np.clip(ndtri(p) + np.zeros(len(self)), -8.0, 8.0), self.score_step
        low, y, high = (self.original(self.transformed(t + k * step)) for k in (-1, 0, 1))
        return Estimate(y, ((high - low) / (2 * step))[:, None] * self._score_gradient(t))

    @quiet
    def cdf_estimate(self, y: Array) -> Estimate:
        t = self.score(self.fit.response.threshold(y))
        density = np.exp(-(t * t + LOG_2PI) / 2)
        return Estimate(ndtr(t), -density[:, None] * self._score_gradient(t.clip(-6.0, 6.0)))

    def limited_mean(self, limit: Array) -> Estimate:
        return self.limited_by_difference(limit)

    def warn_of_values(self, y: Array) -> None:
        if (follow_up := self.fit.follow_up) is not None and follow_up.last < np.inf:
            z = self.fit.response.forward(y)
            self.warn_if_unfollowed(
                np.where(z > follow_up.grid[-1] + 1e-9, z, follow_up.last), "the value lies"
            )

    def upper_mean(self, p: Level, *nodes: Array) -> Estimate:
        found = super().upper_mean(p, *nodes)
        # The rest differs from level to level, and so mostly cancels: wholly so, over all levels.
        rest = found.gradient[:, -1] * np.minimum(p, 0.5)
        found.gradient[:, -1] = np.hypot(rest, settings.SHARED_TAIL * found.gradient[:, 2])
        return found

    def _unbounded_errors(self, gradient: Array, weights: sparse.csr_array) -> list[Array]:
        """The errors of lying beyond each column's range, and beyond all events."""
        used = np.unique(weights.indices)
        return [
            weights[:, used] @ (gradient[used, :1] * self._drifts(used)),
            weights @ gradient[:, 1:2],
        ]

    def _beside_location(self, gradient: Array, weights: sparse.csr_array) -> Array:
        """The coordinates of all errors but that of the location's coefficients."""
        of_shape = self.fit.posteriors[1].chain(
            self.fit.spread.design, self._spread_columns, None, gradient[:, 2:], weights
        )
        return np.hstack([*self._unbounded_errors(gradient, weights), of_shape])

    def chain(self, gradient: Array, weights: sparse.csr_array) -> Array:
        posterior, design = self.fit.posteriors[0], self.fit.location.design
        own = posterior.chain(design, self.X, self.groups, gradient[:, :1], weights)
        return np.hstack([own, self._beside_location(gradient, weights)])

    def extrapolated(self) -> Array:
        follow_up = self.fit.follow_up
        if follow_up is not None and np.isfinite([follow_up.first, follow_up.last]).any():
            return np.ones(len(self), dtype=bool)
        return (self.drift > 0) | (self.groups is not None and self.groups < 0)

    def extrapolation_error(self, gradient: Array, weights: sparse.csr_array) -> Array:
        errors = self._unbounded_errors(gradient, weights)
        if self.groups is not None:
            members = new_group_members(self.fit.location.design, self.X, self.groups)
            slopes = gradient[:, 0] * np.sqrt(self.fit.group_variances[-1])
            errors.append(sparse.csr_array(row_sums(weights, slopes, members)).toarray())
        return np.hstack(errors)

    def variance(self, gradient: Array) -> Array:
        return row_dot(gradient, gradient)

    def covariance(self, gradient: Array, other: "SmoothRows", others: Array) -> Array:
        shared = slice(-self.fit.posteriors[1].width)
        return row_dot(gradient[:, shared], others[:, shared])

    def dof(self, gradient: Array) -> float:
        return self.fit.dof
