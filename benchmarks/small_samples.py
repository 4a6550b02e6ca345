"""The size of tests in small factorial designs, and coverage with few treated clusters."""

import warnings
from itertools import combinations, product

import numpy as np
import pandas as pd

import sktransreg as st
from sktransreg.inspection import anova

from ._tools import covers, show, simulate, start

# Each factor's number of levels, whether all two-way interactions are fitted, and the repeats of
# each cell in turn.
DESIGNS = {
    "3³ with interactions": ((3, 3, 3), True, 1),
    "2⁴": ((2, 2, 2, 2), False, 1),
    "3 × 4 × 2": ((3, 4, 2), False, 1),
    "3 × 2 × 2, unbalanced": ((3, 2, 2), True, [1] * 4 + [2] * 4 + [3] * 4),
}


def factorial(rng, levels, interactions, repeats):
    """Whether each test rejects at 5%: of λ, and of the last term, which has no effect."""
    cells = np.array(list(product(*map(range, levels)))).repeat(repeats, axis=0)
    terms = [np.eye(count)[codes][:, 1:] for count, codes in zip(levels, cells.T, strict=True)]
    if interactions:
        terms += [
            (a[..., None] * b[:, None]).reshape(len(a), -1) for a, b in combinations(terms, 2)
        ]
    X = pd.DataFrame(np.hstack(terms)).add_prefix("x")
    y = np.exp(3 + cells[:, :2] @ [0.8, -0.5] + 0.2 * rng.normal(size=len(X)))
    model, null = (
        st.TransformedRegressor().fit(X, y),
        dict.fromkeys(X.columns[-terms[-1].shape[1] :], 0),
    )
    tests = [
        test(reference=reference).pvalue
        for reference in ("small-sample", "chi2")
        for test in (lambda **x: model.lambda_test(0, **x), lambda **x: model.lr_test(null, **x))
    ]
    return np.array([*tests, anova(model)["pvalue"][-1]]) < 0.05


def treated(rng, count):
    """For the coefficient, and each model's median when treated: whether it covers, and warns."""
    cluster = np.repeat(np.arange(30), 10)
    X = np.column_stack([cluster < count, rng.normal(size=300)])
    y = np.exp(1 + 0.3 * X[:, 1] + 0.4 * (rng.normal(size=30)[cluster] + rng.normal(size=300)))
    models = [
        st.TransformedRegressor(),
        st.BoxCoxQuantileRegressor(lambda_step=0.25),
        st.SmoothTransformedRegressor(),
    ]
    asks = [
        lambda: covers(
            st.TransformedRegressor(lmbda=0).fit(X, y, clusters=cluster).conf_int()[1], 0
        )
    ]
    asks += [
        lambda model=model: covers(
            model.fit(X, y, clusters=cluster).predict_interval([[1.0, 0.0]])[0], np.e
        )
        for model in models
    ]
    found = []
    for ask in asks:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found.append([ask(), any("cluster" in str(one.message) for one in caught)])
    return found


if __name__ == "__main__":
    options = start(__doc__, draws=2000, only="'tests'")
    rows = [
        [name, *simulate(name, factorial, options, *case).mean(0)] for name, case in DESIGNS.items()
    ]
    show(
        ["Design", "`lambda_test`", "`lr_test`", "`lambda_test`, χ²", "`lr_test`, χ²", "`anova`"],
        rows,
    )
    if options.only == "tests":
        raise SystemExit
    rows = []
    for count in (1, 2, 3, 15):
        found = simulate(str(count), treated, options, count, draws=options.draws // 5).mean(0)
        rows.append([count, *(f"{hits:.3f} ({warned:.0%})" for hits, warned in found)])
    show(
        ["Treated clusters of 30", "Coefficient", "Normal model", "Quantile model", "Smooth model"],
        rows,
    )
