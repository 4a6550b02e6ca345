"""The displays."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import special
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import sktransreg as st
from sktransreg.plotting import (
    CoverageDisplay,
    EffectDisplay,
    ProfileDisplay,
    QuantileBandDisplay,
    ResidualDisplay,
)

from ..helpers import skewed, skip_unless_scikit_learn_selects

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
X, Y = skewed(101)
COLUMNS = {"town": ["a"] + ["b", "b", "a", "c"] * 25, r"cost $\nope$": X[:, 0], "size": X[:, 1]}


def pipeline(model):
    return make_pipeline(
        make_column_transformer(
            (OneHotEncoder(sparse_output=False), ["town"]), remainder="passthrough"
        ),
        model,
    )


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    "model",
    [
        st.TransformedRegressor(),
        st.GeneralTransformedRegressor(),
        st.BoxCoxQuantileRegressor(lambda_step=0.1),
    ],
    ids=repr,
)
def test_each_display_takes_a_pipeline_and_an_ax(frame, model):
    skip_unless_scikit_learn_selects(frame(COLUMNS), "town")
    data, (figure, axes) = frame(COLUMNS), pyplot.subplots(4)
    fitted = pipeline(model).fit(data, Y)
    profile, bands, residuals, coverage = displays = [
        ProfileDisplay.from_estimator(fitted, ax=axes[0]),
        QuantileBandDisplay.from_estimator(fitted, data, Y, feature=1, ax=axes[1]),
        ResidualDisplay.from_estimator(fitted, data, Y, ax=axes[2]),
        CoverageDisplay.from_estimator(fitted, data, Y, alpha=0.2, ax=axes[3]),
    ]
    figure.canvas.draw()
    assert [display.ax_ for display in displays] == list(axes)
    assert_allclose(profile.interval, fitted[-1].lambda_interval())
    typical = pd.DataFrame(dict(zip(COLUMNS, ["b", bands.grid, np.median(X[:, 1])], strict=True)))
    assert_allclose(
        bands.bands[2], st.predict_interval(fitted, frame(typical.to_dict("list")), 0.9)
    )
    assert_allclose(bands.lines_[1].get_ydata(), fitted.predict(frame(typical.to_dict("list"))))
    assert_allclose(residuals.scatter_.get_offsets()[:, 0], fitted.predict(data))
    assert_allclose(
        coverage.errorbar_[0].get_ydata().astype(float), coverage.result.bins["coverage"]
    )


def test_residuals_are_standardised():
    model = st.TransformedRegressor().fit(X, Y)
    expected = special.boxcox(Y, model.lambda_) - model.intercept_ - X @ model.coef_
    display = ResidualDisplay.from_estimator(model, X, Y, kind="qq")
    assert_allclose(display.scatter_.get_offsets()[:, 1], np.sort(expected) / expected.std(ddof=3))


@pytest.mark.parametrize("options", [{}, {"lmbda": 0.3}, {"transformation": "bickel-doksum"}])
def test_profile_is_the_models(options):
    model = st.TransformedRegressor(**options).fit(X, Y)
    lambdas, values = ProfileDisplay.from_estimator(model).line_.get_data()
    assert lambdas[0] < model.lambda_ < lambdas[-1]
    assert_allclose(values, model.profile_loglik(lambdas))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_infinite_band_leaves_the_axes_finite():
    model = st.TransformedRegressor(lmbda=-1).fit(X, Y)
    display = QuantileBandDisplay.from_estimator(model, (2 * X).tolist(), Y)
    assert np.isinf(display.bands).any()
    assert np.isfinite(display.ax_.get_ylim()).all()


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame])
def test_a_category_gets_a_bar_for_each_level_on_a_log_scale(container):
    frame = container(COLUMNS)
    model = st.TransformedRegressor().fit(frame, Y)
    shown = QuantileBandDisplay.from_estimator(model, frame, Y, feature="town", yscale="log")
    assert [x.get_text() for x in shown.ax_.get_xticklabels()] == ["a", "b", "c"]
    rows = pd.DataFrame(
        {name: np.median(x) if name != "town" else list("abc") for name, x in COLUMNS.items()}
    )
    assert_allclose(shown.bands[1], model.predict_interval(rows))
    assert shown.ax_.get_yscale() == "log"
    by_town = ResidualDisplay.from_estimator(model, frame, Y, feature="town")
    assert by_town.ax_.get_xlabel() == "town" and len(by_town.ax_.get_xticks()) == 3
    by_size = ResidualDisplay.from_estimator(model, frame, Y, feature="size")
    assert_allclose(by_size.scatter_.get_offsets(), np.c_[X[:, 1], model.residuals(frame, Y)])


def qq_points(model, X, y, **options):
    shown = ResidualDisplay.from_estimator(model, X, y, kind="qq", **options)
    return np.asarray(shown.scatter_.get_offsets()).T


@pytest.mark.parametrize("kind", [st.TwoPartRegressor, st.SmoothTransformedRegressor])
def test_zeros_lie_on_the_line_of_a_qq_plot(kind):
    X, y = skewed(2000)
    y *= np.random.default_rng(1).random(2000) < 0.6
    x, z = qq_points(kind().fit(X, y), X, y)
    assert np.abs(z - x)[np.abs(x) < 2].max() < 0.15


def test_a_frequency_table_lies_on_the_line_of_a_qq_plot():
    z = np.linspace(-3, 3, 61)
    counts = np.round(400 * np.exp(-z * z / 2))
    model = st.TransformedRegressor(lmbda=0).fit(None, np.exp(z), counts)
    x, z = qq_points(model, None, np.exp(z), sample_weight=counts)
    assert np.abs(z - x)[np.abs(x) < 2].max() < 0.05


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_probability_plot_has_kaplan_and_meiers_points_on_weibull_paper():
    time, running = np.array([1.0, 2, 2, 3, 4, 5, 6, 7]), np.array([0, 0, 1, 0, 1, 0, 0, 1]) > 0
    y = st.censored(time, right=running)
    model = st.GeneralTransformedRegressor(lmbda=0, errors="min-extreme-value").fit(None, y)
    shown = ResidualDisplay.from_estimator(model, None, y, kind="probability")
    x, heights = np.asarray(shown.scatter_.get_offsets()).T
    survival = np.cumprod([1, 7 / 8, 6 / 7, 4 / 5, 2 / 3, 1 / 2])
    assert_allclose(x, time[~running])
    assert_allclose(heights, np.log(-np.log2((survival[1:] + survival[:-1]) / 2)), atol=1e-12)
    x, heights = shown.ax_.lines[0].get_data()
    assert shown.ax_.get_xscale() == "log"
    assert_allclose(np.diff(heights) / np.diff(np.log(x)), 1 / model.sigma_)


@pytest.mark.parametrize("censoring", ["left", "interval", "entry"])
def test_the_probability_plots_points_follow_a_true_model(censoring):
    X, y = skewed(1500, lmbda=0)
    low, entry = np.quantile(y, 0.3), np.random.default_rng(0).uniform(0, 25, 1500)
    seen = y > entry if censoring == "entry" else y > 0
    target = {
        "left": st.censored(np.maximum(y, low), left=y < low),
        "interval": st.interval_censored(np.floor(y), np.floor(y) + 1),
        "entry": st.censored(y, entry=np.minimum(entry, y)),
    }[censoring][seen]
    model = st.GeneralTransformedRegressor(lmbda=0).fit(X[seen], target)
    shown = ResidualDisplay.from_estimator(model, X[seen], target, kind="probability")
    x, heights = np.asarray(shown.scatter_.get_offsets()).T
    line = shown.ax_.lines[0].get_data()
    assert np.abs(np.interp(x, *line) - heights)[np.abs(heights) < 1.5].max() < 0.3


def test_effects_estimates_and_ratios_are_drawn_with_the_users_labels():
    frame = pd.DataFrame(COLUMNS).replace({"c": "_other"})
    model = st.TransformedRegressor().fit(frame, Y)
    shown = EffectDisplay.from_estimator(model, frame, features=["town"], by=X[:, 1] > 2)
    texts = [text.get_text() for text in shown.ax_.get_legend().get_texts()]
    assert len(texts) == len(shown.lines_) == 4 and any("_other" in text for text in texts)
    shown = EffectDisplay.from_estimator(model, frame, what="mean", scale="ratio")
    assert_allclose([line.get_xdata()[0] for line in shown.lines_], shown.effects["estimate"])
    assert shown.ax_.lines[-1].get_xdata() == [1, 1]
    shown.figure_.canvas.draw()
    table = st.inspection.estimate(model, frame[:2], "survival", [5, 10, 20])
    lines = EffectDisplay(table).plot().ax_.lines
    assert_allclose(np.ravel([line.get_ydata() for line in lines]), table["estimate"])
    with pytest.raises(ValueError, match="must be a table from"):
        EffectDisplay(model.summary())


def test_without_matplotlib_the_package_imports_and_says_how_to_install_it():
    program = (
        "import sys; sys.modules['matplotlib'] = None; import sktransreg; "
        "sktransreg.plotting.ProfileDisplay.from_estimator(None)"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert 'pip install ".[plot]"' in result.stderr.splitlines()[-1]


def test_points_are_adjusted_to_the_held_columns():
    model = st.TransformedRegressor().fit(X, Y)
    display = QuantileBandDisplay.from_estimator(model, X, Y)
    moved = special.boxcox(Y, model.lambda_) + model.coef_[1] * (np.median(X[:, 1]) - X[:, 1])
    assert_allclose(display.scatter_.get_offsets()[:, 1], special.inv_boxcox(moved, model.lambda_))
    assert f"Held fixed: x1 = {np.median(X[:, 1]):.4g}" in display.ax_.texts[0].get_text()


def test_censored_rows_are_marked_and_the_qq_plot_has_an_envelope():
    y = st.censored(np.minimum(Y, 11), right=Y > 11)
    model = st.GeneralTransformedRegressor(lmbda=0.3).fit(X, y)
    for display in (
        QuantileBandDisplay.from_estimator(model, X, y),
        ResidualDisplay.from_estimator(model, X, y, kind="qq"),
    ):
        assert len(display.scatter_.get_offsets()) == (Y <= 11).sum()
        assert "Right-censored" in [
            text.get_text() for text in display.ax_.get_legend().get_texts()
        ]
    top = display.envelope_.get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(special.ndtri(0.975 ** (1 / 101)))


def test_the_profiles_axis_has_no_offset():
    display = ProfileDisplay.from_estimator(st.TransformedRegressor().fit(*skewed(20_000)))
    display.figure_.canvas.draw()
    assert display.ax_.yaxis.get_offset_text().get_text() == ""
