"""The interval that does not lean on the errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from sklearn.linear_model import QuantileRegressor

import sktransreg as st
from sktransreg._models.quantile.planes import Planes
from sktransreg._utils.order_statistics import fractional_rank
from sktransreg.exceptions import ExtrapolationWarning, MisfitWarning

from ..helpers import holds, pinball, skewed

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
both = pytest.mark.parametrize(
    "model", [st.TransformedRegressor(), st.BoxCoxQuantileRegressor(lambda_step=0.1)], ids=repr
)


def hutson_rank(m, p, chance):
    return optimize.brentq(lambda r: stats.beta.cdf(p, r, m + 1 - r) - chance, 1e-9, m + 1 - 1e-9)


@pytest.mark.parametrize("p", [0.01, 0.5, 0.9])
@pytest.mark.parametrize("chance", [0.005, 0.975])
def test_ranks_solve_their_equation(p, chance):
    sizes = np.array([2.0, 3.7, 15, 241.5, 1e6])
    expected = [hutson_rank(m, p, chance) for m in sizes]
    assert_allclose(fractional_rank(sizes, p, chance), expected, rtol=1e-4)


@pytest.mark.parametrize("p", [0.2, 0.5, 0.9])
def test_groups_get_the_classical_interval_between_order_statistics(p):
    sizes = [70, 131, 200]
    groups = np.repeat([0, 1, 2], sizes)
    y = np.random.default_rng(0).gamma(1 + groups)
    model = st.TransformedRegressor(lmbda=1).fit(np.eye(3)[groups], y)
    expected = [
        np.interp(
            [hutson_rank(m, p, q) for q in (0.975, 0.025)],
            np.arange(1, m + 1),
            np.sort(y[groups == j]),
        )
        for j, m in enumerate(sizes)
    ]
    assert_allclose(model.predict_interval(np.eye(3), p, method="robust"), expected, rtol=1e-4)


@pytest.mark.parametrize("n", [200, 3500])
def test_the_planes_are_quantile_regressions(n):
    X, y = skewed(n, k=3, gamma=1.0)
    planes = Planes(st.TransformedRegressor().fit(X, y.round(1))._fit, 0.8)
    levels = np.linspace(0.7, 0.9, 90)
    for level, coef in zip(levels[5::40], planes.solve(levels)[5::40], strict=True):
        exact = QuantileRegressor(quantile=level, alpha=0, fit_intercept=False, solver="highs-ipm")
        best = planes.target - exact.fit(planes.basis, planes.target).predict(planes.basis)
        own = planes.target - planes.basis @ coef
        assert pinball(own, level) == pytest.approx(pinball(best, level), rel=1e-7)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("growth", [0.0, 0.7])
def test_it_covers_where_the_default_does_not(growth):
    rng, rows, hits = np.random.default_rng(0), np.array([[0.0, 0], [0.6, -0.5], [-0.6, 0.5]]), []

    def y_at(X, e):
        return np.exp(X.sum(axis=1) + 0.2 * (1 + growth * X[:, 0]) * e)

    for _ in range(150):
        X = rng.uniform(-1, 1, (400, 2))
        model = st.TransformedRegressor().fit(X, y_at(X, rng.standard_t(3, 400)))
        limits = np.array([model.predict_interval(rows, 0.8, method=m) for m in ("auto", "robust")])
        hits.append(holds(limits, y_at(rows, stats.t.ppf(0.8, 3))).mean(axis=1))
    default, robust = np.mean(hits, axis=0)
    assert default < 0.5
    assert 0.93 < robust < 0.985


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_holds_far_outside_the_data():
    rng, hits = np.random.default_rng(1), []
    for _ in range(100):
        X = rng.uniform(-1, 1, (100, 4))
        model = st.TransformedRegressor(lmbda=0).fit(X, np.exp(rng.normal(size=100)))
        hits.append(holds(model.predict_interval([[9.0] * 4], method="robust"), 1.0))
    assert np.mean(hits) > 0.9


@pytest.mark.filterwarnings("error")
def test_it_finds_the_quantiles_own_lambda_when_the_normal_fit_is_biased():
    rng = np.random.default_rng(0)
    X, rows = rng.uniform(0, 4, (30_000, 2)), np.array([[0.1, 0.1], [0.1, 3.9], [3.9, 3.9]])

    def y_at(X, e):
        return special.inv_boxcox(1 + 3 * X[:, 1] + (0.2 + X[:, 0]) * e, 0.5)

    model = st.TransformedRegressor().fit(X, y_at(X, rng.exponential(size=30_000)))
    assert abs(model.lambda_ - 0.5) > 0.05
    with pytest.warns(UserWarning, match="predict is outside"):
        limits = model.predict_interval(rows, 0.75, alpha=0.002, method="robust")
    assert holds(limits, y_at(rows, stats.expon.ppf(0.75))).all()


@both
@pytest.mark.filterwarnings("ignore::sktransreg.exceptions.ExtrapolationWarning")
def test_a_rows_limits_do_not_depend_on_the_others(model):
    X, y = skewed(300, k=3)
    model.fit(X.round(1), y.round())
    rows = np.vstack([X, 3 * X[:5]])
    together = model.predict_interval(rows, 0.8, method="robust")
    for i in (0, 7, 303):
        assert_allclose(
            model.predict_interval(rows[[i]], 0.8, method="robust"), together[[i]], 1e-9
        )


@both
def test_weights_are_repeated_rows_and_one_side_is_half_of_two(model):
    (X, y), counts = skewed(150), np.random.default_rng(0).integers(0, 4, 150)
    expected = model.fit(X.repeat(counts, 0), y.repeat(counts)).predict_interval(
        X, 0.7, 0.1, "robust"
    )
    model.fit(X, y, sample_weight=counts)
    assert_allclose(model.predict_interval(X, 0.7, 0.1, "robust"), expected, rtol=1e-6)
    upper = model.predict_interval(X, 0.7, 0.05, "robust", "upper")
    assert_allclose(upper, expected * [0, 1], rtol=1e-6)


@pytest.mark.parametrize("family", [*st.families._BY_NAME, st.families.ReflectedBoxCox(1)], ids=str)
def test_every_family(family):
    X, y = skewed(500, sigma=0.15)
    limits = (
        st.TransformedRegressor(family)
        .fit(X, y / 100)
        .predict_interval([[1.7, 1.7]], 0.7, 0.01, "robust")
    )
    assert holds(100 * limits, special.inv_boxcox(3.04 + 0.15 * stats.norm.ppf(0.7), 0.3))
    assert limits[0, 1] < 1.08 * limits[0, 0]


def test_it_is_the_quantile_models_default_while_the_rows_are_stored():
    X, y = skewed(150)
    for store, method in ((True, "robust"), (False, "delta")):
        model = st.BoxCoxQuantileRegressor(lambda_step=0.1, store_data=store).fit(X, y)
        assert model.interval_methods_[0] == method
        assert_array_equal(model.predict_interval(X), model.predict_interval(X, method=method))
        assert holds(model.predict_interval(X), model.predict(X)).all()
    with pytest.raises(ValueError, match="store_data=True"):
        model.predict_interval(X, method="robust")


@both
def test_a_quantile_beyond_the_sample_warns(model):
    X, y = skewed(100)
    with pytest.warns(
        ExtrapolationWarning, match="0.98-quantile is beyond the data for all 2 rows"
    ):
        model.fit(X, y).predict_interval(X[:2], 0.98, method="robust")
    with pytest.warns(ExtrapolationWarning, match=r"1 of 2 rows \(1\): too few training rows"):
        model.predict_interval([[1.5, 1.5], [-3, 7]], 0.8, method="robust")


@both
def test_a_quantile_that_is_not_linear_warns(model):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (500, 2))
    y = np.exp(X[:, 0] + X[:, 1] ** 2 + 0.2 * rng.standard_t(4, 500))
    with pytest.warns(MisfitWarning, match="form of the quantile.*squares, splines"):
        model.fit(X, y).predict_interval(X[:1], method="robust")
