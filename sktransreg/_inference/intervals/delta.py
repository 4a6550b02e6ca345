"""Wald intervals."""

import numpy as np

from ..._models.parametric import Parametric
from ..._utils.numerics import Array, quiet
from .extrapolation import warn_beyond_sample
from .request import Request, back_transform


@quiet
def delta(dist: Parametric, request: Request) -> Array:
    """ŷ ± critical value × standard error on the scale of y, cut at the ends of y's range."""
    z, standard_error = dist.estimate(request.quantile)
    z_margin = dist.critical(request.quantile, request.tail) * standard_error
    y = dist.original(z)
    y_margin = z_margin * dist.inverse_derivative(y)
    low, high = dist.support().T
    limits = np.column_stack([np.maximum(y - y_margin, low), np.minimum(y + y_margin, high)])
    # At an end of the range dy/dz is undefined, so the limits are formed on the transformed scale.
    no_slope = ~((y > low) & (y < high)) | np.isnan(y_margin)
    if no_slope.any():
        limits[no_slope] = back_transform(dist, z - z_margin, z + z_margin)[no_slope]
    return limits


@quiet
def transformed_delta(dist: Parametric, request: Request) -> Array:
    """h⁻¹(z ± critical value × standard error), where z is the transformed quantile."""
    warn_beyond_sample(dist, request.quantile)
    z, standard_error = dist.estimate(request.quantile)
    margin = dist.critical(request.quantile, request.tail) * standard_error
    return back_transform(dist, z - margin, z + margin)
