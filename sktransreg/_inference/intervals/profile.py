"""Intervals for a quantile that invert the likelihood-ratio test.

A limit is the most extreme quantile over all parameters whose likelihood is within the critical
distance of the maximum. SLSQP finds it, in coordinates in which the estimate's covariance is the
identity. The quantile is a variable of its own, tied to the parameters on the transformed scale,
so that every function stays smooth even where the limit is infinite.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit, ndtr, ndtri
from sklearn.exceptions import ConvergenceWarning

from ..._data.sample import Rows
from ..._models.fit import Fit, LikelihoodFit
from ..._models.general.fit import GeneralFit
from ..._models.general.region import Region
from ..._models.general.rows import GeneralRows
from ..._models.general.start import with_units
from ..._models.likelihood.point import GeneralPoint
from ..._models.likelihood.rows import RowLikelihood
from ..._models.normal.rows import NormalRows
from ..._models.parametric import Distribution, Pivot
from ..._utils.alerts import warn
from ..._utils.numerics import Array, Level, blocks, quiet
from .request import Request


def as_general(fit: LikelihoodFit, purpose: str) -> LikelihoodFit:
    """The fit, ready for the general model's code: the normal model is one with nothing cut off."""
    sample = fit.stored(purpose)
    if fit.model.units is not None:
        return fit
    return replace(fit, model=with_units(fit.model, sample, fit.parameters))


@quiet
def profile(dist: Distribution, request: Request) -> Array:
    critical = np.full((len(dist.rows), 2), -ndtri(request.tail))
    limits = _limits(dist, request, critical)
    if has_region(dist.fit) and dist.fit.model.lambda_free and dist.fit.profiles_together:
        # That search stays near the estimate's maximum. The region is less exact, but has all.
        others, point = _region_limits(dist, request, critical), dist.quantile(request.quantile)
        beyond = (others - limits) * [-1, 1] > 0.02 * np.abs(limits - point[:, None])
        limits = np.where(beyond, others, limits)
    return limits


@quiet
def critical_roots(pivot: Pivot, inflation: float, tail: float) -> Array:
    """The signed roots at the exact limits of the linear normal model that has this pivot.

    There is a column for each side. `inflation` is s / σ̂.
    """
    n, ones = pivot.dof * inflation**2, np.ones(len(pivot.shift))
    shift = np.nan_to_num(pivot.shift / pivot.spread).clip(-1e6, 1e6)
    unit = Pivot(0 * ones, ones, shift, pivot.dof)
    gap = inflation * np.array([unit.limit(tail, upper) for upper in (False, True)])
    # With the quantile held at a limit, σ̂/σ solves a quadratic.
    a, b = n + gap**2, gap * shift
    ratio = (b + np.sqrt(b * b + 4 * a * n)) / (2 * a)
    statistic = n * (ratio**2 - 1 - 2 * np.log(ratio)) + (gap * ratio - shift) ** 2
    return (np.sign(gap - shift) * np.sqrt(np.maximum(statistic, 0.0))).T * [-1, 1]


def adjusted_profile(dist: NormalRows, request: Request) -> Array:
    """Take the critical values from the linear model behind `small-sample`."""
    fit = dist.fit
    roots = critical_roots(
        dist.pivot(request.quantile), fit.reduced_scale / fit.sigma, request.tail
    )
    return _limits(dist, request, roots)


def adjusted_general(dist: Distribution, request: Request) -> Array:
    """The same, from a linear model that has as much information as these events."""
    roots = _general_roots(dist, request.quantile, request.tail)
    return (_region_limits if has_region(dist.fit) else _limits)(dist, request, roots)


def _general_roots(dist: Distribution, p: Level, tail: float) -> Array:
    """A censored row counts as part of an event. The count of events is discrete, which the linear
    model does not know, so a root is never much less than the normal one. The constants are from
    simulations of 20 to 100 rows."""
    fit, pivot = dist.fit, dist.pivot(p)
    inflation, events = fit.scale_terms[2], fit.events
    if fit.counts is None:
        return critical_roots(pivot, inflation, tail)
    n = max(events + min(0.3 * (fit.n - events), 1.2 * events), 2.0)
    dof = max(n - fit.model.n_estimated + 1, n / 4, 1.0)
    shift = pivot.shift * np.sqrt(n / pivot.dof) / inflation
    roots = critical_roots(Pivot(pivot.center, pivot.spread, shift, dof), np.sqrt(n / dof), tail)
    return np.maximum(roots, -ndtri(tail) * np.interp(events, [4, 8], [1.0, 0.92]))


def _region_limits(dist: Distribution, request: Request, critical: Array) -> Array:
    limits = np.full((len(dist), 2), np.nan)
    for side in map(int, request.sides):
        region, roots = _region(dist.fit, request, critical[:, side]), critical[:, side]
        limits[:, side] = region.quantile_limit(dist.rows, request.quantile, 2 * side - 1, roots)
    return limits


def adjusted_cdf(dist: Distribution, y: float, request: Request) -> Array:
    """Limits for the probability of at most y, from the region that gives those of quantiles."""
    share, limits = dist.cdf(np.full(len(dist), y)), np.full((len(dist), 2), np.nan)
    for upper in request.sides:
        levels = share
        for _ in range(2):  # The critical value is that of the quantile at the limit's own level.
            roots = _general_roots(dist, np.clip(levels, 1e-9, 1 - 1e-9), request.tail)
            roots = roots[:, int(not upper)]
            region = _region(dist.fit, request, roots)
            levels = ndtr(region.cdf_limit(dist.rows, y, 2.0 * upper - 1, roots))
        limits[:, int(upper)] = np.where((y > dist.support()).sum(axis=1) == 1, levels, share)
    return limits


def has_region(fit: Fit) -> bool:
    return isinstance(fit, GeneralFit) and fit.dependence is None and fit.is_stack


def _region(fit: Any, request: Request, roots: Array) -> Region:
    """A greater reach only adds nodes, so a limit does not depend on the other rows."""
    unit = float(2 ** np.ceil(np.log2(np.clip(-ndtri(request.tail), 0.05, 2.0))))
    reach, cache = float(np.abs(roots).max(initial=0.0)), request.resources.cache
    if cache.get(("region", unit), (-1.0,))[0] < reach:
        reach = max(1.1 * reach, 1.3 * unit)
        cache["region", unit] = reach, Region(fit, unit / 4.5, reach)
    return cache["region", unit][1]


def _limits(dist: Distribution, request: Request, critical: Array) -> Array:
    """The limits at which the signed root of the likelihood ratio reaches `critical`."""
    fit = as_general(dist.fit, "A profile interval")
    tasks = [
        (fit, dist.rows[part], request.quantile, critical[part])
        for part in blocks(len(dist.rows), cells=16)
    ]
    results = np.vstack(request.resources.workers.map("profile intervals", _solve_rows, tasks))
    if failures := int((results[:, :, 1] == 0).any(axis=1).sum()):
        warn(
            f"The search for a profile limit did not converge for {failures} of {len(results)} "
            "rows, whose intervals may be too short. Compare them with method='bootstrap'.",
            ConvergenceWarning,
        )
    return results[:, :, 0]


@quiet
def _solve_rows(fit: LikelihoodFit, rows: Rows, p: float, critical: Array) -> Array:
    axes = _axes(fit)
    return np.array(
        [
            [
                _Limit(fit, axes, rows[i : i + 1], p, side, root).solve()
                for side, root in zip((-1.0, 1.0), critical[i], strict=True)
            ]
            for i in range(len(rows))
        ]
    )


def _axes(fit: LikelihoodFit) -> Array:
    """A square root of the covariance. Only its first column moves θ, so θ's bounds stay a box."""
    covariance, theta = fit.covariance, fit.model.theta_at
    first = covariance[:, [theta]] / np.sqrt(covariance[theta, theta] or 1.0)
    others = np.flatnonzero(np.arange(len(covariance)) != theta)
    scale = np.sqrt(covariance.diagonal()[others])
    rest = (covariance - first @ first.T)[np.ix_(others, others)] / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(rest)
    axes = np.zeros((len(covariance), len(others)))
    axes[others] = scale[:, None] * vectors * np.sqrt(np.maximum(values, 1e-15))
    return np.hstack([first, axes]) if fit.model.lambda_free else axes


class _Line:
    """A smooth map between the range of y and the real line."""

    def __init__(self, low: float, high: float, y: Array) -> None:
        self.low, self.high = low, high
        self.center = np.median(y)
        self.unit = np.mean(np.abs(y - self.center))

    def position(self, y: Array) -> Array:
        if np.isfinite(self.low) and np.isfinite(self.high):
            return logit((y - self.low) / (self.high - self.low))
        if np.isfinite(self.low):
            return np.log(y - self.low)
        if np.isfinite(self.high):
            return -np.log(self.high - y)
        return np.arcsinh((y - self.center) / self.unit)

    def value(self, s: Array) -> tuple[Array, Array]:
        """y, and dy/ds."""
        if np.isfinite(self.low) and np.isfinite(self.high):
            width = self.high - self.low
            return self.low + width * expit(s), width * expit(s) * expit(-s)
        if np.isfinite(self.low):
            return self.low + np.exp(s), np.exp(s)
        if np.isfinite(self.high):
            return self.high - np.exp(-s), np.exp(-s)
        return self.center + self.unit * np.sinh(s), self.unit * np.cosh(s)


class _ReachedEnd(Exception):
    """Plausible parameters put the quantile at the end of y's range."""


class _Limit:
    """One limit for one row. A point is the whitened parameters, then the quantile's position."""

    def __init__(
        self, fit: LikelihoodFit, axes: Array, row: Rows, p: float, side: float, root: float
    ) -> None:
        self.fit, self.axes, self.row, self.p, self.root = fit, axes, row, p, abs(root)
        self.side = side if root >= 0 else -side
        self.sample = fit.stored("A profile interval")
        dist = GeneralRows(fit, row)
        z, gradient = dist.quantile_gradient(p)
        direction = np.nan_to_num(gradient[0] @ axes)
        self.error = float(np.linalg.norm(direction))
        self.direction = self.side * direction / (self.error or 1.0)
        low, high = dist.support()[0]
        self.end = high if self.side > 0 else low
        if fit.model.ranges:  # The domain moves with the parameters.
            low, high = -np.inf, np.inf
        self.line = _Line(low, high, self.sample.y)
        self.best, self.best_point = float(dist.original(z)[0]), np.zeros(axes.shape[1])

        seen = self.line.position(np.array([self.sample.y.min(), self.sample.y.max(), self.best]))
        seen = seen[np.isfinite(seen)]
        self.span = (seen.min() - 25, seen.max() + 25)
        self.origin = float(np.clip(self.line.position(np.array(self.best)), *self.span))
        y, rate = self.line.value(np.array([self.origin]))
        unit = self.error / (
            rate * np.exp(dist.family.log_slope(dist.family.inside(y), dist.lmbda))
        )
        self.unit = float(np.clip(np.nan_to_num(unit[0], nan=1.0), 1e-12, 1.0))
        self._constraints = lru_cache(maxsize=1)(self._evaluate)

    def solve(self) -> tuple[float, bool]:
        """The limit, and whether the search converged."""
        if self.best == self.end or self.root < 1e-9 or self.error == 0:
            return self.best, True
        size = self.axes.shape[1] + 1
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        lower[-1], upper[-1] = (np.array(self.span) - self.origin) / self.unit
        if self.fit.model.lambda_free:
            theta = self.fit.model.theta_at
            ends = np.array(self.fit.model.box())[:, theta]
            lower[0], upper[0] = (ends - self.fit.parameters[theta]) / self.axes[theta, 0]
        pull = -self.side * np.eye(size)[-1]
        constraint = {
            "type": "ineq",
            "fun": lambda x: self._constraints(x.tobytes())[0].copy(),
            "jac": lambda x: self._constraints(x.tobytes())[1].copy(),
        }
        # As `bounds`, some versions of SLSQP would warn of each step that rounds past one.
        edges = np.append(lower, -upper)
        walls = np.vstack([np.eye(size), -np.eye(size)])
        part, (least, most) = self.fit.model.shape_part, self.fit.model.box()
        shapes, here = np.pad(self.axes[part], ((0, 0), (0, 1))), self.fit.parameters[part]
        walls = np.vstack([walls, shapes, -shapes])
        edges = np.concatenate([edges, least[part] - here, here - most[part]])
        walls, edges = walls[edges > -np.inf], edges[edges > -np.inf]
        box = {"type": "ineq", "fun": lambda x: walls @ x - edges, "jac": lambda x: walls.copy()}
        try:
            for attempt in range(4):
                before = self.best
                result = minimize(
                    lambda x: pull @ x,
                    self._start(lower, upper, 0.5**attempt),
                    jac=lambda x: pull.copy(),
                    method="SLSQP",
                    constraints=[constraint, box],
                    options={"ftol": 1e-9, "maxiter": 100},
                )
                if np.abs(result.x[-1] - (upper if self.side > 0 else lower)[-1]) < 1e-6:
                    feasible = self._constraints(result.x.tobytes())[0].min() > -1e-6
                    return (self.end, True) if feasible else (self.best, False)
                if result.success or (attempt and np.isclose(self.best, before, 1e-6, 0)):
                    return self.best, True
        except _ReachedEnd:
            return self.end, True
        return self.best, False

    def _start(self, lower: Array, upper: Array, share: float) -> Array:
        """A plausible point: from the best so far, towards the delta method's limit."""
        base = self.best_point
        for shrink in 0.7 ** np.arange(12):
            step = base + share * shrink * (self.root * self.direction - base)
            if self._constraints(np.clip(np.append(step, 0.0), lower, upper).tobytes())[0][0] >= 0:
                break
        position = (self.line.position(np.array(self.best)) - self.origin) / self.unit
        return np.clip(np.append(self.best_point, position), lower, upper)

    def _evaluate(self, key: bytes) -> tuple[Array, Array]:
        """Both constraints and their gradients. Also keeps the most extreme plausible quantile."""
        x, model = np.frombuffer(key), self.fit.model
        parameters = np.clip(self.fit.parameters + self.axes @ x[:-1], *model.box())
        point = GeneralPoint(model, parameters, self.sample, 1)
        surface = RowLikelihood(model, parameters, self.row, 1)
        quantile = surface.quantile(self.p)
        y, rate = self.line.value(np.array([self.origin + self.unit * x[-1]]))
        y = surface.family.inside(y)
        gap = quantile - surface.transformed(y)
        rate = rate * self.unit * np.exp(surface.family.log_slope(y, surface.lmbda))

        slack = point.value - self.fit.loglik + self.root**2 / 2
        weights = np.array([1 / self.root, self.side / self.error])
        values = weights * np.append(slack, gap.value)
        jacobian = weights[:, None] * np.array(
            [
                np.append(point.gradient @ self.axes, 0.0),
                np.append(surface.gradients(gap) @ self.axes, -rate),
            ]
        )
        if slack > -1e-7 - 1e-12 * abs(self.fit.loglik):
            reached = float(surface.original(quantile.value)[0])
            if reached == self.end:
                raise _ReachedEnd
            if self.side * reached > self.side * self.best:
                self.best, self.best_point = reached, x[:-1].copy()
        if not np.isfinite(values.sum() + jacobian.sum()):
            return np.full(2, -1e3), np.zeros_like(jacobian)
        return values, jacobian
