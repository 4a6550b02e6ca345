"""The profile likelihood of λ, its interval, and the three tests of a value of λ."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import barycentric_interpolate
from scipy.optimize import brentq

from .._models.fit import Fit, LikelihoodFit
from .._models.general.search import summits
from .._models.normal.scan import highest_peaks
from .._utils.alerts import warn
from .._utils.newton import positive_inverse
from .._utils.numerics import Array, quiet
from .reference import Reference

_NODES = 12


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
        The number of constraints of a likelihood-ratio statistic, or None for a signed one.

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


def profile_loglik(fit: LikelihoodFit, purpose: str) -> Callable[[ArrayLike], Array]:
    """The log-likelihood at some values of λ, maximised over everything else."""
    profile = fit.profile(purpose)
    return lambda lambdas: np.array(
        [point.value if point else -np.inf for point in profile(np.array(lambdas, dtype=float))]
    )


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


def profile_critical(fit: LikelihoodFit, alpha: float, reference: str = "small-sample") -> float:
    """The signed root of the likelihood ratio at which the interval for λ ends."""
    return Reference.of_lambda(fit, reference).critical(alpha / 2) * _design_factor(fit)


def _pvalue(fit: LikelihoodFit, reference: Reference, root: float, theta: float) -> float:
    """Of a signed root of the likelihood ratio, over the design factor.

    In an even family λ² ends at 0, so an estimate can fall only so far below a value near that.
    Feldman and Cousins (1998) give the chance, which at 0 is that of one side.
    """
    far, at = abs(root), fit.model.theta_at
    if fit.model.family.even and root > 0:
        room = theta / np.sqrt(fit.covariance[at, at])
        far = root if root <= room else (root**2 + room**2) / (2 * room) if room else np.inf
    return min(reference.above(abs(root)) + reference.above(far), 1.0)


@quiet
def lambda_interval(fit: LikelihoodFit, alpha: float, reference: str = "small-sample") -> Array:
    """The least and the greatest λ, within its bounds, that the likelihood-ratio test accepts."""
    require_estimated(fit)
    profile, family = profile_loglik(fit, "lambda_interval"), fit.model.family
    law, factor, at = Reference.of_lambda(fit, reference), _design_factor(fit), fit.model.theta_at
    estimate, critical = fit.parameters[at], law.critical(alpha / 2) * factor
    step = 1.1 * critical * np.sqrt(fit.bread()[at, at])

    def excess(thetas: Array) -> Array:
        """Positive where the test rejects."""
        drops = np.where(thetas == estimate, 0.0, fit.loglik - profile(family.to_lambda(thetas)))
        roots = np.sqrt(np.clip(2 * drops, 0.0, 1e6))
        for i in np.flatnonzero(family.even & (thetas < estimate) & (roots < 2 * critical)):
            roots[i] = law.critical(_pvalue(fit, law, roots[i] / factor, thetas[i]) / 2) * factor
        return roots - critical

    lambdas, values = fit.lambda_scan()
    thetas, drops = (
        family.to_theta(lambdas),
        max(values.max(), fit.loglik if fit.profiles_together else -np.inf) - values,
    )
    bounds, inner = family.to_theta(np.array(fit.model.bounds)), np.full(2, estimate)
    reach, nodes = summits(lambdas, -drops), np.empty(0)
    for peak in highest_peaks(values, 4):
        # The scan may miss the top of another peak, so look between its neighbours.
        around = thetas[max(peak - 1, 0) : peak + 2]
        seen = fit.profiles_together and drops[peak] < critical**2 / 2
        if reach[peak] > -(critical**2) / 2 and not (seen or around[0] <= estimate <= around[-1]):
            nodes = np.append(nodes, np.linspace(around[0], around[-1], 11))
    if nodes.size:
        accepted = np.append(inner, nodes[excess(nodes) <= 0])
        inner = np.array([accepted.min(), accepted.max()])
    if fit.profiles_together:
        inner = np.array([f(np.append(inner, thetas[drops < critical**2 / 2])) for f in (min, max)])
        limits = _crossings(excess, inner, thetas, step)
    else:
        limits = np.array(
            [_crossing(excess, *pair, step) for pair in zip(inner, bounds, strict=True)]
        )
    valley = (thetas > inner[0]) & (thetas < inner[1]) & (drops > critical**2 / 2)
    if valley.any() and (fit.profiles_together or (excess(thetas[valley]) > 0).any()):
        warn(
            "The likelihood has two peaks in lambda. Its interval spans both, though the data "
            f"reject values near {lambdas[valley][drops[valley].argmax()]:.2g} between them.",
            remedy="Plot it with ProfileDisplay, and fix lmbda if one peak makes more sense.",
        )
    return family.to_lambda(limits)


def _crossing(excess: Callable[[Array], Array], inner: float, bound: float, step: float) -> float:
    """Step out from an accepted value until the test rejects, and then solve."""
    origin = inner
    while inner != bound:
        outer = bound if step >= abs(bound - origin) else origin + np.sign(bound - origin) * step
        if excess(np.array([outer]))[0] > 0:
            xtol = 1e-7 * min(step, abs(outer - inner))
            return brentq(lambda x: excess(np.array([x]))[0], inner, outer, xtol=xtol)
        inner, step = outer, 2 * step
    return bound


def _crossings(excess: Callable[[Array], Array], inner: Array, grid: Array, step: float) -> Array:
    """Both limits at once, by interpolation between each accepted value and the scan's next."""
    ends = [grid[grid < inner[0]][-1:], grid[grid > inner[1]][:1]]
    spans = {side: (inner[side], own[0]) for side, own in enumerate(ends) if len(own)}
    result = inner.copy()
    for _ in range(6):
        if not spans:
            break
        nodes = np.array([np.linspace(*span, _NODES) for span in spans.values()])
        for side, x, y in zip(
            list(spans), nodes, excess(nodes.ravel()).reshape(nodes.shape), strict=True
        ):
            del spans[side]
            last = int(np.flatnonzero(np.append(True, y[1:] <= 0))[-1])
            if last == _NODES - 1:  # The scan was too rough there.
                result[side] = _crossing(excess, x[-1], grid[-side], step)
                continue
            near = np.argsort(np.abs(np.arange(_NODES) - last - 0.5), kind="stable")
            roots = (
                [barycentric_interpolate(y[near[:m]], x[near[:m]], 0.0) for m in (5, 6)]
                if (np.diff(y) > 0).all()
                else [np.nan] * 2
            )
            result[side] = roots[1]
            if not abs(roots[0] - roots[1]) < 1e-3 * abs(x[-1] - x[0]) / max(y[-1] - y[0], 1.0):
                result[side], spans[side] = (
                    np.interp(0.0, y[last : last + 2], x[last : last + 2]),
                    tuple(x[last : last + 2]),
                )
    return result


def _likelihood_ratio(fit: LikelihoodFit, value: float) -> float:
    drop = fit.loglik - profile_loglik(fit, "A likelihood-ratio test")([value])[0]
    return np.sign(fit.lmbda - value) * np.sqrt(2 * max(drop, 0.0))


def _wald(fit: LikelihoodFit, value: float) -> float:
    family, at = fit.model.family, fit.model.theta_at
    error = np.sqrt(fit.covariance[at, at])
    if family.even and value and fit.lmbda:
        return (fit.lmbda - value) * 2 * fit.lmbda / error
    return (fit.parameters[at] - family.to_theta(value)) / error


def _score(fit: LikelihoodFit, value: float) -> float:
    if (point := fit.profile("A score test")(np.array([value]))[0]) is None:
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
def lambda_test(fit: LikelihoodFit, value: float, method: str, reference: str) -> HypothesisTest:
    require_estimated(fit)
    even = fit.model.family.even
    statistic = float(LAMBDA_TESTS[method](fit, abs(value) if even else value)) + 0.0
    statistic /= 1.0 if method == "wald" else float(_design_factor(fit))
    # Wald's test goes with conf_int.
    law = (Reference.of if method == "wald" else Reference.of_lambda)(fit, reference)
    if method == "lr":
        return HypothesisTest(
            statistic, _pvalue(fit, law, statistic, fit.model.family.to_theta(value))
        )
    # 0 is the end of λ²'s range, so only one side counts there.
    one_sided = even and value == 0
    pvalue = law.above(statistic, method) if one_sided else 2 * law.above(abs(statistic), method)
    return HypothesisTest(statistic, pvalue)
