"""Newton's method for the general model, from one start and within the parameters' bounds."""

from dataclasses import dataclass, replace

import numpy as np

from ..._data.sample import Sample
from ..._utils.newton import Maximum, maximise
from ..._utils.numerics import Array
from ..likelihood.law import RIDGE
from ..likelihood.point import GeneralPoint
from ..likelihood.rows import RowLikelihood
from ..model import Model
from .stack import gamma_limits

# A rough search is enough to compare the heights of maxima.
ROUGH_TOLERANCE = 1e-2
_ROUGH_ITERATIONS = 10
# An estimated end of the domain stays within this many ranges of y.
_FURTHEST_END = 1e6
# If every median starts this near its end, in standard deviations, σ may run off to infinity,
# and gets an upper bound. About so many rows are enough to tell.
_NEAR_RIDGE = 1e-3
_CHECKED_ROWS = 500


@dataclass(frozen=True)
class Search:
    """The optimiser's settings."""

    covariance: str = "observed"
    max_iter: int = 200
    tol: float = 1e-8

    def rough(self) -> "Search":
        """A few steps: enough to compare the heights of maxima."""
        return replace(self, max_iter=min(self.max_iter, _ROUGH_ITERATIONS), tol=ROUGH_TOLERANCE)


def closest_end(y: Array) -> float:
    """The least distance allowed between the data and an estimated end of the domain."""
    median = np.median(y)
    shorter_side = min(median - y.min(), y.max() - median) or np.ptp(y)
    return max(1e-8 * shorter_side, 1e-11 * abs(median))


def _search_bounds(model: Model, sample: Sample, start: Array) -> tuple[Array, Array]:
    """The model's bounds, narrowed in each direction in which there may be no maximum."""
    lower, upper = model.box()
    if model.features.variance_design is not None:
        lower[model.gamma_part], upper[model.gamma_part] = gamma_limits(sample)

    # A shift is encoded by the logarithm of its distance from the data.
    for position, (low_end, high_end) in enumerate(model.ranges.values(), model.theta_at + 1):
        nearest, furthest = np.log([closest_end(sample.y), _FURTHEST_END * np.ptp(sample.y)])
        if np.isfinite(low_end):
            lower[position], upper[position] = nearest, furthest
        elif np.isfinite(high_end):
            lower[position], upper[position] = -furthest, -nearest

    if model.has_sigma and model.truncated:
        rows = sample.rows[:: len(sample.y) // _CHECKED_ROWS + 1]
        greatest_distance = RowLikelihood(model, start, rows).end_distance.max()
        if 0 < greatest_distance < _NEAR_RIDGE:
            upper[model.sigma_at] = start[model.sigma_at] + np.log(greatest_distance / RIDGE)
    return lower, upper


def ascend(
    model: Model, sample: Sample, start: Array, search: Search, floor: float = -np.inf
) -> Maximum[GeneralPoint]:
    """Climb from a feasible start. Give up once the maximum is clearly below `floor`."""
    lower, upper = _search_bounds(model, sample, start)

    def evaluate(parameters: Array) -> GeneralPoint:
        point = GeneralPoint(model, parameters, sample)
        if not point.end_distance.greatest > RIDGE / 100:  # The likelihood is lost in rounding.
            point.value = -np.inf
        return point

    start = np.clip(start, lower, upper)
    return maximise(evaluate, start, lower, upper, search.tol, search.max_iter, floor)
