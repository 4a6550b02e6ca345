"""The pivots reach the stage-one loss of HiGHS at every grid point."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import QuantileRegressor
from sklearn.preprocessing import StandardScaler

from sktransreg import BoxCoxQuantileRegressor, TransformedQuantileRegressor, families
from sktransreg._models.quantile import path

from ..helpers import pinball, skewed, with_constant

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KINDS = [
    "continuous", "rounded", "dummies", "dummies and rounded", "repeated", "weights", "collinear",
    "few rows", "low", "high", "rare category", "heavy tails", "two values",
]  # fmt: skip


def awkward(kind, seed, n):
    rng = np.random.default_rng(seed)
    X, y = skewed(7 if kind == "few rows" else n, k=4, sigma=0.5, seed=seed)
    quantile = {"low": 0.01, "high": 0.99}.get(kind, [0.5, 0.25, 0.8][seed % 3])
    weights = rng.lognormal(0, 2, n) if kind == "weights" else None
    if "dummies" in kind:
        X = (X > 1.8) * 1.0
    if "rounded" in kind:
        y = 5 * np.ceil(y / 5)
    if kind == "repeated":
        rows = rng.integers(n // 8, size=n)
        X, y = X[rows], y[rows]
    if kind == "collinear":
        X = np.column_stack([X, X[:, 0] - X[:, 1], X[:, 2]])
    if kind == "rare category":
        X = np.column_stack([X, np.arange(n) < 2, np.arange(n) == 5])
    if kind == "heavy tails":
        X, y = rng.standard_t(1.5, X.shape), y * np.exp(np.clip(rng.standard_t(2, n), -6, 6))
    if kind == "two values":
        y = 1.0 + (y > np.median(y))
    return X, y / np.exp(np.log(y).mean()), weights, quantile


def stage_one_losses(X, y, weights, quantile, **options):
    model = BoxCoxQuantileRegressor(quantile, **options).fit(X, y, sample_weight=weights)
    fitted = model.intercept_path_[:, None] + model.coef_path_ @ X.T
    return pinball(special.boxcox(y, model.lambda_grid_[:, None]) - fitted, quantile, weights)


def assert_reaches(found, expected):
    """HiGHS stops within its own tolerance, so the pivots may do slightly better."""
    assert (found <= expected * (1 + 1e-8) + 1e-13).all()
    assert_allclose(found, expected, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow(keep=13)
def test_every_grid_point(kind, seed):
    data = awkward(kind, seed, 120)
    found, expected = (
        stage_one_losses(*data, lambda_step=0.05, solver=s) for s in ("auto", "highs")
    )
    assert_reaches(found, expected)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow(keep=3)
def test_rows_beyond_the_working_set(kind, monkeypatch):
    data, sizes, solve = awkward(kind, 3, 2500), [], path.solve_one
    monkeypatch.setattr(path, "solve_one", lambda X, *rest: sizes.append(len(X)) or solve(X, *rest))
    found = stage_one_losses(*data)
    assert len(sizes) == 1, "The pivots fell back on HiGHS."
    points = np.arange(3, 701, 99)
    expected = stage_one_losses(*data, lambda_grid=-1.5 + 0.005 * points, solver="highs")
    assert_reaches(found[points], expected)


@pytest.mark.parametrize("kind", ["continuous", "rounded", "weights", "heavy tails", "high"])
def test_many_rows_satisfy_the_optimality_conditions(kind):
    """HiGHS is too slow here. Koenker and Bassett's subgradient condition needs no solver."""
    X, y, weights, quantile = awkward(kind, 4, 30_000)
    model = BoxCoxQuantileRegressor(quantile).fit(X, y, sample_weight=weights)
    design = with_constant(X) * (1.0 if weights is None else weights[:, None])
    checked = 0
    for i in range(0, 701, 3):
        h = special.boxcox(y, model.lambda_grid_[i])
        residuals = h - model.intercept_path_[i] - X @ model.coef_path_[i]
        basis = np.abs(residuals) < 1e-11
        if basis.sum() == 5:  # With ties, the condition is a linear programme itself.
            linear_term = (quantile - (residuals < 0))[~basis] @ design[~basis]
            duals = np.linalg.solve(design[basis].T, -linear_term)
            assert ((duals > quantile - 1 - 1e-4) & (duals < quantile + 1e-4)).all(), i
            checked += 1
    assert checked > 200


def test_highs_takes_over_where_pivots_fail(monkeypatch):
    data = awkward("continuous", 0, 100)
    expected = stage_one_losses(*data, lambda_step=0.05)
    monkeypatch.setattr(path, "solve_jobs", lambda *arguments: None)
    assert_allclose(stage_one_losses(*data, lambda_step=0.05), expected, rtol=1e-7)


@pytest.mark.parametrize("grid", [[0.0], [-1, 1], [2, 0.3, 0.31, -1, 0], np.geomspace(1e-6, 3, 90)])
def test_irregular_grids(grid):
    data = awkward("continuous", 0, 150)
    assert_reaches(
        *(stage_one_losses(*data, lambda_grid=grid, solver=s) for s in ("auto", "highs"))
    )


@pytest.mark.parametrize("kind", ["continuous", "dummies and rounded"])
@pytest.mark.slow(keep=1)
def test_workers_and_backends_never_change_the_result(kind):
    distributed = pytest.importorskip("dask.distributed")
    from joblib import parallel_backend

    X, y, *_ = awkward(kind, 0, 45_000)
    expected = BoxCoxQuantileRegressor().fit(X, y)
    found = [BoxCoxQuantileRegressor(n_jobs=2).fit(X, y)]
    with parallel_backend("threading"):
        found.append(BoxCoxQuantileRegressor(n_jobs=3).fit(X, y))
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster),
        parallel_backend("dask"),
    ):
        found.append(BoxCoxQuantileRegressor(n_jobs=-1).fit(X, y))
    for model in found:
        assert_array_equal(model.coef_path_, expected.coef_path_)
        assert_array_equal(model.loss_path_, expected.loss_path_)


def test_verbose_shows_progress(capsys):
    BoxCoxQuantileRegressor(verbose=1).fit(*skewed())
    assert "stage one" in capsys.readouterr().out


@pytest.mark.parametrize("family", [*families._BY_NAME, families.ReflectedBoxCox(1)], ids=str)
@pytest.mark.parametrize("kind", ["continuous", "dummies and rounded"])
def test_every_family_matches_scikit_learn_along_the_grid(family, kind):
    X, y, _, quantile = awkward(kind, 1, 700)
    y = y / (1.1 * y.max()) - (0.2001 if family in ("yeo-johnson", "modulus", "arcsinh") else 0)
    model = TransformedQuantileRegressor(family, quantile=quantile).fit(X, y)
    fitted = model.intercept_path_[:, None] + model.coef_path_ @ X.T
    for i in range(5, len(fitted), 170):
        h = model.family_.transform(y, model.lambda_grid_[i])
        scaler = StandardScaler().fit(h[:, None])  # HiGHS's tolerances are absolute.
        exact = QuantileRegressor(quantile=quantile, alpha=0)
        best = TransformedTargetRegressor(exact, transformer=scaler).fit(X, h).predict(X)
        assert_reaches(pinball(h - fitted[i], quantile), pinball(h - best, quantile))
    best = np.argmin(np.abs(model.lambda_grid_ - model.lambda_))
    kept = (y - model.predict(X)) * model.admissible_mask_
    assert model.loss_path_[best] == pytest.approx(pinball(kept, quantile))
    assert model.loss_path_[best] == pytest.approx(model.loss_path_[model.eligible_mask_].min())


def test_box_cox_is_the_special_case_and_the_dual_power_drops_no_row():
    X, y = skewed(200, lmbda=0.0, sigma=0.5)
    general, special_case = (
        TransformedQuantileRegressor("box-cox").fit(X, y),
        BoxCoxQuantileRegressor().fit(X, y),
    )
    assert_array_equal(general.loss_path_, special_case.loss_path_)
    assert_array_equal(general.predict_interval(X), special_case.predict_interval(X))
    dual = TransformedQuantileRegressor().fit(X, y)
    assert dual.admissible_mask_.all() and not special_case.admissible_mask_.all()
    assert dual.eligible_mask_.all()
    assert np.isfinite(dual.predict(30 * X)).all()
