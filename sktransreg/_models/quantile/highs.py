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
    return unit * regressor.fit(X, h / unit, sample_weight=weights).coef_


def _solve_chunk(sample: Sample, family: WorkingFamily, quantile: float, lambdas: Array) -> Array:
    basis, weights = sample.rows.basis, sample.weights / sample.weights.mean()
    targets = (family.forward(sample.y, lmbda) for lmbda in lambdas)
    return np.array([solve_one(basis, h, weights, quantile) for h in targets])


def highs_path(
    sample: Sample, family: WorkingFamily, quantile: float, grid: Array, workers: Workers
) -> Array:
    tasks = [(sample, family, quantile, grid[part]) for part in blocks(len(grid), cells=16)]
    return np.vstack(workers.map("stage one", _solve_chunk, tasks))
