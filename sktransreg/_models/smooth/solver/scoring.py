"""The scoring loop, which every part of the smooth model is fitted by.

A problem takes a round of steps, and says how far it moved. With edf the effective degrees of
freedom, the loop ends when

    squared step in standard errors + change in edf  <  tolerance · edf

or when several rounds have raised the leave-one-out log-likelihood by no more than that for each.
The second happens where the columns all but determine y, and the fit could sharpen for ever.
"""

from typing import NamedTuple, Protocol

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ...._utils.alerts import warn
from ...._utils.numerics import Array, quiet
from .. import settings


class Round(NamedTuple):
    squared_step: float
    # The log-likelihood of the leave-one-out predictions, up to a constant.
    log_likelihood: float


class Problem(Protocol):
    # What is being fitted, for a message.
    name: str

    def edf(self) -> Array:
        """The effective degrees of freedom of each predictor, and of any other parameters."""

    def take_round(self) -> Round: ...


@quiet
def solve(problem: Problem, tolerance: float) -> int:
    """Take rounds until the fit has converged, and give their number."""
    best = [-np.inf] * settings.PATIENCE
    for rounds in range(1, settings.MAX_ROUNDS + 1):
        edf_before = problem.edf()
        squared_step, log_likelihood = problem.take_round()
        edf = problem.edf()
        movement = squared_step + np.abs(edf - edf_before).sum()
        best.append(max(best[-1], log_likelihood))
        recent_gain = (best[-1] - best[-1 - settings.PATIENCE]) / settings.PATIENCE
        if min(movement, recent_gain) < tolerance * edf.sum():
            return rounds
    warn(
        f"The smooth model's fit of {problem.name} was still changing after "
        f"{settings.MAX_ROUNDS} rounds.",
        ConvergenceWarning,
        "Check for a column that all but determines y, or set interactions=None.",
    )
    return settings.MAX_ROUNDS
