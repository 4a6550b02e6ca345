"""A family that supplies only its map, inverse, log-Jacobian and domain."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from sktransreg import GeneralTransformedRegressor, TransformedRegressor
from sktransreg.families import BoxCox, Family

from ..helpers import skewed


class PlainBoxCox(Family):
    domain = (0, np.inf)

    def transform(self, y, lmbda):
        return (y**lmbda - 1) / lmbda if lmbda else np.log(y)

    def inverse(self, z, lmbda):
        return special.inv_boxcox(z, lmbda)

    def log_jacobian(self, y, lmbda):
        return (lmbda - 1) * np.log(y)


@pytest.mark.parametrize("lmbda", [-2.0, 0.0, 1e-3, 0.7])
def test_numerical_derivatives(lmbda):
    y = np.array([0.01, 0.5, 3.0, 500.0])
    assert_allclose(PlainBoxCox().derivatives(y, lmbda), BoxCox().derivatives(y, lmbda), rtol=1e-6)


@pytest.mark.parametrize("model", [TransformedRegressor, GeneralTransformedRegressor])
@pytest.mark.filterwarnings("ignore::sktransreg.exceptions.ExtrapolationWarning")
def test_it_gives_the_built_in_results(model):
    X, y = skewed()
    own, built_in = (
        model(f, n_resamples=39, random_state=0).fit(X, y) for f in (PlainBoxCox(), BoxCox())
    )
    assert_allclose(own.parameters_, built_in.parameters_, rtol=1e-4)
    for method in own.interval_methods_:
        found, expected = (m.predict_interval(X[:2], 0.9, method=method) for m in (own, built_in))
        assert_allclose(found, expected, rtol=1e-4)


def test_domain_error():
    X, y = skewed()
    with pytest.raises(ValueError, match="outside the domain of PlainBoxCox"):
        TransformedRegressor(PlainBoxCox()).fit(X, y - 5)
