"""An instant has one prediction, in any zone and from any library or file."""

import datetime as dt
import io
import json
import pickle
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest
from dateutil import tz
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sktransreg as st
from sktransreg._data.frames import learn_frame, read_frame
from sktransreg.inspection import average_effects

from ..helpers import warnings_from

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*text that spells dates")
# A year of instants, with every half hour around the changes of New York's clocks.
INSTANTS = pd.date_range("2021-01-01", "2022-01-01", freq="173h", tz="UTC").append(
    [
        pd.date_range(x, periods=8, freq="30min", tz="UTC")
        for x in ("2021-03-14 5:00", "2021-11-07 4:00")
    ]
)
INDIA = dt.timedelta(hours=5, minutes=30)
# Each zone, and the name of one with the same rules.
ZONES = [
    ("America/New_York", "America/New_York"),
    (ZoneInfo("Australia/Lord_Howe"), "Australia/Lord_Howe"),
    (dt.timezone(INDIA, "a name of its own"), "Asia/Kolkata"),
    (tz.tzoffset(None, INDIA), "Asia/Kolkata"),
    (tz.tzutc(), "UTC"),
]


def pandas_frame(times):
    return pd.DataFrame({"t": times})


def objects(times):
    return pandas_frame(pd.Series(list(times.to_pydatetime()), dtype=object))


def pandas_csv(times):
    return pd.read_csv(io.StringIO(pandas_frame(times).to_csv(index=False)))


def arrow(times, zone="-03:30"):
    return pa.table({"t": pa.array(times.tz_convert("UTC")).cast(pa.timestamp("ns", zone))})


def polars(times):
    frame = pl.DataFrame({"t": times.tz_convert(None).to_numpy()})
    return frame.select(pl.col("t").dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo"))


def arrow_csv(times):
    file = io.BytesIO()
    pyarrow.csv.write_csv(arrow(times, "America/Chicago"), file)
    return pd.read_csv(io.BytesIO(file.getvalue()))


FORMS = [
    pandas_frame,
    objects,
    pandas_csv,
    arrow,
    arrow_csv,
    polars,
    lambda times: arrow(times).to_pandas(types_mapper=pd.ArrowDtype),
    lambda times: objects(times.tz_convert("America/New_York")),
    lambda times: pl.read_csv(polars(times).write_csv().encode()),
    lambda times: pl.read_json(polars(times).write_json().encode()),
    lambda times: pd.DataFrame(json.loads(pandas_frame(times).to_json(date_format="iso"))),
    lambda times: pandas_frame(times.tz_convert("UTC").strftime("%Y-%m-%d %H:%M:%S+00")),
    lambda times: pandas_csv(times).astype("category"),
]


def local_days(name):
    clocks = INSTANTS.tz_convert(name).tz_localize(None)
    return ((clocks - pd.Timestamp("1970")) / pd.Timedelta(days=1)).to_numpy()


def assert_on_clock(X, times, name):
    matrix = read_frame(X, {}, times, False, None).matrix
    assert_allclose(matrix[:, 0], local_days(name), rtol=0, atol=1e-9)


@pytest.mark.parametrize("trained_on", [pandas_frame, objects, pandas_csv])
@pytest.mark.parametrize(("zone", "name"), ZONES)
def test_every_form_of_an_instant_is_on_the_clock_of_the_fit(zone, name, trained_on):
    frame = learn_frame(trained_on(INSTANTS.tz_convert(zone)), None, False, None)
    assert_allclose(frame.matrix[:, 0], local_days(name), rtol=0, atol=1e-9)
    for form in FORMS:
        assert_on_clock(form(INSTANTS.tz_convert(zone)), frame.times, name)


def test_a_fit_to_polars_or_arrow_or_dateutil_reads_other_libraries():
    def in_zone(rules):
        cells = [x.astimezone(rules) for x in INSTANTS.to_pydatetime()]
        return pandas_frame(pd.Series(cells, dtype=object))

    for X, name in (
        (polars(INSTANTS), "Asia/Tokyo"),
        (arrow(INSTANTS, "+05:30"), "Asia/Kolkata"),
        (in_zone(tz.gettz("Europe/Paris")), "Europe/Paris"),
        (in_zone(tz.tzstr("EST5EDT,M3.2.0,M11.1.0")), "America/New_York"),
    ):
        assert_on_clock(pandas_csv(INSTANTS), learn_frame(X, None, False, None).times, name)


@pytest.mark.parametrize(
    "stored",
    ["UTC+05:30", "pytz.FixedOffset(330)", "tzoffset(None, 19800)"]
    + ["tzfile('/usr/share/zoneinfo/Asia/Kolkata')"],
)
def test_the_zones_of_earlier_pickles_are_understood(stored):
    assert_on_clock(polars(INSTANTS), {0: ("time", stored)}, "Asia/Kolkata")


@pytest.mark.parametrize("form", [pandas_frame, objects, pandas_csv, arrow, polars])
def test_a_missing_time_stays_missing(form):
    X = form(INSTANTS[:2].insert(1, pd.NaT))
    matrix = read_frame(X, {}, {0: ("time", "Europe/Paris")}, False, None).matrix
    assert np.isnan(matrix[:, 0]).tolist() == [False, True, False]


def test_times_from_several_zones_are_fitted_in_utc():
    cells = [x.tz_convert("Asia/Tokyo" if i % 2 else "UTC") for i, x in enumerate(INSTANTS)]
    with pytest.warns(UserWarning, match="'t' has times from several zones"):
        frame = learn_frame(pandas_frame(pd.Series(cells, dtype=object)), None, False, None)
    assert_allclose(frame.matrix[:, 0], local_days("UTC"), rtol=0, atol=1e-9)


TIMES = pd.date_range("2021-03-09", periods=240, freq="h", tz="America/New_York")
NOISE = np.random.default_rng(0).normal(0, 0.05, 240)
Y = np.exp(np.sin(2 * np.pi * TIMES.hour.to_numpy() / 24) + np.arange(240) / 500 + NOISE)


@cache
def fitted(zoned):
    X = pandas_frame(TIMES if zoned else TIMES.tz_localize(None))
    return st.SmoothTransformedRegressor(interactions=None).fit(X, Y)


def test_a_served_model_reads_json():
    X, model = pandas_frame(TIMES), pickle.loads(pickle.dumps(fitted(True)))
    sent = pd.DataFrame(json.loads(X.to_json(orient="records", date_format="iso")))
    assert_array_equal(model.predict(sent), fitted(True).predict(X))


@pytest.mark.parametrize("form", [pandas_frame, objects, pandas_csv])
def test_a_zone_on_one_side_alone_is_named(form):
    expected = fitted(True).predict(pandas_frame(TIMES))
    for zoned, times, message in (
        (True, TIMES.tz_localize(None), "no time zone, such as 2021-03-09T00:00:00.*New_York"),
        (False, TIMES, "'t' was fitted with no time zone"),
    ):
        with pytest.warns(UserWarning, match=message):
            assert_allclose(fitted(zoned).predict(form(times)), expected)


@pytest.mark.filterwarnings("ignore::sktransreg.exceptions.MisfitWarning")
def test_a_date_has_its_slope_through_every_wrapper():
    X = pandas_frame(TIMES).assign(x=np.random.default_rng(1).normal(size=240))[["x", "t"]]
    smooth = st.SmoothTransformedRegressor(interactions=None)
    scaler = make_column_transformer((StandardScaler(), ["x"]), remainder="passthrough")
    pipeline = make_pipeline(scaler.set_output(transform="pandas"), smooth)

    def slope(model, y, rows):
        table, caught = warnings_from(
            average_effects, model.fit(X, y), rows, what="mean", features=["t"]
        )
        assert table["contrast"] == ["slope per day"]
        assert not [w for w in caught if "zone" in str(w.message)]
        return table["estimate"][0], table["se"][0]

    assert_allclose(slope(pipeline, Y, X[["t", "x"]]), slope(smooth, Y, X), rtol=1e-5)
    with_zeros = Y * (np.random.default_rng(2).random(240) < 0.8)
    expected = slope(st.TwoPartRegressor(smooth), with_zeros, X)
    search = GridSearchCV(smooth, {"interactions": [None]}, cv=2, scoring=lambda *_: 0.0)
    as_text = X.assign(t=X["t"].dt.tz_convert("UTC").astype(str))
    assert_allclose(slope(st.TwoPartRegressor(search), with_zeros, as_text), expected, rtol=1e-6)
    estimate, _ = slope(st.TwoPartRegressor(pipeline), with_zeros, X)
    assert abs(estimate - expected[0]) < expected[1]
