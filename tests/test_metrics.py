"""The metrics, against values worked out by hand."""

import numpy as np
import pandas as pd
import pytest

from sktransreg import TransformedRegressor
from sktransreg.metrics import coverage_score, interval_score, make_interval_scorer

from .helpers import skewed

Y, LIMITS = [1, 5, 0, 4], [[0, 2], [1, 3], [1, 2], [4, 8]]


def test_by_hand():
    assert coverage_score(Y, LIMITS) == 0.5
    # Widths 2, 2, 1 and 4. Misses of 2 and 1, at 2 / 0.2 each.
    assert interval_score(Y, LIMITS, alpha=0.2) == (9 + 30) / 4
    assert coverage_score(pd.Series(Y), pd.DataFrame(LIMITS), sample_weight=[3, 1, 0, 0]) == 0.75
    assert interval_score(Y, LIMITS, alpha=0.2, sample_weight=[3, 1, 0, 0]) == (6 + 22) / 4


def test_infinite_limits():
    limits = [[0, np.inf], [np.inf, np.inf], [-np.inf, 2], [4, 8]]
    assert coverage_score(Y, limits) == 0.75
    assert interval_score(Y, limits) == np.inf
    assert interval_score(Y, limits, sample_weight=[0, 0, 0, 1]) == 4


@pytest.mark.parametrize("metric", [coverage_score, interval_score])
@pytest.mark.parametrize(
    ("limits", "message"), [([[2, 1]], "lower > upper"), ([[np.nan, 1]], "NaN"), ([1, 2], "shape")]
)
def test_bad_intervals(metric, limits, message):
    with pytest.raises(ValueError, match=message):
        metric([1], limits)


def test_scorers():
    X, y = skewed()
    model = TransformedRegressor().fit(X, y)
    limits = model.predict_observation_interval(X, 0.2, "empirical")
    assert make_interval_scorer("coverage", 0.2, "empirical")(model, X, y) == coverage_score(
        y, limits
    )
    assert make_interval_scorer(alpha=0.2, method="empirical")(model, X, y) == -interval_score(
        y, limits, 0.2
    )
    with pytest.raises(ValueError, match="'interval-score', 'coverage'"):
        make_interval_scorer("width")
