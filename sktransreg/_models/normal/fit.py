"""Fit h(y, λ) = x'β + σ ω(γ) e, with standard normal e."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._data.design import LeastSquares
from ..._data.features import Features
from ..._data.sample import Rows, Sample
from ..._utils.alerts import which_rows
from ..._utils.newton import Maximum, maximise
from ..._utils.numerics import EPS, Array, Interval, quiet
from ...families._working import WorkingFamily
from ..fit import Fit, LambdaPoint, LikelihoodFit
from ..model import (
    CONSTANT_Y,
    PERFECT_FIT,
    Model,
    Notice,
    bound_notices,
    fallback_lambda,
    too_few_rows,
)
from ..sandwich import Scores
from .profile import Profile, ProfilePoint
from .rows import NormalRows
from .scan import scan, starting_points
from .smearing import Smearing

# A later start gets this many steps, and more only if it is then within this much log-likelihood
# of the best maximum.
_TRIAL_STEPS = 3
_TRIAL_MARGIN = 5
# Residuals this small beside h are checked for being only rounding.
_SUSPECT_MISFIT = 1e-4
# A row's variance has collapsed if its logarithm is this far below the median.
_COLLAPSED_LOG_VARIANCE = 18


@dataclass(frozen=True, kw_only=True)
class NormalFit(LikelihoodFit):
    """Adds what the corrections need. Slopes are derivatives in t = (θ, γ), one a row."""

    # (X'Ω⁻¹X)⁻¹ = root @ root.T
    root: Array
    coef_slopes: Array
    log_sigma_slopes: Array
    # Left by the search for `with_dependence`, which would take as long again to compute them.
    row_terms: tuple[Array, Array, Array] | None = None
    # Set only in a bootstrap refit, which keeps these of its rows.
    residual_nodes: tuple[Array, Array] | None = None

    @cached_property
    def smearing(self) -> Smearing:
        return Smearing(self)

    def without_rows(self) -> "NormalFit":
        return replace(self, sample=None, residual_nodes=self.smearing.nodes)

    @property
    def sigma(self) -> float:
        return float(np.exp(self.parameters[self.model.sigma_at]))

    @property
    def dof(self) -> float:
        """ν = n - k."""
        return self.n - self.model.n_coef

    @property
    def reduced_dof(self) -> float:
        """ν₁ = ν - m, for m estimated non-linear parameters."""
        return self.dof - self.model.lambda_free - self.model.n_gamma

    @property
    def scale(self) -> float:
        """s = σ̂ √(n/ν)."""
        return self.sigma * float(np.sqrt(self.n / self.dof)) if self.dof > 0 else self.sigma

    @property
    def reduced_scale(self) -> float:
        """s₁ = σ̂ √(n/ν₁)."""
        return self.sigma * float(np.sqrt(self.n / self.reduced_dof))

    @property
    def nonlinear_covariance(self) -> Array:
        """Σ, with zeros for a fixed λ."""
        return self.covariance[self.model.nonlinear_part, self.model.nonlinear_part]

    def conditional_on(self, rows: Rows) -> NormalRows:
        return NormalRows(self, rows)

    def refit(self, sample: Sample) -> "NormalFit | None":
        fit = fit_normal(self.model, sample)
        return None if fit.defect else fit.with_dependence(self)

    def wald_terms(self) -> tuple[float, float]:
        """As in least squares."""
        return (
            super().wald_terms()
            if self.dependence
            else (self.reduced_dof, self.n / self.reduced_dof)
        )

    @quiet
    def scores(self) -> Scores:
        """Each row's gradient. With r its residual and v its variance, the entries are:

        β: x r / v.   θ: ∂ log h' / ∂θ - (∂h/∂θ) r / v.   log σ: r² / v - 1.   γ: half of that,
        times the row's variance columns.
        """
        sample = self.stored("A sandwich")
        family = self.model.family
        rows = sample.rows
        variance = np.array(self.sigma**2)
        if self.row_terms is None:
            h, h_slope, _ = family.derivatives(sample.y, self.lmbda)
            residuals = h - rows.basis @ self.coef
            _, jacobian_slope, _ = family.log_jacobian_derivatives(sample.y, self.lmbda)
        else:
            residuals, h_slope, jacobian_slope = self.row_terms
        if self.model.features.variance_kind is not None:
            variance = variance * np.exp(rows.log_variance(self.gamma))
        factor = residuals / variance
        others = np.empty((self.model.n_gamma + 2, len(residuals)))
        theta_scores, gamma_scores, log_sigma_scores = others[0], others[1:-1], others[-1]
        theta_scores[:] = jacobian_slope - factor * h_slope
        log_sigma_scores[:] = factor * residuals - 1
        gamma_scores[:] = rows.variance_columns.T * (log_sigma_scores / 2)
        return Scores(factor, rows.basis, others.T)

    def with_dependence(self, like: Fit | None = None) -> "NormalFit":
        return replace(super().with_dependence(like), row_terms=None)

    def profile(self, purpose: str) -> Callable[[Array], list[LambdaPoint | None]]:
        profile = Profile(self.model.family, self.stored(purpose))

        def at(lmbda: float) -> LambdaPoint | None:
            top = climb_at(profile, lmbda, self.gamma).point
            terms = top.gradient, top.information, top.gauss_newton
            return LambdaPoint(top.value, lambda: terms, 0) if top.value > -np.inf else None

        return lambda lambdas: list(map(at, lambdas.tolist()))

    def lambda_scan(self) -> Array:
        profile = Profile(self.model.family, self.stored("This"))
        lambdas, values, _ = scan(profile, self.model.bounds)
        return np.array([lambdas, values])


def linear_model(
    family: WorkingFamily, features: Features, sample: Sample, bounds: Interval
) -> Model:
    """The model with a linear mean, on the anchored scale wherever that is the same model."""
    if features.design is not None and features.design.constant is not None:
        family = family.anchored(sample.y, sample.weights)
    return Model(
        family, features, bounds, sample.rows.basis.shape[1], sample.rows.variance_columns.shape[1]
    )


def climb(
    profile: Profile, start: Array, bounds: Interval, max_iter: int = 100
) -> Maximum[ProfilePoint]:
    """The local maximum above `start`."""
    lower = np.full(len(start), -np.inf)
    upper = np.full(len(start), np.inf)
    lower[0], upper[0] = (profile.family.to_theta(bound) for bound in bounds)
    return maximise(profile, start, lower, upper, 1e-16 * profile.n, max_iter)


def climb_at(profile: Profile, lmbda: float, gamma: Array) -> Maximum[ProfilePoint]:
    """The maximum over γ, at a fixed λ, from `gamma` or from equal variances."""
    theta = profile.family.to_theta(lmbda)
    starts = [gamma, 0 * gamma] if gamma.any() else [gamma]
    maxima = [climb(profile, np.append(theta, start), (lmbda, lmbda)) for start in starts]
    return max(maxima, key=lambda maximum: maximum.point.value)


def _highest_maximum(profile: Profile, bounds: Interval) -> Maximum[ProfilePoint]:
    """Go up to each maximum of the scan, unless a few steps show it to be far below the best."""
    best: Maximum[ProfilePoint] | None = None
    for start in starting_points(profile, bounds):
        if best is None:
            maximum = climb(profile, start, bounds)
        else:
            maximum = climb(profile, start, bounds, _TRIAL_STEPS)
            if not maximum.converged and maximum.point.value > best.point.value - _TRIAL_MARGIN:
                maximum = climb(profile, maximum.x, bounds)
        if maximum.point.value > (-np.inf if best is None else best.point.value):
            best = maximum
    nearest_zero = profile.family.to_theta(np.clip(0.0, *bounds))
    return best or climb(profile, np.append(nearest_zero, np.zeros(profile.n_gamma)), bounds)


@quiet
def fit_normal(model: Model, sample: Sample, solver: LeastSquares | None = None) -> NormalFit:
    """Maximise the likelihood. Data that cannot estimate λ gives a fit with a `defect`."""
    profile = Profile(model.family, sample, solver)
    n = profile.n
    n_rows = len(sample.y)
    needed = model.n_estimated - 1
    no_gamma = np.zeros(model.n_gamma)
    fallback = fallback_lambda(model.bounds)

    def held(lmbda: float, defect: str) -> NormalFit:
        t = np.append(model.family.to_theta(lmbda), no_gamma)
        return _result(model, sample, Maximum(t, profile(t), True, 0), defect)

    if max(n, n_rows) <= needed:
        return held(fallback, too_few_rows(n_rows, needed, weighted=False))
    if sample.y.min() == sample.y.max():
        return held(fallback, CONSTANT_Y)

    if model.lambda_free:
        best = _highest_maximum(profile, model.bounds)
    else:
        best = climb_at(profile, fallback, no_gamma)

    lmbda = float(model.family.to_lambda(best.x[0]))
    if best.point.misfit < _SUSPECT_MISFIT and _is_perfect(profile, lmbda):
        # A fit that is perfect only at another λ than 1 has found that λ, and keeps it.
        tidy = float(np.clip(round(lmbda, 6), *model.bounds))
        return held(
            next(x for x in (fallback, tidy, lmbda) if _is_perfect(profile, x)), PERFECT_FIT
        )
    fit = _result(model, sample, best, too_few_rows(n, needed, True) if n <= needed else None)
    if not best.converged:
        advice = "Name fewer variance_features" if model.n_gamma else "Narrow lambda_bounds"
        notice = collapsing_rows(sample.rows.variance_columns @ fit.gamma) or (
            "The likelihood search did not converge.",
            f"{advice}{', or fix lmbda' if model.lambda_free else ''}.",
        )
        return replace(fit, notices=(notice,))
    return replace(fit, notices=bound_notices(model, lmbda))


def collapsing_rows(log_variance: Array) -> Notice | None:
    """Why a search has failed, if it has driven some rows' variance to nothing."""
    collapsed = log_variance < np.median(log_variance) - _COLLAPSED_LOG_VARIANCE
    if not collapsed.any():
        return None
    return (
        f"The likelihood search did not converge, since it has no maximum: the variance function "
        f"singles out {which_rows(collapsed)}, which the mean fits exactly as their variance "
        "shrinks to zero.",
        "Name fewer variance_features, and none that singles out a few rows.",
    )


def _is_perfect(profile: Profile, lmbda: float) -> bool:
    """Whether every residual is as small as the rounding of y and h allows."""
    family, y = profile.family, profile.sample.y
    h = family.forward(y, lmbda)
    slopes = np.exp(family.log_slope(y, lmbda))
    rounding = 16 * EPS * np.mean(np.abs(h) + np.abs(y) * slopes)
    _, residuals = profile.solver.solve(h)
    return bool(np.mean(np.abs(residuals)) <= 1e-11 * np.median(np.abs(h)) + rounding)


def _result(
    model: Model, sample: Sample, best: Maximum[ProfilePoint], defect: str | None
) -> NormalFit:
    """The fit at a maximum of the profile, with the covariance of (β, t, log σ)."""
    point, n_coef = best.point, model.n_coef
    if not np.isfinite(point.value):
        raise ValueError(
            f"{model.family!r} overflows or is undefined on this y for lambda in {model.bounds}. "
            "Rescale y, or choose lmbda or lambda_bounds nearer 0."
        )
    covariance = np.zeros((model.size, model.size))
    if defect is None:
        # Given t, β̂ and σ̂ are independent of t̂; they then move with it along their slopes.
        slopes = np.hstack(
            [point.coef_slopes, np.eye(len(best.x)), point.log_sigma_slopes[:, None]]
        )
        covariance = (
            slopes.T @ point.covariance(slice(0 if model.lambda_free else 1, None)) @ slopes
        )
        covariance[:n_coef, :n_coef] += point.sigma**2 * point.root @ point.root.T
        covariance[model.sigma_at, model.sigma_at] += 1 / (2 * point.n)
    return NormalFit(
        model=model,
        parameters=np.concatenate([point.coef, best.x, [np.log(point.sigma)]]),
        covariance=covariance,
        n=point.n,
        sample=sample,
        defect=defect,
        loglik=point.value,
        n_iter=best.n_iter,
        root=point.root,
        coef_slopes=point.coef_slopes,
        log_sigma_slopes=point.log_sigma_slopes,
        row_terms=point.row_terms,
    )
