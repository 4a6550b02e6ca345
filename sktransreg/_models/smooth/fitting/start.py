"""λ, and the starting values: an additive fit with normal errors of one variance.

With the penalties held, λ has the profile log-likelihood

    n · (mean log h'(y, λ) - ½ log(penalised sum of squares / n))

The fit takes turns between the penalties and λ. A censored y is filled in by a draw at each turn,
as in stochastic EM.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...._utils.numerics import Array, quiet
from .. import settings
from ..data.sample import SmoothSample
from ..likelihoods.intervals import Intervals
from ..likelihoods.response import Response
from ..solver.normal_equations import Target
from ..solver.predictor import Predictor
from ..solver.smoother import Smoother
from ..terms.design import SmoothDesign
from ..terms.one_column import OutlyingLevels
from ..terms.term import Points

# The updates of the penalties at each turn. A censored y needs more turns, for its draws to settle.
_UPDATES = (0, 3, 3)
_CENSORED_UPDATES = (0, 1, 1, 1, 1, 1, 1, 1)
# The fences stand this share of the range beyond all but the outermost rows. Those are 1.5 rows
# plus 0.1% of all, but at most a quarter of them.
_FENCE_DISTANCE = 0.75
_OUTER_ROWS, _OUTER_SHARE, _MOST_OUTER_SHARE = 1.5, 0.001, 0.25


@dataclass(frozen=True)
class Start:
    response: Response
    location: Predictor
    # The log-likelihood at each λ of the grid.
    profile: Array
    # y, with wild values brought in to the fences and censored ones filled in.
    y: Array

    @property
    def residuals(self) -> Array:
        response = self.response
        h = (response.family.forward(self.y, response.lmbda) - response.centre) / response.unit
        return h - self.location.fitted

    def intervals(self, sample: SmoothSample) -> Intervals:
        """These training rows' intervals, on the scale of h.

        A wild y counts as censored at its fence. Its entry, which may be as wild, is dropped.
        """
        intervals = self.response.observed_intervals(sample)
        low, high = _fences(self.response.forward(self.y), self.location.smoother.sample)
        can_be_wild = ~_in_outlying_level(self.location.smoother.design, sample.X)
        above = (intervals.lower > high) & can_be_wild
        below = (intervals.upper < low) & can_be_wild
        return Intervals(
            np.select([above, below], [high, -np.inf], intervals.lower),
            np.select([above, below], [np.inf, low], intervals.upper),
            np.where(above | below, -np.inf, intervals.entry),
        )


def _fences(z: Array, sample: SmoothSample) -> Array:
    """A value of z beyond these is wild: it stands far from all but a few others."""
    share = min(_OUTER_ROWS / sample.n + _OUTER_SHARE, _MOST_OUTER_SHARE)
    low, high = sample.quantile(z, [share, 1 - share])
    distance = _FENCE_DISTANCE * (high - low) or np.inf
    return np.array([low - distance, high + distance])


def _in_outlying_level(design: SmoothDesign, X: Array) -> Array:
    """Such a row is not wild, however far out its y is, since its level's other rows agree."""
    points = Points(design.axes, X)
    bases = [term.basis(points) for term in design.terms if isinstance(term, OutlyingLevels)]
    return np.vstack([np.zeros(len(X)), *bases]).sum(axis=0) > 0


def _drawn(response: Response, location: Predictor, tame: Array) -> Array:
    """`tame`, with a draw from within each censored row's bounds."""
    sample, mean = location.smoother.sample, location.leave_one_out
    sd = np.sqrt(location.residual_variance)
    ends = (sample.lower, sample.upper, sample.entry)
    scores = Intervals(*((response.forward(end) - mean) / sd for end in ends))
    draws = response.backward(mean + sd * scores.drawn())
    return np.where((scores.lower < scores.upper) & np.isfinite(draws), draws, tame)


def _peak(grid: Array, values: Array) -> float:
    """The top of the parabola through the highest value and its neighbours."""
    best = int(values.argmax())
    if not 0 < best < len(grid) - 1 or not np.isfinite(values[best - 1 : best + 2]).all():
        return float(grid[best])
    before, highest, after = values[best - 1 : best + 2]
    offset = (after - before) / (4 * highest - 2 * before - 2 * after or 1.0)
    return float(np.interp(best + offset, np.arange(len(grid)), grid))


def _standardised(response: Response, lmbda: float, y: Array, sample: SmoothSample) -> Response:
    """At this λ, with the centre and unit that give h(y) a mean of 0 and a variance of 1."""
    h = response.family.forward(y, lmbda)
    centre = sample.mean(h)
    unit = np.sqrt(sample.mean((h - centre) ** 2))
    if not np.isfinite(unit):
        raise ValueError(
            f"{response.family!r} overflows on this y at lambda = {lmbda:g}. Rescale y, or "
            "choose lmbda nearer 0."
        )
    return replace(response, lmbda=lmbda, centre=centre, unit=unit or 1.0)


def _targets(smoother: Smoother, response: Response, y: Array, grid: Array) -> tuple[Target, Array]:
    """The standardised h(y, λ) as a target for each λ, and the mean log slope of each."""
    sample = smoother.sample
    h, log_slopes = response.family.table(y, grid)
    h = h - sample.mean(h)[:, None]
    units = np.sqrt(sample.mean(h**2))
    usable = np.isfinite(units) & (units > 0)
    targets = smoother.target(np.where(usable, h.T / units, 0.0))
    return targets, np.where(usable, sample.mean(log_slopes) - np.log(units), -np.inf)


@quiet
def fit_start(response: Response, design: SmoothDesign, sample: SmoothSample, grid: Array) -> Start:
    """`grid` has the values of λ to choose from."""
    z = response.forward(sample.y)
    fenced = z.clip(*_fences(z, sample))
    is_tame = (fenced == z) | _in_outlying_level(design, sample.X)
    y = tame = np.where(is_tame, sample.y, response.backward(fenced))
    response = _standardised(response, response.lmbda, y, sample)
    smoother = Smoother(design, sample, np.ones(len(y)))
    location = Predictor(smoother, np.zeros(0), settings.FIRST_GROUP_RATIO, np.zeros(len(y)))

    def fit_location(updates: int) -> None:
        h = response.family.forward(y, response.lmbda)
        location.fit_least_squares((h - response.centre) / response.unit, updates)

    is_censored = sample.bounds is not None
    for turn, updates in enumerate(_CENSORED_UPDATES if is_censored else _UPDATES):
        fit_location(updates)
        if is_censored:
            y = _drawn(response, location, tame)
        if is_censored or turn == 0:
            targets, log_jacobians = _targets(smoother, response, y, grid)
        squares = location.ridge.penalised_squares(targets)
        profile = sample.n * (log_jacobians - np.log(squares / sample.n) / 2)
        response = _standardised(response, _peak(grid, profile), y, sample)
    fit_location(1)
    return Start(response, location, profile, y)
