"""A figure as a function of averages that are linear in the fitted means."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._models.conditional import Conditional
from ..._models.smooth.averages.basis import TrainingBasis
from ..._models.smooth.averages.representer import PenalisedModel
from ..._utils.alerts import collected
from ..._utils.numerics import Array
from ..quantity import Quantity
from .weights import scaled_columns

# An average below this share of its plug-in is 0, but for rounding, and has no ratio.
_NEGLIGIBLE = 1e-6
# From this many rows on, about so few gradients serve them all. They only set the size of an error.
_MANY_GRADIENTS, _FEW_GRADIENTS = 10_000, 1_000


class Side:
    """The estimand at the asked rows, after a change or before it."""

    def __init__(self, quantity: Quantity, dist: Conditional, model: PenalisedModel) -> None:
        self.dist = dist
        self.X, self.groups = model.locate(dist)
        self.sizes = model.sizes(self.X)
        self.estimand = estimand = quantity.estimand
        self.at = at = quantity.at
        self.is_compared = quantity.scale is not None
        self.values = estimand.value(dist, at)
        # The values' slopes in the mean of u.
        self.sensitivities = np.ones(len(dist))
        if estimand.sensitivity is not None:
            with collected():
                self.sensitivities = estimand.sensitivity(estimand.conditioned(dist), at)
        self._last_target: tuple[sparse.csr_array, Array] | None = None
        self._last_gradient: tuple[Array, Array] | None = None

    def gradient(self, rows: Array) -> Array:
        """The gradient of the values at some of the rows."""
        if self._last_gradient is None or not np.array_equal(self._last_gradient[0], rows):
            evaluated, nearest = self._stand_ins(rows)
            at = self.at[evaluated] if np.ndim(self.at) else self.at
            estimate = self.estimand.at_rows(evaluated).evaluate(self.dist[evaluated], at)
            self._last_gradient = rows, estimate.gradient[nearest]
        return self._last_gradient[1]

    def _stand_ins(self, rows: Array) -> tuple[Array, Array]:
        """The rows whose gradients are computed, and the position among them that serves each row.

        In a plain average of many rows, neighbours in the order of the values share one. A
        comparison needs every row's own, since its two sides nearly cancel.
        """
        if self.is_compared or len(rows) < _MANY_GRADIENTS:
            return rows, np.arange(len(rows))
        order = np.argsort(self.values[rows])
        stride = len(rows) // _FEW_GRADIENTS
        evaluated = rows[order[stride // 2 :: stride]]
        return evaluated, np.minimum(np.argsort(order) // stride, len(evaluated) - 1)

    def target(self, basis: TrainingBasis, weights: sparse.csr_array) -> Array:
        """g: the slope of each weighted sum of the values in the coefficients of the basis."""
        if self._last_target is None or self._last_target[0] is not weights:
            slopes = scaled_columns(weights, self.sensitivities * self.sizes)
            self._last_target = weights, basis.sums_at(self.X, self.groups, slopes)
        return self._last_target[1]


class Average(NamedTuple):
    """The sum over the sides of  sign × weights @ values."""

    signs: tuple[float, ...]
    weights: sparse.csr_array

    def plug_in(self, sides: list[Side]) -> Array:
        return self.weights @ np.dot(self.signs, [side.values for side in sides])

    def sensitivities(self, sides: list[Side]) -> sparse.csr_array:
        """Its slope in the mean of u at each asked row, if the sides have the same rows."""
        slopes = np.dot(self.signs, [side.sensitivities for side in sides])
        return scaled_columns(self.weights, slopes)

    def target(self, basis: TrainingBasis, sides: list[Side]) -> Array:
        targets = [side.target(basis, self.weights) for side in sides]
        return np.tensordot(self.signs, targets, axes=1)


def linear_averages(quantity: Quantity) -> list[Average]:
    """A plain average, or a change, or for a ratio a change and the middle of its two sides."""
    if quantity.scale is None:
        return [Average((1.0,), quantity.weights)]
    change = Average((1.0, -1.0), quantity.steps)
    middle = Average((0.5, 0.5), quantity.weights)
    return {"difference": [change], "middle": [middle], "ratio": [change, middle]}[quantity.scale]


def figure_of(quantity: Quantity, averages: Array, plug_ins: Array) -> tuple[Array, Array]:
    """The figures that those averages give, and their slopes in each. A ratio may be NaN.

    `averages`, their `plug_ins` and the slopes have the shape (n_averages, n_figures).
    """
    if quantity.scale != "ratio":
        link = quantity.link
        return np.clip(averages[0], link.low, link.high), np.ones(averages.shape)

    def if_positive(values: Array) -> Array:
        return np.where(values > _NEGLIGIBLE * np.abs(plug_ins[1]), values, np.nan)

    change, middle = averages
    if quantity.rates is None:
        after = middle + change / 2
        before = if_positive(middle - change / 2)
        never_negative = quantity.estimand.probability or quantity.dists[0].support().min() >= 0
        after = np.maximum(after, 0.0) if never_negative else if_positive(after)
        ratio = after / before
        slopes = np.array([middle, -change]) / before**2
    else:  # The factor for one unit is the exponential of the slope of the average's logarithm.
        ratio = np.exp(change / if_positive(middle))
        slopes = ratio * np.array([1 / middle, -change / middle**2])
    return ratio, np.where(np.isnan(ratio), 0.0, slopes)
