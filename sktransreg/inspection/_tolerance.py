"""Tolerance intervals for one sample."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import binom

from .._data import checks
from .._data.targets import read_entry, read_target
from .._estimators.general import GeneralTransformedRegressor
from .._estimators.transformed import TransformedRegressor
from .._utils.alerts import Alert, collected, warn
from .._utils.numerics import Array
from ..errors import ErrorDistribution, Normal
from ..errors import _resolve as _resolve_errors
from ..exceptions import ExtrapolationWarning, MisfitWarning
from ..families import Family, _resolve


def tolerance_interval(
    y: ArrayLike,
    content: float = 0.95,
    alpha: float = 0.05,
    *,
    side: str = "two-sided",
    method: str = "auto",
    transformation: str | Family = "box-cox",
    lmbda: float | None = None,
    errors: str | ErrorDistribution = "normal",
) -> Array:
    """Give an interval that holds at least a share of the population, with confidence 1 - alpha.

    Parameters
    ----------
    y : array-like of shape (n_samples,)
        One sample, exact or censored.
    content : float, default=0.95
        The share of the population to hold.
    alpha : float, default=0.05
        The chance that the interval holds less.
    side : {"two-sided", "lower", "upper"}, default="two-sided"
        "lower" and "upper" give one limit, with the end of y's domain as the other.
    method : {"auto", "parametric", "distribution-free"}, default="auto"
        "parametric" (auto) assumes `errors` after the transformation, and allows for estimating
        λ. "distribution-free" is Wilks' order statistics, which need 59 values for one side and
        93 for two at the default levels.
    transformation : str or Family, default="box-cox"
        As in `TransformedRegressor`.
    lmbda : float, default=None
        A fixed λ, such as 0 for the lognormal or 1 for the normal. None estimates it.
    errors : str or ErrorDistribution, default="normal"
        As in `GeneralTransformedRegressor`. With other errors, or a censored y, the parametric
        interval is one-sided only.

    Returns
    -------
    ndarray of shape (2,)
        The lower and upper limit.

    Examples
    --------
    >>> from sktransreg import datasets, tolerance_interval
    >>> days = datasets.load_strikes().target
    >>> tolerance_interval(days, 0.9, side="upper", method="distribution-free")
    array([  0., 152.])
    """
    content = checks.probability(content, "content")
    alpha = checks.probability(alpha, "alpha")
    checks.choice(side, "side", checks.SIDES)
    checks.choice(method, "method", ("auto", "parametric", "distribution-free"))
    values, bounds = read_target(y)
    family = _resolve(transformation)
    if not len(values):
        raise ValueError("y is empty. Give it at least a few values.")
    if method == "distribution-free":
        if read_entry(y) is not None:
            raise ValueError(
                "With late entry the values are no sample of the population, so their order "
                "statistics do not bound it. Use method='parametric'."
            )
        ends = family.domain if family.contains(values).all() else (-np.inf, np.inf)
        bounds = np.column_stack([values, values]) if bounds is None else bounds
        return _order_statistics(bounds, content, alpha, side, ends)

    level = content if side == "upper" else 1 - content
    is_normal_model = bounds is None and type(_resolve_errors(errors)) is Normal
    if side == "two-sided" and not is_normal_model:
        raise ValueError(
            "With a censored y, or errors that are not normal, a parametric tolerance interval is "
            "one-sided only. Set side='lower' or side='upper', or use method='distribution-free'."
        )
    with collected() as alerts:
        if is_normal_model:
            model: Any = TransformedRegressor(family, lmbda=lmbda).fit(None, values)
        else:
            model = GeneralTransformedRegressor(family, errors=errors, lmbda=lmbda).fit(None, y)
        if side == "two-sided":
            limits = model.predict_tolerance_interval(None, content, alpha)
        else:
            limits = model.predict_interval(None, level, alpha, side=side)
    for alert in alerts:
        _emit_for_one_sample(alert)
    return limits[0]


def _emit_for_one_sample(alert: Alert) -> None:
    """Pass on a regressor's warning, with a remedy that `tolerance_interval` offers."""
    if alert.category is MisfitWarning:
        warn(
            "The sample contradicts the assumed distribution, so this interval may hold far less "
            "than stated.",
            MisfitWarning,
            "Use method='distribution-free'.",
        )
    elif alert.cause in ("search", "infinite"):
        replace(alert, remedy="Fix lmbda, or use another transformation.").emit()
    elif alert.cause != "digits":
        alert.emit()


def _order_statistics(bounds: Array, content: float, alpha: float, side: str, ends: Any) -> Array:
    """Wilks' interval, from the r-th smallest to the r-th largest y, for the greatest valid r.

    With s sides, it holds less than `content` with the chance P(Binomial(n, content) > n − s r),
    which must be at most alpha. A censored y counts at the bound that makes the interval wider.
    """
    n = len(bounds)
    n_sides = 2 if side == "two-sided" else 1

    def suffices(size: int, rank: int) -> bool:
        return binom.sf(size - n_sides * rank, size, content) <= alpha

    rank = bisect_left(range(1, n + 1), True, key=lambda rank: not suffices(n, rank))
    if not rank:
        all_sizes = range(2**31 - 1)
        needed = bisect_left(all_sizes, True, lo=n_sides, key=lambda size: suffices(size, 1))
        raise ValueError(
            f"A distribution-free interval with this content and alpha needs at least {needed} "
            f"values, and y has {n}. Add rows, lower content, or use method='parametric'."
        )
    lower_bounds, upper_bounds = np.sort(bounds, axis=0).T
    limits = np.array([lower_bounds[rank - 1], upper_bounds[-rank]])
    asked = [side != "upper", side != "lower"]
    if np.isinf(limits[asked]).any():
        warn(
            "A limit falls on a censored value, so the data do not bound it. Lower content, or "
            "use method='parametric'.",
            ExtrapolationWarning,
        )
    return np.where(asked, np.clip(limits, *ends), ends)
