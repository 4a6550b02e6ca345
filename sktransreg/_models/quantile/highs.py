"""Stage one by scikit-learn's `QuantileRegressor`, one λ at a time."""

import numpy as np
from sklearn.linear_model import QuantileRegressor

from ..._utils.numerics import Array, blocks
from ..._utils.parallel import Workers
from ...families._kernels import power


def solve_one(X: Array, h: Array, weights: Array | None, quantile: float) -> Array:
    unit = np.median(np.abs(h)) or np.abs(h).max() or 1.0  # HiGHS's tolerances are absolute.
    # The default alpha=1 would be a lasso penalty.
    regressor = QuantileRegressor(quantile=quantile, alpha=0, fit_intercept=False, solver="highs")
    return unit * regressor.fit(X, h / unit, sample_weight=weights).coef_


def _solve_chunk(X: Array, log_y: Array, weights: Array, quantile: float, lambdas: Array) -> Array:
    return np.array([solve_one(X, power(log_y, lmbda), weights, quantile) for lmbda in lambdas])


def highs_path(
    X: Array, log_y: Array, weights: Array, quantile: float, grid: Array, workers: Workers
) -> Array:
    weights = weights / weights.mean()
    tasks = [(X, log_y, weights, quantile, grid[part]) for part in blocks(len(grid), cells=16)]
    return np.vstack(workers.map("stage one", _solve_chunk, tasks))
