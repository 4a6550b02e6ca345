"""The general model's distribution at new rows, and the uncertainty of its quantiles."""

import numpy as np

from ..._data.features import Rows
from ..._utils.numerics import Array, quiet, row_dot
from ..normal.fit import LikelihoodFit
from .surface import Surface


class GeneralRows(Surface):
    def __init__(self, fit: LikelihoodFit, rows: Rows, check: bool = True) -> None:
        super().__init__(fit.model, fit.parameters, rows)
        self.fit = fit
        if check:
            self.check_callables("Check that it is defined for these rows of X.")

    @quiet
    def held_gradient(self, p: float) -> tuple[Array, Array]:
        """The transformed p-quantile z, and the gradient of z - h(ŷ) with ŷ held fixed."""
        z, gradient = self.quantile_gradient(p)
        y = self.family.inside(self.original(z))
        gradient[self.model.family_part] -= self.family_slopes(y)[1]
        return z, gradient.T

    @quiet
    def estimate(self, p: float) -> tuple[Array, Array]:
        """The transformed p-quantile and its standard error."""
        z, gradient = self.held_gradient(p)
        variance = row_dot(gradient @ self.fit.covariance, gradient)
        return z, np.sqrt(np.where(np.isnan(variance), np.inf, np.maximum(variance, 0.0)))

    def draw(self, rng: np.random.Generator) -> Array:
        """One y for each row."""
        z = self.transformed_quantile(rng.random(len(self.rows)))
        return self.family.inside(self.original(z))
