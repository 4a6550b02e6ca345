"""Means, probabilities, ratios and differences, from every model."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Binarizer, FunctionTransformer, OneHotEncoder, StandardScaler

import sktransreg as st
from sktransreg.exceptions import ExtrapolationWarning, MisfitWarning
from sktransreg.inspection import average_effects, compare, estimate

from ..helpers import frame, jacobian, skewed, warnings_from

pytestmark = pytest.mark.filterwarnings("error", "ignore::sktransreg.exceptions.MisfitWarning")
X, Y = frame(300)
ZEROS = Y * (np.random.default_rng(1).random(300) < 0.75)
CENSORED = st.censored(np.minimum(Y, 5), right=Y > 5)
FITS = {
    "normal": (st.TransformedRegressor(variance="exponential", variance_features=["x"]), Y),
    "censored": (st.GeneralTransformedRegressor(lmbda=0.1, errors="logistic"), CENSORED),
    "two-part": (st.TwoPartRegressor(), ZEROS),
}
QUESTIONS = [
    ("quantile", 0.8),
    ("mean", None),
    ("cdf", 3.0),
    ("survival", 3.0),
    ("censored-mean", 3.0),
    ("tail-mean", 0.8),
]


@pytest.fixture(params=FITS, scope="module")
def model(request):
    estimator, y = FITS[request.param]
    return clone(estimator).fit(X, y)


def figures(table):
    return np.column_stack([table[name] for name in ("estimate", "se", "lower", "upper")])


def test_each_answer_equals_the_regressors_own(model):
    rows = X[:4]
    table = estimate(model, rows, at=[0.5, 0.9])
    assert table["at"] == [0.5, 0.9] * 4
    assert_allclose(table["estimate"], model.predict_quantiles(rows, [0.5, 0.9]).ravel())
    assert_allclose(figures(table)[1::2, 2:], model.predict_interval(rows, 0.9))
    assert_allclose(estimate(model, rows, "mean")["estimate"], model.predict_mean(rows))
    below, above = (figures(estimate(model, rows, what, 3)) for what in ("cdf", "survival"))
    assert_allclose(below[:, 0], model.predict_cdf(rows, 3))
    assert_allclose(below[:, [0, 2, 3]], 1 - above[:, [0, 3, 2]])


@pytest.mark.parametrize(("what", "at"), QUESTIONS)
def test_averages_ratios_and_sides_compose(model, what, at):
    each, weights = np.array(estimate(model, X, what, at)["estimate"]), 1.0 + X["flag"]
    table = estimate(model, X, what, at, by="group", sample_weight=weights)
    assert table["by"] == ["a", "b", "c"]
    expected = (each * weights).groupby(X["group"]).sum() / weights.groupby(X["group"]).sum()
    assert_allclose(table["estimate"], expected)
    on, off = X.assign(flag=True), X.assign(flag=False)
    means = [estimate(model, rows, what, at, average=True)["estimate"][0] for rows in (on, off)]
    for scale, value, null in (
        ("ratio", np.divide(*means), 1),
        ("difference", np.subtract(*means), 0),
    ):
        options = {"what": what, "at": at, "scale": scale}
        table = compare(model, on, off, average=True, **options)
        assert table["estimate"][0] == pytest.approx(value)
        assert_allclose(
            figures(average_effects(model, X, features=["flag"], **options)), figures(table)
        )
        edge = figures(compare(model, on, off, average=True, alpha=table["pvalue"][0], **options))
        assert np.abs(edge[0, 2:] - null).min() < 1e-3 * abs(value - null)
    upper = figures(estimate(model, X[:2], what, at, average=True, side="upper"))
    both = figures(estimate(model, X[:2], what, at, average=True, alpha=0.1))
    both[:, 2] = at if what == "censored-mean" else 0  # The least that the answer could be.
    assert_allclose(upper, both)


@pytest.mark.parametrize(("what", "at"), QUESTIONS[1:])
def test_the_error_is_the_delta_methods_with_lambda_estimated(what, at):
    X, y = skewed(sigma=0.2)
    model = st.GeneralTransformedRegressor("dual-power", errors="logistic").fit(X, y)

    def value(parameters):
        *beta, lmbda, sigma = parameters
        law = stats.logistic(beta[0] + X[0] @ beta[1:], sigma)
        if what in ("cdf", "survival"):
            return getattr(law, what.replace("survival", "sf"))(np.sinh(lmbda * np.log(at)) / lmbda)
        start, floor = (at, 0) if what == "tail-mean" else (1e-13, at or 0)
        z = np.linspace(*law.ppf([start, 1 - 1e-13]), 20001)
        y = np.maximum(np.exp(np.arcsinh(lmbda * z) / lmbda), floor)
        return integrate.simpson(y * law.pdf(z), x=z) / (1 - start)

    (row,), gradient = estimate(model, X[:1], what, at), jacobian(value, model.parameters_)
    assert row["estimate"] == pytest.approx(value(model.parameters_), rel=1e-5)
    assert row["se"] == pytest.approx((gradient @ model.covariance_ @ gradient) ** 0.5, rel=1e-3)


def test_a_smeared_mean_has_the_error_of_a_sample_mean():
    y = np.random.default_rng(0).pareto(5, 5000) + 1
    for lmbda in (0, None):
        (row,), _ = warnings_from(
            estimate, st.TransformedRegressor("dual-power", lmbda=lmbda).fit(None, y), what="mean"
        )
        assert_allclose([row["estimate"], row["se"]], [y.mean(), stats.sem(y)], rtol=0.02)


def test_the_upper_limit_of_a_lognormal_mean_is_lands():
    """Land's (1975) H for 15 values at 95% is 2.744 at s = 1, and 3.612 at s = 1.5."""
    scores = stats.zscore(stats.norm.ppf(np.arange(1, 16) / 16), ddof=1)
    for s, h in ((1.0, 2.744), (1.5, 3.612)):
        model = st.TransformedRegressor(lmbda=0).fit(None, np.exp(s * scores))
        (upper,) = estimate(model, what="mean", side="upper")["upper"]
        assert upper == pytest.approx(np.exp(s * s / 2 + s * h / 14**0.5), rel=0.02)


def test_a_tobit_model_gives_the_mean_of_the_observed_y():
    y = np.maximum(0.5 + X["x"] + np.random.default_rng(0).normal(size=300), 0)
    model = st.GeneralTransformedRegressor("yeo-johnson", lmbda=1)
    model.fit(X[["x"]], st.censored(y, left=y == 0))
    mu, sigma = model.intercept_ + model.coef_ * X["x"][:3].to_numpy(), model.sigma_
    expected = mu * stats.norm.cdf(mu / sigma) + sigma * stats.norm.pdf(mu / sigma)
    assert_allclose(estimate(model, X[["x"]][:3], "censored-mean")["estimate"], expected, 1e-5)
    assert "censored-mean" in estimate(model, X[["x"]][:3], "mean").notes[-1]


def test_wrappers_the_bootstrap_and_a_classifier_give_about_the_same():
    numbers = pd.get_dummies(X, drop_first=True) * 1.0
    plain = st.TransformedRegressor(lmbda=0, n_resamples=199, random_state=0)
    search = GridSearchCV(make_pipeline(StandardScaler(), plain), {}, cv=2).fit(numbers, Y)
    expected = figures(estimate(clone(plain).fit(X, Y), X[:3], "mean"))
    assert_allclose(figures(estimate(search, numbers[:3], "mean")), expected)
    assert_allclose(
        figures(estimate(search, numbers[:3], "mean", method="bootstrap")), expected, 0.03
    )
    own = st.TwoPartRegressor(classifier=LogisticRegression(C=1e6), n_resamples=99, random_state=0)
    found, expected = (
        estimate(m.fit(numbers, ZEROS), numbers, "mean", average=True)
        for m in (own, st.TwoPartRegressor())
    )
    assert_allclose(figures(found), figures(expected), rtol=0.1)


def test_what_cannot_be_answered_says_so():
    quantile = st.TransformedQuantileRegressor(lmbda=0).fit(X, Y)
    with pytest.raises(ValueError, match="quantiles only.*SmoothTransformedRegressor"):
        estimate(quantile, X, "mean")
    model = st.TransformedRegressor(lmbda=0).fit(X, Y)
    for options, message in (
        ({"what": "cdf"}, "needs at"),
        ({"what": "mean", "at": 1}, "takes no at"),
        ({"what": "sd"}, "one of 'quantile'"),
        ({"at": 90}, "use 0.9"),
    ):
        with pytest.raises(ValueError, match=message):
            estimate(model, X, **options)
    with pytest.warns(ExtrapolationWarning, match="category is new"):
        (row,) = estimate(model, X[:1].assign(group="new"), "mean")
    assert (row["se"], row["lower"], row["upper"]) == (np.inf, 0, np.inf)
    with pytest.warns(UserWarning, match="mean does not exist"):
        estimate(
            st.GeneralTransformedRegressor(lmbda=0, errors=st.errors.Student(3)).fit(X, Y),
            X[:1],
            "mean",
        )
    uneven = st.TransformedRegressor(lmbda=0).fit(X, Y ** np.exp(X["x"].clip(-1, 1) / 2))
    with pytest.warns(MisfitWarning, match="spread of the errors.*% of the training y"):
        estimate(uneven, X[:1], "mean")


def test_effects_are_tested_for_being_the_same_at_all_quantiles():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(3000, 2))
    y = np.exp(X.sum(axis=1) + (0.2 + 0.3 * X[:, 0]) * rng.normal(size=3000))
    for model in (
        st.TransformedQuantileRegressor(lmbda=0),
        st.TransformedRegressor(lmbda=0, variance="exponential"),
    ):
        table = average_effects(model.fit(X, y), X, [0.2, 0.5, 0.8], scale="ratio")
        assert table["equal_p"][0] < 1e-6 and table["equal_p"][3] > 0.05
    table = average_effects(
        st.TransformedRegressor(lmbda=0).fit(X, y), X, [0.2, 0.8], scale="ratio"
    )
    assert table["equal_p"] == [None] * 4


def test_a_columns_kind_comes_from_the_fit():
    counts = X.assign(children=np.arange(300) % 4)
    model = st.TransformedRegressor(lmbda=0).fit(counts, Y)
    table = average_effects(
        model, counts[(counts["children"] == 1) & (X["group"] == "b")][:1], scale="ratio"
    )
    assert table["contrast"] == ["slope", "b vs a", "c vs a", "True vs False", "slope"]
    assert_allclose(table["estimate"], np.exp(model.coef_), rtol=1e-6)
    for drop in (True, False):  # Ready-made dummies are one category, scaled or not.
        dummies = pd.get_dummies(counts, drop_first=drop)
        for own in (clone(model), make_pipeline(StandardScaler(), clone(model))):
            (row,) = average_effects(
                own.fit(dummies, Y), dummies, features=["group_c"], scale="ratio"
            )
            assert row["estimate"] == pytest.approx(table["estimate"][2])


def test_a_pipelines_encoders_steps_and_logarithms_are_followed():
    data = pd.DataFrame(
        {
            "age": np.arange(300) % 60 + 18,
            "code": np.where(X["flag"], np.nan, np.arange(300) % 70),
            "income": np.exp(8 + X["x"]),
        }
    )
    steps = make_column_transformer(
        ("passthrough", ["age"]),
        (Binarizer(threshold=65), ["age"]),
        (FunctionTransformer(np.log), ["income"]),
        (OneHotEncoder(), ["code"]),
    )
    model = make_pipeline(steps, st.TransformedRegressor(lmbda=0)).fit(
        data, Y * (1 + (data["age"] > 65))
    )
    table, coef = average_effects(model, data[47:48], scale="ratio"), model[-1].coef_
    assert data["age"][47] == 65 and "'age' also has a step" in table.notes[-1]
    assert table["contrast"][-2] == "missing vs 0"
    expected = [coef[0], *(coef[4:] - coef[3]), coef[2] / data["income"][47]]
    assert_allclose(np.log(table["estimate"]), expected, rtol=1e-4)


@pytest.mark.parametrize("kind", [st.TransformedRegressor, st.GeneralTransformedRegressor])
def test_a_lognormals_tail_mean_has_its_closed_form(kind):
    model = kind(lmbda=0).fit(None, Y)
    mu, sigma = (
        np.log(model.predict(None)[0]),
        np.ptp(np.log(model.predict_quantiles(None, stats.norm.cdf([0, 1])))),
    )
    levels = np.array([0.5, 0.99])
    expected = (
        np.exp(mu + sigma**2 / 2) * stats.norm.cdf(sigma - stats.norm.ppf(levels)) / (1 - levels)
    )
    assert_allclose(estimate(model, None, "tail-mean", levels)["estimate"], expected, rtol=1e-5)


def test_a_censored_mean_counts_the_rows_at_the_limit():
    y = np.random.default_rng(0).lognormal(size=80)
    model = st.GeneralTransformedRegressor(lmbda=0).fit(None, y)
    law = stats.lognorm(model.sigma_, scale=np.exp(model.intercept_))
    expected = 1.5 * law.cdf(1.5) + law.expect(lb=1.5)
    assert_allclose(estimate(model, None, "censored-mean", 1.5)["estimate"], expected, rtol=1e-4)


@pytest.mark.parametrize(("side", "alternative"), [("lower", "greater"), ("upper", "less")])
def test_a_one_sided_comparison_is_students_test(side, alternative):
    group = np.arange(24.0)[:, None] % 2
    logs = 0.5 * group[:, 0] + np.random.default_rng(0).normal(size=24)
    model = st.TransformedRegressor(lmbda=0).fit(group, np.exp(logs))
    found = compare(model, [[1.0]], [[0.0]], scale="ratio", side=side)["pvalue"]
    assert_allclose(found, stats.ttest_ind(logs[1::2], logs[::2], alternative=alternative).pvalue)


def test_a_mean_that_its_far_tail_decides_is_said_not_to_exist():
    """With the end of h's range 6 to 8 standard deviations away, quadrature alone gives 1e32."""
    logs = np.random.default_rng(0).normal(size=400)
    model = st.GeneralTransformedRegressor(lmbda=-0.1).fit(None, np.exp(1.5 * logs))
    assert 6 < (10 - model.intercept_) / model.sigma_ < 7.5
    with pytest.warns(UserWarning, match="does not exist"):
        assert model.predict_mean(None) == np.inf


@pytest.mark.parametrize(
    "model", [st.SmoothTransformedRegressor(discrete=False), st.TwoPartRegressor()]
)
def test_a_probability_at_a_common_count_warns_and_the_remedy_is_right(model):
    y = np.random.default_rng(0).negative_binomial(1, 0.15, 3000)
    model.fit(None, y)
    with pytest.warns(MisfitWarning) as caught:
        estimate(model, None, "survival", 2)
    assert any("of the fitted y equal 2" in str(one.message) for one in caught)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = estimate(model, None, "survival", [0, 2.5])["estimate"]
    assert not any("fitted y equal" in str(one.message) for one in caught)
    assert_allclose(found, [np.mean(y > 0), np.mean(y > 2)], atol=0.03)
