"""One table, from every library and through every entry, gives the same results."""

from functools import cache

import matplotlib
import matplotlib.pyplot as plt
import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import sktransreg as st
from sktransreg import inspection, metrics, model_selection, plotting

from ..helpers import skip_unless_scikit_learn_selects

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

N = 90
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"x": RNG.uniform(1, 3, N), "g": RNG.choice(["a", "b"], N), "d": RNG.integers(0, 2, N)}
)
Y = np.exp(0.4 * TABLE["x"] + (TABLE["g"] == "b") + 0.3 * TABLE["d"] + RNG.normal(0, 0.3, N))
Y = Y.to_numpy()
WITH_ZEROS = Y * (RNG.random(N) < 0.75)
WITH_CAUSES = st.censored(Y, right=RNG.random(N) < 0.2, cause=RNG.choice(["u", "v"], N))


def as_polars(table):
    return pl.DataFrame(table.to_dict("list"))


def as_arrow(table):
    return pa.table(table.to_dict("list"))


def shuffling(table):
    """A lazy frame whose rows are in order when it is first collected, and never again."""
    calls = []

    def shuffle(frame):
        calls.append(None)
        return frame if len(calls) == 1 else frame.sample(fraction=1, shuffle=True, seed=len(calls))

    return as_polars(table).lazy().map_batches(shuffle)


LIBRARIES = {
    "polars": as_polars,
    "lazy": shuffling,
    "pyarrow": as_arrow,
    "batch": lambda table: as_arrow(table).to_batches()[0],
    "narwhals": lambda table: nw.from_native(table),
    "narwhals-lazy": lambda table: nw.from_native(shuffling(table)),
}


def encoder():
    steps = (StandardScaler(), ["x"]), (OneHotEncoder(drop="first"), ["g"]), ("passthrough", ["d"])
    return make_column_transformer(*steps)


def general():
    return st.GeneralTransformedRegressor(lmbda=0)


MODELS = {
    "normal": (st.TransformedRegressor(), Y),
    "general": (general(), Y),
    "quantile": (st.TransformedQuantileRegressor(lmbda=0), Y),
    "box-cox-quantile": (st.BoxCoxQuantileRegressor(lmbda=0), Y),
    "smooth": (st.SmoothTransformedRegressor(interactions=None, quantile="mean"), Y),
    "two-part": (st.TwoPartRegressor(general()), WITH_ZEROS),
    "competing": (st.CompetingRisksRegressor(general()), WITH_CAUSES),
    "search": (GridSearchCV(st.TransformedRegressor(), {"lmbda": [0.0]}, cv=2), Y),
    "pipeline": (make_pipeline(encoder(), st.TransformedRegressor(lmbda=0)), Y),
}


@cache
def fitted(name):
    model, y = MODELS[name]
    return clone(model).fit(TABLE, y)


def figures(table):
    """A table's estimates and limits, in an order that does not depend on that of X's columns."""
    rows = sorted(table, key=lambda row: row.get("feature", ""))
    return [[row[name] for name in ("estimate", "lower", "upper")] for row in rows]


def drawn(display):
    """The numbers in a display's lines and points."""
    axes = display.figure_.axes
    parts = [line.get_xydata() for ax in axes for line in ax.lines]
    parts += [np.asarray(points.get_offsets()) for ax in axes for points in ax.collections]
    plt.close(display.figure_)
    return np.vstack(parts)


def questions(name, X):
    """What the functions that reach through wrappers give. `X(table)` makes each frame anew."""
    model, (_, y) = fitted(name), MODELS[name]
    asked = {"what": "cdf", "at": 4.0, "cause": "u"} if name == "competing" else {}
    few, treated = TABLE[:4], TABLE.assign(d=1)
    parts = inspection.contributions(model, X(few[:1]), X(few))
    result = {
        "interval": st.predict_interval(model, X(few)),
        "quantiles": st.predict_quantiles(model, X(few), [0.5]),
        "by": figures(inspection.estimate(model, X(TABLE), by="g", **asked)),
        "varying": figures(inspection.estimate(model, X(TABLE), varying={"g": None}, **asked)),
        "compare": figures(inspection.compare(model, X(treated), X(TABLE), by="g", **asked)),
        "effects": figures(inspection.average_effects(model, X(TABLE), by="g", **asked)),
        "contributions": [parts[column] for column in TABLE],
        "concordance": metrics.concordance_score(model, X(TABLE), y),
    }
    if "quantile" not in name:
        result |= {
            "observation": st.predict_observation_interval(model, X(few)),
            "mean": st.predict_mean(model, X(few)),
            "cdf": st.predict_cdf(model, X(few), 4.0),
            "residuals": st.residuals(model, X(TABLE), y),
            "log": metrics.log_score(model, X(TABLE), y),
            "brier": metrics.brier_score(model, X(TABLE), y, at=4.0),
        }
    return result


def displays(name, X):
    model = fitted(name)
    made = {
        "bands": plotting.QuantileBandDisplay.from_estimator(model, X(TABLE), Y, feature="x"),
        "terms": plotting.TermDisplay.from_estimator(model, X(TABLE), features=["x", "g"]),
        "residuals": plotting.ResidualDisplay.from_estimator(model, X(TABLE), Y, feature="x"),
        "effects": plotting.EffectDisplay.from_estimator(model, X(TABLE), features=["x"]),
    }
    return {key: drawn(display) for key, display in made.items()}


def methods(name, X):
    """What a regressor gives that was fitted to the library's own frame."""
    model, y = MODELS[name]
    model = clone(model).fit(X(TABLE), y)
    assert list(model.feature_names_in_) == list(TABLE)
    with pytest.raises(ValueError, match="same order"):
        model.predict(X(TABLE[["d", "g", "x"]]))
    few = TABLE[:4]
    return {
        "predict": model.predict(X(TABLE)),
        "score": model.score(X(TABLE), y),
        "sample": 0 if "quantile" in name else model.sample(X(few), random_state=0),
        "difference": model.predict_difference(X(few.assign(d=1)), X(few.assign(d=0))).upper,
        "adjust": model.adjust(X(few), Y[:4], X(few.assign(d=1))),
    }


def the_rest(_, X):
    normal, numbers = fitted("normal"), TABLE[["x", "d"]]
    coverage = model_selection.cross_val_coverage(normal, X(TABLE), Y, cv=2, by="g")
    simulated = model_selection.simulate_coverage(
        normal, X(TABLE), X(TABLE[:2]), methods=["delta"], n_repeats=2, random_state=0
    )
    result = {
        "cross-validation": [*coverage.predictions, *coverage.by["coverage"]],
        "families": model_selection.compare_transformations(X(TABLE), Y, ["box-cox"])["variance_p"],
        "simulation": simulated.median_width["delta"],
        "coverage": drawn(plotting.CoverageDisplay.from_estimator(normal, X(TABLE), Y, cv=2)),
        "tolerance": normal.predict_tolerance_interval(X(TABLE[:2])),
        "crps": metrics.crps_score(normal, X(TABLE), Y),
        "scorer": metrics.make_interval_scorer()(normal, X(TABLE), Y),
    }
    for transformer in (st.BoxCoxTransformer(0.5, shift=1), st.DualPowerTransformer(0.5, shift=1)):
        result[repr(transformer)] = transformer.fit_transform(X(numbers))
        result[f"{transformer} inverse"] = transformer.inverse_transform(X(numbers))
        with pytest.raises(ValueError, match="same order"):
            transformer.transform(X(numbers[["d", "x"]]))
    return result


ENTRIES = [
    *((methods, name) for name in MODELS if name not in ("search", "pipeline")),
    *((questions, name) for name in MODELS if name != "box-cox-quantile"),
    (displays, "search"),
    (the_rest, ""),
]


@cache
def from_pandas(entry, name):
    return entry(name, lambda table: table)


def assert_same(found, expected):
    for key, value in expected.items():
        assert_allclose(
            np.array(found[key], float), np.array(value, float), 1e-7, 1e-9, err_msg=key
        )


@pytest.mark.parametrize("library", ["polars", "lazy", "pyarrow", "narwhals"])
@pytest.mark.parametrize(("entry", "name"), ENTRIES)
def test_every_library_gives_the_results_of_pandas(entry, name, library):
    if name == "pipeline" and library != "narwhals":
        skip_unless_scikit_learn_selects(
            (as_arrow if library == "pyarrow" else as_polars)(TABLE), "x"
        )
    assert_same(entry(name, LIBRARIES[library]), from_pandas(entry, name))


@pytest.mark.parametrize("library", ["batch", "narwhals-lazy"])
@pytest.mark.parametrize("entry", [methods, questions])
def test_rarer_containers_do_too(entry, library):
    assert_same(entry("two-part", LIBRARIES[library]), from_pandas(entry, "two-part"))


@pytest.mark.parametrize("entry", [questions, displays])
def test_a_column_transformer_takes_columns_in_any_order(entry):
    found = entry("pipeline", lambda table: table[["d", "x", "g"]])
    assert_same(found, from_pandas(entry, "pipeline"))


def test_a_column_transformer_takes_a_column_more_or_less():
    wide = TABLE.assign(unused=np.arange(N))[["unused", *TABLE]]
    expected = figures(inspection.average_effects(fitted("pipeline"), TABLE))
    fitted_wide = clone(fitted("pipeline")).fit(wide, Y)
    for model, X in ((fitted("pipeline"), wide), (fitted_wide, TABLE)):
        table = inspection.average_effects(model, X, features=list(TABLE))
        assert_allclose(figures(table), expected)


def test_two_versions_of_one_lazy_query_pair_their_rows():
    lazy, model = as_polars(TABLE).lazy().unique(), fitted("normal")
    expected = inspection.compare(model, TABLE.assign(d=1), TABLE, by="g")
    found = inspection.compare(model, lazy.with_columns(d=1), lazy, by="g")
    assert_allclose(figures(found), figures(expected))


@pytest.mark.parametrize("row", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("base", [lambda x: x, as_polars, as_arrow])
def test_contributions_take_a_typed_row_beside_base_rows_of_other_dtypes(row, base):
    cells, model = {"x": [2], "g": ["b"], "d": [1.0]}, fitted("two-part")
    expected = inspection.contributions(model, pd.DataFrame(cells), TABLE[:5], "mean")
    found = inspection.contributions(model, row(cells), base(TABLE[:5]), "mean")
    assert_allclose(list(found.columns.values()), list(expected.columns.values()))


def test_a_frozen_step_keeps_its_lineage():
    frozen = make_pipeline(FrozenEstimator(encoder().fit(TABLE)), st.TransformedRegressor(lmbda=0))
    assert list(inspection.anova(frozen.fit(TABLE, Y))) == list(
        inspection.anova(fitted("pipeline"))
    )


def test_a_declared_order_of_levels_is_kept():
    ordered = pa.table(TABLE.assign(g=pd.Categorical(TABLE["g"], ["b", "a"], ordered=True)))
    enum = as_polars(TABLE).cast({"g": pl.Enum(["b", "a"])})
    for X in (ordered, ordered.to_pandas(types_mapper=pd.ArrowDtype), enum):
        model = st.TransformedRegressor(lmbda=0).fit(X, Y)
        assert inspection.average_effects(model, X, features=["g"])["contrast"] == ["a vs b"]
    skip_unless_scikit_learn_selects(enum, "g")
    table = inspection.average_effects(fitted("pipeline"), enum, features=["g"])
    assert table["contrast"] == ["a vs b"]


@pytest.mark.parametrize(
    "series",
    [pa.array, lambda x: pa.chunked_array([x]), pl.Series]
    + [lambda x: nw.from_native(pl.Series(x), series_only=True)],
)
def test_a_series_of_any_library_serves_beside_x(series):
    ids, model = [i // 3 for i in range(N)], st.TransformedRegressor(lmbda=0)
    expected = inspection.estimate(clone(model).fit(TABLE, Y, clusters=ids), TABLE, by="g")
    model.fit(TABLE, series(Y.tolist()), clusters=series(ids))
    found = inspection.estimate(model, TABLE, by=series(TABLE["g"].tolist()))
    assert list(found) == list(expected)
    with pytest.raises(ValueError, match="1 missing label.*row 89"):
        model.fit(TABLE, Y, clusters=series([*ids[:-1], None]))
    with pytest.raises(ValueError, match="y holds dates or durations"):
        st.censored(series(pd.to_timedelta([1, 2], "D").to_pytimedelta().tolist()))


def test_arrow_integers_beyond_the_digits_of_a_float_are_rounded():
    large = pd.DataFrame({"ns": (TABLE["x"] * 1e18).astype("int64") + 1})
    found, expected = (clone(general()).fit(X, Y).predict(X) for X in (as_arrow(large), large))
    assert_allclose(found, expected)
