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

# The mean is a trapezoid rule in logit(p), with this step, and out to these limits for normal
# errors and for others.
_LOGIT_STEP = 0.4
_LOGIT_LIMIT_NORMAL = 32.0
_LOGIT_LIMIT = 26
# The ratio of successive terms in a tail is measured over this many steps. From the second
# number on, their geometric series counts as divergent.
_RATIO_STEPS = 5
_DIVERGENT_RATIO = 0.999
# A far end of the range matters if the tail beyond `FAR` holds this share of the mean.
_FAR_TAIL_SHARE = 0.01
# If y doubles as the distance to an end halves, it grows like 1 / distance, and has no mean.
_DIVERGENT_GROWTH = 1.999


class GeneralRows(Distribution):
    """The fitted distribution of y at each of some rows."""

    def __init__(self, fit: LikelihoodFit, rows: Rows) -> None:
        super().__init__(fit, rows)
        self.surface = RowLikelihood(fit.model, fit.parameters, rows)

    def transformed_quantile(self, p: Level) -> Array:
        return self.surface.quantile(p).value

    def cdf(self, y: Array) -> Array:
        return self.surface.cdf(y)

    @quiet
    def local_gradient(self, p: Level, z: Array | None = None) -> tuple[Array, Array]:
        """A quantile z of h(y), and the gradient of z - h(y) with y = h⁻¹(z) held fixed.

        The gradient's columns are the median, the log standard deviation, and `model.direct`.
        A given `z` stands in for the fitted p-quantile.
        """
        surface = self._sloped
        fitted = surface.quantile(p)
        z = fitted.value if z is None else z
        gap = fitted - surface.transformed(self.family.inside(self.original(z)))
        if z is not fitted.value:
            gap += surface.log_sd.times(z - fitted.value)
        variables = (MEDIAN, SPREAD, *self.fit.model.direct.tolist())
        return z, np.column_stack([gap.first.get(i, 0.0) + np.zeros(len(z)) for i in variables])

    @property
    def median_slopes(self) -> Array:
        return self._sloped.links[MEDIAN].slopes

    def spread(self) -> Array:
        return self.surface.sd

    @cached_property
    def _sloped(self) -> RowLikelihood:
        """`surface`, with first derivatives."""
        return RowLikelihood(self.fit.model, self.fit.parameters, self.rows, order=1)

    @quiet
    def slopes(self, X: Array, p: float) -> Array:
        """The slopes of the p-quantile of h(y) in each column of X.

        They are central differences, since the model's functions can be the user's.
        """
        fit, features = self.fit, self.fit.model.features

        def moved(j: int, column: Array) -> Array:
            rows = np.array(X)
            rows[:, j] = column
            return fit.conditional_on(features.rows(rows)).transformed_quantile(p)

        columns = enumerate(zip(X.T, features.spreads, strict=True))
        slopes = [row_slopes(partial(moved, j), column, spread) for j, (column, spread) in columns]
        return np.column_stack(slopes)

    def _quantile_at_logit(self, logit_p: float) -> Array:
        return self.original(self.transformed_quantile(expit(logit_p)))

    def _mean_term(self, logit_p: float, weight: float) -> Array:
        """One node's part of the mean. Infinite quantiles are left to the tests of divergence."""
        y = self._quantile_at_logit(logit_p)
        median_outside = ~(self.surface.end_distance > 0)
        return weight * np.where(np.isfinite(y) | median_outside, y, 0.0)

    def _mean_part(self, nodes: Array, weights: Array) -> Array:
        return sum(map(self._mean_term, nodes, weights), np.zeros(len(self.rows)))

    def _tail_remainder(self, nodes: Array, weights: Array, mean: Array) -> Array:
        """The part of the mean beyond nodes[0], with `nodes` ordered from that tail inwards.

        A heavy tail's terms go on as a geometric series, which may have no sum.
        """
        last = self._mean_term(nodes[0], weights[0])
        earlier = self._mean_term(nodes[_RATIO_STEPS], weights[_RATIO_STEPS])
        ratio = np.nan_to_num(np.abs(last / earlier), nan=np.inf) ** (1 / _RATIO_STEPS)
        series = last * ratio / (1 - ratio)
        remainder = np.where(ratio < _DIVERGENT_RATIO, series, np.copysign(np.inf, last))
        remainder = np.where(np.abs(last) > 1e-12 * np.abs(mean), remainder, 0)
        last_quantile = self._quantile_at_logit(nodes[0])
        return np.where(np.isinf(last_quantile), last_quantile, remainder)

    def _diverges(self, upper: bool, far_tail: Array, mean: Array) -> Array:
        """Whether y becomes infinite at a finite end of h, so fast that it has no mean."""
        surface = self.surface
        side = int(upper)
        sign = 1 if upper else -1
        y_end = self.support()[:, side]
        h_end = surface.transformed_support[side]
        score = np.abs(surface.errors.score(Jet((h_end - surface.f) / surface.sd)).value)
        tail_matters = np.isfinite(h_end) & (np.abs(far_tail) > _FAR_TAIL_SHARE * np.abs(mean))
        # Near that end, y grows like a power of the distance that remains.
        closer = self.original(h_end - sign * 1e-7 * surface.sd)
        further = self.original(h_end - sign * 2e-7 * surface.sd)
        grows_fast = ~(np.abs(closer / further) < _DIVERGENT_GROWTH)
        return np.isinf(y_end) & ((score < FAR) | tail_matters) & grows_fast

    @quiet
    def mean(self) -> Array:
        """E y = ∫ Q(p) dp for the quantile function Q, by the trapezoid rule in t = logit(p).

        Since dp = p (1 - p) dt, those are the weights.
        """
        normal = self.surface.errors.normal
        limit = _LOGIT_LIMIT_NORMAL if normal else _LOGIT_LIMIT
        nodes = np.arange(-limit, limit + _LOGIT_STEP / 4, _LOGIT_STEP)
        weights = expit(nodes) * expit(-nodes)
        weights /= weights.sum()

        far = -logit(ndtr(-FAR))
        below = nodes < -far
        above = nodes > far
        between = ~(below | above)
        lower_tail = self._mean_part(nodes[below], weights[below])
        centre = self._mean_part(nodes[between], weights[between])
        upper_tail = self._mean_part(nodes[above], weights[above])
        mean = lower_tail + centre + upper_tail
        if not normal:
            mean += self._tail_remainder(nodes, weights, mean)
            mean += self._tail_remainder(nodes[::-1], weights[::-1], mean)

        mean[np.isnan(mean)] = np.inf
        mean[self._diverges(upper=False, far_tail=lower_tail, mean=mean)] = -np.inf
        mean[self._diverges(upper=True, far_tail=upper_tail, mean=mean)] = np.inf
        self.warn_no_mean(~np.isfinite(mean), "It is given as infinite.")
        return mean
