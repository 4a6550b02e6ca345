"""Wald intervals."""

import numpy as np

from ..._models.parametric import Parametric
from ..._utils.numerics import Array, quiet
from .extrapolation import warn_beyond_sample
from .request import Request, back_transform


@quiet
def delta(dist: Parametric, request: Request) -> Array:
    """Symmetric on the scale of y, and cut at its range."""
    z, error = dist.estimate(request.quantile)
    half, y = dist.critical(request.quantile, request.tail) * error, dist.original(z)
    width = half * dist.inverse_derivative(y)
    low, high = dist.support().T
    limits = np.column_stack([np.maximum(y - width, low), np.minimum(y + width, high)])
    # At an end there is no slope to divide by, so the limits are taken before inverting.
    stuck = ~((y > low) & (y < high)) | np.isnan(width)
    if stuck.any():
        limits[stuck] = back_transform(dist, z - half, z + half)[stuck]
    return limits


@quiet
def transformed_delta(dist: Parametric, request: Request) -> Array:
    """Symmetric on the transformed scale."""
    warn_beyond_sample(dist, request.quantile)
    z, error = dist.estimate(request.quantile)
    half = dist.critical(request.quantile, request.tail) * error
    return back_transform(dist, z - half, z + half)
