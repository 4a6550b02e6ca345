"""The transformation of one column on its own: the normal model with only an intercept."""

from typing import NamedTuple

import numpy as np

from ..._data.features import Features
from ..._data.sample import Rows, Sample
from ..._utils.numerics import EPS, Array, Interval, condense, quiet
from ...families._working import WorkingFamily
from ..model import Model, fallback_lambda
from .fit import fit_normal

_INVERTS_TO = 1e-7
_BINS = 1024


class ColumnMap(NamedTuple):
    """(h - mean) / sd, where h is anchored at `origin` so that standardising loses no digits."""

    lmbda: float
    origin: float = 0.0
    mean: float = 0.0
    sd: float = 1.0

    @quiet
    def forward(self, family: WorkingFamily, x: Array) -> Array:
        return (family.with_origin(self.origin).forward(x, self.lmbda) - self.mean) / self.sd

    @quiet
    def backward(self, family: WorkingFamily, z: Array) -> Array:
        return family.with_origin(self.origin).backward(z * self.sd + self.mean, self.lmbda)


@quiet
def fit_column(
    family: WorkingFamily, x: Array, weights: Array, bounds: Interval, standardize: bool
) -> tuple[ColumnMap, str, str]:
    """The map, a notice about the search, and a doubt about the data. Both may be empty."""
    lmbda = fallback_lambda(bounds)
    notice = ""
    doubt = ""
    varies = len(x) > 0 and x.min() < x.max()
    working = family.anchored(x, weights) if len(x) else family
    if bounds[0] < bounds[1] and not varies:
        doubt = f"it is constant or empty, so lambda = {lmbda:g} is used."
    elif bounds[0] < bounds[1]:
        sample = _sample(working, x, weights)
        fit = fit_normal(Model(working, Features((), ()), bounds, n_coef=1), sample)
        lmbda = fit.lmbda
        notice = " ".join(map(" ".join, fit.notices))
        if standardize and (safe := _invertible(working, x, lmbda, bounds)) != lmbda:
            notice = (
                f"at the best lambda, {lmbda:g}, the most extreme values could not be inverted, "
                f"so {safe:g} is used. Check them, or use DualPowerTransformer."
            )
            lmbda = safe
    if not len(x):
        return ColumnMap(lmbda), notice, doubt

    mapped = working if standardize else family
    size = np.abs(mapped.forward(np.array([x.min(), x.max()]), lmbda)).max() or 1.0
    if not np.isfinite(size):
        raise ValueError(
            f"{family!r} overflows on a column at lambda = {lmbda:g}. Rescale it, set "
            "standardize=True, or choose lmbda or lambda_bounds nearer 0."
        )
    if varies and _round_trip_error(mapped, x, lmbda) > 10 * _INVERTS_TO:
        remedy = "Choose a lambda nearer 0" if standardize else "Set standardize=True"
        doubt = (
            f"at lambda = {lmbda:g} some transformed values differ only in their last digits, "
            f"and cannot be inverted accurately. {remedy}."
        )
    if not standardize:
        return ColumnMap(lmbda), notice, doubt
    h = working.forward(x, lmbda)
    mean = np.average(h, weights=weights) if varies else h[0]
    sd = size * np.sqrt(np.average(((h - mean) / size) ** 2, weights=weights))
    return ColumnMap(lmbda, working.origin, mean, sd if varies and sd else 1.0), notice, doubt


def _sample(family: WorkingFamily, x: Array, weights: Array) -> Sample:
    """The column, or for a long one far fewer points that give the same λ to 1e-7."""
    if len(x) > 10 * _BINS:
        logs = family.forward(x, 0.0)
        n_bins = max(_BINS, int(100 * np.ptp(logs) / (logs.std() or 1.0)))
        logs, weights = condense(logs, weights, n_bins)
        x = np.clip(family.backward(logs, 0.0), x.min(), x.max())
    # Only the weights' ratios matter to λ̂, and two rows are enough for it.
    rows = Rows(np.ones((len(x), 1)), np.empty((len(x), 0)))
    return Sample(rows, x, weights * (max(len(x), 3) / weights.sum()))


def _round_trip_error(family: WorkingFamily, x: Array, lmbda: float) -> float:
    """The largest relative change of x that rounding h can hide, which is at an extreme of x."""
    ends = np.array([x.min(), x.max()])
    rate = (ends - family.domain[0]) * np.exp(family.log_slope(ends, lmbda))
    return float(np.max(EPS * np.abs(family.forward(ends, lmbda)) / rate))


def _invertible(family: WorkingFamily, x: Array, lmbda: float, bounds: Interval) -> float:
    """The nearest λ at which no value is pressed against the end of the range."""
    safe = float(np.clip(0.0, *bounds))
    if not _round_trip_error(family, x, lmbda) > _INVERTS_TO:
        return lmbda
    for _ in range(30):
        middle = (safe + lmbda) / 2
        fails = _round_trip_error(family, x, middle) > _INVERTS_TO
        safe, lmbda = (safe, middle) if fails else (middle, lmbda)
    return safe
