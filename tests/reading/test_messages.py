"""A message quotes what is at fault, and its remedy works."""

import re
import unicodedata

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sktransreg as st
from sktransreg._data.frames import learn_frame, read_frame
from sktransreg._inference import scores
from sktransreg._inference.misfit import _misses
from sktransreg.families import BoxCox
from sktransreg.inspection import compare, contributions

from ..helpers import frame, warnings_from

X, Y = frame(120)
DATES = list(pd.date_range("2020-01-01", periods=119).strftime("%Y-%m-%d"))


def said(call, *arguments, **options):
    return " ".join(str(w.message) for w in warnings_from(call, *arguments, **options)[1])


def smooth(**options):
    return st.SmoothTransformedRegressor(interactions=None, **options)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([*DATES, "Total"], "mostly dates, but 'Total' is not one"),
        ([*DATES, "2020-02-30"], "but '2020-02-30' is not a valid one"),
        ([*map(str, range(119)), "#DIV/0!"], "mostly numbers, but '#DIV/0!' is not one"),
        (["Zürich", unicodedata.normalize("NFD", "Zürich")] * 9, r"print alike.*\\u0308"),
        (["Bern", "Bern\u200b"] * 9, r"print alike.*\\u200b"),
    ],
)
def test_the_cell_at_fault_is_quoted(cells, message):
    with pytest.warns(UserWarning, match=f"'c'.*{message}"):
        learn_frame(pd.DataFrame({"c": cells}), None, False, None)


def test_new_rows_quote_a_bad_date_and_match_either_unicode_form():
    with pytest.raises(ValueError, match="'c' was fitted as dates, but 'soon'"):
        read_frame(pd.DataFrame({"c": [*DATES, "soon"]}), {}, {0: ("time", None)}, False, None)
    rows = pd.DataFrame({"c": [unicodedata.normalize("NFD", "Zürich")]})
    assert read_frame(rows, {0: ("Bern", "Zürich")}, {}, True, None).matrix.tolist() == [[1]]


@pytest.mark.parametrize(
    "model",
    [
        smooth(),
        st.TransformedRegressor(),
        st.TransformedQuantileRegressor(lmbda=0),
        st.TwoPartRegressor(),
        st.CompetingRisksRegressor(st.GeneralTransformedRegressor(lmbda=0)),
    ],
    ids=repr,
)
def test_a_new_label_is_quoted(model):
    new = X[:2].assign(group=["a", "b "])
    model.fit(X, Y)
    for call in (model.predict, model.predict_interval, model.predict_observation_interval):
        assert "No training row has 'b ' in 'group'." in said(call, new)
    assert "'b '" in said(compare, model, X[:2], new[1:])


def test_the_two_parts_of_a_model_name_a_fault_once():
    spelled = X.astype({"x": str})
    assert said(st.TwoPartRegressor().fit, spelled, Y).count("spells numbers") == 1


def test_a_frame_with_no_columns_is_named():
    for model in (smooth(), st.TwoPartRegressor(), st.BoxCoxTransformer()):
        with pytest.raises(ValueError, match="X has no columns.*separator"):
            model.fit(X[[]], Y)


@pytest.mark.parametrize("least", [0.0, -2.5, -3.0, -1e17])
def test_the_proposed_shift_cures_the_error(least):
    values = np.array([[0.0, 1.0], [1.0, least], [2.0, 3.0]])
    for call in (
        lambda: st.BoxCoxTransformer().fit(values),
        lambda: st.TransformedRegressor().fit(None, values.ravel()),
    ):
        with pytest.raises(ValueError, match="outside the domain") as error:
            call()
        shift = float(re.findall(r"shift=(\d+)", str(error.value))[-1])
        assert BoxCox(shift).contains(values).all()


def test_a_few_negative_lifetimes_are_named_and_a_signed_y_is_not():
    running = np.arange(120) % 4 == 0
    wrong = st.censored(np.where(np.arange(120) == 5, -40.0, Y), right=running)
    assert "the first -40 at row 5" in said(smooth().fit, X, wrong)
    signed = st.censored(Y - np.median(Y), right=running)
    assert "negative value" not in said(smooth().fit, X, signed)


def test_a_warning_names_the_rows_of_the_whole_table():
    model = st.TwoPartRegressor().fit(X, Y * (np.arange(120) % 3 > 0))
    table, caught = warnings_from(compare, model, X[:2], X[2:4], at=[0.9, 0.05, 0.1], scale="ratio")
    assert [i for i, x in enumerate(table["estimate"]) if x is None] == [1, 2, 4, 5]
    assert any("no ratio for rows 1, 2, 4, 5 of the table" in str(w.message) for w in caught)


def test_a_two_part_model_offers_only_what_it_can_do():
    model = st.TwoPartRegressor().fit(X, Y * (np.arange(120) % 3 > 0))
    assert "adjusted-median" not in model.interval_methods_
    with pytest.raises(ValueError, match="method must be"):
        model.predict_interval(X[:1], method="adjusted-median")
    with pytest.raises(ValueError, match="^TwoPartRegressor does not keep its training rows"):
        contributions(model, X[:1])


@pytest.mark.parametrize(
    ("n", "share", "is_evidence"), [(100, 0.07, False), (10**5, 0.09, False), (1000, 0.05, True)]
)
def test_only_a_clear_miss_is_evidence_of_misfit(n, share, is_evidence):
    above = 1.0 * (np.arange(n) < share * n)
    assert bool(_misses(0.9, above, np.ones(n), {"": np.ones(n, bool)})) == is_evidence


def test_a_quantile_model_s_misfit_fits_no_other_quantile():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (400, 1))
    model = st.TransformedQuantileRegressor(quantile=0.8, lmbda=0)
    model.fit(x, np.exp(x[:, 0] ** 2 + rng.normal(0, 0.2, 400)))
    assert "above the fitted 0.8-quantile" in said(model.predict_interval, x[:1])
    assert not [key for key in model._cache if key[0] == "quantile"]


def test_the_brier_score_of_lives_that_all_end_on_one_day_is_that_of_the_whole_lives():
    lives = np.random.default_rng(0).integers(1, 20, 500).astype(float)
    seen = np.minimum(lives, 10), lives <= 10, np.ones(500)
    for at in (5.0, 10.0):
        found = scores.brier(lambda t: t / 25, *seen, np.array([at]))
        assert_allclose(found, np.mean((at / 25 - (lives <= at)) ** 2))
    with pytest.raises(ValueError, match="No row was followed until at=11.*up to 10"):
        scores.brier(lambda t: t / 25, *seen, np.array([5.0, 11.0]))


def test_verbose_shows_the_steps_of_a_fit_and_nothing_else(capsys):
    expected = smooth().fit(X, Y).predict(X)
    assert not capsys.readouterr().out
    model = smooth(verbose=1).fit(X, Y)
    assert capsys.readouterr().out.count("[sktransreg] smooth fit") >= 3
    assert (model.predict(X) == expected).all() and not capsys.readouterr().out


def test_the_interval_of_lambda_is_the_same_to_the_last_bit():
    assert (
        len({tuple(st.TransformedRegressor().fit(X, Y).lambda_interval()) for _ in range(12)}) == 1
    )


def test_a_warning_about_an_array_of_limits_speaks_of_no_table():
    rows = np.arange(120)
    columns = np.column_stack([rows % 7, rows < 6])
    model = st.TransformedRegressor().fit(columns, Y, clusters=rows // 6)
    of_means = said(model.predict_interval, columns[[0, 50]], "mean")
    assert "One cluster alone decides the estimate for 1 of 2 rows (0), as" in of_means
    of_difference = said(model.predict_difference, [[1, 1]], [[1, 0]])
    assert "One cluster alone decides the estimate for the difference, as" in of_difference
