"""Coverage of confidence intervals for a quantile, on data drawn from the fitted model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils import Bunch, indexable

from .._data import checks
from .._estimators.fitted import Fitted
from .._utils.alerts import collected, warn
from .._utils.containers import take_rows
from .._utils.limits import MAX_BOOTSTRAP_CELLS, MAX_RESAMPLES, require_within
from .._utils.numerics import Array, quiet
from .._utils.parallel import seed_from
from .._utils.table import Table
from .._utils.wrappers import pass_through

_BY_DEFAULT = ("small-sample", "corrected", "plugin", "delta")


def simulate_coverage(
    fitted: Any,
    X: ArrayLike,
    X_eval: ArrayLike,
    quantile: float | None = None,
    methods: Sequence[str] | None = None,
    n_repeats: int = 1000,
    *,
    alpha: float = 0.05,
    side: str = "two-sided",
    n_jobs: int | None = None,
    verbose: int = 0,
    random_state: Any = None,
) -> Bunch:
    """Measure whether each method's intervals for a quantile cover, on your own design.

    The fitted model is taken as the truth. Each repeat draws a new y at `X`, fits the regressor
    again, and notes whether its intervals at `X_eval` hold the true quantile. So this checks the
    methods, not the model: `cross_val_coverage` checks that.

    Parameters
    ----------
    fitted : estimator
        A fitted regressor of this package, alone or wrapped. Only the regressor is fitted again:
        a pipeline's other steps and a search's choice stay as they are.
    X : array-like
        The design, usually the training rows, with one row for each observation. After a fit to
        a censored y it must be those rows, and each draw is censored as they were.
    X_eval : array-like
        The rows at which to check the intervals.
    quantile : float, default=None
        A level between 0 and 1. None is the regressor's own `quantile`.
    methods : list of str, default=None
        Methods of `predict_interval`. None is the one that "auto" takes, and those of
        "small-sample", "corrected", "plugin" and "delta" that the regressor has.
    n_repeats : int, default=1000
        The number of simulated data sets.
    alpha : float, default=0.05
        The intervals' intended miss rate.
    side : {"two-sided", "lower", "upper"}, default="two-sided"
        As in `predict_interval`.
    n_jobs : int, default=None
        Workers for the repeats. They never change the result.
    verbose : int, default=0
        Above 0, progress is shown.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the draws.

    Returns
    -------
    Bunch
        `coverage`, `standard_error` and `median_width`: dicts from each method to an array with
        an entry for each row of `X_eval`. `n_failed`: for each method, the repeats that gave no
        interval, which count as misses. `truth`: the true quantiles. `table`: a `Table` of the
        coverages.

    Examples
    --------
    >>> from sktransreg import TransformedRegressor, datasets
    >>> from sktransreg.model_selection import simulate_coverage
    >>> X, y = datasets.load_stopping_distances(return_X_y=True)
    >>> model = TransformedRegressor().fit(X, y)
    >>> result = simulate_coverage(model, X, [[35.0]], 0.9, n_repeats=100, random_state=0)
    >>> bool(result.coverage["plugin"][0] < 0.85 < result.coverage["small-sample"][0])
    True
    """
    n_repeats = checks.integer(n_repeats, "n_repeats", 1, MAX_RESAMPLES)
    workers = checks.workers(n_jobs, verbose)
    seed = seed_from(random_state)
    regressor, X = pass_through(fitted, X)
    _, X_eval = pass_through(fitted, X_eval)
    if not regressor.n_features_in_:
        raise ValueError(
            "After a fit to X=None the simulation cannot know the sample's size. Fit and simulate "
            "with a constant column instead, such as np.zeros((len(y), 1))."
        )
    (X_eval,) = indexable(X_eval)
    if Fitted(regressor).has_causes:
        raise ValueError("This does not simulate competing causes. Check each of regressors_.")
    if quantile is None and Fitted(regressor).predicts_mean:
        raise ValueError("This simulates the intervals of a quantile, not the mean. Give quantile.")
    p = checks.probability(regressor.quantile if quantile is None else quantile, "quantile")
    methods = _method_names(methods, regressor, side)
    truth = regressor.sample_quantile(X_eval, p)
    draw = _sampler(regressor, X)
    draw(0)  # A wrong X fails here.
    if regressor.n_clusters_ or regressor.weight_type == "sampling":
        warn(
            "The simulated rows are independent and of equal weight, so this does not check the "
            "allowance for clusters or sampling weights."
        )
    require_within(
        2 * n_repeats * len(methods) * len(truth),
        MAX_BOOTSTRAP_CELLS,
        "The number of simulated limits",
        "Use fewer rows in X_eval, or lower n_repeats.",
    )
    template = _template(regressor, p)
    options = {"alpha": alpha, "side": side}
    for name in methods:  # A wrong argument fails here, and not quietly in every repeat.
        if name != "bootstrap" or name not in regressor.interval_methods_:
            with collected():
                regressor.predict_interval(take_rows(X_eval, [0]), p, method=name, **options)
    checks.probability(alpha, "alpha")
    checks.choice(side, "side", checks.SIDES)

    arguments = (template, draw, X, X_eval, len(truth), methods, options)
    limits = np.array(workers.repeat("simulation", _repeat, n_repeats, seed, *arguments))
    result = _tally(limits, truth, methods)
    standard_error = np.sqrt(alpha * (1 - alpha) / n_repeats)
    result.table = Table(
        f"Coverage of {100 * (1 - alpha):g}% intervals for the {p:g}-quantile",
        {"row": list(range(len(truth))), "truth": list(truth), **result.coverage},
        [f"Repeats: {n_repeats}. Standard error: about {standard_error:.2g}."],
        [f"{name} gave no interval in {n} repeats." for name, n in result.n_failed.items() if n],
    )
    if result.table.notes:
        warn(" ".join([*result.table.notes, "Those count as misses."]))
    return result


def _method_names(methods: Sequence[str] | None, regressor: Any, side: str) -> list[str]:
    """The distinct methods to simulate. By default, the one that "auto" takes comes first."""
    available = regressor.interval_methods_
    if methods is None:
        auto = available[0]
        changes_for_one_side = auto in ("small-sample", "delta") and "equal-tailed" in available
        if side != "two-sided" and changes_for_one_side:
            auto = "equal-tailed"
        methods = [auto, *(name for name in _BY_DEFAULT if name in available)]
    names = list(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    if not names:
        raise ValueError(f"methods must name one or more of {available}.")
    return names


def _sampler(regressor: Any, X: Any) -> Callable:
    """A function from a random state to a new y at X, which is censored as the training y was."""
    counts = getattr(regressor, "censoring_", {})
    is_censored = any(count for kind, count in counts.items() if kind != "exact")
    return partial(Fitted(regressor).censored_draw if is_censored else regressor.sample, X)


def _template(regressor: Any, p: float) -> Any:
    """An unfitted copy for the p-quantile, which keeps its rows and runs quietly in one worker."""
    template = clone(regressor)
    settings = {"quantile": p, "n_jobs": None, "verbose": 0, "store_data": True}
    accepted = {name: value for name, value in settings.items() if name in template.get_params()}
    return template.set_params(**accepted)


def _repeat(
    rng: np.random.Generator,
    template: Any,
    draw: Callable,
    X: Any,
    X_eval: Any,
    n_eval: int,
    methods: list[str],
    options: dict[str, Any],
) -> Array:
    """Each method's limits for one simulated data set, or NaN where it has none."""
    limits = np.full((len(methods), n_eval, 2), np.nan)
    model = clone(template)
    seed = seed_from(rng)
    if "random_state" in model.get_params():
        model.set_params(random_state=seed)
    with collected():
        with suppress(ValueError):
            model.fit(X, draw(rng))
        for i, method in enumerate(methods):
            with suppress(ValueError):
                limits[i] = model.predict_interval(X_eval, method=method, **options)
    return limits


@quiet
def _tally(limits: Array, truth: Array, methods: list[str]) -> Bunch:
    """Each method's figures, from `limits` of shape (n_repeats, n_methods, n_eval, 2)."""
    lower, upper = limits[..., 0], limits[..., 1]
    coverage = ((lower <= truth) & (truth <= upper)).mean(axis=0)
    widths = np.where(np.isfinite(upper - lower), upper - lower, np.inf)
    figures = {
        "coverage": coverage,
        "standard_error": np.sqrt(coverage * (1 - coverage) / len(limits)),
        "median_width": np.median(widths, axis=0),
        "n_failed": np.isnan(lower[:, :, 0]).sum(axis=0).tolist(),
    }
    by_method = {name: dict(zip(methods, values, strict=True)) for name, values in figures.items()}
    return Bunch(truth=truth, **by_method)
