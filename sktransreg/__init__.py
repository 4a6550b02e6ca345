"""Transformed regression for scikit-learn: quantiles of a skewed target, with intervals."""

from . import datasets, families
from ._estimators.general import GeneralTransformedRegressor
from ._estimators.quantile import BoxCoxQuantileRegressor
from ._estimators.transformed import TransformedRegressor
from ._estimators.transformers import BoxCoxTransformer, DualPowerTransformer

__version__ = "0.1.0"
