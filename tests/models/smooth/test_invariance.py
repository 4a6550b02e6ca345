"""The fit does not depend on order, units, or columns that say nothing, for any kind of y."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sktransreg as st

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KINDS = ["amount", "signed", "rounded", "heaped", "count", "binary", "zeros", "censored"]
KINDS += ["late entry", "rate", "cost", "clustered", "sampled", "dated", "monotone"]
# Whole numbers in other units are no longer a count.
WHOLE = {"count", "binary", "rate"}


def table(kind, seed, n=300):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    X = pd.DataFrame({"x": rng.normal(size=n), "size": rng.lognormal(size=n)})
    X = X.assign(shop=rng.choice(list("abcdefghij"), n), sale=rng.integers(2, size=n))
    if kind == "dated":
        X["day"] = np.datetime64("2020-01-01") + rng.integers(200, size=n)
    index = np.sin(2 * X["x"]) + 0.4 * X["sale"] * X["x"] + 0.3 * np.log(X["size"])
    y = np.exp(index + 0.3 * (X["shop"] < "d") + 0.3 * rng.normal(size=n)).to_numpy()
    X.loc[rng.random(n) < 0.05, "x"] = np.nan
    is_kept = rng.random(n) < 0.7
    y = {
        "signed": np.log(y),
        "rounded": 0.3 * (10 + 3 * np.log(y)).round(),
        "heaped": np.where(is_kept, y, 1.5),
        "count": rng.poisson(y),
        "binary": 1 * (y > 1.5),
        "zeros": y * is_kept,
        "rate": rng.poisson(y * X["size"]),
        "cost": y * is_kept * X["size"].to_numpy(),
    }.get(kind, y)
    extra = {"clustered": {"clusters": rng.integers(60, size=n)}}
    extra["sampled"] = {"sample_weight": rng.integers(1, 5, n)}
    return X, y, extra.get(kind, {})


def answers(kind, X, y, extra, asked, unit=1.0):
    options = {"exposure": "size"} if kind in ("rate", "cost") else {}
    options |= {"weight_type": "sampling"} if kind == "sampled" else {}
    options |= {"monotonic_cst": {"size": 1}} if kind == "monotone" else {}
    target = unit * y
    if kind in ("censored", "late entry"):
        entry = unit * 0.5 * (y > 0.8) * X["sale"].to_numpy() if kind == "late entry" else None
        target = st.censored(unit * np.minimum(y, 2.5), right=y > 2.5, entry=entry)
    model = st.SmoothTransformedRegressor(**options).fit(X, target, **extra)
    asked = asked[X.columns]
    values = [model.predict_quantiles(asked, [0.2, 0.7]), model.predict_interval(asked, 0.7)]
    values.append(model.predict_mean(asked))
    return np.column_stack([np.column_stack(values) / unit, model.predict_cdf(asked, 1.7 * unit)])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow(keep=13)
def test_the_fit_is_unchanged(kind, seed):
    X, y, extra = table(kind, seed)
    asked = X[:20].assign(empty=np.nan, constant=3.0, label="same")
    expected = answers(kind, X, y, extra, asked)

    def agrees(change, *arguments, **unit):
        found = answers(kind, *arguments, asked, **unit)
        assert_allclose(found, expected, rtol=1e-3, atol=1e-4, err_msg=change)

    rng = np.random.default_rng(seed)
    rows = rng.permutation(len(y))
    agrees("rows", X.iloc[rows], y[rows], {name: x[rows] for name, x in extra.items()})
    agrees("columns", X[X.columns[::-1]], y, extra)
    padded = X.assign(empty=np.nan, constant=3.0, label="same")
    agrees("idle columns", padded[rng.permutation(padded.columns)], y, extra)
    if kind not in WHOLE:
        agrees("units", X, y, extra, unit=0.0254)
