"""The four displays."""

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
    ProfileDisplay,
    QuantileBandDisplay,
    ResidualDisplay,
)

from .helpers import skewed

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


def test_a_text_feature_is_refused():
    data = pd.DataFrame(COLUMNS)
    with pytest.raises(ValueError, match="numeric column.*'town'"):
        QuantileBandDisplay.from_estimator(pipeline(st.TransformedRegressor()).fit(data, Y), data)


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
