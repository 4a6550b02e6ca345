"""Residuals for checking a fitted regressor, from its public methods."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from .._utils.numerics import EPS, Array
from ..families import BoxCox


def quantile_residuals(regressor: Any, X: Any, y: Array) -> Array:
    """Φ⁻¹ of each y's fitted probability, which is standard normal under a likelihood model.

    Floating point resolves no probability nearer 1, so both tails stop at about ±8.
    """
    return ndtri(np.clip(regressor.predict_cdf(X, y), EPS, 1 - EPS))


def transformed_residuals(regressor: Any, X: Any, y: Array) -> Array:
    """h(y) - h(ŷ) for the quantile model, over its standard deviation."""
    family = BoxCox()
    family.check_domain(y)
    unit = np.exp(np.log(y).mean())  # h keeps its digits near 1.
    fitted = np.clip(regressor.predict(X) / unit, 1e-8 * y.min() / unit, 1e8 * y.max() / unit)
    residuals = np.subtract(*family.transform([y / unit, fitted], regressor.lambda_))
    return residuals / (residuals.std() or 1.0)
