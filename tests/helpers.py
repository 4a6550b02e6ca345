"""Data, and slow but plain reference computations that share no code with the package."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from sklearn.compose import make_column_transformer

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parent.parent


def skip_unless_scikit_learn_selects(frame, column):
    """A ColumnTransformer is scikit-learn's, and its oldest versions know few libraries."""
    try:
        make_column_transformer(("passthrough", [column])).fit_transform(frame)
    except (AttributeError, TypeError, ValueError):
        pytest.skip("This scikit-learn's ColumnTransformer cannot select from this library.")


def skewed(n=80, k=2, lmbda=0.3, sigma=0.3, gamma=0.0, seed=0):
    """Data from the Box-Cox model, with a variance of exp(gamma x0)."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(0.5, 3.0, (n, k))
    noise = sigma * np.exp(gamma * X[:, 0] / 2) * rng.standard_normal(n)
    return X, special.inv_boxcox(1 + X @ np.linspace(0.8, 0.4, k) + noise, lmbda)


def frame(n=300, seed=0):
    """A number, a category and a flag, with a lognormal y."""
    rng = np.random.default_rng(seed)
    level, x, flag = rng.integers(3, size=n), rng.normal(size=n), rng.random(n) < 0.4
    mean = 1 + 0.3 * x + np.array([0, 0.5, 0.2])[level] - 0.25 * flag
    X = pd.DataFrame({"x": x, "group": np.array(list("abc"))[level], "flag": flag})
    return X, pd.Series(np.exp(mean + 0.4 * rng.normal(size=n)))


def with_constant(X):
    return np.column_stack([np.ones(len(X)), X])


def profile_loglik(design, y, lmbda, log_variance=0.0):
    """The Box-Cox profile log-likelihood, straight from its definition."""
    root = np.exp(-(log_variance + np.zeros(len(y))) / 2)
    h = special.boxcox(y, lmbda) * root
    residuals = h - (design * root[:, None]) @ np.linalg.lstsq(design * root[:, None], h, None)[0]
    normal = len(y) / 2 * (np.log(2 * np.pi * np.mean(residuals**2)) + 1)
    return (lmbda - 1) * np.log(y).sum() + np.log(root).sum() - normal


def argmax(function, low, high):
    return optimize.minimize_scalar(
        lambda x: -function(x), bounds=(low, high), method="bounded", options={"xatol": 1e-10}
    ).x


def jacobian(function, x, step=1e-5):
    """Central differences, a row for each entry of `x`."""
    steps = step * np.eye(len(x))
    return np.array([(function(x + d) - function(x - d)) / (2 * step) for d in steps])


def hessian(function, x, step=1e-4):
    return jacobian(lambda at: jacobian(function, at, step), x, step)


def pinball(residuals, quantile, weights=None):
    losses = np.maximum(quantile * residuals, (quantile - 1) * residuals)
    return np.average(losses, weights=weights, axis=-1)


def warnings_from(function, *arguments, **options):
    """The result, and the warnings on the way."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments, **options), caught


def holds(limits, truth):
    return (limits[..., 0] <= truth) & (truth <= limits[..., 1])
