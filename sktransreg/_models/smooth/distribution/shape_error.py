"""The error of the fitted scale and shape.

At the normal score t, a quantile's error in units of t is taken as

    Σₖ aₖ(x) Heₖ(t) / √(k + 1)  +  a₄(x) · rest(t)        k = 1, 2, 3

where Heₖ are Hermite's polynomials at unit variance. He₁ is an error of the scale, He₂ one of the
skewness and He₃ one of the tail. A quantile has the variance Heₖ(t)²/((k + 1) n) from estimating
that one parameter, which explains the divisor. The rest brings the whole up to the variance of a
sample quantile. The aₖ are independent, and each has the posterior of a predictor on the spread's
design.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ...._utils.numerics import Array, quiet
from .. import settings
from ..data.sample import SmoothSample
from ..likelihoods.intervals import Intervals
from ..solver.fitted import FittedPredictor
from ..solver.posterior import Posterior, inflated_posterior
from ..solver.smoother import Smoother

# Beyond this normal score the error is taken to grow no further.
FARTHEST_SCORE = 6.0
# The fits of the misfit start at this ρ, and take so many updates of their penalties.
_MISFIT_GROUP_RATIO, _MISFIT_UPDATES = 0.01, 6


def _hermite(t: Array) -> Array:
    return np.array([t, (t * t - 1) / np.sqrt(2), t * (t * t - 3) / np.sqrt(6)])


def shape_variance(t: Any) -> Any:
    """n times a sample quantile's variance in normal scores, Φ(1 - Φ)/φ², less a mean's 1."""
    t = np.minimum(np.abs(t), FARTHEST_SCORE)
    return ndtr(t) * ndtr(-t) * 2 * np.pi * np.exp(t * t) - 1


def shape_slopes(t: Array) -> Array:
    """The factors of a₁ to a₄, with shape (4, n_rows)."""
    polynomials = _hermite(t) / np.sqrt([[2], [3], [4]])
    rest = np.sqrt(np.maximum(shape_variance(t) - (polynomials**2).sum(axis=0), 0.0))
    return np.vstack([polynomials, rest])


def _misfit(smoother: Smoother, scores: Intervals) -> Array:
    """Rows to add to the posterior's root, for what the fitted shape leaves unexplained.

    That may be a second mode that only some rows have. The share of the normal `scores` below each
    of a few levels is regressed on the columns, and the mean square of those fits counts as error.
    """
    tau = np.full(len(smoother.prior.kinds), 1 / smoother.sample.n)
    coefs = []
    for level in settings.MISFIT_LEVELS:
        excess = scores.shares_below(ndtri(level)) - level
        target = smoother.target(excess / np.sqrt(level * (1 - level)))
        ridge = smoother.ridge(tau, _MISFIT_GROUP_RATIO)
        coefs.append(ridge.tune(target, _MISFIT_UPDATES, dispersion=1.0).coef)
    return np.array(coefs) * settings.MISFIT / np.sqrt(len(coefs))


@quiet
def shape_posterior(
    log_scale: FittedPredictor,
    skewness: FittedPredictor,
    sample: SmoothSample,
    scores: Intervals,
    n: float,
) -> Posterior:
    """That of each aₖ, from the held rows' leave-one-out normal `scores`, of `n` rows in all."""
    smoother = Smoother(replace(log_scale.design, grouping=None), sample, np.ones(len(sample.y)))
    # A scale that moves much with single columns is likely to move with them jointly too.
    joint_tau = 2 * log_scale.variances.sum() * (smoother.prior.kinds == "kernel")
    scores = scores.given_entry()
    limit = settings.WINSORISED_SCORE
    posterior = inflated_posterior(
        smoother,
        np.maximum(log_scale.tau, skewness.tau) + joint_tau,
        max(log_scale.group_ratio, skewness.group_ratio),
        settings.for_size(settings.SHAPE_VARIANCE, n),
        _hermite(scores.drawn().clip(-limit, limit))[1:],
        settings.SHAPE_FLOOR,
    )
    return replace(posterior, root=np.vstack([posterior.root, _misfit(smoother, scores)])).packed()
