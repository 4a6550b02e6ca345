"""Dates, cycles, text as people save it, and one result from every kind of frame."""

import io
import pickle

import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

import sktransreg as st
from sktransreg import SmoothTransformedRegressor as Smooth
from sktransreg.inspection import anova, average_effects, compare, estimate
from sktransreg.plotting import QuantileBandDisplay, ResidualDisplay

from ..helpers import holds, skip_unless_scikit_learn_selects, warnings_from

pytestmark = pytest.mark.filterwarnings("error")


def hourly(n=1500, days=800):
    rng = np.random.default_rng(0)
    when = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(days * 24, size=n), "h")
    X = pd.DataFrame({"when": when, "wait": pd.to_timedelta(rng.integers(600, size=n), "m")})
    z = np.sin(2 * np.pi * when.hour / 24) + (when.day_of_week > 4) + X["wait"].dt.seconds / 36e3
    z += np.cos(2 * np.pi * when.day_of_year / 365) + (when - when.min()).days / 800
    return X, z.to_numpy(), np.exp(z + 0.2 * rng.normal(size=n)).to_numpy()


def test_a_date_gets_a_trend_and_its_cycles():
    X, z, y = hourly()
    model = pickle.loads(pickle.dumps(Smooth().fit(X, y)))
    parts = ("trend", "time of day", "day of week", "time of year")
    assert {f"when ({x})" for x in parts} < {*model.terms_["term"]}
    assert np.std(np.log(model.predict(X)) - z) < 0.06 and max(anova(model)["pvalue"]) < 1e-9
    table = average_effects(model, X, scale="ratio")
    assert table["contrast"] == ["slope per day"] * 2
    assert_allclose(np.log(table["estimate"]), [1 / 800, 2.4], rtol=0.15)
    assert QuantileBandDisplay.from_estimator(model, X, y, feature="when").grid.dtype.kind == "M"
    assert ResidualDisplay.from_estimator(model, X, y, feature="when").predictions.dtype.kind == "M"
    assert "when (time of year)" not in Smooth().fit(*hourly(500, 400)[::2]).terms_["term"]
    with pytest.raises(ValueError, match="'when' holds dates.*SmoothTransformedRegressor"):
        st.TransformedRegressor().fit(X, y)
    with pytest.raises(ValueError, match="'when' was fitted as dates"):
        model.predict(X.assign(when=1.0))


def test_times_are_read_alike_from_every_library_and_on_their_local_clock():
    X, _, y = hourly(400)
    X = X.mask(np.random.default_rng(0).random(X.shape) < 0.03)
    expected = (model := Smooth().fit(X, y)).predict(X)
    zoned = X.assign(when=X["when"].dt.tz_localize("Asia/Tokyo"))
    for rows in (
        zoned,
        X.astype(object),
        pl.from_pandas(X),
        pl.from_pandas(zoned),
        pa.table(zoned),
    ):
        assert_allclose(Smooth().fit(rows, y).predict(rows), expected)
    elsewhere = zoned.assign(when=zoned["when"].dt.tz_convert("UTC"))
    assert_allclose(Smooth().fit(zoned, y).predict(elsewhere), expected)
    assert_allclose(model.predict(X.assign(when=X["when"].astype("string"))), expected)
    dates = X.assign(when=X["when"].dt.floor("D"))
    plain = pl.from_pandas(dates).cast({"when": pl.Date})
    assert_allclose(*(Smooth().fit(rows, y).predict(rows) for rows in (dates, plain)))


def test_a_forecast_of_a_random_walk_widens_as_its_past_says():
    hits, widths, when = [], [], pd.DataFrame({"when": pd.date_range("2021-01-01", periods=360)})
    for seed in range(12):
        rng = np.random.default_rng(seed)
        y = 100 + rng.normal(size=360).cumsum() + 0.5 * rng.normal(size=360)
        limits = Smooth().fit(when[:300], y[:300]).predict_observation_interval(when[300:], 0.1)
        hits.append(holds(limits, y[300:]))
        widths.append(np.diff(limits)[[0, -1], 0])
    assert np.mean(hits) > 0.82
    assert_allclose(
        np.median(widths, axis=0), 2 * 1.645 * np.sqrt([1.5, 60]), rtol=0.5
    )  # The drift is unknown.


def test_a_forecast_does_not_carry_the_last_dip_on():
    rng, when = np.random.default_rng(0), pd.date_range("2021-01-01", periods=330).repeat(10)
    shocks = rng.normal(size=330) - 3 * ((np.arange(330) > 297) & (np.arange(330) < 300))
    X, y = pd.DataFrame({"when": when}), 20 + shocks.repeat(10) + 0.5 * rng.normal(size=3300)
    model = Smooth().fit(X[:3000], y[:3000])
    assert np.abs(model.predict(X[3100:]) - 20).mean() < 0.7  # The dip is of 3.
    assert holds(model.predict_observation_interval(X[3000:], 0.1), y[3000:]).mean() > 0.82


def test_both_ends_of_a_cycle_meet():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"wind": rng.uniform(0, 360, 500), "x": rng.random(500)})
    y = 10 + np.sin(np.radians(X["wind"])) + X["x"] + 0.3 * rng.normal(size=500)
    model = Smooth(cyclic_features={"wind": 360}).fit(X, y)
    rows = pd.DataFrame({"wind": [0, 360, 359.9999, -720, 90], "x": 0.5})
    assert_allclose((found := model.predict(rows, 0.9))[:4], found[0], rtol=1e-6)
    assert found[4] - found[0] == pytest.approx(1, abs=0.15)
    with pytest.raises(ValueError, match="period of 'wind' must be a positive number"):
        Smooth(cyclic_features={"wind": 0}).fit(X, y)


def homes(n=300):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "city": rng.choice(["Paris", "Lyon", "Nice"], n),
            "area": rng.uniform(20, 2000, n).round(1),
        }
    )
    X["new"] = rng.random(n) < 0.3
    return X, np.exp(5 + X["area"] / 1000 + 0.5 * (X["city"] == "Paris") + 0.2 * rng.normal(size=n))


def dates(spelling):
    return lambda x: (pd.Timestamp("2020-01-01") + pd.Timedelta(days=int(x))).strftime(spelling)


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize(
    "spelled",
    [
        lambda x: f"{x}".replace(".", ","),
        "{:,.1f}".format,
        "{} m²".format,
        "${:,.0f}".format,
        "{} €".format,
        lambda x: f"{x}" if x > 1200 else " ",
        *map(
            dates, ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y %H:%M", "%d.%m.%Y", "%b %d, %Y", "%d-%b-%y"]
        ),
    ],
)
def test_numbers_and_dates_that_were_saved_as_text_are_named(library, spelled):
    X, y = homes()
    saved = X.assign(area=X["area"].map(spelled)).to_csv(index=False)
    caught = warnings_from(Smooth().fit, library.read_csv(io.StringIO(saved)), y)[1]
    assert "'area' is text that" in str(caught[0].message)


def test_labels_are_believed_and_near_twins_are_named():
    X, y = homes()
    with pytest.warns(UserWarning, match="'city' has labels that differ only in case or spaces"):
        Smooth().fit(X.assign(city=X["city"].mask(X["new"], X["city"] + " ")), y)
    with pytest.raises(ValueError, match="holds whole lines of a file"):
        Smooth().fit(pd.read_csv(io.StringIO(X.to_csv(index=False, sep=";"))), y)
    bands = pd.cut(X["area"], [0, 500, 1000, 2000], labels=["<=500", "500-1000", ">1000"])
    Smooth().fit(X.assign(area=bands.astype(str)), y)
    codes = X.assign(area=pd.Categorical(np.arange(300) % 200))
    assert 1 in Smooth().fit(codes, y)._schema.levels
    whole, floats = (
        X.assign(area=pd.cut(X["area"], np.array([0, 900, 2000], x))) for x in (int, float)
    )
    model = st.TransformedRegressor().fit(whole, y)
    assert_allclose(model.predict(floats), model.predict(whole))


def smaller(X):
    return nw.from_native(X).with_columns(nw.col("area") / 2 + 10).to_native()


def answers(model, X, y):
    band = QuantileBandDisplay.from_estimator(model, X, y, feature="city")
    effects, tests = average_effects(model, X, features=["area", "city", "new"]), anova(model)
    return np.concatenate(
        [
            model.predict(X),
            estimate(model, X, "mean", by=["city", "new"])["upper"],
            compare(model, X, smaller(X), by="city")["estimate"],
            effects["lower"],
            [
                dict(zip(tests["term"], tests["statistic"], strict=True))[x]
                for x in ("area", "city")
            ],
            band.bands.ravel(),
            ResidualDisplay.from_estimator(model, X, y, feature="area").residuals,
        ]
    )


@pytest.mark.parametrize("regressor", [Smooth, st.TransformedRegressor])
def test_every_question_is_the_same_for_every_frame_and_order_of_columns(regressor):
    X, y = homes()
    expected = answers(regressor().fit(X, y), X, y)
    for rows in (pl.from_pandas(X), pa.table(X), X[["new", "area", "city"]]):
        assert_allclose(answers(regressor().fit(rows, y), rows, y), expected, rtol=1e-5)
    assert_allclose(regressor().fit(pl.from_pandas(X).lazy(), y).predict(X), expected[:300])
    skip_unless_scikit_learn_selects(pl.from_pandas(X), "city")
    found = []
    for rows in (X, X[["area", "new", "city"]], pl.from_pandas(X)):
        steps = make_column_transformer(
            (OneHotEncoder(drop="first", sparse_output=False), ["city"]),
            ("passthrough", ["new", "area"]),
        )
        found.append(answers(make_pipeline(steps, regressor()).fit(rows, y), rows, y))
    assert_allclose(found[1:], [found[0]] * 2, rtol=1e-5)


def test_a_step_that_hides_the_order_of_the_columns_gets_no_tests():
    X, y = homes()
    swap = FunctionTransformer(lambda rows: rows[["new", "area"]].to_numpy(float))
    model = make_pipeline(swap, st.TransformedRegressor()).fit(X[["area", "new"]], y)
    assert anova(model)["pvalue"] == [None, None]
