"""Two-sided intervals that hold a stated share of y, with a stated confidence."""

from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, chdtri, ndtr, ndtri

from ..._models.normal.rows import NormalRows
from ..._utils.numerics import (
    Array,
    cubic_between,
    delta_variance,
    quiet,
    solve_increasing,
    t_quantile,
)
from .request import back_transform

_NODE_STEP = 0.1


@quiet
def tolerance_limits(dist: NormalRows, content: float, alpha: float) -> Array:
    """Exact when t is known. Otherwise the error that t̂ gives both limits alike counts as that of
    the centre, and the error that moves them apart as that of σ̂."""
    fit, dof, unit = dist.fit, dist.fit.reduced_dof, dist.fit.sigma * dist.omega
    half = dist.spread() * ndtri((1 + content) / 2)
    if not (fit.model.lambda_free or fit.model.n_gamma or fit.dependence):
        half_width = dist.spread() * tolerance_factor(
            np.sqrt(dist.leverage) / dist.omega, dof, content, alpha
        )
        return back_transform(dist, dist.center - half_width, dist.center + half_width)

    half_width = half
    for _ in range(2):  # The second pass takes t̂'s cost nearer the limits, as `equal_tailed` does.
        offset = half + 0.5 * (half_width - half)
        low, high = (
            dist.quantile_gradient(0.5, dist.center + sign * offset)[1] for sign in (-1, 1)
        )
        shared, apart = (
            delta_variance(g, fit.covariance) for g in ((high + low) / 2, (high - low) / 2)
        )
        error = np.sqrt(shared) / unit * t_quantile(fit.design_dof, 0.025) / ndtri(0.025)
        own = 1 / (1 / dof + 2 * np.maximum(apart / offset**2 - 1 / (2 * fit.n), 0.0))
        widening = np.sqrt(own / chdtri(own, 1 - alpha) * chdtri(dof, 1 - alpha) / dof)
        half_width = dist.spread() * tolerance_factor(error, dof, content, alpha) * widening
    return back_transform(dist, dist.center - half_width, dist.center + half_width)


def tolerance_factor(error: Array, dof: float, content: float, alpha: float) -> Array:
    """The k of centre ± k s, where the centre has a standard error of `error` times σ."""

    def table(first: int, last: int) -> Array:
        return np.array([_log_factor(i, dof, content, alpha) for i in range(first, last + 1)])

    # In arcsinh, the nodes are even near 0 and geometric far out.
    position = np.arcsinh(10 * np.clip(np.nan_to_num(error), 0.0, 1e4)) / _NODE_STEP
    return np.where(error <= 1e4, np.exp(cubic_between(position, table)), np.inf)


@lru_cache(maxsize=4096)
@quiet
def _log_factor(node: int, dof: float, content: float, alpha: float) -> float:
    """By the midpoint rule over the centre's error, which is the steeper the more is known of σ."""
    count = 200 if dof < 200 else 2000
    z = (np.arange(count) + 0.5) * 8 / count
    miss, masses = z * abs(np.sinh(node * _NODE_STEP)) / 10, np.exp(-z * z / 2)

    def held(half: Array, index: Array) -> tuple[Array, Array]:
        a, b = miss[index] + half, miss[index] - half
        return 1 - content - ndtr(-a) - ndtr(b), (
            np.exp(-a * a / 2) + np.exp(-b * b / 2)
        ) / np.sqrt(2 * np.pi)

    top = miss + ndtri((1 + content) / 2)
    needed = solve_increasing(held, 0 * top, top, np.maximum(top - miss, miss + ndtri(content)))

    def confidence(log_k: float) -> float:
        return chdtrc(dof, dof * (needed / np.exp(log_k)) ** 2) @ masses / masses.sum() - (
            1 - alpha
        )

    return brentq(confidence, -30, 60, xtol=1e-11)
