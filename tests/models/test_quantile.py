"""Stage two, and inference from the quantile model."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning

from sktransreg import BoxCoxQuantileRegressor as Model
from sktransreg._models.quantile import fit as inference

from ..helpers import jacobian, pinball, skewed, with_constant

quietly = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def bases(model, X):
    """1 + λx'β, a row for each λ."""
    fitted = model.intercept_path_[:, None] + model.coef_path_ @ X.T
    return 1 + model.lambda_grid_[:, None] * fitted


@quietly
@pytest.mark.parametrize("rule", ["bounds", "grid", "all"])
def test_stage_two_matches_its_definition(rule):
    X, y = skewed(200, lmbda=0.0, sigma=0.5)
    weights = np.random.default_rng(0).uniform(0.5, 2, 200)
    y /= np.exp(np.average(np.log(y), weights=weights))
    model = Model(0.7, lambda_grid=np.linspace(-1.5, 2, 40), admissible=rule).fit(X, y, weights)
    base = bases(model, X)
    kept = {"bounds": base[[0, -1]], "grid": base, "all": np.ones((1, 200))}[rule].min(axis=0) > 0
    fitted = np.maximum(base, 1e-8) ** (1 / model.lambda_grid_[:, None])
    assert_array_equal(model.admissible_mask_, kept)
    assert kept.all() == (rule == "all")
    assert_allclose(model.loss_path_, pinball((y - fitted) * kept, 0.7, weights))
    assert model.n_floored_ == (base[:, kept] < 1e-8).sum()


@quietly
@pytest.mark.parametrize("seed", range(10))
def test_with_one_regressor_the_bounds_rule_is_exact(seed):
    X, y = skewed(60, k=1, lmbda=0.0, sigma=0.2, seed=seed)
    bounds, grid = (Model(admissible=rule).fit(X, y**2) for rule in ("bounds", "grid"))
    assert not bounds.admissible_mask_.all()
    assert_array_equal(bounds.admissible_mask_, grid.admissible_mask_)
    assert bounds.n_floored_ == 0


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_papers_counter_example_needs_the_floor():
    X = np.repeat([[-2, -2], [1, 3], [2, -3], [3, -1]], [1, 3, 3, 3], axis=0)
    y = np.repeat([0.3, 0.2, 2.0, 1.9600354921], [1, 3, 3, 3])
    bounds, grid = (
        Model(lambda_grid=[0, 1.99, 2.01], admissible=r).fit(X, y) for r in ("bounds", "grid")
    )
    fitted = bounds.intercept_path_ + bounds.coef_path_ @ X[0]
    assert_allclose(fitted[1:], [-0.50310, -0.49691], atol=1e-5)
    assert (bounds.admissible_mask_[0], grid.admissible_mask_[0]) == (True, False)
    assert (bounds.n_floored_, grid.n_floored_) == (1, 0)
    assert np.isfinite(bounds.loss_path_).all()


@quietly
def test_the_guard_refuses_an_infinite_quantile():
    X, y = skewed(200, k=1, lmbda=-0.25, sigma=0.03)
    X, y = np.vstack([X, [[4.2]]]), np.append(y, 1e4)
    model = Model().fit(X, y)
    infinite = (model.lambda_grid_ < 0) & (bases(model, X).min(axis=1) <= 0)
    assert_array_equal(model.eligible_mask_, ~infinite)
    assert infinite[model.loss_path_.argmin()]
    assert (
        model.lambda_ == model.lambda_grid_[np.where(infinite, np.inf, model.loss_path_).argmin()]
    )
    assert np.isfinite(model.predict(X)).all()
    with pytest.warns(ConvergenceWarning, match="No lambda is eligible"):
        Model(lambda_bounds=(-1.5, -1)).fit(X, y)


def test_few_admissible_rows_warn():
    X, y = skewed(100, k=10, lmbda=0.0, sigma=0.05)
    with pytest.warns(ConvergenceWarning, match="Only 47 of 100.*admissible='all'"):
        Model(0.1, lambda_bounds=(-5, 5), lambda_step=0.1).fit(X, y**2)


def test_a_saturated_design_says_that_lambda_is_not_identified():
    X, y = skewed(101, k=1)
    with pytest.warns(ConvergenceWarning, match="same loss"):
        model = Model(0.33).fit(X > 2, y)
    assert (model.lambda_, *model.lambda_interval()) == (1, -np.inf, np.inf)
    assert model.predict([[1]]) == pytest.approx(
        np.quantile(y[X[:, 0] > 2], 0.33, method="inverted_cdf")
    )


def test_covariance_and_delta_interval_match_their_formulas():
    X, y = skewed(400)
    model, design = Model(0.6).fit(X, y), with_constant(X)
    lmbda, center = model.lambda_, design @ model.parameters_[:3]
    fitted, residuals = model.predict(X), special.boxcox(y, lmbda) - center
    residuals[np.abs(residuals) < 1e-9] = 0
    z = stats.norm.ppf(0.6)
    w = (4.5 * stats.norm.pdf(z) ** 4 / (2 * z * z + 1) ** 2 / 400) ** 0.2
    width = np.diff(stats.norm.ppf([0.6 - w, 0.6 + w])) * min(
        residuals.std(ddof=1), stats.iqr(residuals) / 1.34
    )
    density = stats.norm.pdf(residuals, scale=width)
    (slope,) = jacobian(lambda t: special.boxcox(fitted, t[0]), np.array([lmbda]))
    b = np.linalg.solve(design.T * density @ design, design.T @ (density * slope))
    last = model.admissible_mask_ * (design @ b - slope) / fitted ** (lmbda - 1)
    instruments, gradient = np.column_stack([design, last]), np.column_stack([design, -slope])
    bread = np.linalg.inv(instruments.T * density @ gradient)
    expected = bread @ (instruments.T * (0.6 - (residuals < 0)) ** 2 @ instruments) @ bread.T
    assert_allclose(model.covariance_, expected, rtol=1e-5)
    assert_allclose(
        model.lambda_interval(), stats.norm.interval(0.95, lmbda, expected[3, 3] ** 0.5), 1e-5
    )
    limits = stats.norm.interval(0.95, center, np.sqrt(np.diag(gradient @ expected @ gradient.T)))
    assert_allclose(
        model.predict_interval(X, method="delta"),
        special.inv_boxcox(np.transpose(limits), lmbda),
        1e-6,
    )


@quietly
def test_other_quantiles_are_fitted_once_and_change_nothing(monkeypatch):
    X, y = skewed(60)
    model, calls, fit = Model(lambda_step=0.05).fit(X, y), [], inference.fit_quantile
    monkeypatch.setattr(inference, "fit_quantile", lambda *a: calls.append(1) or fit(*a))
    before = copy.deepcopy({name: v for name, v in vars(model).items() if name.endswith("_")})
    for _ in range(2):
        assert_array_equal(model.predict(X, 0.9), Model(0.9, lambda_step=0.05).fit(X, y).predict(X))
        limits = model.predict_observation_interval(X, 0.2, "quantiles")
        assert_array_equal(limits, model.predict_quantiles(X, [0.1, 0.9]))
    assert len(calls) == 2
    for name, value in before.items():
        assert_array_equal(getattr(model, name), value)
    assert not np.allclose(model.fit(X, y**2).predict_observation_interval(X, 0.2), limits)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_quantiles_never_cross():
    X, y = skewed(40)
    model, levels = Model(lambda_step=0.05).fit(X, y), np.linspace(0.3, 0.7, 9)
    separate = np.array([model.predict(3 * X, p) for p in levels])
    assert (separate[:-1] > separate[1:]).any()
    columns = model.predict_quantiles(3 * X, levels)
    assert (columns[:, :-1] <= columns[:, 1:]).all()


@quietly
def test_bootstrap_refits_resampled_rows():
    X, y = skewed(150)
    options = {"lambda_step": 0.05, "n_resamples": 19, "random_state": 0}
    found, parallel = (
        Model(n_jobs=jobs, **options)
        .fit(X, y)
        .predict_interval(X[:3], alpha=0.1, method="bootstrap")
        for jobs in (None, 2)
    )
    assert_array_equal(found, parallel)
    counts = [np.random.default_rng([0, i]).multinomial(150, [1 / 150] * 150) for i in range(19)]
    draws = [Model(**options).fit(X.repeat(c, axis=0), y.repeat(c)).predict(X[:3]) for c in counts]
    assert_allclose(found.T, [np.min(draws, axis=0), np.max(draws, axis=0)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"admissible": "some"}, "'bounds', 'grid', 'all'"),
        ({"solver": "br"}, "'auto', 'highs'"),
        ({"lambda_step": 0}, "above 0"),
        ({"lambda_step": 1e-12}, "limit.*Raise lambda_step"),
        ({"lambda_grid": []}, "one or more"),
        ({"lambda_grid": [0, 900]}, "overflows"),
    ],
)
def test_wrong_parameters(options, message):
    with pytest.raises(ValueError, match=message):
        Model(**options).fit(*skewed())
