"""The warnings that a fit of the smooth model gives about its training rows."""

from collections.abc import Iterable

import numpy as np

from .._data.schema import Schema
from .._data.training import Training
from .._models.smooth.data import ties
from .._models.smooth.data.sample import SmoothSample
from .._models.smooth.solver.fitted import FittedPredictor
from .._utils.alerts import warn
from ..exceptions import MisfitWarning

# A warning says so if the rows count as less than this share of their weights' total.
_FEWER_OBSERVATIONS = 0.75
# Negative values of a censored y look like errors, and not like a signed y, up to this share.
_STRAY_NEGATIVE_SHARE = 0.05


def warn_of_negative_lifetimes(data: Training) -> None:
    """A few dates in the wrong order would make a lifetime's family a signed one."""
    if data.bounds is None:
        return
    lower, upper = data.bounds.T
    used = ~data.skipped
    if (used & (lower == -np.inf) & (upper == 0)).any():  # A Tobit model's y is signed.
        return
    least_recorded = np.where(lower > -np.inf, lower, upper)
    negative = np.flatnonzero(used & (least_recorded < 0))
    if 0 < negative.size <= max(_STRAY_NEGATIVE_SHARE * used.sum(), 1):
        warn(
            f"The censored y has {negative.size} negative value(s), the first "
            f"{least_recorded[negative[0]]:g} at row {negative[0]}, so the fit lets y be negative.",
            remedy="If y is a lifetime, mend or drop those rows. If it is signed, set "
            "transformation='arcsinh'.",
        )


def warn_of_copies(n: float, total_weight: float) -> None:
    if n < _FEWER_OBSERVATIONS * total_weight:
        warn(
            "The repeated rows, or the weights, do not look like counts of independent "
            f"observations. So they count as {n:.0f} observations, not {total_weight:.0f}.",
            remedy="For survey weights, set weight_type='sampling'. Or drop the copies.",
        )


def warn_of_piles(sample: SmoothSample, fitted: ties.Ties) -> None:
    for end, value, share in ties.Frequencies(sample).piles(fitted):
        word, side = ("least", "left") if end == 0 else ("greatest", "right")
        warn(
            f"{share:.0%} of y are at its {word} value, {value:g}, so nothing is predicted beyond "
            "it.",
            remedy=f"If y was only recorded up to there, fit censored(y, {side}=...).",
        )


def warn_if_contradicted(predictors: Iterable[FittedPredictor], schema: Schema) -> None:
    for j in sorted({j for predictor in predictors for j in predictor.contradicted}):
        warn(
            f"The training rows contradict the constraint on {schema.names[j]!r}: in places, y "
            "clearly goes the other way.",
            MisfitWarning,
            "Check its sign in monotonic_cst, or add the columns that explain that.",
        )
