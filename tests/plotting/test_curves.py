"""The pictures of tables from `varying`, and the term plots of other questions."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sktransreg as st
from sktransreg.inspection import estimate
from sktransreg.plotting import EffectDisplay, TermDisplay

from ..helpers import frame

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def fit():
    X, y = frame()
    rng = np.random.default_rng(1)
    X = X.assign(lat=rng.random(len(X)), zone=pd.Categorical(rng.integers(4, size=len(X))))
    yield st.TransformedRegressor().fit(X, y), X
    plt.close("all")


def test_a_number_is_a_curve_with_a_band_for_each_level(fit):
    table = estimate(*fit, "cdf", 3, varying={"group": None, "x": [1, -1, 0]})
    display = EffectDisplay(table).plot()
    assert [x.get_label() for x in display.lines_] == [f"group = {x}" for x in "abc"]
    expected = table.to_frame().query("group == 'b'").sort_values("x")
    assert_allclose(display.lines_[1].get_xydata(), expected[["x", "estimate"]])
    heights = display.bands_[1].get_paths()[0].vertices[:, 1]
    assert_allclose(
        [heights.min(), heights.max()], [expected["lower"].min(), expected["upper"].max()]
    )


def test_several_times_make_the_axis_and_groups_the_panels(fit):
    table = estimate(*fit, "survival", [1, 2, 4], varying={"flag": None}, by="group")
    display = EffectDisplay(table).plot()
    assert [ax.get_title() for ax in display.axes_] == list("abc")
    assert [list(x.get_xdata()) for x in display.lines_] == [[1, 2, 4]] * 6
    assert len(EffectDisplay(table).plot(plt.subplots()[1]).ax_.lines) == 6


def test_levels_are_points_even_if_they_are_numbers(fit):
    table = estimate(*fit, "cdf", 3, varying={"zone": None})
    (points,) = EffectDisplay(table).plot().lines_
    assert points.get_linestyle() == "None"
    assert_allclose(points.get_ydata(), table["estimate"])


def test_two_numbers_make_a_map_with_north_up(fit):
    varying = {"lat": np.linspace(0, 1, 6), "x": np.linspace(-2, 2, 7)}
    table = estimate(*fit, "cdf", 3, varying=varying)
    display = EffectDisplay(table).plot()
    assert (display.ax_.get_xlabel(), display.ax_.get_ylabel()) == ("x", "lat")
    assert display.lines_[0].zmax == max(table["estimate"])
    assert display.bands_[0].zmax == max(table["upper"] - table["lower"])


def test_terms_of_a_probability(fit):
    model, X = fit
    (panel,) = TermDisplay.from_estimator(
        model, X[:1].iloc[[0, 0]], ["group"], what="survival", at=3
    ).panels
    (row,) = estimate(model, X[:1], "survival", 3)
    assert_allclose(
        [*panel.curve, *panel.band[0]], [row[x] for x in ("estimate", "lower", "upper")]
    )


def test_a_median_that_is_always_zero_gives_way_to_the_mean():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (1500, 1))
    model = st.SmoothTransformedRegressor().fit(X, rng.poisson(np.exp(-2 + X[:, 0])))
    display = TermDisplay.from_estimator(model, X)
    assert display.name.startswith("Predicted mean")
    assert_allclose(display.panels[0].curve, model.predict_mean(display.panels[0].grid[:, None]))
    assert not TermDisplay.from_estimator(model, X, what="quantile").panels[0].curve.any()
    plt.close("all")
