"""The profile likelihood of λ, its interval, and the three tests of a value of λ.

θ is the working form of λ: λ itself, or λ² in an even family. The signed root of the likelihood
ratio is ±√(2 × the drop in the profile log-likelihood), positive for a value below the estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import krogh_interpolate
from scipy.optimize import brentq

from .._models.fit import Fit, LikelihoodFit
from .._models.general.search import summits
from .._models.normal.scan import highest_peaks
from .._utils.alerts import warn
from .._utils.newton import positive_inverse
from .._utils.numerics import Array, quiet
from .reference import Reference

# The most peaks of the scan that are examined, and the points that are tried around each.
_MOST_PEAKS = 4
_POINTS_PER_PEAK = 11
# The first step is this multiple of Wald's half-width, so that it usually brackets the limit.
_FIRST_STEP = 1.1
# A limit is interpolated from this many points across its bracket, which is narrowed at most this
# many times.
_NODES = 12
_MOST_REFINEMENTS = 6
# It is accepted when interpolants through these numbers of the nearest points agree, to about this
# much in the signed root.
_ROUGH_POINTS, _FINE_POINTS = 5, 6
_ROOT_TOLERANCE = 1e-3

# A function of values of θ: the signed root less its critical value, positive where it rejects.
Excess = Callable[[Array], Array]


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

    def loglik(lambdas: ArrayLike) -> Array:
        points = profile(np.array(lambdas, dtype=float))
        return np.array([point.value if point else -np.inf for point in points])

    return loglik


def require_estimated(fit: Fit) -> None:
    fit.require_intervals()
    if not fit.model.lambda_free:
        raise ValueError(
            f"lambda was fixed at {fit.lmbda:g}, so it has no interval or test. "
            "Fit with lmbda=None to estimate it."
        )


def _design_factor(fit: Fit) -> float:
    """The root of λ̂'s design effect. A signed root is divided by it (Rao and Scott)."""
    at = fit.model.theta_at
    return 1.0 if fit.dependence is None else np.sqrt(fit.covariance[at, at] / fit.bread()[at, at])


def profile_critical(fit: LikelihoodFit, alpha: float, reference: str = "small-sample") -> float:
    """The signed root of the likelihood ratio at which the interval for λ ends."""
    return Reference.of_lambda(fit, reference).critical(alpha / 2) * _design_factor(fit)


def _pvalue(fit: LikelihoodFit, reference: Reference, root: float, theta: float) -> float:
    """The two-sided p-value at θ of a signed root that is already divided by the design factor.

    In an even family λ² ends at 0, so an estimate can fall only a little below a value near 0.
    Feldman and Cousins (1998) give the chance of as large a ratio that way, which is 0 at θ = 0.
    """
    opposite_root = abs(root)
    if fit.model.family.even and root > 0:
        at = fit.model.theta_at
        errors_from_zero = theta / np.sqrt(fit.covariance[at, at])
        if root <= errors_from_zero:
            opposite_root = root
        elif errors_from_zero:
            opposite_root = (root**2 + errors_from_zero**2) / (2 * errors_from_zero)
        else:
            opposite_root = np.inf
    return min(reference.above(abs(root)) + reference.above(opposite_root), 1.0)


@quiet
def lambda_interval(fit: LikelihoodFit, alpha: float, reference: str = "small-sample") -> Array:
    """The least and the greatest λ, within its bounds, that the likelihood-ratio test accepts.

    The profile may have several peaks. So a scan first finds the outermost values that are surely
    accepted, and the limits are then sought outwards from those.
    """
    require_estimated(fit)
    family, at = fit.model.family, fit.model.theta_at
    profile = profile_loglik(fit, "lambda_interval")
    law = Reference.of_lambda(fit, reference)
    design_factor = _design_factor(fit)
    critical = law.critical(alpha / 2) * design_factor
    estimate = fit.parameters[at]

    def excess(thetas: Array) -> Array:
        drops = np.where(thetas == estimate, 0.0, fit.loglik - profile(family.to_lambda(thetas)))
        roots = np.sqrt(np.clip(2 * drops, 0.0, 1e6))
        # Near an even family's boundary, take the root that has the same p-value elsewhere.
        for i in np.flatnonzero(family.even & (thetas < estimate) & (roots < 2 * critical)):
            pvalue = _pvalue(fit, law, roots[i] / design_factor, thetas[i])
            roots[i] = law.critical(pvalue / 2) * design_factor
        return roots - critical

    scan = _Scan(fit, critical_drop=critical**2 / 2)
    lowest, highest = scan.outermost_accepted(excess)
    step = _FIRST_STEP * critical * np.sqrt(fit.bread()[at, at])
    if fit.profiles_together:
        limits = _interpolated_limits(excess, np.array([lowest, highest]), scan.thetas, step)
    else:
        lower_bound, upper_bound = family.to_theta(np.array(fit.model.bounds))
        lower = _stepped_limit(excess, lowest, lower_bound, step)
        upper = _stepped_limit(excess, highest, upper_bound, step)
        limits = np.array([lower, upper])
    scan.warn_of_valley(excess, lowest, highest)
    return family.to_lambda(limits)


class _Scan:
    """The profile log-likelihood on a coarse grid across λ's range.

    It is exact if the fit can profile many values together, and otherwise only rough.
    """

    def __init__(self, fit: LikelihoodFit, critical_drop: float) -> None:
        self.critical_drop, self.is_exact = critical_drop, fit.profiles_together
        self.estimate = fit.parameters[fit.model.theta_at]
        self.lambdas, self.logliks = fit.lambda_scan()
        self.thetas = fit.model.family.to_theta(self.lambdas)
        maximum = max(self.logliks.max(), fit.loglik if self.is_exact else -np.inf)
        self.drops = maximum - self.logliks

    def outermost_accepted(self, excess: Excess) -> tuple[float, float]:
        """The least and the greatest θ that the test is known to accept."""
        accepted = np.array([self.estimate])
        candidates = self._around_other_peaks()
        if candidates.size:
            accepted = np.append(accepted, candidates[excess(candidates) <= 0])
        if self.is_exact:
            accepted = np.append(accepted, self.thetas[self.drops < self.critical_drop])
        return accepted.min(), accepted.max()

    def _around_other_peaks(self) -> Array:
        """Values of θ around each further peak whose top, which the grid may miss, could pass."""
        possible_heights = summits(self.lambdas, -self.drops)
        candidates = np.empty(0)
        for peak in highest_peaks(self.logliks, _MOST_PEAKS):
            neighbours = self.thetas[max(peak - 1, 0) : peak + 2]
            start, stop = neighbours[0], neighbours[-1]
            could_pass = possible_heights[peak] > -self.critical_drop
            has_passed = self.is_exact and self.drops[peak] < self.critical_drop
            if could_pass and not has_passed and not start <= self.estimate <= stop:
                candidates = np.append(candidates, np.linspace(start, stop, _POINTS_PER_PEAK))
        return candidates

    def warn_of_valley(self, excess: Excess, lowest: float, highest: float) -> None:
        """Warn if the test rejects some θ between two that it accepts."""
        between = (self.thetas > lowest) & (self.thetas < highest)
        valley = between & (self.drops > self.critical_drop)
        if valley.any() and (self.is_exact or (excess(self.thetas[valley]) > 0).any()):
            deepest = self.lambdas[valley][self.drops[valley].argmax()]
            warn(
                "The likelihood has two peaks in lambda. Its interval spans both, though the data "
                f"reject values near {deepest:.2g} between them.",
                remedy="Plot it with ProfileDisplay, and fix lmbda if one peak makes more sense.",
            )


def _stepped_limit(excess: Excess, accepted: float, bound: float, step: float) -> float:
    """Go from an accepted θ towards `bound` in doubling steps until one is rejected, then solve."""

    def excess_at(theta: float) -> float:
        return excess(np.array([theta]))[0]

    origin = accepted
    while accepted != bound:
        trial = bound if step >= abs(bound - origin) else origin + np.sign(bound - origin) * step
        if excess_at(trial) > 0:
            tolerance = 1e-7 * min(step, abs(trial - accepted))
            return brentq(excess_at, accepted, trial, xtol=tolerance)
        accepted, step = trial, 2 * step
    return bound


def _interpolated_limits(excess: Excess, accepted: Array, grid: Array, step: float) -> Array:
    """Both limits at once, for a fit that profiles many values of θ as cheaply as one.

    Each limit is bracketed by its `accepted` value and the next point of the scan's `grid`.
    """
    lowest, highest = accepted
    grid_ends = grid[0], grid[-1]
    # By side, 0 for the lower limit and 1 for the upper: an accepted θ, and a rejected one.
    brackets = {}
    if (grid < lowest).any():
        brackets[0] = lowest, grid[grid < lowest][-1]
    if (grid > highest).any():
        brackets[1] = highest, grid[grid > highest][0]

    limits = accepted.copy()
    for _ in range(_MOST_REFINEMENTS):
        if not brackets:
            break
        sides = list(brackets)
        all_thetas = np.array([np.linspace(*brackets.pop(side), _NODES) for side in sides])
        all_excesses = excess(all_thetas.ravel()).reshape(all_thetas.shape)
        for side, thetas, excesses in zip(sides, all_thetas, all_excesses, strict=True):
            last_accepted = int(np.flatnonzero(np.append(True, excesses[1:] <= 0))[-1])
            if last_accepted == _NODES - 1:  # The scan was too rough: the limit is further out.
                limits[side] = _stepped_limit(excess, thetas[-1], grid_ends[side], step)
            elif (limit := _interpolated_zero(thetas, excesses, last_accepted)) is not None:
                limits[side] = limit
            else:
                crossing = slice(last_accepted, last_accepted + 2)
                limits[side] = np.interp(0.0, excesses[crossing], thetas[crossing])
                brackets[side] = tuple(thetas[crossing])
    return limits


def _interpolated_zero(thetas: Array, excesses: Array, last_accepted: int) -> float | None:
    """The θ with no excess, by inverse polynomial interpolation. None if that is not reliable."""
    if not (np.diff(excesses) > 0).all():
        return None
    nearest = np.argsort(np.abs(np.arange(_NODES) - last_accepted - 0.5), kind="stable")
    # SciPy's barycentric form would permute the nodes at random, and so vary in its last digits.
    rough, fine = (
        krogh_interpolate(excesses[nearest[:count]], thetas[nearest[:count]], 0.0)
        for count in (_ROUGH_POINTS, _FINE_POINTS)
    )
    width = abs(thetas[-1] - thetas[0])
    rise = max(excesses[-1] - excesses[0], 1.0)
    return fine if abs(rough - fine) < _ROOT_TOLERANCE * width / rise else None


def _likelihood_ratio(fit: LikelihoodFit, value: float) -> float:
    """The signed root of the likelihood ratio."""
    drop = fit.loglik - profile_loglik(fit, "A likelihood-ratio test")([value])[0]
    return np.sign(fit.lmbda - value) * np.sqrt(2 * max(drop, 0.0))


def _wald(fit: LikelihoodFit, value: float) -> float:
    """(estimate − value) / standard error. In an even family it is taken in λ², if either is 0."""
    family, at = fit.model.family, fit.model.theta_at
    theta_error = np.sqrt(fit.covariance[at, at])
    if family.even and value and fit.lmbda:  # dθ/dλ = 2λ.
        return (fit.lmbda - value) * 2 * fit.lmbda / theta_error
    return (fit.parameters[at] - family.to_theta(value)) / theta_error


def _score(fit: LikelihoodFit, value: float) -> float:
    """The profile log-likelihood's slope at `value`, over the root of its information there."""
    (point,) = fit.profile("A score test")(np.array([value]))
    if point is None:
        raise ValueError(f"The likelihood is zero at lambda = {value:g}. Use method='lr'.")
    gradient, observed_information, positive_information = point.derivatives()
    score = gradient[point.theta_at]
    information = _profile_information(observed_information, point.theta_at)
    if fit.model.family.even and value:
        information -= score / (2 * value**2)  # The information in λ, over (dθ/dλ)².
    if not information > 0:
        information = _profile_information(positive_information, point.theta_at)
    return score / np.sqrt(information)


def _profile_information(information: Array, at: int) -> float:
    """The information on one parameter when the others are estimated: a Schur complement."""
    others = np.arange(len(information)) != at
    cross = information[at, others]
    inverse, _ = positive_inverse(information[others][:, others])
    return information[at, at] - cross @ inverse @ cross


LAMBDA_TESTS: dict[str, Callable[[LikelihoodFit, float], float]] = {
    "lr": _likelihood_ratio,
    "wald": _wald,
    "score": _score,
}


@quiet
def lambda_test(fit: LikelihoodFit, value: float, method: str, reference: str) -> HypothesisTest:
    """Test λ = value by one of `LAMBDA_TESTS`. The statistic is signed, and about normal."""
    require_estimated(fit)
    family = fit.model.family
    statistic = float(LAMBDA_TESTS[method](fit, abs(value) if family.even else value))
    statistic += 0.0  # This turns -0.0 into 0.0.
    if method == "wald":
        # Its covariance already allows for the design, and its reference is that of `conf_int`.
        law = Reference.of(fit, reference)
    else:
        statistic /= float(_design_factor(fit))
        law = Reference.of_lambda(fit, reference)

    if method == "lr":
        pvalue = _pvalue(fit, law, statistic, family.to_theta(value))
    elif family.even and value == 0:  # 0 is the end of λ²'s range, so only one side counts.
        pvalue = law.above(statistic, method)
    else:
        pvalue = 2 * law.above(abs(statistic), method)
    return HypothesisTest(statistic, pvalue)
