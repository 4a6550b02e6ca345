"""A coarse look over all of λ's range, so that Newton's method starts near every local maximum."""

from dataclasses import replace

import numpy as np

from ..._data.sample import Sample
from ..._utils.numerics import EPS, Array, Interval, blocks, quiet
from ...families._working import WorkingFamily
from .profile import Profile

# The scan's Fisher scoring in γ takes this many steps. None moves a row's log variance by more
# than the second number.
_SCORING_STEPS = 7
_MAX_LOG_VARIANCE_STEP = 2.5


def scan_points(family: WorkingFamily, y: Array, bounds: Interval, count: int) -> Array:
    """Values of λ across the bounds, densest near 0, where the map changes fastest."""
    low, high = bounds
    rate = family.to_lambda(family.rate(y, min(max(0.0, low), high)))
    points = np.sinh(np.linspace(np.arcsinh(low * rate), np.arcsinh(high * rate), count)) / rate
    points[np.abs(points) < 1e-9 / rate] = 0.0
    points[0], points[-1] = bounds
    return points


def thin(sample: Sample, size: int) -> Sample:
    """About `size` rows that stand for all. The extremes of y, which decide the far λ, stay."""
    if sample.bounds is not None:  # The rows with two ends may be few, and must not be lost.
        is_bounded = np.isfinite(sample.bounds).all(axis=1)
        index = []
        weights = []
        for stratum in (np.flatnonzero(is_bounded), np.flatnonzero(~is_bounded)):
            count = min(len(stratum), size // 2)
            index.append(np.random.default_rng(0).choice(stratum, count, replace=False))
            weights.append(sample.weights[index[-1]] * len(stratum) / max(count, 1))
        return replace(sample[np.concatenate(index)], weights=np.concatenate(weights))
    n = len(sample.y)
    n_extremes = size // 100
    order = np.argpartition(sample.y, [n_extremes, n - n_extremes])
    extremes = np.concatenate([order[:n_extremes], order[n - n_extremes :]])
    middle = np.setdiff1d(np.random.default_rng(0).integers(n, size=size), extremes)
    subsample = sample[np.concatenate([extremes, middle])]
    subsample.weights[2 * n_extremes :] *= (n - 2 * n_extremes) / len(middle)
    return subsample


@quiet
def scan(profile: Profile, bounds: Interval) -> tuple[Array, Array, Array]:
    """Values of λ, a rough profile at each, and its γ."""
    family, sample = profile.family, profile.sample
    rank = sample.rows.basis.shape[1]
    size = max(2000 if profile.n_gamma else 4000, 10 * rank)
    if len(sample.y) > 2 * size:
        profile = Profile(family, thin(sample, size).spanned())
    lambdas = scan_points(family, profile.sample.y, bounds, 25 if profile.n_gamma else 41)
    values = np.empty(len(lambdas))
    gammas = np.zeros((len(lambdas), profile.n_gamma))
    for part in blocks(len(lambdas), len(profile.sample.y)):
        h, jacobian = family.table(profile.sample.y, lambdas[part])
        jacobian = jacobian @ profile.sample.weights
        if profile.n_gamma and rank <= 60:  # Beyond that, a factorisation at each λ is too dear.
            values[part], gammas[part] = _scan_variance(profile, h, jacobian)
        else:
            _, residuals = profile.solver.solve(h)
            squares = residuals**2 + (4 * EPS * h) ** 2
            values[part] = profile.loglik(squares @ profile.solver.weights, jacobian)
    values[~np.isfinite(values)] = -np.inf
    return lambdas, values, gammas


@quiet
def starting_points(profile: Profile, bounds: Interval) -> list[Array]:
    """Values of t at the scan's local maxima, the best first."""
    lambdas, values, gammas = scan(profile, bounds)
    thetas = profile.family.to_theta(lambdas)
    return [
        np.append(_vertex(thetas, values, i, profile.n), gammas[i])
        for i in highest_peaks(values, 4)
    ]


def highest_peaks(values: Array, count: int) -> list[int]:
    """The positions of up to `count` local maxima, the highest first."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    peaks = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    return peaks[np.argsort(-values[peaks])][:count].tolist()


def _vertex(thetas: Array, values: Array, i: int, n: float) -> float:
    """The θ that minimises a parabola through the sums of squares at peak i and beside it."""
    if not 0 < i < len(thetas) - 1:
        return thetas[i]
    step_left = thetas[i - 1] - thetas[i]
    step_right = thetas[i + 1] - thetas[i]
    rise_left, rise_right = np.expm1(2 * (values[i] - values[i - 1 : i + 2 : 2]) / n)
    move = (rise_left * step_right**2 - rise_right * step_left**2) / (
        rise_left * step_right - rise_right * step_left
    )
    return thetas[i] + move / 2 if max(rise_left, rise_right) < 10 else thetas[i]


def _scan_variance(profile: Profile, h: Array, jacobian: Array) -> tuple[Array, Array]:
    """A few steps of Fisher scoring in γ, for each row of `h` at once."""
    rows, weights = profile.sample.rows, profile.sample.weights
    gammas = np.zeros((len(h), profile.n_gamma))
    best = np.full(len(h), -np.inf)
    best_gammas = gammas.copy()
    largest = np.abs(rows.variance_columns).max(axis=0)
    for _ in range(_SCORING_STEPS):
        precision = weights * np.exp(-gammas @ rows.variance_columns.T)
        weighted = rows.basis.T * precision[:, None, :]
        gram = weighted @ rows.basis
        gram += 1e-13 * gram * np.eye(gram.shape[1])
        coef = np.linalg.solve(gram, weighted @ h[:, :, None])[:, :, 0]
        terms = precision * ((h - coef @ rows.basis.T) ** 2 + (4 * EPS * h) ** 2)
        squares = terms.sum(axis=1)
        values = profile.loglik(squares, jacobian, gammas @ profile.variance_column_sums)
        better = values > best
        best[better], best_gammas[better] = values[better], gammas[better]
        step = (
            terms @ rows.variance_columns / squares[:, None]
            - profile.variance_column_sums / profile.n
        )
        step[~np.isfinite(step)] = 0.0
        gammas += step / np.maximum(1.0, np.abs(step) @ largest / _MAX_LOG_VARIANCE_STEP)[:, None]
    return best, best_gammas
