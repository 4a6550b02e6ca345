"""With one category as the only column, the smooth model's averages are the textbook's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sktransreg as st
from sktransreg.inspection import compare, estimate

from ..reference_averages import LIVES, SAMPLES, SURVEYS, answers, columns

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def second_less_first(model, X, *question, **options):
    sides = (X.assign(g=X["g"].cat.categories[[level]].repeat(len(X))) for level in (1, 0))
    (row,) = compare(model, *sides, *question, average=True, **options)
    return row


@pytest.mark.parametrize("name", SAMPLES)
def test_welch(name):
    X, y = columns(*SAMPLES[name])
    model, expected = st.SmoothTransformedRegressor().fit(X, y), answers()[name]
    table = estimate(model, X, "mean", by="g")
    assert_allclose(table["estimate"], expected["means"], rtol=1e-9)
    assert_allclose(table["se"], expected["errors"], rtol=0.01)
    row, (change, error, lower, upper) = second_less_first(model, X, "mean"), expected["difference"]
    assert row["estimate"] == pytest.approx(change, abs=0.01 * error)
    assert row["se"] == pytest.approx(error, rel=0.01)
    assert row["upper"] - row["lower"] == pytest.approx(upper - lower, rel=0.05)


@pytest.mark.parametrize("name", LIVES)
@pytest.mark.parametrize(
    ("what", "key"), [("survival", "survival"), ("restricted-mean", "restricted")]
)
def test_kaplan_meier(name, what, key):
    source, category, time, event, at, entry = LIVES[name]
    X, time, event, entry = columns(source, category, time, event, entry)
    model = st.SmoothTransformedRegressor().fit(X, st.censored(time, right=event == 0, entry=entry))
    values, errors = (np.array(answers()[name][x]) for x in (key, f"{key}_errors"))
    table = estimate(model, X, what, at, by="g")
    assert_allclose((table["estimate"] - values) / errors, 0, atol=0.1)
    assert_allclose(table["se"], errors, rtol=0.05)
    row, error = second_less_first(model, X, what, at), np.hypot(*errors[:2])
    assert row["estimate"] == pytest.approx(values[1] - values[0], abs=0.1 * error)
    assert row["se"] == pytest.approx(error, rel=0.05)


@pytest.mark.parametrize("name", SURVEYS)
def test_survey(name):
    X, y, weights, clusters = columns(*SURVEYS[name])
    model = st.SmoothTransformedRegressor(weight_type="sampling")
    model.fit(X, y, sample_weight=weights, clusters=clusters)
    expected, weighted = answers()[name], {"sample_weight": weights}
    (row,) = estimate(model, X, "mean", average=True, **weighted)
    assert row["estimate"] == pytest.approx(expected["mean"][0], rel=1e-6)
    assert row["se"] == pytest.approx(expected["mean"][1], rel=0.05)
    table = estimate(model, X, "mean", by="g", **weighted)
    assert_allclose(table["estimate"], expected["means"], rtol=1e-6)
    assert_allclose(table["se"], expected["errors"], rtol=0.05)
    row, (change, error) = second_less_first(model, X, "mean", **weighted), expected["difference"]
    assert row["estimate"] == pytest.approx(change, abs=0.01 * error)
    assert row["se"] == pytest.approx(error, rel=0.05)
