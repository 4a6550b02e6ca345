"""Marginal effects: the slope of a conditional quantile in each column of X, in units of y."""

import numpy as np

from .._models.conditional import Conditional
from .._utils.numerics import Array, quiet


@quiet
def marginal_effects(at: Conditional, X: Array, p: float, y: Array) -> Array:
    """Divide by h's slope at the quantile `y`. A quantile that sits at an end does not move."""
    (low, high), slopes = at.support().T, at.slopes(X, p)
    rate = np.where((y > low) & (y < high), at.stretch(y), 0.0)
    return np.where(slopes == 0, 0.0, slopes * rate[:, None])
