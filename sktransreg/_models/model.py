"""What is fitted, and where each parameter stands in the vector of all."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._data.features import Features
from .._utils.numerics import Array, Interval
from ..errors import ErrorDistribution, Normal
from ..errors._working import WorkingErrors, free_shapes, shape_ranges
from ..families._working import WorkingFamily

# Trouble in a search: what was found, and its remedy.
Notice = tuple[str, str]


@dataclass(frozen=True)
class Model:
    """What is fitted. Its parameters are one vector: coef, θ, the family's others, γ, the
    errors' shapes and log σ.

    They are on the working scale: the design's basis, and the anchored family. `ReportedScale`
    turns them into those of h(y, λ) on the user's own columns.
    """

    family: WorkingFamily
    features: Features
    # The bounds of λ, equal if it is fixed.
    bounds: Interval
    n_coef: int
    n_gamma: int = 0
    # The valid range of each family parameter that is estimated beside λ.
    ranges: dict[str, Interval] = field(default_factory=dict)
    has_sigma: bool = True
    truncated: bool = False
    mean_function: Callable[..., Array] | None = None
    variance_function: Callable[..., Array] | None = None
    # For "power-of-mean": the log-median at which ω = 1.
    reference: float = 0.0
    # A natural unit for each parameter, which sets the steps of finite differences.
    units: Array | None = None
    errors: ErrorDistribution = Normal()

    @property
    def lambda_free(self) -> bool:
        return self.bounds[0] < self.bounds[1]

    @property
    def theta_at(self) -> int:
        return self.n_coef

    @property
    def family_part(self) -> slice:
        return slice(self.n_coef, self.n_coef + 1 + len(self.ranges))

    @property
    def gamma_part(self) -> slice:
        return slice(self.family_part.stop, self.family_part.stop + self.n_gamma)

    @cached_property
    def shape_part(self) -> slice:
        return slice(self.gamma_part.stop, self.gamma_part.stop + len(free_shapes(self.errors)))

    @property
    def sigma_at(self) -> int:
        """The position of log σ, if `has_sigma`."""
        return self.shape_part.stop

    @property
    def nonlinear_part(self) -> slice:
        """t: everything between the coefficients and σ."""
        return slice(self.n_coef, self.sigma_at)

    @cached_property
    def direct(self) -> Array:
        """The positions of the parameters that act on a row by neither its median nor its scale."""
        linear = self.gamma_part if self.features.variance_design else slice(0)
        return np.delete(np.arange(self.sigma_at), linear)[self.n_coef :]

    @property
    def size(self) -> int:
        return self.sigma_at + self.has_sigma

    @property
    def n_estimated(self) -> int:
        return self.size - (not self.lambda_free)

    def box(self) -> tuple[Array, Array]:
        """The lower and upper bound of each parameter."""
        lower = np.full(self.size, -np.inf)
        upper = np.full(self.size, np.inf)
        lower[self.theta_at], upper[self.theta_at] = self.family.to_theta(np.array(self.bounds))
        for position, (_, ends) in enumerate(shape_ranges(self.errors), self.shape_part.start):
            lower[position], upper[position] = ends
        return lower, upper

    def errors_at(self, parameters: Array) -> WorkingErrors:
        return WorkingErrors(self.errors, parameters[self.shape_part], self.shape_part.start)

    def transformation(self, parameters: Array) -> tuple[WorkingFamily, float]:
        """The family and the λ that `parameters` describe."""
        theta, *others = parameters[self.family_part]
        family = self.family
        if others:
            pairs = zip(self.ranges.items(), others, strict=True)
            family = family.replace(**{name: decode(x, ends) for (name, ends), x in pairs})
        return family, float(family.to_lambda(theta))


def encode(value: float, ends: Interval) -> float:
    """Map a family parameter to the real line, as the log of its distance from a finite end."""
    if np.isfinite(ends[0]):
        return float(np.log(value - ends[0]))
    return float(-np.log(ends[1] - value)) if np.isfinite(ends[1]) else value


def decode(x: float, ends: Interval) -> float:
    """The inverse of `encode`."""
    if np.isfinite(ends[0]):
        return float(ends[0] + np.exp(x))
    return float(ends[1] - np.exp(-x) if np.isfinite(ends[1]) else x)


def fallback_lambda(bounds: Interval) -> float:
    """The λ of a fit that cannot estimate it: 1, or the nearest bound."""
    return min(max(1.0, bounds[0]), bounds[1])


def bound_notices(model: Model, lmbda: float, setting: str = "lambda_bounds") -> tuple[Notice, ...]:
    """A notice if λ stopped on a bound. An even family's 0 is natural, and gets none."""
    low, high = model.bounds
    on_bound = min(lmbda - low, high - lmbda) <= 1e-12 * (high - low)
    if not model.lambda_free or not on_bound or (model.family.even and lmbda == 0):
        return ()
    finding = f"The estimate of lambda, {lmbda:g}, is on a bound of its range ({low:g}, {high:g})."
    return ((finding, f"Widen {setting}, or fix lmbda if the data says little about it."),)


CONSTANT_Y = "y is constant. Check the target column."
PERFECT_FIT = "the columns of X fit y perfectly. Remove any that leak the target, or add rows."


def too_few_rows(n: float, needed: int, weighted: bool) -> str:
    if weighted:
        return (
            f"the sample weights are frequencies and sum to {n:g}, but more than {needed} are "
            "needed. Scale them to sum to the number of observations."
        )
    return (
        f"there are too few rows: {n:g} sample(s), where more than {needed} are needed. "
        "Add rows, drop columns or fix lmbda."
    )
