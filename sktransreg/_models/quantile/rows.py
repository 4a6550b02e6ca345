"""The quantile model at new rows. It knows its own quantile only, whatever `p` is asked for."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, ndtri

from ..._data.sample import Rows
from ..._utils.alerts import collected
from ..._utils.numerics import Array, Level, quiet, snap
from ..._utils.parallel import Resources
from ..conditional import Conditional
from ..fit import Fit

if TYPE_CHECKING:
    from .fit import QuantileFit


class QuantileRows(Conditional):
    fit: "QuantileFit"

    def original(self, z: Array) -> Array:
        return snap(super().original(z), self.fit.ties)

    def transformed_quantile(self, p: Level) -> Array:
        return self.rows.basis @ self.fit.coef

    def quantile_gradient(self, p: Level) -> tuple[Array, Array]:
        z = self.transformed_quantile(p)
        slope = self.theta_slope(z) if self.fit.model.lambda_free else np.zeros(len(z))
        return z, np.column_stack([self.rows.basis, -slope])

    def slopes(self, X: Array, p: float) -> Array:
        return self.fit.model.features.linear_slopes(self.fit.coef, len(X))

    @quiet
    def residuals(self, y: Array) -> Array:
        """h(y) - h(ŷ), over its standard deviation."""
        residuals = self.family.forward(y, self.lmbda) - self.transformed_quantile(0.5)
        return residuals / (residuals.std() or 1.0)


@quiet
def joined_quantile(fit: Fit, rows: Rows, p: Level, resources: Resources) -> Array:
    """Any quantile, from 21 fitted ones that are joined on the scale of the λ nearest 0."""
    family, y = fit.family, fit.stored("Drawing from the quantile model").y
    lmbda, scores = family.central_lambda(fit.model.bounds), np.linspace(-2.5, 2.5, 21)
    with collected():  # A far quantile's λ is often on a bound, which is harmless.
        ends = [
            fit.for_quantile(level, resources).conditional_on(rows)
            for level in ndtr(scores).tolist()
        ]
    table = np.sort([dist.original(dist.transformed_quantile(0.5)) for dist in ends], axis=0)
    usable = np.append(table[family.family.contains(table)], y)
    table = family.forward(np.clip(table, usable.min(), usable.max()), lmbda)
    score, each = np.broadcast_to(ndtri(p), len(rows)), np.arange(len(rows))
    i = np.clip(np.searchsorted(scores, score), 1, len(scores) - 1)
    share = (score - scores[i - 1]) / (scores[i] - scores[i - 1])
    z = table[i - 1, each] + share * (table[i, each] - table[i - 1, each])
    return family.inside(family.backward(z, lmbda))
