"""A correction of h in the upper tail, from all rows together.

A power that suits the bulk of y can let the rows with a high location and a wide spread reach far
beyond every y that was seen. That hardly moves a quantile, but it can double a mean.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from ..._utils.numerics import Array, quiet
from .shape import BrokenLine
from .smoother import SmoothSample

# The fitted count of rows beyond a point may be this many times the observed, and one standard
# error.
_SLACK = 1.2


@quiet
def calibrated_tail(
    z: Array, share_above: Callable[[Array], Array], sample: SmoothSample
) -> BrokenLine | None:
    """`share_above` gives the fitted share of all rows above some values of `z`."""
    counts = np.clip(0.02 * sample.n, 10, 0.2 * sample.n) / 2.5 ** np.arange(12)
    counts = counts[counts >= 1.5]
    if len(counts) < 2:
        return None
    observed = sample.quantile(z, 1 - counts / sample.n)
    grid = observed[0] + (observed[-1] - observed[0]) * np.linspace(-0.5, 2.5, 25)
    scores = np.maximum.accumulate(-ndtri(share_above(grid).clip(1e-15, 1 - 1e-15)))
    # The least z that the model could give each level, were the count high by chance.
    fitted = np.interp(-ndtri((_SLACK * counts + np.sqrt(counts)) / sample.n), scores, grid)
    excess = np.maximum.accumulate(np.maximum(fitted - observed, 0.0))
    # Up to the first observed value, which leaves the bulk of y below it, nothing moves.
    knots, first = np.unique(np.maximum(fitted, observed[0]), return_index=True)
    knots, excess = knots[knots > observed[0]], excess[first][knots > observed[0]]
    if not excess.any():
        return None
    knots = np.append(observed[0] - np.array([1.0, 0.0]), knots)
    slopes = np.clip(1 - np.diff(np.append([0.0, 0.0], excess)) / np.diff(knots), 0.25, 1.0)
    # Beyond the data, the last two pieces' slope goes on.
    knots, slopes = np.append(knots, knots[-1] + 1), np.append(slopes, slopes[-2:].mean())
    return BrokenLine(knots, knots[0] + np.append(0.0, np.cumsum(slopes * np.diff(knots))))
