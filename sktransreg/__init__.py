"""Transformed regression for scikit-learn: quantiles of a skewed target, with intervals."""

from . import (
    datasets,
    distributions,
    errors,
    exceptions,
    families,
    inspection,
    metrics,
    model_selection,
    plotting,
)
from ._data.targets import censored, interval_censored
from ._estimators.competing import CompetingRisksRegressor
from ._estimators.general import GeneralTransformedRegressor
from ._estimators.quantile import BoxCoxQuantileRegressor, TransformedQuantileRegressor
from ._estimators.smooth import SmoothTransformedRegressor
from ._estimators.transformed import TransformedRegressor
from ._estimators.transformers import BoxCoxTransformer, DualPowerTransformer
from ._estimators.two_part import TwoPartRegressor
from ._inference.lambda_profile import HypothesisTest
from ._utils.table import Table
from .inspection._tolerance import tolerance_interval
from .inspection._wrapped import (
    diagnose,
    lr_test,
    predict_cdf,
    predict_interval,
    predict_mean,
    predict_observation_interval,
    predict_quantiles,
    residuals,
    summary,
)

__version__ = "0.5.0"

__all__ = [
    "BoxCoxQuantileRegressor",
    "BoxCoxTransformer",
    "CompetingRisksRegressor",
    "DualPowerTransformer",
    "GeneralTransformedRegressor",
    "HypothesisTest",
    "SmoothTransformedRegressor",
    "Table",
    "TransformedQuantileRegressor",
    "TransformedRegressor",
    "TwoPartRegressor",
    "censored",
    "datasets",
    "diagnose",
    "distributions",
    "errors",
    "exceptions",
    "families",
    "inspection",
    "interval_censored",
    "lr_test",
    "metrics",
    "model_selection",
    "plotting",
    "predict_cdf",
    "predict_interval",
    "predict_mean",
    "predict_observation_interval",
    "predict_quantiles",
    "residuals",
    "summary",
    "tolerance_interval",
]
