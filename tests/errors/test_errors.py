"""The error distributions, against mpmath and brute force."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import sktransreg as st
from sktransreg import GeneralTransformedRegressor as General
from sktransreg import errors
from sktransreg._models.likelihood.point import GeneralPoint

from ..helpers import jacobian, skewed, warnings_from, with_constant


def t_tail(e, df):
    half = mp.betainc(mp.mpf(df) / 2, 0.5, 0, df / (df + e * e), regularized=True) / 2
    return half if e > 0 else 1 - half


def sas_score(e):
    skew, tail = mp.mpf(0.4), mp.mpf(0.7)
    return mp.sinh(tail * mp.asinh(e + mp.sinh(skew / tail)) - skew)


def hazard(e):
    return mp.log(2) * mp.exp(e)


# Each distribution, its standard deviation, and its lower and upper tail.
EXACT = [
    (errors.Normal(), 1, mp.ncdf, lambda e: mp.ncdf(-e)),
    (errors.Logistic(), 1.82, lambda e: 1 / (1 + mp.exp(-e)), lambda e: 1 / (1 + mp.exp(e))),
    (errors.MinExtremeValue(), 1.29, lambda e: -mp.expm1(-hazard(e)), lambda e: mp.exp(-hazard(e))),
    (
        errors.MaxExtremeValue(),
        1.29,
        lambda e: mp.exp(-hazard(-e)),
        lambda e: -mp.expm1(-hazard(-e)),
    ),
    (errors.Student(3), 1.74, lambda e: t_tail(-e, 3), lambda e: t_tail(e, 3)),
    (errors.Student(900), 2, lambda e: t_tail(-e, 900), lambda e: t_tail(e, 900)),
    (
        errors.SinhArcsinh(0.4, 0.7),
        2.1,
        lambda e: mp.ncdf(sas_score(e)),
        lambda e: mp.ncdf(-sas_score(e)),
    ),
]


@pytest.mark.parametrize(("dist", "sd", "cdf", "sf"), EXACT, ids=[repr(x[0]) for x in EXACT])
def test_tails_and_their_derivatives_to_30_standard_deviations(dist, sd, cdf, sf):
    points = sd * np.array([-30, -9, -1.3, 0.2, 4, 12, 30])
    with mp.workdps(60):
        for upper, (own, other) in ((False, (cdf, sf)), (True, (sf, cdf))):

            def log_tail(e, own=own, other=other):
                return mp.log(own(e)) if own(e) < 0.5 else mp.log1p(-other(e))

            expected = [[float(x) for x in mp.diffs(log_tail, mp.mpf(e), 2)] for e in points]
            found = np.transpose(dist.tail_derivatives(points, upper))
            assert_allclose(found, expected, rtol=1e-7, atol=1e-15)
    middle = points[2:5]
    value, first, second = dist.logpdf_derivatives(middle)
    assert_allclose(np.exp(value), [float(mp.diff(cdf, e)) for e in middle], rtol=1e-7, atol=1e-15)
    assert_allclose(
        [first, second], errors.ErrorDistribution.logpdf_derivatives(dist, middle)[1:], 1e-6
    )
    levels = np.array([1e-12, 0.1, 0.5, 0.999])
    assert_allclose([float(cdf(mp.mpf(e))) for e in dist.ppf(levels)], levels, rtol=1e-10)
    assert dist.ppf(np.array([0.5])) == 0


def sas_logpdf(e, skew, tail):
    x = e + np.sinh(skew / tail)
    angle = tail * np.arcsinh(x) - skew
    return stats.norm.logpdf(np.sinh(angle)) + np.log(tail * np.cosh(angle) / np.hypot(1, x))


@pytest.mark.parametrize(
    ("name", "logpdf", "start"),
    [("student", stats.t.logpdf, [5]), ("sinh-arcsinh", sas_logpdf, [0.1, 1])],
)
def test_a_fit_with_shapes_equals_brute_force(name, logpdf, start):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 3, (250, 1))
    y = np.exp(np.arcsinh(0.5 * (1 + 2 * X[:, 0] + 0.3 * rng.standard_t(4, 250))) / 0.5)

    def loss(parameters):
        *beta, lmbda = parameters[:3]
        *shapes, sigma = parameters[3:]
        e = (np.sinh(lmbda * np.log(y)) / lmbda - with_constant(X) @ beta) / sigma
        return -np.sum(logpdf(e, *shapes) + np.log(np.cosh(lmbda * np.log(y)) / y / sigma))

    with np.errstate(all="ignore"):
        best = optimize.minimize(
            loss,
            [1, 2, 0.5, *start, 0.3],
            method="Nelder-Mead",
            options={"maxfev": 9000, "xatol": 1e-7, "fatol": 1e-10, "adaptive": True},
        )
    model = General("dual-power", errors=name).fit(X, y)
    assert model.loglik_ == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(model.parameters_, best.x, rtol=2e-3, atol=1e-4)
    assert_allclose(list(vars(model.errors_).values()), model.parameters_[3:-1])
    information = jacobian(lambda at: jacobian(loss, at, 1e-4), model.parameters_, 1e-4)
    assert_allclose(model.covariance_, np.linalg.inv(information), rtol=0.02, atol=1e-5)

    fixed = type(model.errors_)(*start)
    held = General("dual-power", errors=fixed).fit(X, y)
    assert held.errors_ == fixed
    assert model.lr_test(vars(fixed)).statistic == pytest.approx(
        2 * (model.loglik_ - held.loglik_), abs=1e-4
    )
    limits = model.conf_int()[3]
    assert limits[0] < model.parameters_[3] < limits[1]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", errors._BY_NAME)
@pytest.mark.parametrize(
    "options",
    [{"lmbda": 0.8}, {"lambda_bounds": (0, 0.6), "support": (0, 30), "variance": "exponential"}],
    ids=["one end", "two ends"],
)
@pytest.mark.slow(keep=5)
def test_truncation_and_censoring_wrap_any_errors(name, options):
    X, y = skewed(120, k=1, sigma=0.8)
    kinds = np.arange(120) % 4
    target = st.interval_censored(
        np.choose(kinds, [y, -np.inf, 0.7 * y, 0.9 * y]),
        np.choose(kinds, [y, y + 1, np.inf, y + 1]),
    )
    model, row = General(errors=name, **options).fit(X, target), [[0.5]]
    low, median, high = model.predict_quantiles(row, [0.01, 0.5, 0.9])[0]
    assert model.family_.transform(median, model.lambda_) == pytest.approx(
        model.intercept_ + model.coef_[0] / 2
    )
    assert_allclose(model.predict_cdf(row * 3, [low, median, high]), [0.01, 0.5, 0.9])
    mass = integrate.fixed_quad(
        lambda v: np.exp(model.log_likelihood(row * len(v), v)), low, high, n=200
    )[0]
    assert mass == pytest.approx(0.89, abs=1e-5)
    ranges = st.interval_censored([0, low, high], [low, high, np.inf])
    assert_allclose(np.exp(model.log_likelihood(row * 3, ranges)), [0.01, 0.89, 0.1])
    assert model.log_likelihood(X, target).sum() == pytest.approx(model.loglik_)

    fit = model._fit
    moved = fit.parameters + 0.003
    point = GeneralPoint(fit.model, moved, fit.sample)
    free = np.flatnonzero(point.gradient)
    values = jacobian(lambda x: GeneralPoint(fit.model, x, fit.sample, 0).value, moved)
    assert_allclose(point.gradient[free], values[free], rtol=1e-5, atol=1e-5)
    slopes = jacobian(lambda x: GeneralPoint(fit.model, x, fit.sample, 1).gradient, moved)
    assert_allclose(point.observed[free][:, free], -slopes[free][:, free], rtol=1e-4, atol=1e-3)


class Gumbel(errors.ErrorDistribution):
    frozen = stats.gumbel_l(-np.log(np.log(2)))
    logpdf, logcdf, logsf, ppf = frozen.logpdf, frozen.logcdf, frozen.logsf, frozen.ppf


def test_a_users_own_errors_give_the_built_in_results():
    X, y = skewed()
    target = st.censored(np.minimum(y, 12), right=y > 12)
    own, built_in = (
        General(errors=e, lmbda=0.3).fit(X, target) for e in (Gumbel(), "min-extreme-value")
    )
    assert_allclose(own.parameters_, built_in.parameters_, rtol=1e-6)
    assert_allclose(own.covariance_, built_in.covariance_, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "sigma"),
    [("logistic", 0.8), ("min-extreme-value", 0.7), ("logistic", 1.3), ("student", 0.5)],
)
def test_the_mean_is_right_or_said_not_to_exist(name, sigma):
    e = errors._resolve(errors.Student(4) if name == "student" else name).ppf(
        (np.arange(200) + 0.5) / 200
    )
    model = General(lmbda=0, errors=name).fit(np.ones((200, 1)), np.exp(sigma * e))
    mean, caught = warnings_from(model.predict_mean, [[1]])
    shape, median = 1 / model.sigma_, model.predict([[1]])[0]
    dist = stats.fisk(shape) if name == "logistic" else stats.weibull_min(shape)
    assert bool(caught) == (name == "student" or sigma > 1)
    assert mean == pytest.approx(np.inf if caught else median * dist.mean() / dist.median(), 1e-4)


def test_normal_data_take_students_t_to_the_normal_without_a_warning():
    X, y = skewed(200, seed=3)
    model, caught = warnings_from(General(errors="student").fit, X, y)
    assert not caught
    assert model.errors_.df > 30
    assert_allclose(model.predict(X, 0.9), General().fit(X, y).predict(X, 0.9), rtol=0.01)


def test_wrong_errors():
    class Offset(Gumbel):
        ppf = stats.gumbel_l.ppf

    for given, message in (
        ("weibull", "'min-extreme-value' with lmbda=0"),
        (Offset(), "median at 0"),
    ):
        with pytest.raises(ValueError, match=message):
            General(errors=given).fit(*skewed())
    with pytest.raises(ValueError, match="df must be a positive number"):
        errors.Student(-1)
