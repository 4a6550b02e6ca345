"""The transformation of y, continued so that every quantile is finite and inside the domain."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._utils.numerics import Array, Interval, quiet
from ...families import BoxCox
from ...families._working import WorkingFamily
from . import settings
from .likelihood import Intervals
from .monotone import JUMP_WIDTH, BrokenLine
from .sample import SmoothSample


@dataclass(frozen=True)
class Response:
    """h(y, λ), less `centre` and over `unit`.

    The data say nothing of h beyond their own range, where its inverse can explode or end. So it
    goes on from there as a straight line: in y, or in the logarithm of the distance to the
    domain's end if there is one.
    """

    family: WorkingFamily
    lmbda: float
    # Where the straight lines begin.
    ends: Interval
    centre: float = 0.0
    unit: float = 1.0
    # Where many y are tied at an end of their range, none is predicted beyond it.
    floor: float = -np.inf
    ceiling: float = np.inf
    # g⁻¹: from the model's z to the standardised h.
    unwarp: BrokenLine | None = None
    # Other values that many y are tied at. g jumps there.
    atoms: tuple[float, ...] = ()
    # A discrete y is `origin` plus a multiple of `step`: the nearest such value to a latent one.
    step: float = 0.0
    origin: float = 0.0

    @property
    def support(self) -> Interval:
        low, high = self.family.domain
        return max(low, self.floor), min(high, self.ceiling)

    @cached_property
    @quiet
    def _joints(self) -> list[tuple[int, float, float, float, float]]:
        """For each side: its sign, the domain's end, and y, h and dh/dy at the joint."""
        y = np.array(self.ends)
        h, slopes = self.family.forward(y, self.lmbda), np.exp(self.family.log_slope(y, self.lmbda))
        return list(zip((-1, 1), self.family.domain, y, h, slopes, strict=True))

    @quiet
    def forward(self, y: Array) -> Array:
        y = np.clip(y, *self.family.domain)
        h = self.family.forward(y, self.lmbda)
        for sign, bound, end, height, slope in self._joints:
            far, gap = y[beyond := sign * y > sign * end], end - bound
            run = far - end if np.isinf(bound) else gap * np.log((far - bound) / gap)
            h[beyond] = height + slope * run
        z = (h - self.centre) / self.unit
        return z if self.unwarp is None else self.unwarp.inverse(z)

    @quiet
    def backward(self, z: Array) -> Array:
        h = self.centre + self.unit * (z if self.unwarp is None else self.unwarp(z))
        y = self.family.backward(h, self.lmbda)
        for sign, bound, end, height, slope in self._joints:
            run, gap = (h[beyond := sign * h > sign * height] - height) / slope, end - bound
            y[beyond] = end + run if np.isinf(bound) else bound + gap * np.exp(run / gap)
        for atom, low, high in self._jumps:
            y[(z >= low) & (z <= high)] = atom
        return np.clip(self.family.inside(y), self.floor, self.ceiling)

    @cached_property
    def _jumps(self) -> list[tuple[float, float, float]]:
        """Each atom, and the range of z that gives it."""
        if not self.atoms:
            return []
        cells = self.intervals(np.array(self.atoms))
        return list(zip(self.atoms, cells.lower, cells.upper, strict=True))

    def rounded_down(self, y: Array) -> Array:
        """The greatest value of a discrete y that is at most each of these."""
        return self.origin + self.step * np.floor((y - self.origin) / self.step + 1e-9)

    @quiet
    def threshold(self, y: Array) -> Array:
        """The z that a row is at or below whenever its y is at or below this."""
        z = self.forward(self.rounded_down(y) + self.step / 2 if self.step else y)
        low, high = self.support
        return np.where(y >= high, np.inf, np.where(y < low, -np.inf, z))

    @quiet
    def intervals(self, y: Array, bounds: Array | None = None) -> Intervals:
        """What each row says of its z. `bounds` has the lower and upper end, and may have entry."""
        lower, upper = (y, y) if bounds is None else bounds.T[:2]
        exact, top = lower == upper, self.threshold(upper)
        if self.step:
            bottom = self.threshold(np.where(exact, lower - self.step, lower))
        else:
            bottom = top.copy() if bounds is None else self.threshold(lower)
            h = replace(self, unwarp=None).forward(y[rows := exact & np.isin(y, self.tied)])
            h -= 3 * JUMP_WIDTH
            bottom[rows] = h if self.unwarp is None else self.unwarp.inverse(h)
            bottom[exact & (y <= self.floor)] = -np.inf
        entry = np.full(len(y), -np.inf)
        if bounds is not None and bounds.shape[1] > 2:
            # An event at the very time of entry is taken as just after it.
            entry = np.minimum(self.threshold(bounds[:, 2]), bottom)
        return Intervals(bottom, top, entry)

    @property
    def tied(self) -> tuple[float, ...]:
        return (*self.atoms, self.floor, self.ceiling)

    @quiet
    def log_slope(self, y: Array) -> Array:
        """log dz/dy."""
        y = self.family.inside(y)
        result = self.family.log_slope(np.clip(y, *self.ends), self.lmbda) - np.log(self.unit)
        for sign, bound, end, *_ in self._joints:
            if np.isfinite(bound):
                result -= np.where(sign * y > sign * end, np.log((y - bound) / (end - bound)), 0.0)
        if self.unwarp is not None:
            z = self.forward(y)
            result -= np.log((self.unwarp(z + 1e-6) - self.unwarp(z - 1e-6)) / 2e-6)
        return result


def box_cox_for(y: Array, weights: Array) -> BoxCox:
    """With a shift if there are zeros."""
    if y.min() > 0 or not y.any():
        return BoxCox(shift=float(y.min() == 0))
    shares = weights[y > 0] / weights[y > 0].sum()
    order = np.argsort(y[y > 0])
    return BoxCox(
        shift=float(y[y > 0][order[np.searchsorted(np.cumsum(shares[order]), 0.1 - 1e-9)]])
    )


def _exact_values(sample: SmoothSample) -> tuple[Array, Array, Array]:
    """The distinct exact values of y, their weights, and how many observations each has."""
    if sample.bounds is not None:
        sample = sample[sample.bounds[:, 0] == sample.bounds[:, 1]]
    values, index = np.unique(sample.y, return_inverse=True)
    weights = np.bincount(index, sample.weights)
    return values, weights, np.bincount(index) if sample.sampling else weights


def is_whole(sample: SmoothSample) -> Array:
    """Whether each row's y, or each of its finite ends, is a whole number."""
    ends = sample.y[:, None] if sample.bounds is None else sample.bounds[:, :2]
    return ((ends == ends.round()) & ((np.abs(ends) < 2**52) | np.isinf(ends))).all(axis=1)


def looks_discrete(sample: SmoothSample) -> bool:
    """Whether y is whole, and some value other than 0 is common."""
    values, weights, counts = _exact_values(sample)
    common = (weights >= settings.COMMON_VALUE * sample.n) & (counts > 1.5) & (values != 0)
    if not is_whole(sample).all():
        return False
    # Rare events, such as claims, are mostly 0 and otherwise mostly 1.
    rare = (
        len(values) > 1
        and values[0] == 0
        and values[1] == 1
        and weights[1] >= weights[1:].sum() / 2
    )
    return bool(common.any() or rare)


def first_response(
    family: WorkingFamily, lmbda: float, sample: SmoothSample, floor: float, discrete: bool
) -> Response:
    """`sample.y` is sorted."""
    y, family = sample.y, family.anchored(sample.y, sample.weights)
    values, weights, counts = _exact_values(sample)
    lower, upper = (y, y) if sample.bounds is None else sample.bounds.T[:2]
    piles = values[(weights >= 0.02 * sample.n) & (counts >= 5) | (lower.min() == upper.max())]
    floor = y[0] if y[0] in piles and lower.min() == y[0] else floor
    ceiling = y[-1] if y[-1] in piles and upper.max() == y[-1] else np.inf
    step, atoms = 0.0, values[(weights >= settings.COMMON_VALUE * sample.n) & (counts >= 10)]
    origin = float(values[0] if len(values) else 0.0)
    if discrete:
        step = float(np.gcd.reduce(np.diff(values).astype(np.int64))) if len(values) > 5 else 1.0
        if np.isfinite(low := family.domain[0]):  # The least value of the grid in the domain.
            floor = max(floor, origin + step * (np.floor((low - origin) / step) + 1))
    top = y[-1] + (y[-1] - sample.quantile(y, 0.5)) / 4
    if np.isinf(upper[lower >= y[-1]]).any():  # The rows that are still running lie further out.
        top = y[-1] + settings.BEYOND_CENSORING * (y[-1] - y[0])
    return Response(
        family,
        lmbda,
        (float(y[0]), float(min(top, y[-1] / 2 + family.domain[1] / 2))),
        floor=float(floor),
        ceiling=float(ceiling),
        atoms=() if discrete else tuple(atoms[(atoms > floor) & (atoms < ceiling)].tolist()),
        step=step,
        origin=origin,
    )
