"""Likelihood-ratio tests of any reported parameters."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.optimize import brentq
from scipy.special import chdtrc, chdtri
from sklearn.exceptions import ConvergenceWarning

from .._models.fit import LikelihoodFit
from .._models.general.start import start_at
from .._models.general.survivors import condensed
from .._models.likelihood.point import GeneralPoint
from .._models.likelihood.rows import RowLikelihood
from .._models.reported import ReportedScale
from .._utils.alerts import warn
from .._utils.newton import Maximum, maximise
from .._utils.numerics import Array, quiet
from .intervals.profile import as_general
from .lambda_profile import HypothesisTest, lambda_test, require_estimated
from .reference import Reference

# A limit of σ is bracketed by this many steps in log σ. Beyond the last one it is 0 or infinite.
_BRACKET_STEPS = 6
_LARGEST_LOG_STEP = 8.0
_LOG_SIGMA_TOLERANCE = 1e-4
# A test of σ averages over this many quantiles of χ². They cannot resolve a smaller p-value than
# the second constant.
_QUADRATURE_POINTS = 4000
_SMALLEST_RESOLVED_P = 0.002
# The step of a central difference in θ, in θ's natural unit.
_THETA_STEP = 1e-4


@quiet
def lr_test(fit: LikelihoodFit, hypothesis: Mapping[str, float], reference: str) -> HypothesisTest:
    """Test that the named parameters have these values, by twice the drop in log-likelihood."""
    fit.require_intervals()
    if fit.dependence is not None:
        raise ValueError(
            "A likelihood-ratio test needs independent rows of equal weight. With clusters or "
            "sampling weights, use lambda_test, conf_int or summary, which allow for them."
        )
    fit = as_general(fit, "lr_test")
    reported = ReportedScale(fit.model)
    values = _values_by_position(reported, hypothesis)
    lmbda = values.pop(reported.lambda_at, None)
    even = fit.model.family.even
    if lmbda is not None:
        require_estimated(fit)
        lmbda = abs(lmbda) if even else lmbda
    if not values:
        assert lmbda is not None
        test = lambda_test(fit, lmbda, "lr", reference)
        return HypothesisTest(test.statistic**2, test.pvalue, 1)

    restriction = _Restriction(fit, reported, values, lmbda)
    restricted_loglik = restriction.maximum()
    df = restriction.rank + int(lmbda is not None)
    if not df:
        raise ValueError(
            f"{', '.join(hypothesis)} cannot be tested: collinear columns leave it undetermined. "
            "Test all the collinear columns together, or drop one of them."
        )
    statistic = 2 * max(fit.loglik - restricted_loglik, 0.0)
    law = Reference.of(fit, reference)
    pvalue = law.pvalue(statistic, df)
    if reported.sigma_at in values and law.n < np.inf:
        pvalue = _pvalue_with_sigma(statistic, df, law)
    if even and lmbda == 0:  # On the boundary: an equal mixture of df and df − 1 constraints.
        pvalue = (pvalue + law.pvalue(statistic, df - 1)) / 2
    return HypothesisTest(float(statistic), float(pvalue), df)


def sigma_interval(fit: LikelihoodFit, sigma: float, alpha: float) -> Array:
    """The values of σ that `lr_test` accepts. With few events Wald's upper limit is far too low."""
    sample = condensed(fit.model, fit.parameters, fit.stored("This interval"))
    fit = replace(fit, sample=sample)

    def excess_pvalue(log_step: float) -> float:
        if not log_step:
            return 1 - alpha
        try:
            return lr_test(fit, {"sigma": sigma * np.exp(log_step)}, "small-sample").pvalue - alpha
        except ValueError:  # At so small a σ the likelihood underflows.
            return -alpha

    def log_step_to_limit(sign: float) -> float:
        first_step = 1 / np.sqrt(max(fit.events, 1.0))
        for step in sign * np.geomspace(first_step, _LARGEST_LOG_STEP, _BRACKET_STEPS):
            if excess_pvalue(step) < 0:
                return brentq(excess_pvalue, 0.0, step, xtol=_LOG_SIGMA_TOLERANCE)
        return sign * np.inf

    return sigma * np.exp([log_step_to_limit(-1.0), log_step_to_limit(1.0)])


def _pvalue_with_sigma(statistic: float, df: int, law: Reference) -> float:
    """The p-value of a hypothesis that fixes σ, and df − 1 other parameters.

    In a linear model the statistic is χ²(df − 1) + S − n − n log(S/n), where the residual sum of
    squares S is an independent χ²(ν). The tail of the first term is averaged over quantiles of S.
    """
    levels = (np.arange(_QUADRATURE_POINTS) + 0.5) / _QUADRATURE_POINTS
    squares = chdtri(law.dof, levels)
    remainder = statistic - (squares - law.n - law.n * np.log(squares / law.n))
    tails = chdtrc(df - 1, remainder) if df > 1 else 0.0
    pvalue = np.mean(np.where(remainder > 0, tails, 1.0))
    if pvalue > _SMALLEST_RESOLVED_P:
        return float(pvalue)
    return float(min(chdtrc(df, statistic * law.dof / law.n), _SMALLEST_RESOLVED_P))


def _values_by_position(
    reported: ReportedScale, hypothesis: Mapping[str, float]
) -> dict[int, float]:
    """Check a hypothesis, and key its values by their positions among the reported parameters."""
    names, model = reported.names, reported.model
    aliases = {"lmbda": "lambda", "lambda_": "lambda"}
    if reported.gamma_part.stop - reported.gamma_part.start == 1:
        aliases["gamma"] = names[reported.gamma_at]
    ranges = {"sigma": (0.0, np.inf), "lambda": model.family.family.lambda_limits, **model.ranges}
    for shape in reported.shapes:  # A shape may lie on an end of its range.
        _, low, high = model.errors.shapes[shape]
        ranges[shape] = (np.nextafter(low, -np.inf), np.nextafter(high, np.inf))
    values = {}
    for given, value in hypothesis.items():
        name = given if given in names else aliases.get(given)
        if name not in names:
            raise ValueError(f"Unknown parameter {given!r}. The parameters are {names}.")
        low, high = ranges.get(name, (-np.inf, np.inf))
        if not low < value < high:
            raise ValueError(f"{name} must be between {low:g} and {high:g}; got {value!r}.")
        values[names.index(name)] = value
    return values


class _Restriction:
    """The parameters that satisfy a hypothesis, as a function of θ and free coordinates u.

    θ is the working form of λ. Given θ, a hypothesis is linear in the working parameters:
    C @ parameters = targets(θ). So its solutions are

        parameters = anchor(θ) + free_axes @ u

    where `anchor` is one solution, and `free_axes` spans the null space of C without moving θ.
    A point of the restricted search is x = (θ, u).
    """

    def __init__(
        self,
        fit: LikelihoodFit,
        reported: ReportedScale,
        values: dict[int, float],
        lmbda: float | None,
    ) -> None:
        self.fit, self.reported = fit, reported
        self.sample = fit.stored("lr_test")
        model = fit.model if lmbda is None else replace(fit.model, bounds=(lmbda, lmbda))
        self.model = model
        self.positions = np.array(sorted(values))
        self.values = np.array([values[position] for position in self.positions])

        combinations = self._estimable_combinations()
        constraints = combinations @ reported.matrix[self.positions]
        norms = np.linalg.norm(constraints, axis=1, keepdims=True)
        constraints = constraints / norms
        self.combinations = combinations / norms
        self.rank = len(constraints)
        self.pseudo_inverse = np.linalg.pinv(constraints)
        self.pseudo_inverse[model.theta_at] = 0.0

        # Each shape that is not tested keeps a coordinate to itself, so that its bounds stay a box.
        shapes = range(model.size)[model.shape_part]
        self.free_shapes = [i for i in shapes if not constraints[:, i].any()]
        shape_axes = np.eye(model.size)[self.free_shapes]
        self.theta_axis = np.eye(model.size)[model.theta_at]
        other_axes = null_space(np.vstack([constraints, self.theta_axis, shape_axes]))
        self.free_axes = np.hstack([shape_axes.T, other_axes])
        self.free_axes[model.theta_at] = 0.0

    def _estimable_combinations(self) -> Array:
        """The combinations of the named parameters that the data determine, one in each row.

        Collinear columns can leave coefficients or γ undetermined, but no other parameter.
        """
        reported, features, positions = self.reported, self.model.features, self.positions
        coefs = positions[positions < reported.lambda_at]
        is_family = (positions > reported.lambda_at) & (positions < reported.gamma_at)
        is_gamma = (positions >= reported.gamma_at) & (positions < reported.gamma_part.stop)
        is_shape_or_sigma = positions >= reported.gamma_part.stop
        gammas = positions[is_gamma]

        of_coefs = np.eye(len(coefs))
        if features.design is not None and len(coefs):
            of_coefs = features.design.estimable(coefs)
        of_gammas = np.eye(len(gammas))
        if features.variance_design is not None and len(gammas):
            # The variance's design has its intercept first.
            of_gammas = features.variance_design.estimable(gammas - reported.gamma_at + 1)
        return block_diag(
            of_coefs, np.eye(is_family.sum()), of_gammas, np.eye(is_shape_or_sigma.sum())
        )

    def anchor(self, theta: float) -> Array:
        """The smallest parameter vector with this θ that satisfies the hypothesis."""
        lmbda = self.model.family.to_lambda(theta)
        targets = self.reported.to_working_scale(self.positions, self.values, lmbda)
        return self.pseudo_inverse @ (self.combinations @ targets) + theta * self.theta_axis

    def maximum(self) -> float:
        """The greatest log-likelihood under the hypothesis, from several starts."""
        model, fit = self.model, self.fit
        maxima = []
        # A false hypothesis can move λ far, and a λ nearer 0 cuts less off the errors' range.
        for lmbda in np.unique(np.clip([fit.lmbda, fit.lmbda / 2, 0.0], *model.bounds)):
            start = start_at(model, self.sample, fit.parameters, lmbda)
            if start is not None:
                maxima.append(self._climb_from(start))
        # With censoring and a small σ, least squares on the limits can be an impossible start.
        if model.bounds == fit.model.bounds and not any(maximum.converged for maximum in maxima):
            maxima.append(self._climb_from(fit.parameters))
        best = max(maxima, key=lambda maximum: maximum.point.value, default=None)
        if best is None or best.point.value == -np.inf:
            raise ValueError(
                "No parameters were found that satisfy this hypothesis and keep every median "
                "inside its support. Test values nearer the estimates."
            )
        if not best.converged:
            warn(
                "The fit under the hypothesis did not converge, so the statistic may be too "
                "large. Test values nearer the estimates, or fewer at once.",
                ConvergenceWarning,
            )
        return best.point.value

    def _climb_from(self, parameters: Array) -> "Maximum[_RestrictedPoint]":
        """Newton's method under the hypothesis. Only θ and the free shapes have bounds."""
        start = self._project(parameters)
        lower = np.full(len(start), -np.inf)
        upper = np.full(len(start), np.inf)
        bounded = [self.model.theta_at, *self.free_shapes]
        lower[: len(bounded)], upper[: len(bounded)] = np.array(self.model.box())[:, bounded]
        return maximise(
            lambda x: _RestrictedPoint(self, x), start, lower, upper, tol=1e-10, max_iter=200
        )

    def _project(self, parameters: Array) -> Array:
        """The x nearest to some parameters, with σ rescaled to match the residuals there."""
        model, theta = self.model, parameters[self.model.theta_at]
        anchor = self.anchor(theta)
        projected = anchor + self.free_axes @ (parameters @ self.free_axes)
        if model.has_sigma:
            rows = RowLikelihood(model, projected, self.sample.rows)
            residuals = (rows.family.forward(self.sample.y, rows.lmbda) - rows.f) / rows.sd
            mean_square = np.average(residuals**2, weights=self.sample.weights)
            projected[model.sigma_at] += np.log(mean_square) / 2
            projected[model.sigma_at] -= np.log(rows.errors.spread())
        return np.append(theta, (projected - anchor) @ self.free_axes)


class _RestrictedPoint:
    """The log-likelihood and its derivatives at x = (θ, u), by the chain rule."""

    def __init__(self, restriction: _Restriction, x: Array) -> None:
        model = restriction.model
        theta, free = x[0], x[1:]
        assert model.units is not None
        step = _THETA_STEP * model.units[model.theta_at]
        before, anchor, after = (restriction.anchor(theta + k * step) for k in (-1, 0, 1))
        parameters = anchor + restriction.free_axes @ free
        self.unrestricted = GeneralPoint(model, parameters, restriction.sample)
        self.jacobian = np.column_stack([(after - before) / (2 * step), restriction.free_axes])
        self.value = self.unrestricted.value
        self.gradient = self.unrestricted.gradient @ self.jacobian
        # The part of the second derivative in θ that comes from the anchor's curvature.
        self.anchor_term = self.unrestricted.gradient @ (after - 2 * anchor + before) / step**2

    def curvature(self, near: bool) -> Array:
        """Minus the Hessian if `near` the maximum, and otherwise a positive stand-in for it."""
        matrix = self.jacobian.T @ self.unrestricted.curvature(near) @ self.jacobian
        matrix[0, 0] -= self.anchor_term * near
        return matrix
