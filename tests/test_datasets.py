"""The loaders. The published fits in estimators/test_reference_values.py check their contents."""

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sktransreg import datasets


@pytest.mark.parametrize("name", datasets.__all__)
def test_every_form_holds_the_same_data(name):
    load = getattr(datasets, name)
    bunch, (X, y), framed = load(), load(return_X_y=True), load(as_frame=True)
    assert_array_equal(bunch.data, X)
    assert_array_equal(pd.get_dummies(framed.data, drop_first=True).astype(float), X)
    assert_array_equal(framed.target, y)
    assert list(framed.frame) == framed.feature_names + bunch.target_names
    assert "from" in bunch.DESCR
    y[:] = 0
    assert load().target.min() > 0
