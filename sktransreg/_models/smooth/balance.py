"""A bend of g's far tail, so that the fitted means add up to the total of y."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from ..._utils.numerics import Array, quiet
from . import settings
from .discrete import rows_class
from .fit import SmoothFit
from .monotone import BrokenLine
from .response import Response
from .sample import SmoothSample

# The rows with the greatest y decide the total, so all of them count, and so many of the others.
_TOP_ROWS, _OTHER_ROWS = 500, 1000
# The tail's slope changes by a factor of at most e to this power.
_MOST_BEND = 2.0


def _bent(response: Response, start: float, log_factor: float) -> Response:
    """With the slope of g⁻¹ multiplied beyond z = `start`."""
    line = response.unwarp
    assert line is not None
    knots = np.unique(np.r_[line.knots, start, max(line.knots[-1], start) + 1])
    values, height = line(knots), line(np.array([start]))
    values = np.where(knots > start, height + np.exp(log_factor) * (values - height), values)
    return replace(response, unwarp=BrokenLine(knots, values))


@quiet
def balanced(fit: SmoothFit, sample: SmoothSample, parameters: Array, tame: Array) -> SmoothFit:
    """A skewed mean is decided by a tail in which the likelihood has seen few rows.

    `parameters` are those of the rows, and `tame` is y with its wild values brought in.
    """
    cut = len(sample.y) - _TOP_ROWS if len(sample.y) > _TOP_ROWS + _OTHER_ROWS else 0
    rows, shares = np.arange(cut, len(sample.y)), sample.weights[cut:] / sample.n
    if cut:
        order = np.lexsort([parameters[0, :cut], sample.y[:cut]])  # Tied y differ in their means.
        ends, levels = (
            np.cumsum(sample.weights[order]),
            (np.arange(_OTHER_ROWS) + 0.5) / _OTHER_ROWS,
        )
        others, counts = np.unique(np.searchsorted(ends, levels * ends[-1]), return_counts=True)
        rows = np.append(order[others], rows)
        shares = np.append(counts / _OTHER_ROWS * ends[-1] / sample.n, shares)
    X, response = sample.X[rows], fit.response
    dist = rows_class(fit)(fit, X, fit.location.design.groups(X), parameters[:, rows])
    size, gap = shares @ np.abs(tame[rows]), shares @ (dist.fitted_mean() - tame[rows])
    excess = gap - np.clip(gap, -settings.MEANS_BALANCED * size, settings.MEANS_BALANCED * size)
    if excess and fit.calibration is None:  # A coarse y has no tail to bend, so its location moves.

        def moved_gap(shift: float) -> float:
            moved = type(dist)(fit, X, dist.groups, dist.parts + shift * np.eye(4, 1))
            return float(shares @ (moved.fitted_mean() - tame[rows]))

        if moved_gap(limit := -np.sign(gap)) * gap < 0:
            coef, shift = fit.location.coef.copy(), brentq(moved_gap, 0.0, limit, xtol=1e-4)
            coef[0, 0] += shift
            fit, gap = replace(fit, location=replace(fit.location, coef=coef)), moved_gap(shift)
    elif excess:
        beyond = np.clip(0.02 * sample.n, 10, 0.2 * sample.n) / sample.n
        edge = max([sample.quantile(tame, 1 - beyond), *response.atoms])
        start = float(response.forward(np.array([edge]))[0]) + 1e-6
        grid = start + np.expm1(np.linspace(0, 4, 161)) / 2
        masses = -np.diff(ndtr(-dist.score(grid[:, None])) @ shares)

        def left(log_factor: float) -> float:
            z = grid[1:] / 2 + grid[:-1] / 2
            moved = _bent(response, start, log_factor).backward(z) - response.backward(z)
            return float(excess + masses @ moved)

        limit = -np.sign(excess) * _MOST_BEND
        if left(limit) * excess < 0:
            log_factor = brentq(left, 0.0, limit, xtol=1e-8)
            gap, response = gap - excess, _bent(response, start, log_factor)
    gap += sample.mean(tame - sample.y)
    return replace(fit, response=response, balance=1 + gap / sample.mean(np.abs(sample.y)))
