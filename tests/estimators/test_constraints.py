"""What the user knows: monotone constraints, and exposure."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sktransreg as st
from sktransreg import SmoothTransformedRegressor as Smooth
from sktransreg.exceptions import MisfitWarning
from sktransreg.inspection import anova, average_effects, estimate

from ..helpers import holds, warnings_from

pytestmark = pytest.mark.filterwarnings("error")


def frame(n, rng):
    X = pd.DataFrame(
        {"up": rng.lognormal(0, 0.6, n), "down": rng.random(n), "w": rng.normal(size=n)}
    )
    return X.assign(kind=rng.choice(list("abcdefghij"), n), w=X["w"].mask(rng.random(n) < 0.05))


@pytest.mark.parametrize("target", ["exact", "censored", "zeros", "count"])
@pytest.mark.parametrize("seed", range(2))
def test_no_quantile_or_mean_moves_against_a_constraint(target, seed):
    rng = np.random.default_rng(seed)
    X = frame(1000, rng)
    z = (
        np.log(X["up"]) * (0.4 + X["w"].fillna(0) / 2)
        + np.sin(9 * X["down"]) / 3
        - X["down"] * (X["kind"] < "d")
    )
    y = np.exp(z + 0.3 * np.sqrt(X["up"]) * rng.normal(size=1000)).to_numpy()
    y = {
        "censored": st.censored(np.minimum(y, 1.5), right=y > 1.5),
        "zeros": y * (rng.random(1000) < 0.5 + 0.4 * np.sin(3 * X["up"])),
        "count": rng.poisson(3 * y),
    }.get(target, y)
    model = warnings_from(Smooth(monotonic_cst={"up": 1, "down": -1}).fit, X, y)[0]
    assert "up:w" in model.terms_["term"]
    rows = frame(25, rng).assign(w=lambda x: 3 * x["w"]).loc[np.arange(25).repeat(120)]
    rows.loc[0, "kind"] = "new"
    for column, grid in (("up", np.linspace(-1, 9, 120)), ("down", np.linspace(1.3, -0.3, 120))):
        moved = rows.assign(**{column: np.tile(grid, 25)})
        found = np.column_stack(
            [
                warnings_from(model.predict_quantiles, moved, [0.01, 0.3, 0.8, 0.99])[0],
                warnings_from(model.predict_mean, moved)[0],
            ]
        ).reshape(25, 120, 5)
        assert (np.diff(found, axis=1) >= -1e-9 * found[:, 1:]).all()
        assert (found[:, -1, -1] > found[:, 0, -1]).any()


def test_a_true_constraint_costs_nothing_and_a_false_one_warns():
    rng = np.random.default_rng(0)
    X = frame(1500, rng)
    z = np.tanh(2 * X["up"] - 2) + X["w"].fillna(0) / 3
    y = np.exp(z + 0.3 * rng.normal(size=1500))
    free, bound = (Smooth(monotonic_cst=x).fit(X, y).predict(X) for x in (None, [1, -1, 0, 0]))
    assert np.std(np.log(bound) - z) < 1.1 * np.std(np.log(free) - z)
    with pytest.warns(MisfitWarning, match="contradict the constraint on 'up'"):
        Smooth(monotonic_cst={"up": -1}).fit(X, y)
    for wrong, message in (
        ({"kind": 1}, "columns of numbers"),
        ({"up": 2}, "takes 1"),
        ([1], "each of"),
    ):
        with pytest.raises(ValueError, match=message):
            Smooth(monotonic_cst=wrong).fit(X, y)


def portfolio(n, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.uniform(18, 80, n), "zone": rng.choice(list("abc"), n)})
    X["years"] = rng.uniform(0, 1.5, n).clip(0.01, 1)
    return X, (0.3 + np.exp(-X["age"] / 20)) * np.where(X["zone"] == "a", 1.5, 1.0), rng


@pytest.mark.parametrize("target", ["count", "cost", "amount"])
def test_the_mean_is_proportional_to_the_exposure(target):
    X, rate, rng = portfolio(6000, 0)
    counts = rng.poisson(rate * X["years"] * rng.gamma(3, 1 / 3, 6000))
    y = {
        "count": counts,
        "cost": rng.gamma(2 * counts, 0.5),
        "amount": rate * X["years"] * rng.gamma(4, 0.25, 6000),
    }[target]
    model = pickle.loads(pickle.dumps(Smooth(exposure="years").fit(X, y)))
    short, whole = (X[:500].assign(years=t) for t in (0.02, 1.0))
    assert_allclose(model.predict_mean(short), 0.02 * model.predict_mean(whole))
    assert model.predict_mean(short).sum() == pytest.approx(0.02 * rate[:500].sum(), rel=0.06)
    draws = model.sample(short.iloc[[0] * 20_000].assign(years=0.5), 1)
    assert draws.mean() == pytest.approx(model.predict_mean(whole)[0] / 2, rel=0.05)
    table = estimate(model, whole, "mean")
    assert holds(np.column_stack([table["lower"], table["upper"]]), rate[:500]).mean() > 0.9
    table = average_effects(model, X[:2000], what="mean", scale="ratio", features=["zone"])
    assert (
        table["lower"][0] < 1 / 1.5 < table["upper"][0] and max(anova(model)["pvalue"][:2]) < 1e-3
    )
    if target != "amount":
        chance = stats.nbinom(3, 3 / (3 + rate[:500])).pmf(0)
        assert np.abs(model.predict_cdf(whole, 0) - chance).mean() < 0.03
    assert holds(model.predict_interval(whole, 0.9), model.predict(whole, 0.9)).all()


@pytest.mark.parametrize("bad", [0.0, -1.0, np.nan])
def test_an_exposure_must_be_positive(bad):
    X, rate, rng = portfolio(300, 0)
    model, wrong = Smooth(exposure="years").fit(X, y := rng.poisson(rate)), X.copy()
    wrong.loc[7, "years"] = bad
    for call in (lambda: model.predict(wrong), lambda: model.fit(wrong, y)):
        with pytest.raises(ValueError, match=r"'years' must be positive.*1 of 300 rows \(7\)"):
            call()
