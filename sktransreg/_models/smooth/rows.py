"""The smooth model's distribution at new rows."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit, log_ndtr, ndtr, ndtri

from ..._utils.alerts import ROWS, warn
from ..._utils.numerics import EPS, LOG_2PI, Array, Level, blocks, quiet, row_dot
from ..._utils.parallel import Workers
from ...exceptions import ExtrapolationWarning
from ..conditional import Conditional, Estimate
from .axes import outside_rows
from .fit import SmoothFit
from .shape import Warp

_MEAN_NODES = np.arange(-14.0, 20.1, 0.4)


def shape_variance(score: Any) -> Any:
    """A sample quantile's variance in normal scores, times the rows, less that of a mean."""
    score = np.minimum(np.abs(score), 6.0)
    return ndtr(score) * ndtr(-score) * 2 * np.pi * np.exp(score * score) - 1


def _location_and_spread(fit: SmoothFit, X: Array, groups: Array | None) -> Array:
    location = fit.location.with_groups(fit.location.design.values(fit.location.coef, X), groups)
    spread = fit.spread.design.values(fit.spread.coef, np.column_stack([X, location[0]]))
    return np.vstack(
        [location, fit.spread.with_groups(spread, groups if fit.spread.design.grouping else None)]
    )


class SmoothRows(Conditional):
    """z = location + scale G(W(t)), at the normal score t.

    A gradient is in the location, and in the error of the shape, which is a sum of Hermite
    polynomials of t: the first three, and the rest.
    """

    score_step = 0.2

    def __init__(self, fit: SmoothFit, X: Array, groups: Array | None, parts: Array) -> None:
        self.fit, self.X, self.groups, self.parts = fit, X, groups, parts
        self.location, self.scale, self.dependent = parts[0], np.exp(parts[1]), fit.dependent
        if groups is not None:  # A group's intercept is itself uncertain.
            self.scale = np.sqrt(self.scale**2 + fit.group_variances[groups])
            self.scale[groups < 0] *= fit.new_group_factor

    @classmethod
    def at(cls, fit: SmoothFit, X: Array, workers: Workers) -> "SmoothRows":
        groups = fit.location.design.groups(X)
        tasks = [
            (fit, X[rows], None if groups is None else groups[rows])
            for rows in blocks(len(X), cells=1 << 15)
        ]
        return cls(
            fit,
            X,
            groups,
            np.hstack(workers.map("rows", _location_and_spread, tasks, threads=True)),
        )

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Any) -> "SmoothRows":
        groups = None if self.groups is None else self.groups[rows]
        return SmoothRows(self.fit, self.X[rows], groups, self.parts[:, rows])

    def near(self, base: "SmoothRows") -> "SmoothRows":
        if self.groups is None:
            return self
        return SmoothRows(
            self.fit, self.X, base.groups, _location_and_spread(self.fit, self.X, base.groups)
        )

    def support(self) -> Array:
        return np.array([self.fit.response.support])

    # The distribution

    @cached_property
    def _warp(self) -> Warp:
        return Warp(self.parts[2:])

    def transformed(self, score: Level) -> Array:
        """z at a normal score."""
        return self.location + self.scale * self.fit.errors(self._warp(np.clip(score, -38.0, 38.0)))

    def original(self, z: Array) -> Array:
        return self.fit.response.backward(z)

    def quantile(self, p: Level) -> Array:
        return self.original(self.transformed(ndtri(p)))

    def predicted(self, p: float) -> Array:
        self.warn_if_beyond(p, 0.5)
        return self.quantile(p)

    def warn_if_beyond(self, p: float, needed: float) -> None:
        if self.fit.n * min(p, 1 - p) < needed * (1 - 1e-9) and not self.fit.defect:
            warn(
                f"The {p:g}-quantile is beyond a sample of {self.fit.n:.6g} rows, so it rests on "
                "a guess at the tail.",
                ExtrapolationWarning,
                "Ask for a less extreme quantile, or add rows.",
                "tail",
            )

    def scores_of(self, errors: Array) -> Array:
        """The normal scores of standardised errors."""
        return self._warp.inverse(self.fit.errors.inverse(errors.clip(-1e100, 1e100)))

    @quiet
    def _score(self, z: Array) -> Array:
        return self.scores_of((z - self.location) / self.scale)

    def cdf(self, y: Array) -> Array:
        (low, high), score = self.fit.response.support, self._score(self.fit.response.forward(y))
        return np.where(y >= high, 1.0, np.where(y < low, 0.0, ndtr(score)))

    def residuals(self, y: Array) -> Array:
        """A y that is tied at an end takes the middle of its range of probabilities."""
        response = self.fit.response
        score = self._score(response.forward(np.clip(y, *response.support)))
        score = np.where(y <= response.floor, ndtri(ndtr(score) / 2), score)
        return np.where(y >= response.ceiling, -ndtri(ndtr(-score) / 2), score).clip(
            ndtri(EPS), -ndtri(EPS)
        )

    @quiet
    def log_likelihood(self, y: Array, bounds: Array | None) -> Array:
        response = self.fit.response
        score = self._score(response.forward(y)).clip(-37.0, 37.0)
        rise = (self.transformed(score + 0.01) - self.transformed(score - 0.01)) / 0.02
        exact = response.log_slope(y) - np.log(rise) - (score**2 + LOG_2PI) / 2
        outside = (
            (y < response.floor) | (y > response.ceiling) | ~response.family.family.contains(y)
        )
        cases = [outside, y == response.floor, y == response.ceiling]
        exact = np.select(cases, [-np.inf, log_ndtr(score), log_ndtr(-score)], exact)
        if bounds is None:
            return exact
        return np.where(
            bounds[:, 0] == bounds[:, 1],
            exact,
            np.log(self.cdf(bounds[:, 1]) - self.cdf(bounds[:, 0])),
        )

    def mean(self) -> Array:
        masses, result = expit(_MEAN_NODES) * expit(-_MEAN_NODES), np.empty(len(self))
        for rows in blocks(len(self), cells=1024):
            result[rows] = masses @ self[rows].quantile(expit(_MEAN_NODES)[:, None]) / masses.sum()
        return result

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
            warn(
                f"In {', '.join(names[:5] + ['...'] * bool(names[5:]))}, {ROWS} are outside the "
                "training rows' range or levels. The fit is held flat there, and its intervals "
                "are wider.",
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
        return self.fit.drifts * distances / (1 + distances / 4)

    @cached_property
    def drift(self) -> Array:
        return np.linalg.norm(self._drifts(), axis=1)

    def _with_location(self) -> Array:
        return np.column_stack([self.X, self.location])

    @cached_property
    def errors(self) -> tuple[Array, Array]:
        """The location's standard error, and each row's leverage in the fit of the shape."""
        location, shape = self.fit.posteriors
        variance = location.variance(self.fit.location.design, self.X, self.groups)
        return np.hypot(np.sqrt(variance), self.drift), shape.variance(
            self.fit.spread.design, self._with_location(), None
        )

    @quiet
    def quantile_estimate(self, p: Level) -> Estimate:
        t, step = np.clip(ndtri(p) + np.zeros(len(self)), -8.0, 8.0), self.score_step
        low, z, high = (self.transformed(t + k * step) for k in (-1, 0, 1))
        rise = (self.original(high) - self.original(low)) / (2 * step)
        terms = np.array([t / np.sqrt(2), (t * t - 1) / np.sqrt(6), t * (t * t - 3) / np.sqrt(24)])
        rest = np.sqrt(np.maximum(shape_variance(t) - (terms**2).sum(axis=0), 0.0))
        return Estimate(
            self.original(z), (rise * np.vstack([2 * step / (high - low), terms, rest])).T
        )

    def upper_mean(self, p: Level, *nodes: Array) -> Estimate:
        found = super().upper_mean(p, *nodes)
        # The rest differs from level to level, and so mostly cancels: wholly so, over all levels.
        found.gradient[:, -1] *= np.minimum(p, 0.5)
        # A mean leans on tails that are pooled over all rows. The factor is from the real cells.
        found.gradient[:, 1:-1] *= 1.5
        return found

    def chain(self, gradient: Array, weights: sparse.csr_array) -> Array:
        fit, (location, shape), used = self.fit, self.fit.posteriors, np.unique(weights.indices)
        return np.hstack(
            [
                location.chain(fit.location.design, self.X, self.groups, gradient[:, :1], weights),
                weights[:, used] @ (gradient[used, :1] * self._drifts(used)),
                shape.chain(
                    fit.spread.design, self._with_location(), None, gradient[:, 1:], weights
                ),
            ]
        )

    def variance(self, gradient: Array) -> Array:
        return row_dot(gradient, gradient)

    def covariance(self, gradient: Array, other: "SmoothRows", others: Array) -> Array:
        shared = slice(-self.fit.posteriors[1].width)
        return row_dot(gradient[:, shared], others[:, shared])

    def dof(self, gradient: Array) -> float:
        return self.fit.dof
