"""The search for one profile limit of a quantile, as a constrained optimisation by SLSQP.

For an upper limit, the problem is to maximise y over (parameters, y), subject to

    log-likelihood(parameters) ≥ its maximum − root² / 2        the likelihood constraint
    h(y) ≤ the transformed quantile at the parameters           the quantile constraint

y is a variable of its own, tied to the parameters on the transformed scale, so that every function
stays smooth even where the limit is infinite. The parameters are whitened: in the coordinates of
the search, their estimate is 0 and its covariance is the identity.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit
from sklearn.exceptions import ConvergenceWarning

from ..._data.sample import Rows
from ..._models.fit import LikelihoodFit
from ..._models.general.rows import GeneralRows
from ..._models.likelihood.point import GeneralPoint
from ..._models.likelihood.rows import RowLikelihood
from ..._utils.alerts import warn
from ..._utils.numerics import Array, blocks, quiet
from .request import Request

_ROWS_PER_TASK = 16
# A limit this far beyond the data, on the scale of `_RealLine`, is taken as the end of y's range.
_FURTHEST_POSITION = 25
# SLSQP is restarted from the best point so far, each time with half the first step.
_ATTEMPTS = 4
# The first step shrinks by this factor, at most this many times, until the likelihood allows it.
_BACKTRACKING_FACTOR = 0.7
_BACKTRACKING_STEPS = 12
# The constraints' value where the likelihood is not finite. It sends SLSQP back.
_INFEASIBLE = -1e3


def search_limits(fit: LikelihoodFit, rows: Rows, request: Request, critical: Array) -> Array:
    """The limits at which the likelihood ratio's signed root is `critical`, both (n_rows, 2)."""
    tasks = [
        (fit, rows[block], request.quantile, critical[block])
        for block in blocks(len(rows), cells=_ROWS_PER_TASK)
    ]
    results = request.resources.workers.map("profile intervals", _solve_rows, tasks)
    limits = np.vstack([block_limits for block_limits, _ in results])
    converged = np.vstack([block_converged for _, block_converged in results])
    n_failed = np.count_nonzero(~converged.all(axis=1))
    if n_failed:
        warn(
            f"The search for a profile limit did not converge for {n_failed} of {len(limits)} "
            "rows, whose intervals may be too short. Compare them with method='bootstrap'.",
            ConvergenceWarning,
        )
    return limits


@quiet
def _solve_rows(fit: LikelihoodFit, rows: Rows, p: float, critical: Array) -> tuple[Array, Array]:
    """Both limits of each row, and whether each search converged."""
    axes = _whitening_axes(fit)
    limits = np.empty((len(rows), 2))
    converged = np.empty((len(rows), 2), dtype=bool)
    for i in range(len(rows)):
        for side, sign in enumerate((-1.0, 1.0)):
            search = _LimitSearch(fit, axes, rows[i : i + 1], p, sign, critical[i, side])
            limits[i, side], converged[i, side] = search.solve()
    return limits, converged


def _whitening_axes(fit: LikelihoodFit) -> Array:
    """A matrix A with AA' = the covariance, of shape (n_parameters, n_estimated).

    If λ is estimated, only the first column moves it, so that its bounds concern one coordinate.
    """
    covariance, theta_at = fit.covariance, fit.model.theta_at
    lambda_axis = covariance[:, [theta_at]] / np.sqrt(covariance[theta_at, theta_at] or 1.0)
    others = np.flatnonzero(np.arange(len(covariance)) != theta_at)
    given_lambda = (covariance - lambda_axis @ lambda_axis.T)[np.ix_(others, others)]
    # The parameters' scales differ widely, so they are divided out before the decomposition.
    scale = np.sqrt(covariance.diagonal()[others])
    eigenvalues, eigenvectors = np.linalg.eigh(given_lambda / np.outer(scale, scale))
    axes = np.zeros((len(covariance), len(others)))
    axes[others] = scale[:, None] * eigenvectors * np.sqrt(np.maximum(eigenvalues, 1e-15))
    return np.hstack([lambda_axis, axes]) if fit.model.lambda_free else axes


class _RealLine:
    """A smooth increasing map from the range of y to a position on the real line."""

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

    def value_and_slope(self, s: Array) -> tuple[Array, Array]:
        """y at the position s, and dy/ds."""
        if np.isfinite(self.low) and np.isfinite(self.high):
            width = self.high - self.low
            return self.low + width * expit(s), width * expit(s) * expit(-s)
        if np.isfinite(self.low):
            return self.low + np.exp(s), np.exp(s)
        if np.isfinite(self.high):
            return self.high - np.exp(-s), np.exp(-s)
        return self.center + self.unit * np.sinh(s), self.unit * np.cosh(s)


class _ReachedEnd(Exception):
    """Parameters that the likelihood allows put the quantile at the end of y's range."""


class _Constraints(NamedTuple):
    """The likelihood constraint and the quantile constraint. Each holds if its value is ≥ 0."""

    values: Array
    jacobian: Array

    @property
    def likelihood_holds(self) -> bool:
        return self.values[0] >= 0


class _LimitSearch:
    """The search for one limit of one row. `sign` is −1 for a lower limit and 1 for an upper.

    A point x of the search holds the whitened parameters, and last the coordinate of y:

        parameters = their estimate + axes @ x[:-1]
        position of y on the real line = origin + unit × x[-1]
    """

    def __init__(
        self, fit: LikelihoodFit, axes: Array, row: Rows, p: float, sign: float, root: float
    ) -> None:
        self.fit, self.axes, self.row, self.p = fit, axes, row, p
        self.sample = fit.stored("A profile interval")
        # A negative critical root puts the limit on the other side of the estimate.
        self.root = abs(root)
        self.sign = sign if root >= 0 else -sign

        dist = GeneralRows(fit, row)
        z, gradient = dist.quantile_gradient(p)
        whitened_gradient = np.nan_to_num(gradient[0] @ axes)
        self.standard_error = float(np.linalg.norm(whitened_gradient))
        self.wald_direction = self.sign * whitened_gradient / (self.standard_error or 1.0)

        # The most extreme quantile that the likelihood has allowed so far, and its parameters.
        self.best_quantile = float(dist.original(z)[0])
        self.best_parameters = np.zeros(axes.shape[1])

        low, high = dist.support()[0]
        self.range_end = high if self.sign > 0 else low
        if fit.model.ranges:  # The domain moves with the family's parameters.
            low, high = -np.inf, np.inf
        self.line = _RealLine(low, high, self.sample.y)
        self.span = self._span()
        self.origin = float(np.clip(self.line.position(np.array(self.best_quantile)), *self.span))
        self.unit = self._unit(dist)
        # SLSQP asks for the values and for the Jacobian at the same point, in separate calls.
        self._cached_evaluate = lru_cache(maxsize=1)(self._evaluate)

    def _span(self) -> tuple[float, float]:
        """The least and the greatest position of y that the search may try."""
        y = self.sample.y
        positions = self.line.position(np.array([y.min(), y.max(), self.best_quantile]))
        positions = positions[np.isfinite(positions)]
        return positions.min() - _FURTHEST_POSITION, positions.max() + _FURTHEST_POSITION

    def _unit(self, dist: GeneralRows) -> float:
        """The standard error of the quantile's position, by the delta method, and at most 1."""
        y, dy_ds = self.line.value_and_slope(np.array([self.origin]))
        dh_dy = np.exp(dist.family.log_slope(dist.family.inside(y), dist.lmbda))
        (position_error,) = self.standard_error / (dy_ds * dh_dy)
        return float(np.clip(np.nan_to_num(position_error, nan=1.0), 1e-12, 1.0))

    def solve(self) -> tuple[float, bool]:
        """The limit, and whether the search converged."""
        if self.best_quantile == self.range_end or self.root < 1e-9 or self.standard_error == 0:
            return self.best_quantile, True
        try:
            return self._search()
        except _ReachedEnd:
            return self.range_end, True

    def _search(self) -> tuple[float, bool]:
        """Run SLSQP until it converges, stops improving, or reaches the end of the span."""
        lower, upper = self._bounds()
        outermost_y = upper[-1] if self.sign > 0 else lower[-1]
        objective_gradient = -self.sign * np.eye(len(lower))[-1]
        nonlinear_constraints = {
            "type": "ineq",
            "fun": lambda x: self._constraints(x).values.copy(),
            "jac": lambda x: self._constraints(x).jacobian.copy(),
        }
        constraints = [nonlinear_constraints, self._linear_constraints(lower, upper)]
        for attempt in range(_ATTEMPTS):
            previous_best = self.best_quantile
            result = minimize(
                lambda x: objective_gradient @ x,
                self._start(lower, upper, step_share=0.5**attempt),
                jac=lambda x: objective_gradient.copy(),
                method="SLSQP",
                constraints=constraints,
                options={"ftol": 1e-9, "maxiter": 100},
            )
            if np.abs(result.x[-1] - outermost_y) < 1e-6:
                is_feasible = self._constraints(result.x).values.min() > -1e-6
                return (self.range_end, True) if is_feasible else (self.best_quantile, False)
            unchanged = np.isclose(self.best_quantile, previous_best, rtol=1e-6, atol=0)
            if result.success or (attempt > 0 and unchanged):
                return self.best_quantile, True
        return self.best_quantile, False

    def _bounds(self) -> tuple[Array, Array]:
        """The bounds of x. Only the coordinates of λ (the first) and y (the last) have any."""
        model = self.fit.model
        size = self.axes.shape[1] + 1
        lower = np.full(size, -np.inf)
        upper = np.full(size, np.inf)
        lower[-1], upper[-1] = (np.array(self.span) - self.origin) / self.unit
        if model.lambda_free:
            at = model.theta_at
            theta_bounds = np.array(model.box())[:, at]
            lower[0], upper[0] = (theta_bounds - self.fit.parameters[at]) / self.axes[at, 0]
        return lower, upper

    def _linear_constraints(self, lower: Array, upper: Array) -> dict[str, Any]:
        """The bounds of x and of the errors' shape parameters, as `matrix @ x ≥ floors`.

        Given as `bounds`, some versions of SLSQP would warn of each step that rounds past one.
        """
        shape_part = self.fit.model.shape_part
        least, most = self.fit.model.box()
        shapes = self.fit.parameters[shape_part]
        shape_axes = np.pad(self.axes[shape_part], ((0, 0), (0, 1)))
        identity = np.eye(len(lower))
        matrix = np.vstack([identity, -identity, shape_axes, -shape_axes])
        floors = np.concatenate(
            [lower, -upper, least[shape_part] - shapes, shapes - most[shape_part]]
        )
        is_finite = floors > -np.inf
        matrix, floors = matrix[is_finite], floors[is_finite]
        return {
            "type": "ineq",
            "fun": lambda x: matrix @ x - floors,
            "jac": lambda x: matrix.copy(),
        }

    def _start(self, lower: Array, upper: Array, step_share: float) -> Array:
        """A feasible point, found by backtracking from Wald's limit to the best point so far.

        Each trial goes through `_evaluate`, which keeps it if it is the new best.
        """
        base = self.best_parameters
        to_wald_limit = self.root * self.wald_direction - base
        for shrinkage in _BACKTRACKING_FACTOR ** np.arange(_BACKTRACKING_STEPS):
            parameters = base + step_share * shrinkage * to_wald_limit
            trial = np.clip(np.append(parameters, 0.0), lower, upper)
            if self._constraints(trial).likelihood_holds:
                break
        y_coordinate = (self.line.position(np.array(self.best_quantile)) - self.origin) / self.unit
        return np.clip(np.append(self.best_parameters, y_coordinate), lower, upper)

    def _constraints(self, x: Array) -> _Constraints:
        return self._cached_evaluate(x.tobytes())

    def _evaluate(self, x_bytes: bytes) -> _Constraints:
        """Both constraints at a point, each scaled to have a gradient of about 1."""
        model = self.fit.model
        x = np.frombuffer(x_bytes)
        whitened, y_coordinate = x[:-1], x[-1]
        parameters = np.clip(self.fit.parameters + self.axes @ whitened, *model.box())

        likelihood = GeneralPoint(model, parameters, self.sample, 1)
        likelihood_slack = likelihood.value - self.fit.loglik + self.root**2 / 2
        likelihood_gradient = np.append(likelihood.gradient @ self.axes, 0.0)

        at_row = RowLikelihood(model, parameters, self.row, 1)
        quantile = at_row.quantile(self.p)
        y, dy_ds = self.line.value_and_slope(np.array([self.origin + self.unit * y_coordinate]))
        y = at_row.family.inside(y)
        gap = quantile - at_row.transformed(y)
        dh_dx = dy_ds * self.unit * np.exp(at_row.family.log_slope(y, at_row.lmbda))
        gap_gradient = np.append(at_row.gradients(gap) @ self.axes, -dh_dx)

        if likelihood_slack > -1e-7 - 1e-12 * abs(self.fit.loglik):
            self._keep_if_best(float(at_row.original(quantile.value)[0]), whitened)

        scales = np.array([1 / self.root, self.sign / self.standard_error])
        values = scales * np.append(likelihood_slack, gap.value)
        jacobian = scales[:, None] * np.array([likelihood_gradient, gap_gradient])
        if not np.isfinite(values.sum() + jacobian.sum()):
            return _Constraints(np.full(2, _INFEASIBLE), np.zeros_like(jacobian))
        return _Constraints(values, jacobian)

    def _keep_if_best(self, quantile: float, whitened: Array) -> None:
        """Record a quantile that the likelihood allows, if it is the most extreme so far."""
        if quantile == self.range_end:
            raise _ReachedEnd
        if self.sign * quantile > self.sign * self.best_quantile:
            self.best_quantile = quantile
            self.best_parameters = whitened.copy()
