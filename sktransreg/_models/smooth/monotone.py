"""An increasing, piecewise linear map, fitted by the logarithms of its slopes.

They follow a random walk, whose variance is estimated too. So the map stays near to a straight
line unless the rows say otherwise. It can also jump, which gives one value a probability.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri

from ..._utils.numerics import Array, quiet
from . import settings
from .likelihood import Ends, Intervals, NormalTerms, normal_terms

# A jump at a value is a steep piece that begins twice this far below it, and is this wide.
JUMP_WIDTH = 1e-9
# The prior precision of a jump's log size, and of the log slopes' mean: just enough to keep them
# finite where the rows say nothing.
_VAGUE = 0.25


def extended_interp(x: Array, knots: Array, values: Array) -> Array:
    """As `np.interp`, with the end pieces continued."""
    slopes = (values[[1, -1]] - values[[0, -2]]) / (knots[[1, -1]] - knots[[0, -2]])
    below, above = np.minimum(x - knots[0], 0.0), np.maximum(x - knots[-1], 0.0)
    return np.interp(x, knots, values) + slopes[0] * below + slopes[1] * above


@dataclass(frozen=True)
class BrokenLine:
    """An increasing map that is linear between its knots and beyond them."""

    knots: Array
    values: Array

    def __call__(self, x: Array) -> Array:
        return extended_interp(x, self.knots, self.values)

    def inverse(self, x: Array) -> Array:
        return extended_interp(x, self.values, self.knots)


def score_levels(n: float) -> Array:
    """The levels of the knots: even in normal scores, and with a few rows beyond the last."""
    reach = -ndtri(np.clip(4 / n, 1e-4, 0.3))
    return ndtr(np.linspace(-reach, reach, int(settings.PIECES * reach) + 1))


class Monotone:
    """The map at the ends of some rows. It starts as the identity, with jumps of `sizes`."""

    def __init__(
        self,
        ends: Ends,
        weights: Array,
        knots: Array,
        step_sd: float,
        jumps: Array | tuple[()] = (),
        sizes: Array | tuple[()] = (),
    ) -> None:
        self.ends, self.weights, self.knots = ends, weights, knots
        self.jumps, self.sizes = np.array(jumps), np.array(sizes)
        self.n_pieces, basis = len(knots) + 1, self._basis(ends.values)
        self.means = (ends.spread(weights) * ends.shares) @ basis / weights.sum()
        self.basis, self.origin = basis - self.means, self.means[: self.n_pieces].sum() + knots[0]
        self.exact_rows = ends.rows[ends.exact]
        self.pieces = np.searchsorted(knots, ends.values[ends.exact])
        self.counts = np.bincount(self.pieces, weights[self.exact_rows], self.n_pieces)
        self.log_slopes = np.zeros(len(self.means))
        self.prior_variance = self.variance = step_sd**2

    def _basis(self, x: Array) -> Array:
        edges, starts = np.r_[-np.inf, self.knots, np.inf], np.append(self.knots[0], self.knots)
        steps = self.sizes * (x[:, None] > self.jumps - 1.5 * JUMP_WIDTH)
        return np.hstack([np.clip(x[:, None], edges[:-1], edges[1:]) - starts, steps])

    @property
    def log_jacobian(self) -> float:
        return float(self.counts @ self.log_slopes[: self.n_pieces])

    def at_ends(self, log_slopes: Array) -> Array:
        return self.origin + self.basis @ np.exp(log_slopes)

    def line(self) -> BrokenLine:
        x = np.r_[self.knots, self.jumps - 2 * JUMP_WIDTH, self.jumps - JUMP_WIDTH]
        x = np.r_[x.min() - 1, np.unique(x), x.max() + 1]
        return BrokenLine(x, self.origin + (self._basis(x) - self.means) @ np.exp(self.log_slopes))

    def scores(self, by_end: Array, followed: Array | float = 0.0) -> Array:
        """Each row's derivatives in the log slopes, given those in the map's value at each end.

        `followed` adds to the derivatives in the slopes.
        """
        scores = self.ends.combined(by_end, self.basis)
        scores += followed
        scores *= np.exp(self.log_slopes)
        scores[self.exact_rows, self.pieces] += 1
        return scores

    @quiet
    def step(
        self,
        scores: Array,
        others: Array,
        precisions: Array,
        gain: Callable[[Array, Array], float],
    ) -> tuple[Array, float]:
        """Move the log slopes, together with some `others` that have normal priors about 0.

        The outer product of the `scores` stands for the information (Berndt, Hall, Hall and
        Hausman, 1974). `gain` is the rise of the log-likelihood, from the new log slopes and the
        others' change. The result is that change, and the step's squared length in standard errors.
        """
        count, size = self.n_pieces, len(self.log_slopes)
        differences = np.diff(np.eye(count), axis=0)
        walk = differences.T @ differences
        penalty = block_diag(
            walk / self.variance + _VAGUE / count**2,
            _VAGUE * np.eye(size - count),
            np.diag(precisions),
        )
        start, weighted = np.append(self.log_slopes, others), scores.T * self.weights
        information = weighted @ scores + penalty + 1e-9 * np.eye(len(start))
        covariance = np.linalg.inv(information)
        step = covariance @ (weighted.sum(axis=1) - penalty @ start)
        step /= max(1.0, np.abs(step).max())
        for _ in range(8):
            rise = gain(self.log_slopes + step[:size], step[size:]) + self.counts @ step[:count]
            if rise - step @ penalty @ (start + step / 2) >= 0.1 * step @ information @ step:
                break
            step /= 2
        else:
            step[:] = 0.0
        self.log_slopes = self.log_slopes + step[:size]

        # Fellner and Schall's update, with the prior guess counted as one degree of freedom.
        edf = count - 1 - np.sum(covariance[:count, :count] * walk) / self.variance
        squares = np.square(differences @ self.log_slopes[:count]).sum()
        self.variance = (squares + self.prior_variance) / (max(edf, 0.0) + 1)
        return step[size:], float(step @ information @ step)


@quiet
def fit_calibration(scores: Intervals, weights: Array) -> BrokenLine:
    """The map from a level's normal score to that quantile of the rows' `scores`."""
    ends, knots, shift = scores.ends, ndtri(score_levels(weights.sum())), np.zeros(1)
    curve = Monotone(ends, weights, knots, settings.CALIBRATION_STEP_SD)

    def terms(log_slopes: Array, change: Array | float = 0.0) -> NormalTerms:
        moved = curve.at_ends(log_slopes) + shift + change
        return normal_terms(ends, moved, settings.OUTLYING_SCORE)

    def gain(log_slopes: Array, change: Array) -> float:
        return float(weights @ (terms(log_slopes, change).values - here.values))

    for _ in range(settings.MAX_ROUNDS):
        here = terms(curve.log_slopes)
        slopes = np.column_stack([curve.scores(here.slopes), ends.summed(here.slopes)])
        change, length = curve.step(slopes, shift, np.ones(1), gain)
        shift += change
        if length < settings.TOLERANCE * curve.n_pieces:
            break
    line = curve.line()
    return BrokenLine(line.values + shift, line.knots)
