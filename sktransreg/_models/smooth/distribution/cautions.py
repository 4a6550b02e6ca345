"""The warnings of a question that the training rows cannot answer."""

import numpy as np

from ...._utils.alerts import ROWS, warn
from ...._utils.numerics import Array
from ....exceptions import ExtrapolationWarning, MisfitWarning
from .. import settings
from .fit import SmoothFit

# A message names at most so many columns.
_MOST_NAMES = 5


def warn_if_outside(fit: SmoothFit, X: Array, outside: Array) -> None:
    """`outside` marks the rows with a value that no training row is like."""
    axes, rows = fit.location.design.axes, X[outside]
    names = [repr(fit.names[j]) for j, axis in enumerate(axes) if axis.outside(rows[:, j]).any()]
    if len(names) > _MOST_NAMES:
        names[_MOST_NAMES:] = ["another column"]
    warn(
        f"For {ROWS}, the value of {' or '.join(names)} lies outside the training rows' range or "
        "levels. The answer there is a guess, and its intervals are wider.",
        ExtrapolationWarning,
        "Check those rows, or fit on rows like them.",
        "unseen",
        rows=outside,
    )


def warn_if_unfollowed(fit: SmoothFit, z: Array, subject: str) -> None:
    """If z is beyond all events of a censored y. `subject` is such as "the value lies"."""
    if fit.follow_up is None:
        return
    first, last = fit.follow_up.first, fit.follow_up.last
    for place, end, rows in (
        ("beyond the last", last, z > last + 1e-9),
        ("before the first", first, z < first - 1e-9),
    ):
        if rows.any():
            (y,) = fit.response.backward(np.array([end]))
            warn(
                f"For {ROWS} {subject} {place} event, at {y:.6g}, where the data cannot tell.",
                ExtrapolationWarning,
                "Ask for a probability or a restricted mean within the events' range.",
                "follow-up",
                rows=rows,
            )


def warn_of_guessed_tail(fit: SmoothFit, quantile_name: str) -> None:
    if not fit.defect:
        warn(
            f"The {quantile_name} is beyond a sample of {fit.n:.6g} rows, so it rests on a guess "
            "at the tail.",
            ExtrapolationWarning,
            "Ask for a less extreme quantile, or add rows.",
            "tail",
        )


def warn_if_beyond_bounds(fit: SmoothFit, y: Array) -> None:
    """If the probability on one side of y is 0 only because no training row lay there."""
    ties = fit.response.ties
    is_below = (y < ties.floor) & (ties.floor != 0)
    for side, bound, rows in (
        ("below", ties.floor, is_below),
        ("above", ties.ceiling, y >= ties.ceiling),
    ):
        warn(
            f"No training y was {side} {bound:g}, so the fit takes that as a bound. For {ROWS} it "
            "gives no probability beyond it.",
            ExtrapolationWarning,
            "Trust this only if y cannot pass it.",
            rows=rows & np.isfinite(y),
        )


def warn_if_unbalanced(fit: SmoothFit) -> None:
    if abs(fit.balance - 1) > settings.MEANS_OFF:
        warn(
            f"The fitted means add up to {fit.balance:.0%} of the training y's total, which a few "
            "rows decide. So any mean is in doubt.",
            MisfitWarning,
            "Check the most extreme y for errors, or ask for a restricted mean or a quantile.",
        )
