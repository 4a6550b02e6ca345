"""Stage one by scikit-learn's `QuantileRegressor`, one λ at a time."""

import numpy as np
from sklearn.linear_model import QuantileRegressor

from ..._data.sample import Sample
from ..._utils.numerics import Array, blocks
from ..._utils.parallel import Workers
from ...families._working import WorkingFamily


def solve_one(X: Array, h: Array, weights: Array | None, quantile: float) -> Array:
    unit = np.median(np.abs(h)) or np.abs(h).max() or 1.0  # HiGHS's tolerances are absolute.
    # The default alpha=1 would be a lasso penalty.
    regressor = QuantileRegressor(quantile=quantile, alpha=0, fit_intercept=False, solver="highs")
    # HiGHS fails on far outliers. Pulling them in changes nothing if they stay on their side.
    for limit in unit * 10.0 ** np.arange(5, 150, 2):
        pulled = np.clip(h, -limit, limit)
        scale = max(unit, 1e-7 * np.abs(pulled).max())
        try:
            coef = scale * regressor.fit(X, pulled / scale, sample_weight=weights).coef_
        except TypeError as error:  # scikit-learn reads a solution that is not there.
            raise ValueError(
                "HiGHS could not solve a quantile regression, since the transformed y spans too "
                "many orders of magnitude. Narrow lambda_bounds, or check y for outliers."
            ) from error
        if (np.sign(h) * (X @ coef) < 0.99 * limit)[pulled != h].all():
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
    tasks = [(sample, family, quantile, grid[part]) for part in blocks(len(grid), cells=16)]
    return np.vstack(workers.map("stage one", _solve_chunk, tasks))
