"""Local corrections of the fitted levels, where one pooled shape cannot serve all rows.

A second mode, or a long tail that only some rows have, is beyond a shift, a scale and a skewness.
So the share of the errors below each of a few normal scores is regressed on the columns too.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from ..._utils.numerics import Array
from . import shape
from .ridge import Ridge
from .smoother import Smoother, SmoothSample

# The width over which an error passes from below a node to above it.
_SOFTNESS = 0.2
# The greatest of the nodes' log Bayes factors, where the moves start and where they are whole.
_EVIDENCE = (3.0, 7.0)
# On fewer rows the moves follow chance in the tails, and shorten prediction intervals.
_LEAST_ROWS = 500


def _below(t: Array) -> Array:
    return ndtr((shape.NODES[:, None] - t) / _SOFTNESS)


def _moments() -> tuple[Array, Array, Array]:
    """For a standard normal t: the mean of `_below`, its slope in the node, and its variance."""
    t, width = np.linspace(-6, 6, 601), np.hypot(1, _SOFTNESS)
    masses, scores = np.exp(-t * t / 2) / np.exp(-t * t / 2).sum(), shape.NODES / width
    slopes = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi) / width
    return ndtr(scores), slopes, _below(t) ** 2 @ masses - ndtr(scores) ** 2


_SHARES, _SLOPES, _VARIANCES = _moments()


def fit_moves(smoother: Smoother, parameters: Array, s: Array, tau: Array) -> list[Ridge]:
    """The move of the score at each node, or none at all. `s` holds each row's W(t)."""
    if smoother.sample.n < _LEAST_ROWS:
        return []
    moves, noises = np.zeros((len(shape.NODES), len(s))), _VARIANCES / _SLOPES**2
    ridges, trust = [smoother.ridge(tau, 0.001) for _ in moves], 0.0
    for step in range(4):
        t = shape.Warp(np.vstack([parameters, moves]) if step else parameters).inverse(s)
        working = moves + (_SHARES[:, None] - _below(t)) / _SLOPES[:, None]
        targets = list(map(smoother.target, working))
        for ridge, target, noise in zip(ridges, targets, noises, strict=True):
            ridge.tune(target, 1 if step else 3, noise)
        if not step:
            evidence = max(map(Ridge.evidence, ridges, targets))
            if not (trust := float(np.interp(evidence, _EVIDENCE, [0.0, 1.0]))):
                return []
        moves = np.array([*map(smoother.fitted, ridges)])
    for ridge in ridges:
        ridge.scale_by(trust)
    return ridges


def observed_scores(scores: Array, sample: SmoothSample) -> shape.BrokenLine:
    """The quantiles of the rows' left-out normal scores, against those that the model implies.

    They part where ties or a misfit leave more rows in a tail than it should hold.
    """
    reach = -ndtri(np.clip(5 / sample.n, 1e-4, 0.4))
    knots = np.linspace(-reach, reach, 41)
    # Each tail may hold one standard error more than its share.
    tails = ndtr(-np.abs(knots))
    tails = np.minimum(tails + np.sqrt(tails * (1 - tails) / sample.n), 0.5)
    values = sample.quantile(scores, np.where(knots < 0, tails, 1 - tails))
    # Beyond the rows, it goes on with the model's slope.
    return shape.BrokenLine(*(np.r_[x[0] - 1, x, x[-1] + 1] for x in (knots, values)))
