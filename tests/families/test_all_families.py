"""One suite over all nine families, against their definitions in mpmath."""

import pickle

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sktransreg import GeneralTransformedRegressor, TransformedRegressor
from sktransreg import families as F


def power(x, lmbda):
    return (x**lmbda - 1) / lmbda if lmbda else mp.log(x)


def signed(d, up, down):
    return power(1 + d, up) if d >= 0 else -power(1 - d, down)


WIDE = [1e-30, 1e-9, 0.02, 0.7, 1 - 1e-9, 1 + 1e-5, 1.3, 40.0, 1e9, 1e30]
REAL = [-1e12, -30.0, -0.6, -1e-9, 1e-20, 0.3, 7.0, 1e12]
SIZES = [1e-12, 1e-8, 1e-4, 0.01, 0.2, 1.0, 2.0, 5.0]
SIGNED = [0.0, *SIZES, *(-x for x in SIZES)]

# The family, its definition, and the values of y and λ to try.
CASES = {
    "box-cox": (F.BoxCox(), power, WIDE, SIGNED),
    "shifted": (F.BoxCox(2), lambda y, t: power(y + 2, t), [-1.5, 0.0, 1e6], SIGNED),
    "dual-power": (
        F.DualPower(),
        lambda y, t: (y**t - y**-t) / (2 * t) if t else mp.log(y),
        WIDE,
        [0.0, *SIZES],
    ),
    "reflected": (
        F.ReflectedBoxCox(3),
        lambda y, t: -power(3 - y, t),
        [-1e9, -4.0, 1.9, 2.5, 3 - 2.0**-30],
        SIGNED,
    ),
    "folded-power": (
        F.FoldedPower(),
        lambda y, t: power(y, t) - power(1 - y, t),
        [1e-30, 1e-6, 0.2, 0.5 + 2.0**-30, 0.9, 1 - 2.0**-40],
        SIGNED,
    ),
    "modulus": (F.Modulus(), lambda y, t: signed(y, t, t), REAL, SIGNED),
    "yeo-johnson": (F.YeoJohnson(), lambda y, t: signed(y, t, 2 - t), REAL, SIGNED),
    "bickel-doksum": (
        F.BickelDoksum(),
        lambda y, t: (mp.sign(y) * abs(y) ** t - 1) / t,
        REAL,
        SIZES[3:],
    ),
    "manly": (F.Manly(), lambda y, t: power(mp.exp(y), t), REAL[1:-1], SIGNED),
    "arcsinh": (F.Arcsinh(), lambda y, t: mp.asinh(t * y) / t if t else y, REAL, [0.0, *SIZES]),
}
each_case = pytest.mark.parametrize("name", CASES)


def exact(definition, even, y, lmbda):
    """h and log h_y, each with two derivatives in θ, by differences at 500 digits."""
    with mp.workdps(500):
        y, step = mp.mpf(y), mp.mpf(10) ** -60
        theta = mp.mpf(lmbda) ** (2 if even else 1)

        def h(x, t):
            return definition(x, mp.sqrt(t) if even else t)

        def log_slope(x, t):
            d = step * (abs(x) or 1)
            return mp.log((h(x + d, t) - h(x - d, t)) / (2 * d))

        results = []
        for function in (h, log_slope):
            a, b, c = (function(y, theta + k * step) for k in range(3))
            results += [a, (b - a) / step, (c - 2 * b + a) / step**2]
        return np.array([float(x) for x in results])


@each_case
def test_map_jacobian_and_derivatives_match_mpmath(name):
    family, definition, values, lambdas = CASES[name]
    y = np.array(values)
    for lmbda in lambdas:
        expected = np.array([exact(definition, family.even, x, lmbda) for x in y]).T
        assert_allclose(family.transform(y, lmbda), expected[0], rtol=2e-13)
        assert_allclose(family.derivatives(y, lmbda), expected[:3], rtol=1e-12, atol=1e-80)
        assert_allclose(family.log_jacobian(y, lmbda), expected[3], rtol=1e-12, atol=1e-14)
        found = family.log_jacobian_derivatives(y, lmbda)
        assert_allclose(found, expected[3:], rtol=1e-12, atol=1e-14)


@each_case
def test_inverse_is_exact_for_the_rounded_value(name):
    family, _, values, lambdas = CASES[name]
    y = np.array(values)
    for lmbda in lambdas:
        z = family.transform(y, lmbda)
        # Rounding z moves y by this much, and no inverse can do better.
        moved = 1e-15 * np.abs(z) / np.exp(family.log_jacobian(y, lmbda))
        resolved = moved < 1e-3 * np.minimum(
            np.abs(y - np.array(family.domain)[:, None]).min(0), abs(y)
        )
        error = np.abs(family.inverse(z, lmbda) - y)
        assert (error <= 1e-12 * np.abs(y) + 4 * moved)[resolved].all(), lmbda


def draw(family, rng, n):
    low, high = family.domain
    if np.isfinite(low) and np.isfinite(high):
        return low + (high - low) * rng.beta(2, 3, n)
    spread = rng.lognormal(0, 0.7, n)
    return low + spread if np.isfinite(low) else high - spread if np.isfinite(high) else spread - 1


@each_case
@pytest.mark.parametrize("seed", range(3))
def test_round_trip_and_monotonicity(name, seed):
    family, rng = CASES[name][0], np.random.default_rng(seed)
    y = np.sort(draw(family, rng, 200))
    for lmbda in rng.uniform(max(family.lambda_bounds[0], -1), 2, 10):
        z = family.transform(y, lmbda)
        assert (np.diff(z) > 0).all()
        assert_allclose(family.inverse(z, lmbda), y, rtol=1e-9, atol=1e-10)


@each_case
@pytest.mark.parametrize("lmbda", [-1.5, 0.0, 0.5, 3.0])
def test_beyond_the_range_is_the_end_of_the_domain(name, lmbda):
    family = CASES[name][0]
    if lmbda >= family.lambda_bounds[0]:
        y = family.inverse([-np.inf, -1e300, -50, 50, 1e300, np.inf], lmbda)
        assert (y[0], y[-1]) == family.domain
        assert (y[:-1] <= y[1:]).all()


@each_case
def test_domain_error(name):
    family = CASES[name][0]
    y = draw(family, np.random.default_rng(0), 6)
    y[[2, 4]] = bad = 0.0 if name == "bickel-doksum" else min(family.domain, key=abs)
    with pytest.raises(ValueError, match=f"2 values outside.*first is {bad:g}, at row 2.*family"):
        family.transform(y, 0.5)


@each_case
def test_scalars_lists_and_pickles(name):
    family, _, values, _ = CASES[name]
    assert np.ndim(family.transform(values[2], 0.5)) == np.ndim(family.inverse(0.1, 0.5)) == 0
    assert family.transform([values[:2], values[1:3]], 0.5).shape == (2, 2)
    assert pickle.loads(pickle.dumps(family)) == family


def regression_data(family):
    rng = np.random.default_rng(1)
    y = draw(family, rng, 60)
    return (family.transform(y, 0.4) + 0.3 * rng.standard_normal(60))[:, None], y


@each_case
@pytest.mark.parametrize("model", [TransformedRegressor, GeneralTransformedRegressor])
def test_every_interval_method_works(name, model):
    X, y = regression_data(CASES[name][0])
    fitted = model(CASES[name][0], n_resamples=39, random_state=0).fit(X, y)
    rows = np.quantile(X, [0.3, 0.7], axis=0)
    point, widths = fitted.predict(rows, 0.5), []
    assert {"delta", "profile", "bootstrap"} <= set(fitted.interval_methods_)
    for method in set(fitted.interval_methods_) - {"robust"}:  # test_robust.py has it.
        lower, upper = fitted.predict_interval(rows, 0.5, 0.2, method).T
        assert ((lower < point) & (point < upper)).all(), method
        widths.append(upper - lower)
    assert_allclose(widths / np.median(widths, axis=0), 1, atol=0.5)


@each_case
def test_reported_parameters_give_the_likelihood_and_its_maximum(name):
    family = CASES[name][0]
    X, y = regression_data(family)
    model = TransformedRegressor(family).fit(X, y)
    errors = (
        family.transform(y, model.lambda_) - model.intercept_ - X @ model.coef_
    ) / model.sigma_
    terms = family.log_jacobian(y, model.lambda_) - errors**2 / 2 - np.log(model.sigma_)
    assert model.loglik_ == pytest.approx(terms.sum() - 30 * np.log(2 * np.pi), abs=1e-8)
    grid = np.linspace(*family.default_bounds(y, np.ones(60)), 200)
    assert model.profile_loglik(grid).max() <= model.loglik_ + 1e-9


@pytest.mark.parametrize(
    "make", [lambda: F.BoxCox(np.nan), lambda: F.FoldedPower(1, 0), lambda: F.Modulus("a")]
)
def test_wrong_parameters(make):
    with pytest.raises(ValueError, match="must be"):
        make()
