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


@quiet
def studentised(dist: Distribution, request: Request) -> Array:
    """Draw from the fit or from the rows, and take the studentised quantile's critical values."""
    fit, resources, p = dist.fit, request.resources, request.quantile
    others = bootstrap_fits(fit, resources)
    z, error = dist.estimate(p)
    truth = dist.original(z)
    critical = np.empty((2, len(z)))
    for part in blocks(len(z), len(others), cells=1 << 22):
        rows, pivots = dist.rows[part], []
        for refit in others:
            again = refit.conditional_on(rows)
            estimate, spread = again.estimate(p)
            target = again.family.forward(again.family.inside(truth[part]), again.lmbda)
            pivots.append((estimate - target) / spread)
        critical[:, part] = tail_quantiles(np.nan_to_num(pivots), request.tail)
    limits = back_transform(dist, z - critical[1] * error, z - critical[0] * error)
    # A quantile beyond the range gives the pivot no true value: it is then taken as normal.
    low, high = dist.support().T
    stuck = ~((truth > low) & (truth < high) & np.isfinite(error))
    if stuck.any():
        limits[stuck] = delta(dist, request)[stuck]
    return limits


def guarded(dist: NormalRows, request: Request) -> Array:
    """The draws take λ̂ for the truth. Where it is poorly determined or on a bound, they give too
    short an interval, so they may only widen the default one."""
    both = np.array([studentised(dist, request), small_sample(dist, request)])
    return np.column_stack([both[:, :, 0].min(axis=0), both[:, :, 1].max(axis=0)])


@quiet
def percentile(dist: Parametric, request: Request) -> Array:
    """Percentiles over resampled rows, with λ estimated again each time."""
    fit, resources, p = dist.fit, request.resources, request.quantile
    warn_beyond_sample(dist, p)
    others = bootstrap_fits(fit, resources)
    limits = np.empty((len(dist.rows), 2))
    for part in blocks(len(limits), len(others), cells=1 << 22):
        again = (refit.conditional_on(dist.rows[part]) for refit in others)
        quantiles = np.array([one.quantile(p) for one in again])
        limits[part] = tail_quantiles(quantiles, request.tail).T
    return limits
