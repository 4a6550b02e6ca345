"""The picture of a forecast."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from sktransreg import SmoothTransformedRegressor
from sktransreg.plotting import ForecastDisplay

DAY, STORE = np.divmod(np.random.default_rng(0).permutation(12 * 105), 12)
X = pd.DataFrame({"day": np.datetime64("2024-01-01") + DAY, "store": [f"${j}" for j in STORE]})
Y = np.random.default_rng(1).lognormal(STORE, 0.1)
PAST, NEW = DAY < 100, (DAY >= 100) & (STORE < 2)
MODEL = SmoothTransformedRegressor().fit(X[PAST], Y[PAST])


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x,
        pl.from_pandas,
        lambda x: x[["day", "store"]],
        lambda x: pl.from_pandas(x).lazy(),
        lambda x: x.astype({"day": str}),
    ],
)
def test_each_panel_has_its_series_past_and_forecast(convert):
    shown = ForecastDisplay.from_estimator(
        MODEL, convert(X[PAST]), Y[PAST], convert(X[NEW]), Y[NEW]
    )
    assert {ax.get_title() for ax in shown.axes_} == {"$0", "$1"}
    for series in shown.series:
        rows = X.assign(y=Y)[X["store"] == series.name].sort_values("day")
        assert_allclose(series.past[1], rows["y"][79:100])
        assert_allclose(series.observed, rows["y"][100:])
        future = rows[100:].drop(columns="y")
        assert_allclose(series.median[1], MODEL.predict(future))
        assert_allclose(series.limits[0], MODEL.predict_observation_interval(future, 0.1))


def test_rows_that_make_no_picture_are_refused():
    for rows, message in (
        (X[~PAST], "has 12 series"),
        (pd.concat([X[NEW]] * 2), "several rows for one series and date"),
        (X[NEW][["store"]], "no column of dates"),
    ):
        with pytest.raises(ValueError, match=message):
            ForecastDisplay.from_estimator(MODEL, X[PAST], Y[PAST], rows)
