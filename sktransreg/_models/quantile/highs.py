"""Stage one by scikit-learn's `QuantileRegressor`, one λ at a time."""

import numpy as np
from sklearn.linear_model import QuantileRegressor

from ..._data.sample import Sample
from ..._utils.numerics import Array, blocks
from ..._utils.parallel import Workers
from ...families._working import WorkingFamily

# Far outliers are clipped at each of these multiples of a typical |h| in turn.
_CLIP_MULTIPLES = 10.0 ** np.arange(5, 150, 2)
# A clipped row is still on its side of the plane if its fit is within this share of the limit.
_SHARE_OF_LIMIT = 0.99


def solve_one(X: Array, h: Array, weights: Array | None, quantile: float) -> Array:
    """The coefficients of one linear quantile regression of h on X, with no intercept."""
    unit = np.median(np.abs(h)) or np.abs(h).max() or 1.0  # HiGHS's tolerances are absolute.
    # The default alpha=1 would be a lasso penalty.
    regressor = QuantileRegressor(quantile=quantile, alpha=0, fit_intercept=False, solver="highs")
    # HiGHS fails on far outliers. Clipping them changes nothing if they stay on their side.
    for limit in unit * _CLIP_MULTIPLES:
        clipped = np.clip(h, -limit, limit)
        scale = max(unit, 1e-7 * np.abs(clipped).max())
        try:
            coef = scale * regressor.fit(X, clipped / scale, sample_weight=weights).coef_
        except TypeError as error:  # scikit-learn reads a solution that is not there.
            raise ValueError(
                "HiGHS could not solve a quantile regression, since the transformed y spans too "
                "many orders of magnitude. Narrow lambda_bounds, or check y for outliers."
            ) from error
        keeps_side = np.sign(h) * (X @ coef) < _SHARE_OF_LIMIT * limit
        if keeps_side[clipped != h].all():
            break
    return coef


def _solve_chunk(sample: Sample, family: WorkingFamily, quantile: float, lambdas: Array) -> Array:
    basis = sample.rows.basis
    weights = sample.weights / sample.weights.mean()
    targets = (family.forward(sample.y, lmbda) for lmbda in lambdas)
    return np.array([solve_one(basis, h, weights, quantile) for h in targets])


def highs_path(
    sample: Sample, family: WorkingFamily, quantile: float, grid: Array, workers: Workers
) -> Array:
    """β at each λ of the grid, of shape (n_lambdas, n_coef)."""
    tasks = [(sample, family, quantile, grid[part]) for part in blocks(len(grid), cells=16)]
    return np.vstack(workers.map("stage one", _solve_chunk, tasks))
