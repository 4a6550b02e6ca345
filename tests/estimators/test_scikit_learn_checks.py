"""scikit-learn's own checks, with none skipped.

The transformers run with shift=1. The checks make X "positive" by subtracting its least value,
which leaves a zero, and neither transformation is defined there.
"""

import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

import sktransreg as st


@pytest.mark.filterwarnings("ignore::UserWarning")  # Their toy data is often degenerate.
@parametrize_with_checks(
    [
        st.BoxCoxTransformer(shift=1),
        st.DualPowerTransformer(shift=1),
        st.BoxCoxTransformer(shift=1, standardize=True),
        st.TransformedRegressor(),
        st.TransformedRegressor("yeo-johnson"),
        st.TransformedRegressor("dual-power"),
        st.GeneralTransformedRegressor(),
        st.BoxCoxQuantileRegressor(),
        st.TwoPartRegressor(),
        st.SmoothTransformedRegressor(),
        st.SmoothTransformedRegressor(quantile="mean"),
        st.TransformedRegressor(quantile="mean"),
        st.CompetingRisksRegressor(),
        st.TransformedQuantileRegressor(lambda_step=0.1),
    ]
)
def test_check_estimator(estimator, check):
    check(estimator)
