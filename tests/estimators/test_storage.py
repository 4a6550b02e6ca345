"""Stored estimators open in every later release."""

import gzip
import pickle
import pickletools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from sktransreg import TransformedRegressor
from sktransreg._estimators import storage

from .. import stored_competing, stored_options, stored_smooth
from ..helpers import DATA
from ..stored import X, Y, fitted_estimators, other_results, results

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("version", range(1, storage.FORMAT_VERSION + 1))
def test_every_format_loads_whole(version):
    for estimator, expected in pickle.loads((DATA / f"pickles/format_{version}.pkl").read_bytes()):
        smooth = "Smooth" in repr(estimator) and version < storage.FORMAT_VERSION
        for found, value in zip(results(estimator, version), expected, strict=True):
            # A smooth model's intervals follow the current method.
            rtol = 0.1 if smooth and np.shape(value) == (5, 2) else 1e-4
            assert_allclose(found, value, rtol=rtol, err_msg=repr(estimator))
        fresh = clone(estimator).fit(X, Y)
        assert set(vars(fresh)) <= set(vars(estimator))
        if version == 1:  # Its estimators were all fitted to this X and Y alone.
            assert getattr(fresh, "interval_methods_", 0) == getattr(
                estimator, "interval_methods_", 0
            )


@pytest.mark.parametrize("path", sorted(DATA.glob("pickles/*_smooth.pkl.gz")), ids=lambda x: x.name)
def test_a_smooth_model_with_every_kind_of_term_keeps_its_distribution(path):
    with gzip.open(path) as file:
        stored = pickle.load(file)
    for estimator, expected, limits in stored:
        for loaded in (estimator, pickle.loads(pickle.dumps(estimator))):
            for found, value in zip(stored_smooth.results(loaded), expected, strict=True):
                assert_allclose(found, value, rtol=1e-6, atol=1e-12)
            # Intervals follow the current method.
            assert_allclose(loaded.predict_interval(stored_smooth.NEW), limits, rtol=0.25)
            assert len(loaded.diagnose()) == 3 and "location" in repr(loaded.summary())


@pytest.mark.parametrize(
    "path", sorted(DATA.glob("pickles/*_options.pkl.gz")), ids=lambda x: x.name
)
def test_a_smooth_model_keeps_its_options_its_forecast_and_its_logarithms(path):
    with gzip.open(path) as file:
        stored = pickle.load(file)
    for estimator, text, expected in stored:
        assert repr(clone(estimator)) == text
        for found, value in zip(stored_options.results(estimator), expected, strict=True):
            assert_allclose(found, value, rtol=1e-6, atol=1e-12)
    dated, counts, _, censored, _ = (estimator for estimator, *_ in stored)
    assert dated._fit.location.forecasts and "Logarithm" in repr(dated._fit.location.design.terms)
    assert counts.discrete_ and censored.censoring_["right"] > 0


@pytest.mark.parametrize(
    "path", sorted(DATA.glob("pickles/*_competing.pkl.gz")), ids=lambda x: x.name
)
def test_a_competing_risks_model_keeps_its_causes_and_their_incidences(path):
    with gzip.open(path) as file:
        stored = pickle.load(file)
    for estimator, text, expected in stored:
        assert repr(clone(estimator)) == text and estimator.causes_ == ["shock", "wear"]
        for found, value in zip(stored_competing.results(estimator), expected, strict=True):
            assert_allclose(found, value, rtol=1e-6, atol=1e-12)


def test_the_stored_state_names_no_private_record():
    for estimator in fitted_estimators():
        stored = pickle.dumps(estimator)
        names = {text for _, text, _ in pickletools.genops(stored) if isinstance(text, str)}
        modules = {name.split(".")[1] for name in names if name.startswith("sktransreg.")}
        assert modules <= {"_estimators", "families", "errors"}, estimator
        assert not [name for name in names if name.startswith("sklearn.")], estimator
        assert_array_equal(results(pickle.loads(stored))[1], results(estimator)[1])


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + 1)
        stored = pickle.dumps(TransformedRegressor().fit(X, Y))
    with pytest.raises(ValueError, match="newer sktransreg.*Upgrade"):
        pickle.loads(stored)


def test_store_data_false_keeps_the_rows_out():
    small, large = (
        len(
            pickle.dumps(
                TransformedRegressor(store_data=False).fit(X.repeat(n, axis=0), Y.repeat(n))
            )
        )
        for n in (1, 100)
    )
    assert large < small + 100


def test_a_search_a_table_a_test_and_a_distribution_of_format_1_load():
    objects, expected = pickle.loads((DATA / "pickles/format_1_objects.pkl").read_bytes())
    for found, value in zip(other_results(*objects), expected, strict=True):
        assert_allclose(found, value, rtol=1e-6)
    search, table, *_ = objects
    assert clone(search).fit(X, Y).best_params_ == search.best_params_
    assert "intercept" in repr(table)
    assert "intercept" in table._repr_html_()
