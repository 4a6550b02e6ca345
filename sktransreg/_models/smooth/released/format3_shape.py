"""The errors' shape in fits of format 3. This only evaluates stored ones.

A normal score t gives the error G(W(t)). W is a row's own increasing map, with a shift, a log
scale and a skewness as its parameters, and perhaps a move of t at each of `NODES`. G is the same
for all rows.
"""

from dataclasses import dataclass

import numpy as np

from ...._utils.numerics import Array, Level, blocks
from ..likelihoods.warp import PiecewiseLinear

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
    t = KNOTS[:, None] + _SPREADING @ (2 * np.tanh(moves / 2))
    middle = len(KNOTS) // 2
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
        self.table = table + shift
        self._rows = np.arange(len(shift))
        if len(parameters) > N_PARAMETERS:
            for rows in blocks(len(shift), len(KNOTS)):
                t = _moved_knots(parameters[N_PARAMETERS:, rows])
                self.table[:, rows] = self(t, self._rows[rows])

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


@dataclass(frozen=True)
class StoredShape:
    # G, and a factor on the scale of a row whose group is new.
    pooled: PiecewiseLinear
    new_group_factor: float
    # A row for each parameter of W, on the design of the fit's scale.
    coef: Array
    intercepts: Array


class WarpedShape:
    """G(W(t)) for some rows."""

    def __init__(self, stored: StoredShape, parameters: Array) -> None:
        self.pooled = stored.pooled
        self.warp = Warp(parameters)

    def __call__(self, t: Level) -> Array:
        return self.pooled(self.warp(t))

    def inverse(self, errors: Array) -> Array:
        return self.warp.inverse(self.pooled.inverse(errors))
