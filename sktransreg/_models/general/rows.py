"""The general model's distribution at new rows."""

from functools import cached_property, partial

import numpy as np
from scipy.special import expit, logit, ndtr

from ..._data.sample import Rows
from ..._utils.jets import Jet
from ..._utils.numerics import Array, Level, quiet, row_slopes
from ..fit import LikelihoodFit
from ..likelihood.law import MEDIAN, SPREAD
from ..likelihood.rows import RowLikelihood
from ..parametric import FAR, Distribution


class GeneralRows(Distribution):
    def __init__(self, fit: LikelihoodFit, rows: Rows) -> None:
        super().__init__(fit, rows)
        self.surface = RowLikelihood(fit.model, fit.parameters, rows)

    def transformed_quantile(self, p: Level) -> Array:
        return self.surface.quantile(p).value

    def cdf(self, y: Array) -> Array:
        return self.surface.cdf(y)

    @quiet
    def local_gradient(self, p: Level, z: Array | None = None) -> tuple[Array, Array]:
        surface = self._sloped
        own = surface.quantile(p)
        z = own.value if z is None else z
        gap = own - surface.transformed(self.family.inside(self.original(z)))
        if z is not own.value:
            gap += surface.log_sd.times(z - own.value)
        variables = (MEDIAN, SPREAD, *self.fit.model.direct.tolist())
        return z, np.column_stack([gap.first.get(i, 0.0) + np.zeros(len(z)) for i in variables])

    @property
    def median_slopes(self) -> Array:
        return self._sloped.links[MEDIAN][1]

    def spread(self) -> Array:
        return self.surface.sd

    @cached_property
    def _sloped(self) -> RowLikelihood:
        return RowLikelihood(self.fit.model, self.fit.parameters, self.rows, order=1)

    @quiet
    def slopes(self, X: Array, p: float) -> Array:
        """Central differences, since the model's functions can be the user's."""
        fit, features = self.fit, self.fit.model.features

        def moved(j: int, column: Array) -> Array:
            rows = np.array(X)
            rows[:, j] = column
            return fit.conditional_on(features.rows(rows)).transformed_quantile(p)

        pairs = enumerate(zip(X.T, features.spreads, strict=True))
        return np.column_stack([row_slopes(partial(moved, j), *pair) for j, pair in pairs])

    @quiet
    def mean(self) -> Array:
        """The integral of the fitted quantile function, by the trapezoid rule in logit(p)."""
        surface = self.surface
        nodes = np.arange(-32.0, 32.1, 0.4) if surface.errors.normal else np.arange(-26, 26.1, 0.4)
        weights = expit(nodes) * expit(-nodes)
        weights /= weights.sum()

        def term(i: int) -> Array:
            y = self.original(self.transformed_quantile(expit(nodes[i])))
            return weights[i] * np.where(np.isfinite(y) | ~(surface.end_distance > 0), y, 0.0)

        sides = np.sign(nodes) * (np.abs(nodes) > -logit(ndtr(-FAR)))
        far = {
            side: sum(map(term, np.flatnonzero(sides == side).tolist()), np.zeros(len(self.rows)))
            for side in (-1, 0, 1)
        }
        mean = far[-1] + far[0] + far[1]
        for last, before in () if surface.errors.normal else ((0, 5), (-1, -6)):
            # A heavy tail's terms go on as a geometric series, which may have no sum.
            end, previous = term(last), term(before)
            ratio = np.nan_to_num(np.abs(end / previous), nan=np.inf) ** 0.2
            rest = np.where(ratio < 0.999, end * ratio / (1 - ratio), np.copysign(np.inf, end))
            overflowed = np.isinf(y := self.original(self.transformed_quantile(expit(nodes[last]))))
            mean += np.where(overflowed, y, np.where(np.abs(end) > 1e-12 * np.abs(mean), rest, 0))
        mean[np.isnan(mean)] = np.inf
        bottom, top = self.support().T
        for sign, end, edge in zip(
            (-1, 1), (bottom, top), surface.transformed_support, strict=True
        ):
            # Near a finite end of the range, y grows like a power of the distance that is left.
            distance = np.abs(surface.errors.score(Jet((edge - surface.f) / surface.sd)).value)
            closer, further = (
                self.original(edge - sign * gap * surface.sd) for gap in (1e-7, 2e-7)
            )
            felt = (distance < FAR) | np.isfinite(edge) & (np.abs(far[sign]) > 0.01 * np.abs(mean))
            diverges = np.isinf(end) & felt & ~(np.abs(closer / further) < 1.999)
            mean[diverges] = sign * np.inf
        self.warn_no_mean(~np.isfinite(mean), "It is given as infinite.")
        return mean
