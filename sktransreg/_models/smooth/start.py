"""λ, and the starting values: an additive fit with normal errors of one variance."""

from dataclasses import dataclass, replace

import numpy as np

from ..._utils.numerics import Array, quiet
from .likelihood import Intervals
from .predictor import Predictor, Smoother
from .response import Response
from .sample import SmoothSample
from .terms import SmoothDesign


@dataclass(frozen=True)
class Start:
    response: Response
    location: Predictor
    # The log-likelihood at each λ of the grid, with the penalties held.
    profile: Array
    # y, with wild values brought in and censored ones filled in.
    y: Array


def fences(z: Array, sample: SmoothSample) -> Array:
    """The few values of z that lie beyond these stand far from all the others."""
    share = (1.5 + sample.n / 1000) / sample.n
    low, high = sample.quantile(z, np.clip([share, 1 - share], [0, 0.75], [0.25, 1]))
    return np.array([low, high]) + (0.75 * (high - low) or np.inf) * np.array([-1, 1])


def _filled_in(response: Response, sample: SmoothSample, fitted: Array, sd: float) -> Array:
    """A draw of each censored y, given its ends."""
    assert sample.bounds is not None
    ends = Intervals(*((response.forward(end) - fitted) / sd for end in sample.bounds.T))
    drawn = response.backward(fitted + sd * ends.drawn())
    return np.where((ends.lower < ends.upper) & np.isfinite(drawn), drawn, sample.y)


def _peak(grid: Array, values: Array) -> float:
    """The top of the parabola through the highest value and its neighbours."""
    best = int(values.argmax())
    if not 0 < best < len(grid) - 1 or not np.isfinite(values[best - 1 : best + 2]).all():
        return float(grid[best])
    before, here, after = values[best - 1 : best + 2]
    offset = (after - before) / (4 * here - 2 * before - 2 * after or 1.0)
    return float(np.interp(best + offset, np.arange(len(grid)), grid))


def _standardised(response: Response, lmbda: float, y: Array, sample: SmoothSample) -> Response:
    h = response.family.forward(y, lmbda)
    centre = sample.mean(h)
    unit = np.sqrt(sample.mean((h - centre) ** 2))
    if not np.isfinite(unit):
        raise ValueError(
            f"{response.family!r} overflows on this y at lambda = {lmbda:g}. Rescale y, or "
            "choose lmbda nearer 0."
        )
    return replace(response, lmbda=lmbda, centre=centre, unit=unit or 1.0)


def _table(smoother: Smoother, response: Response, y: Array, grid: Array) -> tuple:
    """The standardised h(y, λ) as a target for each λ, and the mean log slope of each."""
    sample, (heights, log_slopes) = smoother.sample, response.family.table(y, grid)
    heights = heights - sample.mean(heights)[:, None]
    units = np.sqrt(sample.mean(heights**2))
    usable = np.isfinite(units) & (units > 0)
    targets = smoother.target(np.where(usable, heights.T / units, 0.0))
    return targets, np.where(usable, sample.mean(log_slopes) - np.log(units), -np.inf)


@quiet
def fit_start(response: Response, design: SmoothDesign, sample: SmoothSample, grid: Array) -> Start:
    """Take turns between the penalties and λ, and for a censored y the draws that fill it in."""
    smoother, z = Smoother(design, sample, np.ones(len(sample.y))), response.forward(sample.y)
    inside = z.clip(*fences(z, sample))
    y = np.where(inside == z, sample.y, response.backward(inside))
    location = Predictor(smoother, np.zeros(0), 0.1, np.zeros(len(y)))
    response, censored = (
        _standardised(response, response.lmbda, y, sample),
        sample.bounds is not None,
    )
    filled = y

    def refit(updates: int) -> None:
        z = response.family.forward(filled, response.lmbda)
        location.fit((z - response.centre) / response.unit, updates)

    for turn in range(8 if censored else 3):
        refit(0 if not turn else 1 if censored else 3)
        if censored:
            drawn = _filled_in(response, sample, location.now.left_out, np.sqrt(location.variance))
            filled = np.where(drawn == sample.y, y, drawn)
        if censored or not turn:
            targets, jacobians = _table(smoother, response, filled, grid)
        squares = location.ridge.penalised_squares(targets)
        profile = sample.n * (jacobians - np.log(squares / sample.n) / 2)
        response = _standardised(response, _peak(grid, profile), filled, sample)
    refit(1)
    return Start(response, location, profile, filled)
