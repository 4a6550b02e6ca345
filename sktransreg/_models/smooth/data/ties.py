"""Equal values of y."""

from dataclasses import dataclass

import numpy as np

from ...._utils.numerics import Array, Interval
from .. import settings
from .sample import SmoothSample


@dataclass(frozen=True)
class Lattice:
    """The values origin + k · step, for whole k. Each stands for the cell around it."""

    origin: float
    step: float

    def rounded_down(self, y: Array) -> Array:
        return self.origin + self.step * np.floor((y - self.origin) / self.step + 1e-9)

    def nearest(self, y: Array) -> Array:
        return self.rounded_down(y + self.step / 2)

    def upper_edge(self, y: Array) -> Array:
        """A rounded value is at most y exactly when its latent value is at most this."""
        return self.rounded_down(y) + self.step / 2

    def cells(self, bounds: Array) -> Array:
        """Bounds on the latent values, from a lower end, an upper end and an entry for each row."""
        lowered = np.array(bounds, dtype=float)
        lowered[bounds[:, 0] == bounds[:, 1], 0] -= self.step
        return self.upper_edge(lowered)


@dataclass(frozen=True)
class Ties:
    # The values to which y was rounded, and whether the answers are rounded too.
    lattice: Lattice | None = None
    is_count: bool = False
    # The values inside y's range that have a probability of their own.
    point_masses: tuple[float, ...] = ()
    # No y is predicted beyond these.
    floor: float = -np.inf
    ceiling: float = np.inf

    def has_probability(self, y: float) -> bool:
        """Whether the model's answers give this value a probability of its own."""
        return self.is_count or y in (*self.point_masses, self.floor, self.ceiling)


def _exact_values(sample: SmoothSample) -> tuple[Array, Array, Array]:
    sample = sample[sample.is_exact]
    values, index = np.unique(sample.y, return_inverse=True)
    weights = np.bincount(index, sample.weights)
    return values, weights, np.bincount(index) if sample.sampling else weights


def is_whole(sample: SmoothSample) -> Array:
    """Whether each row's y, or each of its finite ends, is a whole number."""
    ends = sample.y[:, None] if sample.bounds is None else sample.bounds[:, :2]
    return ((ends == ends.round()) & ((np.abs(ends) < 2**52) | np.isinf(ends))).all(axis=1)


def looks_like_counts(sample: SmoothSample) -> bool:
    values, weights, counts = _exact_values(sample)
    common = (weights >= settings.COMMON_VALUE * sample.n) & (counts > 1.5) & (values != 0)
    if not is_whole(sample).all():
        return False
    rare = len(values) > 1 and values[0] == 0 and values[1] == 1
    return bool(common.any() or (rare and weights[1] >= weights[1:].sum() / 2))


def classify_ties(sample: SmoothSample, is_count: bool, floor: float, domain: Interval) -> Ties:
    y, lower, upper = sample.y, sample.lower, sample.upper
    values, weights, counts = _exact_values(sample)
    piles = values[(weights >= 0.02 * sample.n) & (counts >= 5) | (lower.min() == upper.max())]
    floor = y[0] if y[0] in piles and lower.min() == y[0] else floor
    ceiling = y[-1] if y[-1] in piles and upper.max() == y[-1] else np.inf
    atoms = values[(weights >= settings.COMMON_VALUE * sample.n) & (counts >= 10)]
    origin, lattice = float(values[0] if len(values) else 0.0), None
    if is_count:
        step = float(np.gcd.reduce(np.diff(values).astype(np.int64))) if len(values) > 5 else 1.0
        lattice = Lattice(origin, step)
        if np.isfinite(low := domain[0]):
            floor = max(floor, origin + step * (np.floor((low - origin) / step) + 1))
    if is_count or looks_like_counts(sample):
        atoms = atoms[:0]
    atoms = atoms[(atoms > floor) & (atoms < ceiling)]
    return Ties(lattice, is_count, tuple(atoms.tolist()), float(floor), float(ceiling))


def has_many_zeros(y: Array, weights: Array, sampling: bool) -> bool:
    counts = np.ones(len(y)) if sampling else weights
    enough = min(counts[y == 0].sum(), counts[y > 0].sum()) >= 10
    common = y.min() == 0 and weights[y == 0].sum() >= 0.05 * weights.sum()
    return bool(enough and common and len(np.unique(y)) > 3)


def are_copies(keys: Array, ranks: Array, counts: Array) -> bool:
    """Whether equal rows are copies of one observation, and not as many independent ones.

    Among independent rows with the same X, the next value of y is about as common as a row's own.
    Copies have no such neighbours. Taken as independent, they would show a y with no noise in it.
    """
    if len(counts) >= 30 and (counts % counts.min() == 0).all() and counts.min() > 1:
        return True
    totals = np.bincount(ranks, counts)
    beside = np.maximum(np.append(totals[1:], 0), np.append(0, totals[:-1]))
    # A pile, such as the zeros or the end of follow-up, has no neighbours either.
    piled = (totals > 5 * beside) & (totals >= 0.02 * counts.sum())
    keys, ranks, counts = (x[~piled[ranks]] for x in (keys, ranks, counts))
    identical = counts @ np.maximum(counts - 1, 0)
    if identical < 0.02 * totals.sum() or len(counts) <= 8 or not np.ptp(ranks):
        return False
    cells = np.unique(keys, return_inverse=True)[1]
    alike = counts @ (np.bincount(cells, counts)[cells] - 1)
    if identical < min(0.02 * alike, counts.sum()):  # A few ties in large cells do no harm.
        return False
    # Each pair of X and y, in order, so that neighbours are next to each other.
    pairs, index = np.unique(cells * (len(totals) + 1) + ranks, return_inverse=True)
    own, values = np.bincount(index, counts), pairs % (len(totals) + 1)
    # Some values of y, such as round ones, are more common than their neighbours in all rows.
    ratios = totals[values[1:]] / totals[values[:-1]]
    neighbours = (np.diff(pairs) == 1) * own[1:] * own[:-1] * (ratios + 1 / ratios) / 2
    return bool(neighbours.sum() < settings.COPIES * identical)
