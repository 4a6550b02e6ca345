"""The distribution that a fitted smooth model predicts: the latent one, inside its wrappers.

SmoothRows                        a continuous y
Rounded(SmoothRows)               a count
MatchedMean(SmoothRows)           either of those, with an exposure
TwoPartRows(zeros, SmoothRows)    an amount with many zeros
"""

from dataclasses import replace
from typing import Any

from ..._utils.numerics import Array
from ..._utils.parallel import Workers
from ..two_part.rows import TwoPartRows
from .distribution.fit import SmoothFit
from .distribution.matched_mean import MatchedMean
from .distribution.rounded import Rounded, as_observed
from .distribution.rows import SmoothRows
from .distribution.zeros import SmoothZeros
from .released.format3_fit import Format3Fit, Format3Rows
from .solver.at_rows import PredictorRows
from .solver.fitted import FittedPredictor

OnePart = SmoothRows | Rounded | MatchedMean
SmoothDistribution = OnePart | TwoPartRows


def latent_class(fit: SmoothFit) -> type[SmoothRows]:
    return Format3Rows if isinstance(fit, Format3Fit) else SmoothRows


def zeros_at(zeros: FittedPredictor, X: Array) -> SmoothZeros:
    return SmoothZeros(PredictorRows.at(zeros, X))


def distribution_at(
    fit: SmoothFit, zeros: FittedPredictor | None, X: Array, workers: Workers
) -> SmoothDistribution:
    """X has the cycles of its dates. With `zeros`, the fit is that of the positive y."""
    latent = latent_class(fit)(fit, PredictorRows.at(fit.location, X), workers)
    if fit.rate is not None:
        return MatchedMean(latent, PredictorRows.at(fit.rate, X))
    return as_observed(latent) if zeros is None else TwoPartRows(zeros_at(zeros, X), latent)


def leave_one_out_distribution(fit: SmoothFit, rows: slice) -> OnePart:
    """At some of the held training rows, as each would be predicted had it been left out."""
    assert fit.held is not None
    X = fit.held.sample.X[rows]
    latent = latent_class(fit).with_parameters(fit, X, fit.held.parameters.at(rows))
    if fit.rate is None:
        return as_observed(latent)
    rate = PredictorRows.at(fit.rate, X)
    residuals = fit.rate.residuals
    # In a sample too large to be held whole, no row has any leverage to speak of.
    if residuals is not None and len(residuals.working) == len(fit.held.sample.y):
        rate = replace(rate, offsets=-residuals.optimism[rows])
    return MatchedMean(latent, rate)


def latent_rows(dist: Any) -> SmoothRows:
    """The innermost distribution, which has the rows as the location's design takes them."""
    return dist if isinstance(dist, SmoothRows) else latent_rows(dist.wrapped)


def located_by_location(dist: Any) -> tuple[Array, Array | None]:
    """A distribution's rows and groups, as the smooth model of its location has them."""
    latent = latent_rows(dist)
    return latent.X, latent.groups


def located_by_rate(dist: Any) -> tuple[Array, Array | None]:
    """The same, as the model of its rate has them."""
    return dist.rate.X, dist.rate.groups
