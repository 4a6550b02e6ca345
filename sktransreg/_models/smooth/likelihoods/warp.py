"""The warp g: an increasing, piecewise linear map that makes the transformed y fit the model.

    g(h) = c + Σₖ exp(θₖ) Bₖ(h)

For a piece between two knots, Bₖ is the length of the piece that lies below h, so θₖ is its log
slope. For a point mass, Bₖ is a step, so that g jumps and one value of y gets a probability. The
constant c keeps the rows' mean of g where it was.

The log slopes are a random walk,  θₖ₊₁ - θₖ ~ N(0, v),  whose variance v is estimated too. So g
stays near to a straight line unless the rows say otherwise. An exact row's density has its piece's
slope as a factor.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri

from ...._utils.numerics import Array, quiet
from .. import settings
from .intervals import Ends

# A jump at h is a steep piece from h - 2 JUMP_WIDTH to h - JUMP_WIDTH. Stored fits depend on it.
JUMP_WIDTH = 1e-9
# The prior precision of a jump's log size, and of the log slopes' mean: just enough to keep them
# finite where the rows say nothing.
_VAGUE_PRECISION = 0.25
# The outermost knots have this many rows beyond them, within these limits on the rows' share.
_ROWS_BEYOND_KNOTS = 4
_SHARES_BEYOND_KNOTS = (1e-4, 0.3)
# A step is halved, at most so many times, until it gains this share of its squared length in
# standard errors (Armijo's rule). An exact Newton step would gain a half.
_MAX_HALVINGS = 8
_SUFFICIENT_GAIN = 0.1


def _extended_interp(x: Array, knots: Array, values: Array) -> Array:
    """As `np.interp`, with the first and the last piece continued."""
    first_slope = (values[1] - values[0]) / (knots[1] - knots[0])
    last_slope = (values[-2] - values[-1]) / (knots[-2] - knots[-1])
    below = np.minimum(x - knots[0], 0.0)
    above = np.maximum(x - knots[-1], 0.0)
    return np.interp(x, knots, values) + first_slope * below + last_slope * above


@dataclass(frozen=True)
class PiecewiseLinear:
    """An increasing map that is linear between its knots and beyond them."""

    knots: Array
    values: Array

    def __call__(self, x: Array) -> Array:
        return _extended_interp(x, self.knots, self.values)

    def inverse(self, x: Array) -> Array:
        return _extended_interp(x, self.values, self.knots)


def knot_levels(n: float) -> Array:
    """The quantile levels of the knots for n observations. They are even in normal scores."""
    reach = -ndtri(np.clip(_ROWS_BEYOND_KNOTS / n, *_SHARES_BEYOND_KNOTS))
    return ndtr(np.linspace(-reach, reach, int(settings.PIECES * reach) + 1))


class Jumps(NamedTuple):
    places: Array
    # The size of each at the start of the fit.
    sizes: Array


NO_JUMPS = Jumps(np.zeros(0), np.zeros(0))


class Constants(NamedTuple):
    """Other parameters that all rows share, and that take their step together with θ."""

    values: Array
    # The precision of each one's normal prior about 0.
    precisions: Array


class Warp:
    """g at the ends of some rows, while it is being fitted. It starts with slopes of 1."""

    def __init__(
        self, ends: Ends, weights: Array, knots: Array, step_sd: float, jumps: Jumps = NO_JUMPS
    ) -> None:
        """`step_sd` is the prior guess at √v."""
        self.ends = ends
        self.weights = weights
        self.knots = knots
        self.jumps = jumps
        self.n_pieces = len(knots) + 1
        basis = self._basis_at(ends.values)
        self._means = (ends.by_end(weights) * ends.midpoint_factors) @ basis / weights.sum()
        # The centred Bₖ, with shape (n_ends, n_pieces + n_jumps).
        self.basis = basis - self._means
        self._constant = self._means[: self.n_pieces].sum() + knots[0]
        self._exact_rows = ends.rows[ends.exact]
        self._exact_pieces = np.searchsorted(knots, ends.values[ends.exact])
        self._exact_counts = np.bincount(
            self._exact_pieces, weights[self._exact_rows], self.n_pieces
        )
        self.log_slopes = np.zeros(len(self._means))
        self._prior_variance = step_sd**2
        self._variance = step_sd**2

    def _basis_at(self, h: Array) -> Array:
        edges = np.r_[-np.inf, self.knots, np.inf]
        starts = np.append(self.knots[0], self.knots)
        pieces = np.clip(h[:, None], edges[:-1], edges[1:]) - starts
        middles = self.jumps.places - 3 / 2 * JUMP_WIDTH
        return np.hstack([pieces, self.jumps.sizes * (h[:, None] > middles)])

    @property
    def log_jacobian(self) -> float:
        """The sum of log g' over the exact rows."""
        return float(self._exact_counts @ self.log_slopes[: self.n_pieces])

    def at_ends(self, log_slopes: Array) -> Array:
        return self._constant + self.basis @ np.exp(log_slopes)

    def fitted(self) -> PiecewiseLinear:
        places = self.jumps.places
        knots = np.unique(np.r_[self.knots, places - 2 * JUMP_WIDTH, places - JUMP_WIDTH])
        knots = np.r_[knots[0] - 1, knots, knots[-1] + 1]
        basis = self._basis_at(knots) - self._means
        return PiecewiseLinear(knots, self._constant + basis @ np.exp(self.log_slopes))

    def scores(self, by_end: Array, indirect: Array | float = 0.0) -> Array:
        """Each row's derivatives in θ, with shape (n_rows, len(θ)).

        `by_end` holds the derivatives in g at each end. `indirect` holds any derivatives in the
        slopes exp(θ) that do not pass through the row's own g.
        """
        scores = self.ends.combined(by_end, self.basis)
        scores += indirect
        scores *= np.exp(self.log_slopes)
        scores[self._exact_rows, self._exact_pieces] += 1
        return scores

    @quiet
    def step(
        self, scores: Array, constants: Constants, gain: Callable[[Array, Array], float]
    ) -> tuple[Array, float]:
        """Take one step in θ and the constants, and then one in v.

        `scores` has each row's derivatives in θ and then in the constants. Their outer product
        stands for the information (Berndt, Hall, Hall and Hausman, 1974). `gain(θ, change)` is the
        rise of the log-likelihood, without g's Jacobian, at a new θ and a change of the constants.

        Returns that change, and the squared length of the whole step in standard errors.
        """
        n_pieces = self.n_pieces
        n_slopes = len(self.log_slopes)
        differences = np.diff(np.eye(n_pieces), axis=0)
        walk_penalty = differences.T @ differences
        penalty = block_diag(
            walk_penalty / self._variance + _VAGUE_PRECISION / n_pieces**2,
            _VAGUE_PRECISION * np.eye(n_slopes - n_pieces),
            np.diag(constants.precisions),
        )
        start = np.append(self.log_slopes, constants.values)
        weighted = scores.T * self.weights
        information = weighted @ scores + penalty + 1e-9 * np.eye(len(start))
        covariance = np.linalg.inv(information)
        step = covariance @ (weighted.sum(axis=1) - penalty @ start)
        step /= max(1.0, np.abs(step).max())

        for _ in range(_MAX_HALVINGS):
            rise = gain(self.log_slopes + step[:n_slopes], step[n_slopes:])
            rise += self._exact_counts @ step[:n_pieces]
            rise -= step @ penalty @ (start + step / 2)
            if rise >= _SUFFICIENT_GAIN * step @ information @ step:
                break
            step /= 2
        else:
            step[:] = 0.0
        self.log_slopes = self.log_slopes + step[:n_slopes]

        # Fellner and Schall's update, with the prior guess counted as one degree of freedom.
        shrunk = np.sum(covariance[:n_pieces, :n_pieces] * walk_penalty) / self._variance
        edf = max(n_pieces - 1 - shrunk, 0.0)
        squares = np.square(differences @ self.log_slopes[:n_pieces]).sum()
        self._variance = (squares + self._prior_variance) / (edf + 1)
        return step[n_slopes:], float(step @ information @ step)
