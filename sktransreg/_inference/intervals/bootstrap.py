"""Bootstrap intervals."""

import numpy as np

from ..._models.normal.rows import NormalRows
from ..._models.parametric import Distribution, Parametric
from ..._utils.numerics import Array, blocks, quiet
from ..._utils.order_statistics import tail_quantiles
from .delta import delta
from .extrapolation import warn_beyond_sample
from .request import Request, back_transform
from .resampling import bootstrap_fits
from .small_sample import small_sample

# The most values (rows times resamples) that are held in memory at once.
_BLOCK_CELLS = 1 << 22


@quiet
def studentised(dist: Distribution, request: Request) -> Array:
    """The bootstrap-t interval, formed on the transformed scale.

    Each refit gives a pivot t* = (z* − h*(ŷ)) / se*, where z* is its transformed quantile, h* its
    transformation and ŷ the original estimate. The limits are z − t se, at t*'s tail quantiles.
    """
    p = request.quantile
    refits = bootstrap_fits(dist.fit, request.resources)
    z, standard_error = dist.estimate(p)
    truth = dist.original(z)
    critical = np.empty((2, len(z)))
    for block in blocks(len(z), len(refits), cells=_BLOCK_CELLS):
        rows = dist.rows[block]
        pivots = [_pivot(refit.conditional_on(rows), p, truth[block]) for refit in refits]
        critical[:, block] = tail_quantiles(np.nan_to_num(pivots), request.tail)
    low_pivot, high_pivot = critical
    limits = back_transform(dist, z - high_pivot * standard_error, z - low_pivot * standard_error)

    # A quantile beyond the range of h gives the pivot no true value, so Wald's limits stand in.
    low, high = dist.support().T
    has_pivot = (truth > low) & (truth < high) & np.isfinite(standard_error)
    if not has_pivot.all():
        limits[~has_pivot] = delta(dist, request)[~has_pivot]
    return limits


def _pivot(refitted: Parametric, p: float, truth: Array) -> Array:
    """The error of a refit's p-quantile in standard errors, on the refit's transformed scale."""
    z, standard_error = refitted.estimate(p)
    true_z = refitted.family.forward(refitted.family.inside(truth), refitted.lmbda)
    return (z - true_z) / standard_error


def guarded(dist: NormalRows, request: Request) -> Array:
    """The studentised interval, widened where needed to hold the `small_sample` interval.

    The draws take λ̂ for the truth, so they give too short an interval if λ̂ is poorly determined
    or on a bound.
    """
    drawn_lower, drawn_upper = studentised(dist, request).T
    lower, upper = small_sample(dist, request).T
    return np.column_stack([np.minimum(drawn_lower, lower), np.maximum(drawn_upper, upper)])


@quiet
def percentile(dist: Parametric, request: Request) -> Array:
    """Percentiles of the quantile over resampled rows, with λ estimated again each time."""
    p = request.quantile
    warn_beyond_sample(dist, p)
    refits = bootstrap_fits(dist.fit, request.resources)
    limits = np.empty((len(dist.rows), 2))
    for block in blocks(len(limits), len(refits), cells=_BLOCK_CELLS):
        rows = dist.rows[block]
        quantiles = np.array([refit.conditional_on(rows).quantile(p) for refit in refits])
        limits[block] = tail_quantiles(quantiles, request.tail).T
    return limits
