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
from .._utils.newton import maximise
from .._utils.numerics import Array, quiet
from .intervals.profile import as_general
from .lambda_profile import HypothesisTest, lambda_test, require_estimated
from .reference import Reference


@quiet
def lr_test(fit: LikelihoodFit, hypothesis: Mapping[str, float], reference: str) -> HypothesisTest:
    fit.require_intervals()
    if fit.dependence is not None:
        raise ValueError(
            "A likelihood-ratio test needs independent rows of equal weight. With clusters or "
            "sampling weights, use lambda_test, conf_int or summary, which allow for them."
        )
    fit = as_general(fit, "lr_test")
    reported = ReportedScale(fit.model)
    values = _positions(reported, hypothesis)
    lmbda = values.pop(reported.lambda_at, None)
    df, even = 0, fit.model.family.even
    if lmbda is not None:
        require_estimated(fit)
        df, lmbda = 1, abs(lmbda) if even else lmbda
    if not values:
        assert lmbda is not None
        test = lambda_test(fit, lmbda, "lr", reference)
        return HypothesisTest(test.statistic**2, test.pvalue, 1)
    restriction = _Restriction(fit, reported, values, lmbda)
    loglik, df = restriction.maximum(), df + restriction.rank
    if not df:
        raise ValueError(
            f"{', '.join(hypothesis)} cannot be tested: collinear columns leave it undetermined. "
            "Test all the collinear columns together, or drop one of them."
        )
    statistic = 2 * max(fit.loglik - loglik, 0.0)
    law = Reference.of(fit, reference)
    pvalue = law.pvalue(statistic, df)
    if reported.sigma_at in values and law.n < np.inf:
        pvalue = _with_sigma(statistic, df, law)
    if even and lmbda == 0:  # On the boundary: an equal mixture with one degree fewer.
        pvalue = (pvalue + law.pvalue(statistic, df - 1)) / 2
    return HypothesisTest(float(statistic), float(pvalue), df)


def sigma_interval(fit: LikelihoodFit, sigma: float, alpha: float) -> Array:
    """The values of σ that `lr_test` accepts. With few events Wald's upper limit is far too low."""
    fit = replace(fit, sample=condensed(fit.model, fit.parameters, fit.stored("This interval")))

    def excess(step: float) -> float:
        if not step:
            return 1 - alpha
        try:
            return lr_test(fit, {"sigma": sigma * np.exp(step)}, "small-sample").pvalue - alpha
        except ValueError:  # At so small a σ the likelihood underflows.
            return -alpha

    steps = []
    for sign in (-1.0, 1.0):
        ends = sign * np.geomspace(1 / np.sqrt(max(fit.events, 1.0)), 8.0, 6)
        end = next((x for x in ends if excess(x) < 0), None)
        steps.append(sign * np.inf if end is None else brentq(excess, 0.0, end, xtol=1e-4))
    return sigma * np.exp(steps)


def _with_sigma(statistic: float, df: int, law: Reference) -> float:
    """Given σ, the statistic is χ²(df - 1) + S - n - n log(S/n), for a sum of squares S ~ χ²(ν)."""
    squares = chdtri(law.dof, (np.arange(4000) + 0.5) / 4000)
    left = statistic - (squares - law.n - law.n * np.log(squares / law.n))
    found = np.mean(np.where(left > 0, chdtrc(df - 1, left) if df > 1 else 0.0, 1.0))
    return float(found if found > 0.002 else min(chdtrc(df, statistic * law.dof / law.n), 0.002))


def _positions(reported: ReportedScale, hypothesis: Mapping[str, float]) -> dict[int, float]:
    names, model = reported.names, reported.model
    aliases = {"lmbda": "lambda", "lambda_": "lambda"}
    if reported.gamma_part.stop - reported.gamma_part.start == 1:
        aliases["gamma"] = names[reported.gamma_at]
    valid = {"sigma": (0.0, np.inf), "lambda": model.family.family.lambda_limits, **model.ranges}
    for shape in reported.shapes:
        _, low, high = model.errors.shapes[shape]
        valid[shape] = (np.nextafter(low, -np.inf), np.nextafter(high, np.inf))
    values = {}
    for given, value in hypothesis.items():
        name = given if given in names else aliases.get(given)
        if name not in names:
            raise ValueError(f"Unknown parameter {given!r}. The parameters are {names}.")
        low, high = valid.get(name, (-np.inf, np.inf))
        if not low < value < high:
            raise ValueError(f"{name} must be between {low:g} and {high:g}; got {value!r}.")
        values[names.index(name)] = value
    return values


class _Restriction:
    """The parameters that satisfy a hypothesis, as a function of θ and free coordinates.

    Given λ, a hypothesis is linear in the working parameters.
    """

    def __init__(
        self,
        fit: LikelihoodFit,
        reported: ReportedScale,
        values: dict[int, float],
        lmbda: float | None,
    ) -> None:
        self.fit, self.reported, self.sample = fit, reported, fit.stored("lr_test")
        self.model = model = (
            fit.model if lmbda is None else replace(fit.model, bounds=(lmbda, lmbda))
        )
        self.positions = np.array(sorted(values))
        self.values = np.array([values[position] for position in self.positions])
        self.combinations = self._testable()
        matrix = self.combinations @ reported.matrix[self.positions]
        sizes = np.linalg.norm(matrix, axis=1, keepdims=True)
        self.matrix, self.combinations = matrix / sizes, self.combinations / sizes
        self.rank = len(matrix)
        self.theta_axis = np.eye(model.size)[model.theta_at]
        self.solver = np.linalg.pinv(self.matrix)
        # Shapes that are not tested keep coordinates of their own, so that their bounds stay a box.
        self.shapes = [
            i for i in range(model.size)[model.shape_part] if not self.matrix[:, i].any()
        ]
        axes = np.eye(model.size)[self.shapes]
        self.free = np.hstack([axes.T, null_space(np.vstack([self.matrix, self.theta_axis, axes]))])
        self.free[model.theta_at] = self.solver[model.theta_at] = 0.0

    def _testable(self) -> Array:
        """The combinations of the named parameters that the data determine."""
        reported, features, positions = self.reported, self.model.features, self.positions
        coefs = positions[positions < reported.lambda_at]
        gammas = positions[
            (positions >= reported.gamma_at) & (positions < reported.gamma_part.stop)
        ]
        extras = ((positions > reported.lambda_at) & (positions < reported.gamma_at)).sum()
        parts = [np.eye(len(coefs)), np.eye(extras), np.eye(len(gammas))]
        if features.design is not None and len(coefs):
            parts[0] = features.design.estimable(coefs)
        if features.variance_design is not None and len(gammas):
            parts[2] = features.variance_design.estimable(gammas - reported.gamma_at + 1)
        parts.append(np.eye((positions >= reported.gamma_part.stop).sum()))
        return block_diag(*parts)

    def anchor(self, theta: float) -> Array:
        """The smallest parameter vector with this θ that satisfies the hypothesis."""
        targets = self.reported.to_working_scale(
            self.positions, self.values, self.model.family.to_lambda(theta)
        )
        return self.solver @ (self.combinations @ targets) + theta * self.theta_axis

    def maximum(self) -> float:
        model, fit = self.model, self.fit
        lower, upper = (
            np.full(self.free.shape[1] + 1, -np.inf),
            np.full(self.free.shape[1] + 1, np.inf),
        )
        boxed = slice(len(self.shapes) + 1)
        lower[boxed], upper[boxed] = np.array(model.box())[:, [model.theta_at, *self.shapes]]
        found = []
        # A false hypothesis can move λ far, and a λ nearer 0 cuts less off.
        for lmbda in np.unique(np.clip([fit.lmbda, fit.lmbda / 2, 0.0], *model.bounds)):
            start = start_at(model, self.sample, fit.parameters, lmbda)
            if start is not None:
                found.append(maximise(self._point, self._project(start), lower, upper, 1e-10, 200))
        # With censoring and a small σ, least squares on the limits can be an impossible start.
        if model.bounds == fit.model.bounds and not any(one.converged for one in found):
            start = self._project(fit.parameters)
            found.append(maximise(self._point, start, lower, upper, 1e-10, 200))
        best = max(found, key=lambda maximum: maximum.point.value, default=None)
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

    def _project(self, parameters: Array) -> Array:
        """The nearest point that satisfies the hypothesis, with σ widened to match."""
        model, theta = self.model, parameters[self.model.theta_at]
        moved = self.anchor(theta) + self.free @ (parameters @ self.free)
        if model.has_sigma:
            surface = RowLikelihood(model, moved, self.sample.rows)
            errors = (surface.family.forward(self.sample.y, surface.lmbda) - surface.f) / surface.sd
            moved[model.sigma_at] += np.log(np.average(errors**2, weights=self.sample.weights)) / 2
            moved[model.sigma_at] -= np.log(surface.errors.spread())
        return np.append(theta, (moved - self.anchor(theta)) @ self.free)

    def _point(self, x: Array) -> "_RestrictedPoint":
        return _RestrictedPoint(self, x)


class _RestrictedPoint:
    def __init__(self, restriction: _Restriction, x: Array) -> None:
        model, theta = restriction.model, x[0]
        assert model.units is not None
        step = 1e-4 * model.units[model.theta_at]
        before, here, after = (restriction.anchor(theta + k * step) for k in (-1, 0, 1))
        self.full = GeneralPoint(model, here + restriction.free @ x[1:], restriction.sample)
        self.jacobian = np.column_stack([(after - before) / (2 * step), restriction.free])
        self.bend = self.full.gradient @ (after - 2 * here + before) / step**2
        self.value, self.gradient = self.full.value, self.full.gradient @ self.jacobian

    def curvature(self, near: bool) -> Array:
        matrix = self.jacobian.T @ self.full.curvature(near) @ self.jacobian
        matrix[0, 0] -= self.bend * near
        return matrix
