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

# The factor is tabulated at even steps of arcsinh(_NODE_SCALE × the centre's error), so that the
# nodes are evenly spaced near 0 and geometric far out.
_NODE_STEP = 0.1
_NODE_SCALE = 10
# Beyond this standard error of the centre, in units of σ, the interval is taken as infinite.
_LARGEST_ERROR = 1e4
# With clusters, the centre's error is raised by the ratio of t's quantile to the normal's here.
_REFERENCE_TAIL = 0.025
# The quadrature over the centre's standardised error stops here, where the density is negligible.
_FURTHEST_SCORE = 8
# The integrand is steeper the better σ is known, so many degrees of freedom need more points.
_MANY_DOF = 200
_FEW_POINTS, _MANY_POINTS = 200, 2000
# A bracket for the logarithm of any factor.
_LOG_FACTOR_BRACKET = (-30, 60)


@quiet
def tolerance_limits(dist: NormalRows, content: float, alpha: float) -> Array:
    """h⁻¹(η ± k s ω), which holds the share `content` of y with confidence 1 − alpha.

    It is exact if λ and γ are known and the rows are independent. The shape is (n_rows, 2).
    """
    fit = dist.fit
    if fit.model.lambda_free or fit.model.n_gamma or fit.dependence:
        half_width = _approximate_half_width(dist, content, alpha)
    else:
        centre_error = np.sqrt(dist.leverage) / dist.omega
        half_width = dist.spread() * tolerance_factor(centre_error, fit.reduced_dof, content, alpha)
    return back_transform(dist, dist.center - half_width, dist.center + half_width)


def _approximate_half_width(dist: NormalRows, content: float, alpha: float) -> Array:
    """The half-width on the transformed scale, allowing for the estimation of λ and γ.

    The error that moves both limits alike counts as an error of the centre. The error that moves
    them apart counts as one of σ̂, and lowers its degrees of freedom.
    """
    fit, dof = dist.fit, dist.fit.reduced_dof
    row_sigma = fit.sigma * dist.omega
    plug_in = dist.spread() * ndtri((1 + content) / 2)
    half_width = plug_in
    # The second pass evaluates the errors half-way to the first's limits, as `equal_tailed` does.
    for _ in range(2):
        offset = plug_in + 0.5 * (half_width - plug_in)
        _, lower_gradient = dist.quantile_gradient(0.5, dist.center - offset)
        _, upper_gradient = dist.quantile_gradient(0.5, dist.center + offset)
        centre_variance = delta_variance((upper_gradient + lower_gradient) / 2, fit.covariance)
        width_variance = delta_variance((upper_gradient - lower_gradient) / 2, fit.covariance)

        t_critical = t_quantile(fit.design_dof, _REFERENCE_TAIL)
        centre_error = np.sqrt(centre_variance) / row_sigma * t_critical / ndtri(_REFERENCE_TAIL)
        # An estimate of σ on ν degrees of freedom has the relative variance 1 / (2ν).
        excess_variance = np.maximum(width_variance / offset**2 - 1 / (2 * fit.n), 0.0)
        row_dof = 1 / (1 / dof + 2 * excess_variance)
        # The ratio of σ's upper confidence limits on the two degrees of freedom.
        widening = np.sqrt(row_dof / chdtri(row_dof, 1 - alpha) * chdtri(dof, 1 - alpha) / dof)
        half_width = dist.spread() * tolerance_factor(centre_error, dof, content, alpha) * widening
    return half_width


def tolerance_factor(error: Array, dof: float, content: float, alpha: float) -> Array:
    """The k of centre ± k s, where the centre has a standard error of `error` times σ."""

    def table(first: int, last: int) -> Array:
        return np.array([_log_factor(node, dof, content, alpha) for node in range(first, last + 1)])

    finite_error = np.clip(np.nan_to_num(error), 0.0, _LARGEST_ERROR)
    position = np.arcsinh(_NODE_SCALE * finite_error) / _NODE_STEP
    return np.where(error <= _LARGEST_ERROR, np.exp(cubic_between(position, table)), np.inf)


@lru_cache(maxsize=4096)
@quiet
def _log_factor(node: int, dof: float, content: float, alpha: float) -> float:
    """log k at one node of the table, from Odeh and Owen's equation.

    It is E[P(χ²_ν > ν R² / k²)] = 1 − alpha, where R is the half-width that holds `content` given
    the centre's error. The mean over that error is taken by the midpoint rule.
    """
    n_points = _FEW_POINTS if dof < _MANY_DOF else _MANY_POINTS
    scores = (np.arange(n_points) + 0.5) * _FURTHEST_SCORE / n_points
    masses = np.exp(-scores * scores / 2)
    centre_offsets = scores * abs(np.sinh(node * _NODE_STEP)) / _NODE_SCALE
    needed = _needed_half_width(centre_offsets, content)

    def excess_confidence(log_k: float) -> float:
        wide_enough = chdtrc(dof, dof * (needed / np.exp(log_k)) ** 2)
        return wide_enough @ masses / masses.sum() - (1 - alpha)

    return brentq(excess_confidence, *_LOG_FACTOR_BRACKET, xtol=1e-11)


def _needed_half_width(offsets: Array, content: float) -> Array:
    """The R with Φ(offset + R) − Φ(offset − R) = content, for each offset ≥ 0."""

    def excess_content(half_width: Array, index: Array) -> tuple[Array, Array]:
        upper = offsets[index] + half_width
        lower = offsets[index] - half_width
        excess = 1 - content - ndtr(-upper) - ndtr(lower)
        slope = (np.exp(-upper * upper / 2) + np.exp(-lower * lower / 2)) / np.sqrt(2 * np.pi)
        return excess, slope

    widest = offsets + ndtri((1 + content) / 2)
    start = np.maximum(widest - offsets, offsets + ndtri(content))
    return solve_increasing(excess_content, 0 * widest, widest, start)
