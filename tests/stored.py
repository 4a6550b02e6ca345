"""The pickle fixtures. `python -m tests.stored` writes those of a new format version."""

import pickle

import numpy as np
from sklearn.model_selection import GridSearchCV

import sktransreg as st
from sktransreg import families
from sktransreg._estimators.storage import FORMAT_VERSION

from .helpers import DATA, skewed

X, Y = skewed(60, gamma=0.5)
CODED = np.column_stack([np.resize(X[:5, 0], 60), X[:, 1]])


def power_curve(X, beta):
    """A stored model refers to this by name, so it must stay here."""
    return beta[0] + beta[1] * X[:, 0] ** beta[2]


def estimators():
    options = {"n_resamples": 49, "random_state": 0}
    others = [families.ReflectedBoxCox(200), families.FoldedPower(0, 200), *families._BY_NAME]
    return [
        st.BoxCoxTransformer(standardize=True),
        st.DualPowerTransformer(shift=1),
        st.TransformedRegressor(variance="exponential", **options),
        *(
            st.TransformedRegressor(family, **options)
            for family in others
            if family != "folded-power"
        ),
        st.GeneralTransformedRegressor(
            lambda_bounds=(0, 1), support=(0, 200), variance="power-of-mean", **options
        ),
        st.GeneralTransformedRegressor(
            mean_function=power_curve, beta_init=[1, 1, 1], lmbda=0.3, **options
        ),
        st.GeneralTransformedRegressor(lmbda=0, estimate_params=("shift",), **options),
        st.BoxCoxQuantileRegressor(lambda_step=0.05, **options),
        st.TransformedQuantileRegressor("dual-power", lambda_step=0.05, **options),
        st.GeneralTransformedRegressor(errors="sinh-arcsinh", lmbda=0.3, **options),
    ]


def fitted_estimators():
    """Those estimators, and others on each kind of data that changes what is stored."""
    options = {"n_resamples": 49, "random_state": 0}
    design = {"sample_weight": np.linspace(1, 3, 60), "clusters": np.arange(60) // 2}
    censored = st.censored(np.minimum(Y, 12), right=Y > 12)
    return [
        *(estimator.fit(X, Y) for estimator in estimators()),
        st.TransformedRegressor(weight_type="sampling", **options).fit(X, Y, **design),
        st.TransformedQuantileRegressor(weight_type="sampling", lambda_step=0.1, **options).fit(
            X, Y, **design
        ),
        st.GeneralTransformedRegressor(errors="logistic", **options).fit(X, censored),
        st.TwoPartRegressor(**options).fit(X, Y * (np.arange(60) % 5 > 0)),
        st.TwoPartRegressor(**options).fit(X, Y * (np.arange(60) % 5 > 0), **design),
        st.GeneralTransformedRegressor(lmbda=0, **options).fit(X, st.censored(Y, entry=Y / 3 - 1)),
        st.SmoothTransformedRegressor().fit(X, Y),
        st.SmoothTransformedRegressor(categorical_features=[0], store_data=False).fit(
            CODED, Y, **design
        ),
        st.TwoPartRegressor(st.SmoothTransformedRegressor()).fit(X, Y * (np.arange(60) % 5 > 0)),
        *newer_smooth_models(),
    ]


def newer_smooth_models():
    """With a count, censoring, a constraint and a cycle."""
    ranks = np.argsort(np.argsort(Y))
    return [
        st.SmoothTransformedRegressor(monotonic_cst={0: 1}).fit(
            X, st.censored(np.minimum(Y, 12), right=Y > 12)
        ),
        st.SmoothTransformedRegressor(cyclic_features={0: 2.0}).fit(X, ranks // 12),
    ]


def results(estimator, version=FORMAT_VERSION):
    """What a loaded estimator must still give, including what needs the stored rows."""
    if hasattr(estimator, "transform"):
        return [estimator.transform(X), estimator.inverse_transform(X / 10), estimator.lambdas_]
    if isinstance(estimator, st.TwoPartRegressor):
        return [
            estimator.predict_mean(X[:5]),
            estimator.predict_interval(X[:5], 0.8),
            *results(estimator.regressor_),
        ]
    if isinstance(estimator, st.SmoothTransformedRegressor):
        return [
            estimator.predict_mean(X[:5]),
            estimator.predict_interval(X[:5], 0.8),
            estimator.predict_observation_interval(X[:5]),
            estimator.terms_["edf"],
        ]
    # A general model's bootstrap is only as exact as its many searches, which differ by platform.
    general = isinstance(estimator, st.GeneralTransformedRegressor)
    # Earlier results came from defaults that did not cover, and that remain by name.
    old = version == 1 and not isinstance(estimator, st.TransformedRegressor)
    method = "delta" if old else "auto"
    if version == 2 and estimator.interval_methods_[0] == "adjusted-profile":
        method = "equal-tailed"
    return [
        estimator.predict_quantiles(X[:5], [0.3, 0.5]),
        estimator.predict_interval(X[:5], method=method),
        estimator.profile_loglik([0.2])
        if general
        else estimator.predict_interval(X[:2], method="bootstrap"),
        estimator.predict_observation_interval(X[:5], 0.5, "quantiles" if old else "auto"),
        estimator.conf_int(),
        estimator.coef_,
    ]


def other_objects():
    """What users store beside the estimators."""
    model = st.TransformedRegressor().fit(X, Y)
    scorer = st.metrics.make_interval_scorer(alpha=0.2)
    search = GridSearchCV(st.TransformedRegressor(), {"lmbda": [0.3, 1.0]}, scoring=scorer, cv=3)
    frozen = st.distributions.transnorm(1.0, 0.5, 0.3)
    frozen.random_state = 0
    return [search.fit(X, Y), model.summary(), model.lambda_test(0.0), frozen]


def other_results(search, table, test, frozen):
    return [
        search.score(X, Y),
        st.predict_interval(search, X[:3]),
        table["estimate"],
        [test.statistic, test.pvalue],
        [frozen.ppf(0.9), frozen.mode(), frozen.hazard(2.0)],
    ]


class _PortablePickler(pickle.Pickler):
    """Writes arrays as lists, because NumPy 1 cannot read the pickles of NumPy 2."""

    def reducer_override(self, value):
        if isinstance(value, np.random.RandomState):
            return np.random.RandomState, (0,)
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.MaskedArray, (value.data, np.ma.getmaskarray(value))
        if isinstance(value, np.ndarray):
            return _array, (value.ravel().tolist(), value.dtype.str, value.shape)
        return (type(value), (value.item(),)) if isinstance(value, np.generic) else NotImplemented


def _array(values, dtype, shape):
    return np.array(values, dtype).reshape(shape)


def write():
    fitted = fitted_estimators()
    (DATA / "pickles").mkdir(exist_ok=True)
    with open(DATA / "pickles" / f"format_{FORMAT_VERSION}.pkl", "xb") as file:
        _PortablePickler(file, protocol=4).dump([(one, results(one)) for one in fitted])


if __name__ == "__main__":
    from tests import stored  # The pickles must name this module, not __main__.

    stored.write()
