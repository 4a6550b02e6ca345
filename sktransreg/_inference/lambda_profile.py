"""The profile likelihood of λ, its interval, and the three tests of a value of λ."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, stdtr

from .._models.fit import Fit, LikelihoodFit
from .._utils.newton import positive_inverse
from .._utils.numerics import Array, quiet, t_quantile


@dataclass(frozen=True)
class HypothesisTest:
    """The result of `lambda_test` or `lr_test`.

    Parameters
    ----------
    statistic : float
        The test statistic.
    pvalue : float
        Its p-value.
    df : int, default=None
        The degrees of freedom of a χ² statistic, or None for a standard normal one.

    Examples
    --------
    >>> from sktransreg import TransformedRegressor, datasets
    >>> model = TransformedRegressor().fit(*datasets.load_poisons(return_X_y=True))
    >>> round(model.lr_test({"lambda": -1}).statistic, 3)
    1.605
    """

    statistic: float
    pvalue: float
    df: int | None = None


def profile_loglik(fit: LikelihoodFit, purpose: str) -> Callable[[float], float]:
    """The log-likelihood, maximised over everything but λ."""
    profile = fit.profile(purpose)
    return lambda lmbda: -np.inf if (point := profile(lmbda)) is None else point.value


def require_estimated(fit: Fit) -> None:
    fit.require_intervals()
    if not fit.model.lambda_free:
        raise ValueError(
            f"lambda was fixed at {fit.lmbda:g}, so it has no interval or test. "
            "Fit with lmbda=None to estimate it."
        )


def _design_factor(fit: Fit) -> float:
    """The root of λ̂'s design effect, by which the likelihood overstates it (Rao and Scott)."""
    at = fit.model.theta_at
    return 1.0 if fit.dependence is None else np.sqrt(fit.covariance[at, at] / fit.bread()[at, at])


def profile_critical(fit: Fit, alpha: float) -> float:
    """The signed root of the likelihood ratio at which the interval for λ ends."""
    return -t_quantile(fit.design_dof, alpha / 2) * _design_factor(fit)


@quiet
def lambda_interval(fit: LikelihoodFit, alpha: float) -> Array:
    """The values of λ, within its bounds, that the likelihood-ratio test does not reject."""
    require_estimated(fit)
    profile, family = profile_loglik(fit, "lambda_interval"), fit.model.family
    critical, at = profile_critical(fit, alpha), fit.model.theta_at
    estimate, error = fit.parameters[at], np.sqrt(fit.bread()[at, at])

    def excess(theta: float) -> float:
        drop = 0.0 if theta == estimate else fit.loglik - profile(float(family.to_lambda(theta)))
        return float(np.sqrt(np.clip(2 * drop, 0.0, 1e6)) - critical)

    def limit(bound: float) -> float:
        inner, step = estimate, 1.1 * critical * error
        while inner != bound:
            outer = (
                bound
                if step >= abs(bound - estimate)
                else estimate + np.sign(bound - estimate) * step
            )
            if excess(outer) > 0:
                return brentq(excess, inner, outer, xtol=1e-7 * min(error, abs(outer - inner)))
            inner, step = outer, 2 * step
        return bound

    return family.to_lambda(np.array([limit(family.to_theta(bound)) for bound in fit.model.bounds]))


def _likelihood_ratio(fit: LikelihoodFit, value: float) -> float:
    drop = fit.loglik - profile_loglik(fit, "A likelihood-ratio test")(value)
    return np.sign(fit.lmbda - value) * np.sqrt(2 * max(drop, 0.0))


def _wald(fit: LikelihoodFit, value: float) -> float:
    family, at = fit.model.family, fit.model.theta_at
    error = np.sqrt(fit.covariance[at, at])
    if family.even and value and fit.lmbda:
        return (fit.lmbda - value) * 2 * fit.lmbda / error
    return (fit.parameters[at] - family.to_theta(value)) / error


def _score(fit: LikelihoodFit, value: float) -> float:
    if (point := fit.profile("A score test")(value)) is None:
        raise ValueError(f"The likelihood is zero at lambda = {value:g}. Use method='lr'.")

    def profiled(matrix: Array, at: int = point.theta_at) -> float:
        others = np.arange(len(matrix)) != at
        cross = matrix[at, others]
        return matrix[at, at] - cross @ positive_inverse(matrix[others][:, others])[0] @ cross

    gradient, *matrices = point.derivatives()
    score, (observed, stand_in) = gradient[point.theta_at], map(profiled, matrices)
    if fit.model.family.even and value:
        observed -= score / (2 * value**2)  # The information in λ, over (dθ/dλ)².
    return score / np.sqrt(observed if observed > 0 else stand_in)


LAMBDA_TESTS: dict[str, Callable[[LikelihoodFit, float], float]] = {
    "lr": _likelihood_ratio,
    "wald": _wald,
    "score": _score,
}


@quiet
def lambda_test(fit: LikelihoodFit, value: float, method: str) -> HypothesisTest:
    require_estimated(fit)
    even = fit.model.family.even
    statistic = float(LAMBDA_TESTS[method](fit, abs(value) if even else value)) + 0.0
    statistic /= 1.0 if method == "wald" else float(_design_factor(fit))
    below = ndtr if fit.dependence is None else partial(stdtr, fit.design_dof)
    if not (even and value == 0):
        return HypothesisTest(statistic, float(2 * below(-abs(statistic))))
    # 0 is the end of λ²'s range. The likelihood ratio then follows ½χ²₀ + ½χ²₁.
    atom = method == "lr" and statistic == 0
    return HypothesisTest(statistic, 1.0 if atom else float(below(-statistic)))
