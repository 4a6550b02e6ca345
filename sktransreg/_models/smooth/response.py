"""The transformation of y, continued so that every quantile is finite and inside the domain."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._utils.numerics import Array, Interval, quiet
from ...families import Arcsinh, BoxCox, Family
from ...families._working import WorkingFamily
from .shape import BrokenLine
from .smoother import SmoothSample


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
    # From the model's z to the standardised h, where `calibrated_tail` has found them to differ.
    tail: BrokenLine | None = None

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
        return z if self.tail is None else self.tail.inverse(z)

    @quiet
    def backward(self, z: Array) -> Array:
        h = self.centre + self.unit * (z if self.tail is None else self.tail(z))
        y = self.family.backward(h, self.lmbda)
        for sign, bound, end, height, slope in self._joints:
            run, gap = (h[beyond := sign * h > sign * height] - height) / slope, end - bound
            y[beyond] = end + run if np.isinf(bound) else bound + gap * np.exp(run / gap)
        return np.clip(self.family.inside(y), self.floor, self.ceiling)

    @quiet
    def log_slope(self, y: Array) -> Array:
        """log dz/dy."""
        y = self.family.inside(y)
        result = self.family.log_slope(np.clip(y, *self.ends), self.lmbda) - np.log(self.unit)
        for sign, bound, end, *_ in self._joints:
            if np.isfinite(bound):
                result -= np.where(sign * y > sign * end, np.log((y - bound) / (end - bound)), 0.0)
        if self.tail is not None:
            z = self.forward(y)
            result -= np.log((self.tail(z + 1e-6) - self.tail(z - 1e-6)) / 2e-6)
        return result


def auto_family(y: Array, weights: Array) -> Family:
    """Box-Cox, shifted if there are zeros, or for a signed y the inverse hyperbolic sine."""
    if y.min() < 0:
        return Arcsinh()
    if y.min() > 0 or not y.any():
        return BoxCox(shift=float(y.min() == 0))
    shares = weights[y > 0] / weights[y > 0].sum()
    order = np.argsort(y[y > 0])
    return BoxCox(
        shift=float(y[y > 0][order[np.searchsorted(np.cumsum(shares[order]), 0.1 - 1e-9)]])
    )


def first_response(
    family: WorkingFamily, lmbda: float, sample: SmoothSample, floor: float
) -> Response:
    """`sample.y` is sorted."""
    y, family = sample.y, family.anchored(sample.y, sample.weights)
    top = y[-1] + (y[-1] - sample.quantile(y, 0.5)) / 4
    ends = float(y[0]), float(min(top, y[-1] / 2 + family.domain[1] / 2))
    low, high = (
        end if sample.weights[y == end].sum() >= max(0.02 * sample.n, 5) or y[0] == y[-1] else limit
        for end, limit in ((y[0], floor), (y[-1], np.inf))
    )
    return Response(family, lmbda, ends, floor=float(low), ceiling=float(high))
