"""Forecasts of many series, of every predictor, and of the days that stand out."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sktransreg as st
from sktransreg import SmoothTransformedRegressor as Smooth
from sktransreg._models.smooth.fitting.forecasts import _expected_information
from sktransreg._models.smooth.likelihoods.intervals import Intervals
from sktransreg._models.smooth.series.covariances import covariances_between
from sktransreg._models.smooth.series.forecast import HORIZONS
from sktransreg._models.smooth.series.levels import SeriesFit
from sktransreg.exceptions import ExtrapolationWarning
from sktransreg.inspection import average_effects, estimate

from ...helpers import holds, warnings_from

pytestmark = pytest.mark.filterwarnings("error")
DAYS = pd.date_range("2021-01-04", periods=2200)


def stores(n_days, n_stores):
    days, store = np.divmod(np.arange(n_days * n_stores), n_stores)
    return pd.DataFrame({"date": DAYS[days], "store": [f"s{j}" for j in store]})


def test_the_covariances_are_those_of_simulated_paths():
    rng, times = np.random.default_rng(0), np.arange(-20.0, 11.0)
    walks = rng.normal(size=(20_000, 31)).cumsum(axis=1)
    decay, slopes = np.exp(-0.1 / 12), [rng.normal(size=20_000)]
    for _ in range(300):
        slopes.append(decay * slopes[-1] + np.sqrt(1 - decay**2) * rng.normal(size=20_000))
    integrals = 0.1 * np.cumsum(slopes, axis=0)[::10].T
    _, walk, _, slope, *_ = covariances_between(times[:, None], times, ())
    for covariance, paths in ((walk, walks), (slope, integrals)):
        assert_allclose(
            np.cov((paths - paths[:, [20]]).T), covariance, atol=0.03 * covariance.max()
        )


def test_the_predictions_are_those_of_kriging():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(2, 30)).cumsum(axis=1)
    precisions = rng.integers(0, 4, (2, 30)) * 1.0
    fit = SeriesFit(values, precisions, (7.0,), has_dispersion=True, is_robust=False)
    fit.update(values, precisions, of_all_series=True)
    predictions, future_variances = fit.predictions(HORIZONS[:1])
    times = np.arange(-29.0, 2.0)
    whole = np.tensordot(fit.variances[1], covariances_between(times[:, None], times, (7.0,)), 1)
    for target in (np.flatnonzero(precisions[1])[-1], 30):
        seen = np.flatnonzero(precisions[1, :target])
        covariance = whole[np.ix_(seen, seen)] + np.diag(fit.noise[1] / precisions[1, seen])
        weights = np.linalg.solve(covariance, whole[seen, target])
        variance = whole[target, target] - fit.variances[1, -1] - weights @ whole[seen, target]
        if target == 30:
            assert future_variances[1, 0] == pytest.approx(variance, rel=1e-4)
        else:
            assert predictions.variances[1, target] == pytest.approx(variance, rel=1e-4)
            assert predictions.means[1, target] == pytest.approx(
                weights @ values[1, seen], rel=1e-4
            )


def test_each_series_has_its_own_level_and_the_true_model_s_width():
    X, hits, widths = stores(228, 30), [], []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        z = rng.normal(4, 0.5, 30) + rng.normal(0, 0.02, (228, 30)).cumsum(axis=0)
        y = np.exp(z + rng.normal(0, 0.05, z.shape)).ravel()
        model = pickle.loads(pickle.dumps(Smooth(store_data=False).fit(X[:6000], y[:6000])))
        limits = model.predict_observation_interval(X[6000:], 0.1)
        hits.append(holds(limits, y[6000:]).reshape(4, -1).mean(axis=1))
        widths.append(np.diff(np.log(limits)).reshape(28, 30).mean(axis=1)[[0, -1]])
        # A confidence interval is of the level: its walk, and the error of the coefficients.
        level = np.diff(np.log(model.predict_interval(X[-30:], alpha=0.1))).mean()
        assert 0.9 < level / (3.29 * 0.02 * np.sqrt(30)) < 1.5
    assert_allclose(np.mean(hits, axis=0), 0.9, atol=0.045)
    assert_allclose(
        np.mean(widths, axis=0), 3.29 * np.hypot(0.05, 0.02 * np.sqrt([3, 30])), rtol=0.15
    )


def test_each_series_carries_its_own_trend_and_season_on():
    X, rng = stores(260, 4), np.random.default_rng(0)
    day, store = np.divmod(np.arange(len(X)), 4)
    truth = 100 + np.array([-0.1, -0.05, 0.05, 0.1])[store] * day + 5 * (day % 7 == store)
    model = Smooth().fit(X[:800], (truth + rng.normal(size=len(X)))[:800])
    assert np.abs(model.predict(X[800:]) - truth[800:]).max() < 2  # Held flat, it would be 6.


def test_each_of_two_crossed_categories_has_its_own_levels():
    """A product that is new to a store moves with that store's others, and with itself
    elsewhere."""
    X, rng = stores(130, 36), np.random.default_rng(0)
    day, cell = np.divmod(np.arange(len(X)), 36)
    X = X.assign(store=pd.Categorical(cell // 6), product=pd.Categorical(cell % 6))
    walks = rng.normal(0, 0.05, (2, 130, 6)).cumsum(axis=1)
    truth = 5 + walks[0, day, cell // 6] + walks[1, day, cell % 6]
    known = (day < 129) & (cell % 7 > 0)
    model = Smooth().fit(X[known], np.exp(truth + rng.normal(0, 0.05, len(X)))[known])
    new = (day == 129) & (cell % 7 == 0)
    assert np.std(np.log(model.predict(X[new])) - truth[new]) < 0.12


def test_a_short_series_borrows_and_a_new_one_gets_the_spread_between_series():
    X, rng = stores(207, 40), np.random.default_rng(0)
    day, store = np.divmod(np.arange(len(X)), 40)
    truth = rng.normal(4, 0.5, 40)[store] + 0.4 * (day % 7 > 4)
    known = (day < 200) & ((store > 0) | (day >= 197))
    model = Smooth().fit(X[known], np.exp(truth + rng.normal(0, 0.05, len(X)))[known])
    short = (day >= 200) & (store == 0)
    assert_allclose(np.log(model.predict(X[short])), truth[short], atol=0.1)
    assert np.diff(np.log(model.predict_observation_interval(X[short], 0.1))).max() < 0.26
    with pytest.warns(ExtrapolationWarning, match="'store'"):
        limits = model.predict_observation_interval(X[-1:].assign(store="new"), 0.1)
    assert np.diff(np.log(limits))[0, 0] == pytest.approx(3.29 * truth[-40:].std(), rel=0.25)


def test_each_series_rate_is_forecast():
    X, rng = stores(230, 6), np.random.default_rng(0)
    day, store = np.divmod(np.arange(len(X)), 6)
    X["people"] = rng.uniform(500, 1500, len(X))
    means = 0.1 * X["people"] * np.exp(np.linspace(-0.004, 0.008, 6)[store] * day)
    y = rng.poisson(means)
    model = Smooth(exposure="people").fit(X[:1200], y[:1200])
    assert_allclose(model.predict_mean(X[1200:]), means[1200:], rtol=0.1)
    assert 0.84 < holds(model.predict_observation_interval(X[1200:], 0.1), y[1200:]).mean() < 0.98


def test_the_probability_of_a_zero_is_forecast():
    day, hits = np.repeat(np.arange(300), 5), []
    X, zero = pd.DataFrame({"date": DAYS[day]}), special.expit(2 - day / 100)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        y = (rng.random(1500) > zero) * rng.lognormal(3, 0.5, 1500)
        (row,) = estimate(Smooth().fit(X[:1050], y[:1050]), X[-1:], "cdf", 0)
        hits.append([row["lower"] < zero[-1] < row["upper"], row["estimate"], row["upper"]])
    covered, estimates, uppers = np.mean(hits, axis=0)
    assert covered > 0.85 and estimates < 0.4 and uppers < 0.9  # It was 0.48, and falls to 0.27.


def test_a_weekday_that_has_closed_stays_closed():
    X, rng = pd.DataFrame({"date": DAYS[:735]}), np.random.default_rng(0)
    closed = (DAYS[:735].day_of_week == 6) & (np.arange(735) > 550)
    y = np.where(closed, 0, 500) * rng.lognormal(0, 0.1, 735)
    for model in (Smooth(), st.TwoPartRegressor(Smooth())):
        assert_allclose(
            model.fit(X[:728], y[:728]).predict(X[728:]), 500 * ~closed[728:], rtol=0.06
        )


def test_censoring_at_the_last_date_is_no_trend():
    ratios = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        entered, life = rng.integers(0, 1001, 1000), rng.lognormal(5, 0.7, 1000)
        y = st.censored(np.minimum(life, 1001 - entered), right=life > 1001 - entered)
        model = Smooth().fit(pd.DataFrame({"date": DAYS[entered]}), y)
        ratios.append(model.predict(pd.DataFrame({"date": DAYS[[1030]]})) / np.exp(5))
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)


def test_neither_holidays_nor_fading_weights_widen_a_forecast():
    X, rng = pd.DataFrame({"date": DAYS[:1528]}), np.random.default_rng(1)
    y = np.where(DAYS[:1528].day_of_week < 5, 100, 40) * rng.lognormal(0, 0.05, 1528)
    holidays = np.where(rng.random(1528) < 0.02, 0.2, 1)
    fading = {"sample_weight": 0.995 ** np.arange(1500)[::-1]}
    for model in (
        Smooth().fit(X[:1500], (y * holidays)[:1500]),
        Smooth(weight_type="sampling").fit(X[:1500], y[:1500], **fading),
    ):
        widths = np.ptp(model.predict_observation_interval(X[1472:], 0.1), axis=1)
        assert 0.85 < widths[28:].mean() / widths[:28].mean() < 1.25


@pytest.mark.parametrize("n_stores", [1, 5])
@pytest.mark.parametrize(
    ("name", "is_special"),
    [
        ("day of month", lambda date: date.day == 1),
        ("day of month", lambda date: date.is_month_end),
        ("day of year", lambda date: (date.month == 12) & (date.day == 25)),
    ],
)
@pytest.mark.slow(keep=4)
def test_days_that_stand_out_are_found_and_named(name, is_special, n_stores):
    X, rng = stores(1460, n_stores), np.random.default_rng(0)
    special = np.asarray(is_special(pd.DatetimeIndex(X["date"])))
    shocks = rng.lognormal(0, 0.03, 1460).repeat(n_stores) * rng.lognormal(0, 0.04, len(X))
    past = X["date"] < "2024-12-01"
    model = Smooth().fit(X[past], (np.where(special, 40, 100) * shocks)[past])
    assert_allclose(model.predict(X[~past]), np.where(special, 40, 100)[~past], rtol=0.08)
    days = {x for x in model.terms_["term"] if "(day of" in x and "week" not in x}
    assert days == {f"date ({name})"}
    assert not [
        x for x in Smooth().fit(X, shocks).terms_["term"] if "month" in x or "day of y" in x
    ]


def test_a_time_that_the_rows_never_had_warns():
    rng, hours = np.random.default_rng(0), pd.date_range("2023-01-02", periods=24 * 40, freq="h")
    months = pd.date_range("2014-01-01", periods=60, freq="MS")
    for seen, usual, unusual, name in (
        (
            hours[(hours.hour >= 8) & (hours.hour <= 17)],
            "2023-02-12 09:30",
            "2023-02-12 02:00",
            "day",
        ),
        (months, "2019-01-02", "2019-01-31", "month"),
    ):
        model = Smooth().fit(pd.DataFrame({"t": seen}), rng.lognormal(size=len(seen)))
        model.predict(pd.DataFrame({"t": [pd.Timestamp(usual)]}))
        (caught,) = warnings_from(model.predict, pd.DataFrame({"t": [pd.Timestamp(unusual)]}))[1]
        assert f"t (time of {name})" in str(caught.message)


def test_a_date_s_slope_leaves_out_the_season_of_the_zeros():
    rng, when = np.random.default_rng(0), DAYS[:1460].repeat(2)
    season = np.sin(2 * np.pi * (when.day_of_year.to_numpy() - 105) / 365)
    y = rng.lognormal(0, 0.3, len(when)) * (rng.random(len(when)) < 0.55 + 0.35 * season)
    X = pd.DataFrame({"when": when})
    (row,) = average_effects(Smooth().fit(X, y), X[when.month == 4], what="mean")
    assert row["lower"] <= 0 <= row["upper"] < 1e-3


def test_a_discontinued_series_gives_the_others_no_zeros():
    X, rng = stores(112, 6), np.random.default_rng(0)
    day, store = np.divmod(np.arange(len(X)), 6)
    means = 20 * np.where((store == 0) & (day >= 80), 0, 1 + store)
    model = Smooth().fit(X[day < 100], rng.poisson(means)[day < 100])
    zeros = model.predict_cdf(X[day == 105], np.zeros(6))
    assert zeros[0] > 0.8
    assert zeros[1:].max() < 0.03
    assert_allclose(model.predict_mean(X[day == 105])[1:], means[day == 105][1:], rtol=0.06)


def test_the_expected_information_is_the_variance_of_the_score():
    location, draws = 0.4, 0.4 + special.ndtri((np.arange(200_000) + 0.5) / 200_000)
    low, high = draws < 0.0, draws > 1.5
    z = Intervals(
        np.select([low, high], [-np.inf, 1.5], draws),
        np.select([low, high], [0.0, np.inf], draws),
        np.full(len(draws), -np.inf),
    )
    in_cells = [draws[low].mean(), draws[high].mean()]
    scores = np.select([low, high], in_cells, draws) - location
    information = _expected_information(z, np.array([location]), np.ones(1))
    assert_allclose(information, scores.var(), rtol=1e-4)
