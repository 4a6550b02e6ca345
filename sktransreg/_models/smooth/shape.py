"""The standardised errors' distribution: one pooled shape, and its drift from row to row.

A normal score t gives the error G(W(t)). W is a row's own increasing map, with a shift, a log
scale and a skewness as its parameters, and perhaps a move of t at each of `NODES`. G is the same
for all rows. Both are linear between knots and beyond them, so quantiles are finite, never cross,
and invert exactly.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..._utils.numerics import Array, Level, blocks, weighted_quantile
from .smoother import SmoothSample

KNOTS = np.linspace(-3.0, 3.0, 13)
_STEP = KNOTS[1] - KNOTS[0]
_MIDDLES = KNOTS[1:] - _STEP / 2
# The log slope of W that a unit of skewness gives between the knots.
_BEND = 2.5 * np.tanh(_MIDDLES / 2.5)
_MASSES = np.exp(-(KNOTS**2) / 2) / np.exp(-(KNOTS**2) / 2).sum()
_LIMITS = np.array([[3.0], [1.2], [0.8]])
N_PARAMETERS = len(_LIMITS)
NODES = KNOTS[1:-1]
# From the moves at the nodes to those at the knots.
_SPREADING = np.array([np.interp(KNOTS, NODES, unit) for unit in np.eye(len(NODES))]).T


def _moved_knots(moves: Array) -> Array:
    """They keep their order, and a tenth of their distance, outwards from the middle one."""
    t, middle = KNOTS[:, None] + _SPREADING @ (2 * np.tanh(moves / 2)), len(KNOTS) // 2
    t -= 0.1 * KNOTS[:, None]
    t[middle:] = np.maximum.accumulate(t[middle:])
    t[middle::-1] = np.minimum.accumulate(t[middle::-1])
    return t + 0.1 * KNOTS[:, None]


class Warp:
    """W for some rows. Skewness leaves its mean and variance alone."""

    def __init__(self, parameters: Array) -> None:
        shift, log_scale, skewness = _LIMITS * np.tanh(parameters[:N_PARAMETERS] / _LIMITS)
        table = np.zeros((len(KNOTS), len(shift)))
        np.cumsum(np.exp(np.outer(_BEND, skewness)), axis=0, out=table[1:])
        table -= _MASSES @ table
        table *= np.exp(log_scale) * np.sqrt(_MASSES @ KNOTS**2 / (_MASSES @ table**2))
        self.table, self._rows = table + shift, np.arange(len(shift))
        if len(parameters) > N_PARAMETERS:
            for rows in blocks(len(shift), len(KNOTS)):
                t, own = _moved_knots(parameters[N_PARAMETERS:, rows]), self._rows[rows]
                self.table[:, rows] = self(t, own)

    def _piece(self, index: Array, rows: Array | None = None) -> tuple[Array, Array]:
        rows = self._rows if rows is None else rows
        start = self.table[index, rows]
        return start, (self.table[index + 1, rows] - start) / _STEP

    def __call__(self, t: Level, rows: Array | None = None) -> Array:
        index = np.clip(np.searchsorted(KNOTS, t) - 1, 0, len(KNOTS) - 2)
        start, slope = self._piece(index, rows)
        return start + slope * (t - KNOTS[index])

    def inverse(self, s: Array) -> Array:
        index = sum(s > knot for knot in self.table[1:-1]) + np.zeros(np.shape(s), np.intp)
        start, slope = self._piece(index)
        return KNOTS[index] + (s - start) / slope


def extended_interp(x: Array, knots: Array, values: Array) -> Array:
    """As `np.interp`, with the end pieces continued."""
    slopes = (values[[1, -1]] - values[[0, -2]]) / (knots[[1, -1]] - knots[[0, -2]])
    below, above = np.minimum(x - knots[0], 0.0), np.maximum(x - knots[-1], 0.0)
    return np.interp(x, knots, values) + slopes[0] * below + slopes[1] * above


@dataclass(frozen=True)
class BrokenLine:
    """An increasing map that is linear between its knots and beyond them, such as G."""

    knots: Array
    values: Array

    def __call__(self, x: Array) -> Array:
        return extended_interp(x, self.knots, self.values)

    def inverse(self, x: Array) -> Array:
        return extended_interp(x, self.values, self.knots)


def estimating_functions(t: Array) -> Array:
    """Hermite's polynomials of a bounded t, each scaled to estimate its parameter of W."""
    return _SCALING @ (_hermite(t) - _CENTRES[:, None])


def _hermite(t: Array) -> Array:
    t = t.clip(-2.8, 2.8)
    square = t * t
    return np.array([t, square, t * (square - 3)])


def _calibrate() -> tuple[Array, Array, Array]:
    t = np.linspace(-6, 6, 1201)
    masses = np.exp(-t * t / 2) / np.exp(-t * t / 2).sum()
    centres = _hermite(t) @ masses
    steps = 0.01 * np.eye(N_PARAMETERS)
    moved = [
        [_hermite(Warp(x[:, None])(t[:, None])[:, 0]) @ masses for x in (d, -d)] for d in steps
    ]
    scaling = np.linalg.inv(np.array([(up - down) / 0.02 for up, down in moved]).T)
    return centres, scaling, (scaling @ (_hermite(t) - centres[:, None])) ** 2 @ masses


# The functions' means and scaling, and their variances, for a standard normal t.
_CENTRES, _SCALING, VARIANCES = _calibrate()


def marginal_scores(parameters: Array, sample: SmoothSample) -> tuple[Array, Array]:
    """Values of W(t), and the normal scores of their levels when all rows are pooled."""
    rows, grid = slice(None, None, len(sample.y) // 400 + 1), np.linspace(-6.0, 6.0, 49)
    t, weights = Warp(parameters[:, rows]).inverse(grid[:, None]), sample.weights[rows]
    below, above = (ndtr(sign * t) @ weights / weights.sum() for sign in (1, -1))
    scores = np.where(below < 0.5, ndtri(below.clip(1e-300)), -ndtri(above.clip(1e-300)))
    return grid, scores + 1e-9 * grid


def rank_scores(errors: Array, sample: SmoothSample) -> Array:
    """The normal score of each error's mid-rank."""
    rounded = np.round(errors, 7)
    index = np.unique(rounded, return_inverse=True)[1]
    masses = np.bincount(index, sample.weights)
    return ndtri((np.cumsum(masses) - masses / 2) / sample.n)[index]


def _shrunk(values: Array, scores: Array, levels: Array, n: float) -> Array:
    """Quantiles, pulled towards a skewed normal's as far as chance can explain the difference."""
    density = np.exp(-(ndtri(levels) ** 2) / 2)
    basis, roots = np.array([scores, 0 * scores + 1, np.log(np.cosh(scores / 2.5))]), density**0.5
    coef = np.linalg.lstsq((basis * roots).T, values * roots, rcond=None)[0]
    gaps = values - coef @ basis
    terms = (gaps * density) ** 2 / (2 * np.pi * levels * (1 - levels) * (coef[0] ** 2 or 1.0))
    # Anderson and Darling's statistic, which is seldom above 0.7 for normal errors.
    statistic = n * np.average(terms, weights=density)
    return np.maximum.accumulate(values - gaps * 0.7 / max(statistic, 0.7))


def pool_errors(errors: Array, parameters: Array, sample: SmoothSample) -> BrokenLine:
    """The errors' quantiles, smoothed against the score, and continued in straight tails."""
    n, (grid, marginal) = max(sample.n, 4.0), marginal_scores(parameters, sample)
    # The two outermost errors on each side are left out, so that no wild y sets a tail.
    reach = -ndtri(np.clip(2.5 / n, 1e-5, 0.15))
    low, high = np.interp([-reach, reach], marginal, grid)
    scores = np.linspace(low, high, 161)
    levels = ndtr(np.interp(scores, grid, marginal))
    positions = np.clip(levels * (n + 1), 1, n)
    values = weighted_quantile(errors, sample.weights * (n / sample.n), positions)

    step = scores[1] - scores[0]
    values = _shrunk(values, scores, levels, n)
    overall = (values[-1] - values[0]) / (high - low) or 1.0
    span = min(int(1.0 / step), 80)
    slopes = np.array([values[span] - values[0], values[-1] - values[-1 - span]]) / (span * step)
    trust = n / (n + 100)
    slopes = np.maximum(trust * slopes + (1 - trust) * overall, 0.1 * overall)
    width = 1.5 * n**-0.3 / step
    half = int(3 * width) + 1
    ramp = step * np.arange(1, 2 * half + 2)
    padded = np.concatenate(
        [values[0] - slopes[0] * ramp[::-1], values, values[-1] + slopes[1] * ramp]
    )
    kernel = np.exp(-((np.arange(-half, half + 1) / width) ** 2) / 2)
    smoothed = np.convolve(padded, kernel / kernel.sum(), "valid")
    scores = low + step * np.arange(-half - 1, len(scores) + half + 1)
    # Tied errors would leave G flat, and the cdf without an inverse.
    return BrokenLine(scores, smoothed + 1e-4 * overall * scores)
