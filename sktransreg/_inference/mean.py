"""The conditional mean of y, which the transformation does not carry over as it does quantiles."""

import warnings

import numpy as np
from scipy.special import expit

from .._models.general.rows import GeneralRows
from .._models.normal.rows import NormalRows
from .._utils.numerics import Array, blocks, condense, quiet

_EXACT_UP_TO = 2048
# An infinite y that is more standard deviations away than this has no practical weight.
_FAR = 6.0


@quiet
def smeared_mean(at: NormalRows) -> Array:
    """Duan's (1983) smearing estimate, over the residuals divided by their ω."""
    sample = at.fit.stored("predict_mean")
    own = NormalRows(at.fit, sample.rows)
    errors = (at.family.forward(sample.y, at.lmbda) - own.center) / own.omega
    errors, weights = _condense(errors, sample.weights / at.fit.n)
    mean = np.empty(len(at.rows))
    for part in blocks(len(mean), len(errors)):
        mean[part] = at.original(at.center[part, None] + at.omega[part, None] * errors) @ weights
    domain = np.array(at.family.domain)
    ends = at.family.forward(domain, at.lmbda)
    distances = [-1, 1] * (ends - at.center[:, None]) / (at.fit.scale * at.omega[:, None])
    absent = (np.isinf(domain) & (distances < _FAR)).any(axis=1) | ~np.isfinite(mean)
    _warn_absent(absent, at.lmbda, "The smearing estimate for them is unstable or infinite.")
    # Infinite in both directions: the heavier side, by the median, gives the sign.
    return np.where(np.isnan(mean), np.copysign(np.inf, at.center), mean)


def _condense(errors: Array, weights: Array) -> tuple[Array, Array]:
    """Stand in for many residuals. The extremes stay: they decide whether the mean is finite."""
    if len(errors) <= _EXACT_UP_TO:
        return errors, weights
    order = np.argpartition(errors, [32, len(errors) - 32])
    edge, inner = np.r_[order[:32], order[-32:]], order[32:-32]
    nodes, masses = condense(errors[inner], weights[inner], 96)
    return np.append(errors[edge], nodes), np.append(weights[edge], masses)


@quiet
def integrated_mean(at: GeneralRows) -> Array:
    """The integral of the fitted quantile function, by the trapezoid rule in logit(p)."""
    nodes = np.arange(-32.0, 32.1, 0.4)
    weights = expit(nodes) * expit(-nodes)
    mean = np.zeros(len(at.rows))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        y = at.original(at.transformed_quantile(expit(node)))
        mean += weight * np.where(np.isfinite(y) | ~at.inside, y, 0.0)
    bottom, top = at.support().T
    for sign, end, distance in ((-1, bottom, -at.low), (1, top, at.high)):
        # Near a finite end of the range, y grows like a power of the distance that is left.
        edge = at.f + sign * distance * at.sd
        closer, further = (at.original(edge - sign * gap * at.sd) for gap in (1e-7, 2e-7))
        diverges = np.isinf(end) & (distance < _FAR) & ~(np.abs(closer / further) < 1.999)
        mean[diverges] = sign * np.inf
    _warn_absent(~np.isfinite(mean), at.lmbda, "It is given as infinite.")
    return mean


def _warn_absent(absent: Array, lmbda: float, outcome: str) -> None:
    if absent.any():
        warnings.warn(
            f"The mean does not exist for {absent.sum()} of {len(absent)} rows: at "
            f"lambda = {lmbda:.4g} the model lets y be infinitely large. {outcome} Predict a "
            "quantile instead, or keep lambda ≥ 0 with lambda_bounds.",
            stacklevel=4,
        )
