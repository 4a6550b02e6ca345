"""Restricted means, remaining lives, contributions, scores, and the displays of terms and worms."""

import json
from itertools import permutations

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import sktransreg as st
from sktransreg import SmoothTransformedRegressor as Smooth
from sktransreg.inspection import average_effects, compare, contributions, estimate
from sktransreg.metrics import brier_score, concordance_score, crps_score
from sktransreg.plotting import ResidualDisplay, TermDisplay

from ..helpers import DATA, holds, warnings_from
from ..reference_lives import TIMES, weibull

pytestmark = pytest.mark.filterwarnings("error", "ignore::sktransreg.exceptions.MisfitWarning")
LIVES = json.loads((DATA / "lives.json").read_text())


def frame(n=600, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"x": rng.random(n), "w": rng.normal(size=n), "kind": rng.choice(list("abc"), n)}
    )
    return X, np.exp(
        X["x"] + X["x"] * X["w"] / 2 + 0.5 * (X["kind"] == "b") + 0.4 * rng.normal(size=n)
    ).to_numpy()


X, Y = frame()


@pytest.mark.parametrize(
    ("name", "what", "at", "given", "less"),
    [
        ("restricted", "restricted-mean", 500, None, 0),
        ("restricted_given", "restricted-mean", 500, 200, 200),
        ("survival_given", "survival", 500, 200, 0),
        ("median_given", "quantile", 0.5, 200, 0),
    ],
)
def test_restricted_means_and_remaining_lives_are_flexsurv_s(name, what, at, given, less):
    table = estimate(weibull()[0], [[50, 1], [70, 2]], what, at, given=given)
    found, expected = (
        np.column_stack([table[x] for x in ("estimate", "lower", "upper")]) - less,
        np.array(LIVES[name]),
    )
    assert_allclose(found[:, 0], expected[:, 0], rtol=1e-4)
    # flexsurv's limits are simulated.
    assert (np.abs(found - expected) < 0.1 * np.ptp(expected, axis=1, keepdims=True)).all()


@pytest.mark.parametrize("target", ["exact", "zeros", "count"])
def test_each_question_given_an_age_is_that_of_the_draws_above_it(target):
    y = {"zeros": Y * (np.arange(600) % 3 > 0), "count": np.floor(2 * Y)}.get(target, Y)
    model, ages = Smooth().fit(X, y), np.array([0.5, 2.0])
    for i, age in enumerate(ages):
        draws = model.sample(X.iloc[[i] * 60_000], 1)
        left = draws[draws > age]
        for what, at, value in (
            ("mean", None, left.mean()),
            ("quantile", 0.6, np.quantile(left, 0.6)),
            ("survival", 3, np.mean(left > 3)),
            ("restricted-mean", 4, np.minimum(left, 4).mean()),
        ):
            row = list(estimate(model, X[:2], what, at, given=ages))[i]
            assert row["estimate"] == pytest.approx(value, rel=0.02, abs=0.01)
            # The limits are as far apart as the standard error says, and close enough to be of use.
            assert row["upper"] - row["lower"] == pytest.approx(
                3.92 * row["se"], rel=0.25, abs=1e-9
            )
            assert 0 < row["se"] < 0.25 * max(value, 1)
        (row,) = estimate(model, X[i : i + 1], "restricted-mean", 3)
        assert (
            row["estimate"] == pytest.approx(np.minimum(draws, 3).mean(), rel=0.01)
            and row["upper"] <= 3
        )


def test_the_intervals_of_remaining_lives_cover():
    hits = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x, ages = rng.random((600, 1)), rng.uniform(0, 1, 50)
        life, limit = rng.exponential(np.exp(x[:, 0])), rng.uniform(0, 8, 600)
        model = Smooth().fit(x, st.censored(np.minimum(life, limit), right=life > limit))
        table = estimate(model, x[:50], "restricted-mean", ages[:, None] + 2, given=ages)
        truth = ages - np.exp(x[:50, 0]) * np.expm1(-2 / np.exp(x[:50, 0]))
        hits.append(holds(np.column_stack([table["lower"], table["upper"]]), truth))
    assert np.mean(hits) >= 0.93 and table["at"] == list(ages + 2)


def test_given_and_a_row_s_own_at_serve_comparisons_and_effects():
    model, at = st.TransformedRegressor().fit(X, Y), np.column_stack([X["x"] + 1, X["x"] + 2])
    table = estimate(model, X, "cdf", at)
    assert_allclose(table["estimate"][1::2], model.predict_cdf(X, at[:, 1]))
    rows = [X.assign(kind=kind) for kind in "ba"]
    (row,) = compare(model, *rows, "mean", average=True, given=1.0)
    after, before = (estimate(model, x, "mean", given=1.0)["estimate"] for x in rows)
    assert row["estimate"] == pytest.approx(np.mean(after - before))
    effect = average_effects(model, X, what="mean", features=["kind"], given=1.0)
    assert effect["lower"][0] == pytest.approx(row["lower"])
    assert estimate(Smooth().fit(X, Y), X, "censored-mean", 12, average=True)["lower"][0] >= 12


def test_contributions_are_shapley_values():
    rows = X.assign(unused=1.0)
    model, base, names = Smooth().fit(rows, Y), rows[:40], list(X)
    table = contributions(model, rows[50:53], base).to_frame()
    exact = pd.DataFrame(0.0, table.index, names)
    for i in range(3):
        for order in permutations(names):
            mixed = base
            for name in order:
                before, mixed = mixed, mixed.assign(**{name: rows[name][50 + i]})
                exact.loc[i, name] += np.mean(model.predict(mixed) - model.predict(before)) / 6
    assert_allclose(table[names], exact, atol=1e-9)
    sampled = contributions(model, rows[50:53], pd.concat([base] * 3)).to_frame()
    assert np.corrcoef(np.ravel(sampled[names]), np.ravel(exact))[0, 1] > 0.98
    assert_allclose(table.sum(axis=1), model.predict(rows[50:53]))
    assert_allclose(table["unused"], 0, atol=1e-12)
    assert table.equals(contributions(model, rows[50:53], base).to_frame())


def test_the_base_of_contributions_is_the_weighted_training_rows():
    weights = np.where(X["kind"] == "b", 9, 1)
    for model in (Smooth(weight_type="sampling"), st.TransformedRegressor()):
        table = contributions(model.fit(X, Y, sample_weight=weights), X[X["kind"] == "b"][:30])
        assert table["base"][0] == pytest.approx(np.average(model.predict(X), weights=weights))
        # Most of the base has this kind too, so it explains little. Unweighted, it would be 0.7.
        gap = np.average(model.predict(X.assign(kind="b")) - model.predict(X), weights=weights)
        assert np.mean(table["kind"]) == pytest.approx(gap, rel=0.25)


def test_contributions_serve_every_model():
    steps = make_column_transformer(
        (OneHotEncoder(drop="first"), ["kind"]), remainder="passthrough"
    )
    piped, plain = (
        make_pipeline(steps, st.TransformedRegressor()).fit(X, Y),
        st.TransformedRegressor().fit(X, Y),
    )
    first, second = contributions(piped, X[:5], X, "mean"), contributions(plain, X[:5], what="mean")
    assert_allclose(first.to_frame(), second.to_frame(), atol=0.03)
    assert first["base"][0] == pytest.approx(second["base"][0])
    with pytest.raises(ValueError, match="Give them as X_base"):
        contributions(piped, X[:5])
    model = Smooth().fit(rows := pl.from_pandas(X), Y * (np.arange(600) % 3 > 0))
    table = contributions(model, rows[:5], what="survival", at=2.0).to_frame()
    assert_allclose(table.sum(axis=1), 1 - model.predict_cdf(rows[:5], 2.0))
    assert table["base"][0] == pytest.approx(1 - model.predict_cdf(rows, 2.0).mean())


def test_the_scores_are_scikit_survival_s():
    model, X, y = weibull()
    assert brier_score(model, X, y, at=TIMES) == pytest.approx(-LIVES["brier"], rel=1e-5)
    assert concordance_score(model, X, y) == pytest.approx(LIVES["concordance"])
    scoring = {"brier": brier_score, "concordance": concordance_score}
    search = GridSearchCV(model, {"lmbda": [0, 0.3]}, scoring=scoring, refit="brier", cv=3)
    assert -0.25 < warnings_from(search.fit, X, y)[0].best_score_ < -0.1


@pytest.mark.parametrize("whole", [False, True])
def test_the_crps_is_its_integral(whole):
    model = Smooth().fit(X, y := np.floor(2 * Y) if whole else Y)
    grid = np.arange(0, 60, 0.002) + 0.001
    found = [
        integrate.trapezoid(
            (model.predict_cdf(X.iloc[[i] * len(grid)], grid) - (grid >= y[i])) ** 2, grid
        )
        for i in range(3)
    ]
    assert crps_score(model, X[:3], y[:3]) == pytest.approx(-np.mean(found), rel=0.005)
    search = GridSearchCV(st.TransformedRegressor(), {"lmbda": [0, 1]}, scoring=crps_score, cv=2)
    assert warnings_from(search.fit, X, Y)[0].best_params_ == {"lmbda": 0}


def test_coverage_by_group_finds_the_group_that_is_missed():
    y = np.where(X["kind"] == "c", Y * np.random.default_rng(1).lognormal(0, 1, 600), Y)
    result = st.model_selection.cross_val_coverage(st.TransformedRegressor(), X, y, 0.1, by="kind")
    inside = pd.Series(holds(result.intervals, y)).groupby(X["kind"]).mean()
    assert result.by["by"] == list("abc") and result.by["coverage"] == inside.tolist()
    assert any("coverage in the group 'c'" in text for text in result.problems)


def test_the_terms_and_the_worms_take_categories_dates_and_missing_values():
    rows = X.assign(
        w=X["w"].mask(np.arange(600) % 10 == 0), when=pd.date_range("2020", periods=600), same=1
    )
    model = Smooth().fit(rows, y := Y * np.exp(np.arange(600) / 600))
    shown = {panel.name: panel for panel in TermDisplay.from_estimator(model, rows).panels}
    assert set(shown) == {"x", "w", "kind", "when"} and list(shown["kind"].grid) == list("abc")
    assert shown["w"].missing is not None and shown["when"].grid.dtype.kind == "M"
    assert np.log(shown["kind"].curve[1] / shown["kind"].curve[0]) == pytest.approx(0.5, abs=0.12)
    for feature, count in (("w", 5), ("kind", 3), ("when", 4)):
        worms = ResidualDisplay.from_estimator(model, rows, y, kind="worm", feature=feature)
        assert len(worms.axes_) == count
    worm, qq = (
        ResidualDisplay.from_estimator(model, rows, y, kind=x).scatter_.get_offsets()
        for x in ("worm", "qq")
    )
    assert_allclose(worm[:, 1], qq[:, 1] - qq[:, 0])
