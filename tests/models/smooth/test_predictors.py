"""What the location has, the zeros and the rate have too."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning

import sktransreg as st
from sktransreg import SmoothTransformedRegressor as Smooth
from sktransreg._models.smooth import settings
from sktransreg.exceptions import ExtrapolationWarning, MisfitWarning
from sktransreg.inspection import estimate

from ...helpers import holds, warnings_from

pytestmark = pytest.mark.filterwarnings("error")


def shops(n_levels, n_rows):
    level = np.repeat(np.arange(n_levels), n_rows)
    return pd.DataFrame({"shop": pd.Categorical(level), "years": 1.0 + level % 2}), level


@pytest.mark.parametrize(("n_levels", "n_rows"), [(300, 15), (40, 10), (1000, 3)])
@pytest.mark.parametrize("factor", [0.4, 20])
def test_one_level_can_stand_far_from_the_others(n_levels, n_rows, factor):
    X, level = shops(n_levels, n_rows)
    truth = np.where(level == 0, 100 * factor, 100)
    model = Smooth().fit(X, truth * np.random.default_rng(0).lognormal(0, 0.05, len(level)))
    rows = X[::n_rows]
    errors = np.abs(np.log(model.predict(rows) / truth[::n_rows]))
    assert errors[0] < 0.1 and errors[1:].max() < 0.03
    assert holds(model.predict_interval(rows[:1], alpha=0.01), 100 * factor).all()


def test_one_wild_row_moves_no_level():
    X, level = shops(300, 5)
    y = np.random.default_rng(0).lognormal(0, 0.05, len(level))
    y[0] = 30
    assert Smooth().fit(X, y).predict(X[:1])[0] == pytest.approx(1, abs=0.05)


def test_one_level_can_have_its_own_zeros_and_rate():
    (X, level), rng = shops(300, 20), np.random.default_rng(0)
    y = rng.lognormal(size=len(X)) * (rng.random(len(X)) > np.where(level == 0, 1.0, 0.1))
    zero = Smooth().fit(X, y).predict_cdf(X[::20], 0.0)
    assert zero[0] > 0.8 and zero[1:].max() < 0.15
    y = rng.poisson(np.where(level == 0, 10, 2) * X["years"])
    rate = Smooth(exposure="years").fit(X, y).predict_mean(X[::20]) / X["years"][::20].to_numpy()
    assert rate[0] > 8.5 and rate[1:].max() < 2.3


@pytest.mark.parametrize("n_levels", [80, 300])
def test_a_new_level_gets_the_mean_over_the_levels(n_levels):
    (X, level), rng = shops(n_levels, 30), np.random.default_rng(0)
    effects = stats.norm.ppf((np.arange(n_levels) + 0.5) / n_levels)[level]
    new = pd.DataFrame({"shop": [-1], "years": [1.0]})
    y = rng.poisson(np.exp(effects) * X["years"])
    mean = warnings_from(Smooth(exposure="years").fit(X, y).predict_mean, new)[0]
    assert mean == pytest.approx(np.exp(0.5), rel=0.12)
    zero = special.expit(-2 + 1.5 * effects)
    model = Smooth().fit(X, rng.lognormal(size=len(X)) * (rng.random(len(X)) > zero))
    assert warnings_from(model.predict_cdf, new, 0.0)[0] == pytest.approx(zero.mean(), abs=0.025)


def test_a_constraint_that_the_zeros_or_the_rate_contradict_warns():
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"x": rng.random(2000), "years": rng.uniform(1, 2, 2000)})
    y = rng.lognormal(0, 0.3, 2000) * (rng.random(2000) < 0.95 - 0.8 * X["x"])
    rising = {"monotonic_cst": {"x": 1}}
    for model in (Smooth(**rising), st.TwoPartRegressor(Smooth(**rising))):
        with pytest.warns(MisfitWarning, match="contradict the constraint on 'x'"):
            model.fit(X, y)
    with pytest.warns(MisfitWarning, match="contradict the constraint on 'x'"):
        Smooth(exposure="years", **rising).fit(X, y * X["years"])


def test_every_part_says_when_it_has_not_converged(monkeypatch):
    (X, _), rng = shops(20, 30), np.random.default_rng(0)
    y = rng.lognormal(size=600) * (rng.random(600) < 0.7)
    monkeypatch.setattr(settings, "MAX_ROUNDS", 1)
    monkeypatch.setattr(settings, "TOLERANCE", 0.0)
    caught = [
        x
        for model in (Smooth(), Smooth(exposure="years"))
        for x in warnings_from(model.fit, X, y)[1]
    ]
    text = " ".join(str(x.message) for x in caught if x.category is ConvergenceWarning)
    for part in ("y's distribution", "a zero", "the rate", "new level's scale", "errors' shape"):
        assert part in text


def test_a_hurdle_keeps_the_warning_of_a_far_quantile():
    rng = np.random.default_rng(0)
    X, y = rng.random((200, 1)), rng.lognormal(size=200) * (rng.random(200) < 0.8)
    for model in (Smooth().fit(X, y), st.TwoPartRegressor(Smooth()).fit(X, y)):
        model.predict_quantiles(X, [0.001, 0.21, 0.99])
        with pytest.warns(ExtrapolationWarning, match="0.99999-quantile is beyond a sample"):
            model.predict(X[:1], 0.99999)


def test_the_checks_see_the_mean_that_the_exposure_gives():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.random(1500), "years": rng.uniform(0.2, 3, 1500)})
    y = np.exp(X["x"] + 0.2 * rng.normal(size=1500))
    assert min(Smooth(exposure="years").fit(X, y * X["years"]).diagnose()["pvalue"]) > 0.004
    with pytest.warns(MisfitWarning, match="not proportional to the exposure 'years'"):
        model = Smooth(exposure="years").fit(X, y)
    assert max(model.diagnose()["pvalue"]) < 1e-6


def test_the_checks_see_the_zeros():
    """An additive model misses zeros that need both columns."""
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (3000, 2))
    y = rng.lognormal(size=3000) * (rng.random(3000) > 0.9 * (X.min(axis=1) > 0.2) + 0.05)
    assert Smooth(interactions=None).fit(X, y).diagnose()["pvalue"][2] < 1e-4


def test_a_rate_s_error_is_the_negative_binomial_s():
    """With one category, each level's rate is y's total over the exposure's, weighted for the
    overdispersion. A Poisson fit would weigh the rows otherwise, and have a shorter error."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"arm": np.arange(4000) % 2, "years": rng.choice([0.2, 20.0], 4000)})
    mean = X["years"] * np.exp(X["arm"])
    y = rng.poisson(mean * rng.gamma(2, 0.5, 4000))
    rows = pd.DataFrame({"arm": [0, 1], "years": 0.2})
    table = estimate(Smooth(exposure="years").fit(X, y), rows, "mean")
    information = np.bincount(X["arm"], mean / (1 + mean / 2))
    relative_errors = np.array(table["se"]) / np.array(table["estimate"])
    assert relative_errors == pytest.approx(information**-0.5, rel=0.15)


def test_a_median_with_an_exposure_has_its_rate_s_error():
    """A gamma amount's rate has the relative error 1/√(shape · n) in each of ten levels."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"arm": np.arange(4000) % 10, "years": rng.uniform(1, 2, 4000)})
    y = X["years"] * np.exp(X["arm"] % 3) * rng.gamma(4, size=4000)
    X["arm"] = X["arm"].astype("category")
    table = estimate(Smooth(exposure="years").fit(X, y), X[:10], "quantile", 0.5)
    relative_errors = np.array(table["se"]) / np.array(table["estimate"])
    assert relative_errors.mean() == pytest.approx((4 * 400) ** -0.5, rel=0.25)


def test_start_stop_rows_are_as_precise_with_their_subjects_named():
    rng, n = np.random.default_rng(0), 800
    switch, draw = rng.uniform(0, 10, n), rng.exponential(size=n)
    life = np.where(draw < 0.1 * switch, draw / 0.1, switch + (draw - 0.1 * switch) / 0.3)
    seen = np.minimum(life, rng.uniform(2, 15, n))
    has_two, is_running = seen > switch, seen < life
    X = np.r_[np.zeros(n), np.ones(has_two.sum())][:, None]
    y = st.censored(
        np.r_[np.minimum(seen, switch), seen[has_two]],
        right=np.r_[has_two | is_running, is_running[has_two]],
        entry=np.r_[np.zeros(n), switch[has_two]],
    )
    plain, clustered = (
        estimate(Smooth().fit(X, y, clusters=subjects), [[1.0]], "survival", at=6, given=3)
        for subjects in (None, np.r_[np.arange(n), np.flatnonzero(has_two)])
    )
    assert clustered["lower"][0] < np.exp(-0.9) < clustered["upper"][0]
    assert clustered["se"][0] == pytest.approx(plain["se"][0], rel=0.2)
