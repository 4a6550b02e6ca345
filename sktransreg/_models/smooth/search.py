"""The steps of the fit: λ and the additive model, the full location, and then scale and shape."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..._utils.numerics import Array, blocks, quiet
from ..._utils.parallel import Workers
from . import shape
from .axes import Axis, CategoricalAxis, numeric_axis
from .recalibration import fit_moves, observed_scores
from .response import Response
from .ridge import Gram, Ridge, Target
from .screening import MAX_GROUPS, Screen, grouping_by, kernel_on
from .smoother import Smoother, SmoothSample, groups_of
from .terms import Kernel, Main, SmoothDesign, Term

# "auto", or the pairs of columns.
Interactions = str | Sequence[tuple[int, ...]]
# A category with more levels than this is absorbed.
_DENSE_LEVELS = 100
_MEAN_DEVIATION = np.sqrt(2 / np.pi)


@dataclass(frozen=True)
class Part:
    """A fitted function of the columns. Each row of these arrays is one such function."""

    design: SmoothDesign
    coef: Array
    # Each group's intercept, and last the 0 of a new group.
    intercepts: Array
    # τ, ρ and σ², and the degrees of freedom and variance of each term and then of the groups.
    tau: Array
    ratio: Array
    noise: Array
    edf: Array
    variances: Array

    def __call__(self, X: Array, dtype: type = float) -> Array:
        return self.with_groups(self.design.values(self.coef, X, dtype), self.design.groups(X))

    def with_groups(self, values: Array, groups: Array | None) -> Array:
        return values if groups is None else values + self.intercepts[:, groups]

    def from_basis(self, basis: Array, X: Array) -> Array:
        """`basis` may go on with other terms."""
        values = (self.coef.astype(basis.dtype) @ basis[: self.design.size]).astype(float)
        return self.with_groups(values, self.design.groups(X))


def part_of(design: SmoothDesign, ridges: Sequence[Ridge]) -> Part:
    products, sizes = ridges[0].gram.products, ridges[0].gram.group_sums[:, 0]
    covariance = (products - np.outer(products[0], products[0]) / products[0, 0]) / products[0, 0]
    grouped = design.grouping is not None

    def figures(ridge: Ridge) -> tuple:
        coef, intercepts = ridge.coef, ridge.intercepts[: None if grouped else 0]
        edf = [ridge.edf[own].sum() for own in design.slices]
        variances = [coef[own] @ covariance[own, own] @ coef[own] for own in design.slices]
        if grouped:
            edf.append(ridge.group_edf)
            variances.append(np.cov(intercepts, aweights=sizes, ddof=0))
        variances = np.maximum(variances, 0.0).tolist()  # Rounding can leave a null term's below 0.
        return coef, np.append(intercepts, 0.0), ridge.tau, ridge.ratio, ridge.noise, edf, variances

    return Part(design, *(np.array(column) for column in zip(*map(figures, ridges), strict=True)))


def additive_design(axes: tuple[Axis, ...], sample: SmoothSample) -> SmoothDesign:
    """A main effect for each column that varies. The largest category may be absorbed."""
    columns = [j for j, axis in enumerate(axes) if axis.size or getattr(axis, "has_missing", 0)]
    columns = [j for j in columns if axes[j].size or not np.isnan(sample.X[:, j]).all()]
    levels = {j: axes[j].size for j in columns if isinstance(axes[j], CategoricalAxis)}
    grouping, largest = None, max(levels, key=levels.__getitem__, default=None)
    if largest is not None and levels[largest] > _DENSE_LEVELS and sample.clusters is None:
        keys = np.arange(float(min(levels[largest], MAX_GROUPS)))  # The levels' ranks.
        grouping = grouping_by((largest,), keys)
        columns.remove(largest)
        del levels[largest]
    most = 1200  # Rarer levels than fit in this many dummies are pooled.
    while sum(min(size, most) for size in levels.values()) > 1500 and most > 2:
        most = int(0.8 * most)
    resolution = int(np.clip(min(12, 700 // max(len(columns), 1)), 2, None))
    terms = (Main(j, most if j in levels else resolution) for j in columns)
    return SmoothDesign(axes, tuple(terms), grouping)


def _winsorised(response: Response, sample: SmoothSample) -> Array:
    """y, with the few values that stand far from all the others brought in."""
    y, share = sample.y, (1.5 + sample.n / 1000) / sample.n
    z = response.forward(y)
    low, high = sample.quantile(z, np.clip([share, 1 - share], [0, 0.75], [0.25, 1]))
    fences = np.array([low, high]) + (high - low) * np.array([-0.75, 0.75])
    wild = ((z < fences[0]) | (z > fences[1])) & (high > low)
    return np.where(wild, response.backward(z.clip(*fences)), y)


class Additive(NamedTuple):
    response: Response
    smoother: Smoother
    ridge: Ridge
    z: Array
    # The log-likelihood at each λ of the grid, with the penalties held.
    profile: Array


@quiet
def fit_additive(
    response: Response, design: SmoothDesign, sample: SmoothSample, grid: Array
) -> Additive:
    """Take turns between the penalties and λ."""
    smoother, y = Smoother(design, sample), _winsorised(response, sample)
    heights, log_slopes = response.family.table(y, grid)
    heights = heights - sample.mean(heights)[:, None]
    units = np.sqrt(sample.mean(heights**2))
    usable = np.isfinite(units) & (units > 0)
    table = smoother.target(np.where(usable, heights.T / units, 0.0))
    jacobians = np.where(usable, sample.mean(log_slopes) - np.log(units), -np.inf)

    def standardised(lmbda: float) -> tuple[Response, Array]:
        h = response.family.forward(y, lmbda)
        centre = sample.mean(h)
        unit = np.sqrt(sample.mean((h - centre) ** 2))
        if not np.isfinite(unit):
            raise ValueError(
                f"{response.family!r} overflows on this y at lambda = {lmbda:g}. Rescale y, or "
                "choose lmbda nearer 0."
            )
        own = replace(response, lmbda=lmbda, centre=centre, unit=unit or 1.0)
        return own, (h - centre) / own.unit

    ridge, lmbda = smoother.ridge(), response.lmbda
    for iterations in (0, 3, 3):
        ridge.tune(smoother.target(standardised(lmbda)[1]), iterations)
        profile = sample.n * (jacobians - np.log(ridge.penalised_squares(table) / sample.n) / 2)
        lmbda = _peak(grid, profile)
    response, z = standardised(lmbda)
    return Additive(response, smoother, ridge.tune(smoother.target(z), 1), z, profile)


def _peak(grid: Array, values: Array) -> float:
    """The top of the parabola through the highest value and its neighbours."""
    best = int(values.argmax())
    if not 0 < best < len(grid) - 1 or not np.isfinite(values[best - 1 : best + 2]).all():
        return float(grid[best])
    before, here, after = values[best - 1 : best + 2]
    offset = (after - before) / (4 * here - 2 * before - 2 * after or 1.0)
    return float(np.interp(best + offset, np.arange(len(grid)), grid))


def _has_small_groups(design: SmoothDesign, sample: SmoothSample) -> bool:
    return design.grouping is not None and len(sample.y) <= 8 * len(design.grouping.keys)


def _small_design(
    design: SmoothDesign, sample: SmoothSample, location: Array, joint: bool = False
) -> tuple[SmoothDesign, SmoothSample]:
    """Coarser main effects, and one more of the fitted location, which becomes the last column."""
    mains = [term for term in design.terms if isinstance(term, Main)]
    size = int(np.clip(min(0.8 * sample.n**0.25, 250 // (len(mains) + 1)), 1, 12))
    size = max(size, 7 // max(len(mains), 1))
    terms: list[Term] = [
        Main(
            x.column, _DENSE_LEVELS if isinstance(design.axes[x.column], CategoricalAxis) else size
        )
        for x in mains
    ]
    axis = numeric_axis(location.round(9), sample.weights, sample.n)
    if axis.size and len(mains) + (design.grouping is not None) > 1:
        terms.append(Main(len(design.axes), size + 2))
    # In a small group, each row's residual holds the others', and would give its own scale away.
    grouping = None if _has_small_groups(design, sample) else design.grouping
    small = SmoothDesign((*design.axes, axis), tuple(terms), grouping)
    sample = replace(sample, X=np.column_stack([sample.X, location]))
    kernels = [term for term in design.terms if isinstance(term, Kernel) and joint]
    count = int(8 * sample.n**0.25)
    if kernels and count:
        small = small.extended(
            [kernel_on(small, sample, kernels[0].columns, kernels[0].shares, count)]
        )
    return small, sample


class Scale(NamedTuple):
    ridge: Ridge
    # Each row's log scale, fitted with the row and without it.
    fitted: Array
    left_out: Array


def _fit_scale(
    smoother: Smoother, residuals: Array, known: Array | float, iterations: int
) -> Scale:
    """Regress the absolute errors with a log link. `known` is variance that it need not explain."""
    sample, ridge = smoother.sample, smoother.ridge(np.full(len(smoother.prior.kinds), 0.01), 0.01)
    typical = max(sample.mean(np.abs(residuals)) / _MEAN_DEVIATION, 1e-9)
    fitted = np.full(len(residuals), np.log(typical))
    for _ in range(iterations):
        errors = residuals / np.sqrt(np.exp(2 * fitted) + known)
        sizes = np.abs(errors - sample.quantile(errors, 0.5))
        sizes = np.minimum(sizes, 5 * sample.mean(sizes)) / _MEAN_DEVIATION + 1e-3
        level = sample.mean(sizes)
        steps = sizes / level - 1
        working = fitted + np.log(level) + steps
        ridge.tune(smoother.target(working), 2, max(sample.mean(steps**2), 0.3))
        fitted = smoother.fitted(ridge).clip(np.log(typical) - 7, np.log(typical) + 7)
    return Scale(ridge, fitted, smoother.left_out(ridge, working))


class Robustness(NamedTuple):
    """The M-estimator ψ(e) = tanh(e / width), and its asymptotic variance."""

    centre: float
    width: float
    slope: float
    variance: float

    @classmethod
    def best(cls, errors: Array, sample: SmoothSample) -> "Robustness":
        centre = sample.quantile(errors, 0.5)
        sizes, found = np.abs(errors - centre), []
        spread = max(sample.quantile(sizes, 0.5) / 0.6745, 0.3 * sample.mean(sizes), 1e-9)
        for width in spread * np.array([1.0, 1.5, 2.5, 5.0]):
            psi = np.tanh((errors - centre) / width)
            slope = sample.mean(1 - psi**2)
            variance = sample.mean((psi - sample.mean(psi)) ** 2) * (width / slope) ** 2
            found.append(cls(centre, width, slope, max(variance, 1e-12)))
        return min(found, key=lambda one: one.variance)

    def working(self, z: Array, fitted: Array, scale: Array) -> Array:
        """The target whose least-squares fit is one step towards the M-estimate."""
        return fitted + scale * np.tanh((z - fitted) / scale / self.width) * self.width / self.slope


def precision_map(log_scale: Array, sample: SmoothSample) -> Callable[[Array], Array]:
    """From a log scale to a weight. These rows' have a mean of 1, and no few of them dominate."""
    least = sample.quantile(log_scale, 0.5) - np.log(10) / 2
    mean = sample.mean(np.exp(-2 * np.maximum(log_scale, least)))
    return lambda values: np.exp(-2 * np.maximum(values, least)) / mean


def joint_terms(screen: Screen, interactions: Interactions, share: float = 1.0) -> list[Term]:
    """Pairs of columns, and the kernel. Their sizes grow with the fourth root of the rows."""
    size, terms = int(25 * share * screen.sample.n**0.25), []
    if interactions:
        terms += screen.interactions(None if isinstance(interactions, str) else interactions, size)
    return terms + (screen.kernel(min(size, 400)) if interactions == "auto" else [])


def _choose_terms(
    additive: Additive, interactions: Interactions
) -> tuple[SmoothDesign, Part, Array]:
    """The full design, a first fit of the scale, and the additive fit's own scale for each row."""
    smoother, ridge, z = additive.smoother, additive.ridge, additive.z
    design, sample, fitted = smoother.design, smoother.sample, smoother.fitted(ridge)
    small = Smoother(*_small_design(replace(design, grouping=None), sample, fitted))
    scale = _fit_scale(small, z - smoother.left_out(ridge, z), 0.0, 2)
    errors = (z - fitted) / np.exp(scale.left_out)
    errors = errors.clip(*sample.quantile(errors, 0.5) + np.array([-3.5, 3.5]))
    errors -= sample.mean(errors)
    screen = Screen(smoother, ridge, errors, precision_map(scale.left_out, sample)(scale.left_out))
    if design.grouping is None and sample.clusters is None:
        grouping = screen.grouping()
        if grouping is not None and (interactions == "auto" or len(grouping.columns) == 1):
            design = replace(design, grouping=grouping)
    terms = screen.details(int(20 * sample.n**0.25)) + joint_terms(screen, interactions)
    return design.extended(terms), part_of(small.design, [scale.ridge]), scale.left_out


class Location(NamedTuple):
    part: Part
    # The rows that the scale is fitted to: their fitted location, their residual as new rows, and
    # the variance of their group's intercept.
    sample: SmoothSample
    fitted: Array
    residuals: Array
    known: Array | float
    # The variance of each group's intercept, and last that of a new group's.
    group_variances: Array


def _added(first: tuple[Gram, Target], second: tuple[Gram, Target]) -> tuple[Gram, Target]:
    return first[0] + second[0], first[1] + second[1]


def fit_location(
    additive: Additive, sample: SmoothSample, interactions: Interactions, workers: Workers
) -> Location:
    design, first_scale, log_scale = _choose_terms(additive, interactions)
    first, held, z = additive.smoother, additive.smoother.sample, additive.z
    precision = precision_map(log_scale, held)
    precisions = precision(log_scale)
    smoother, scale = Smoother(design, held, precisions), precisions**-0.5
    ridge = smoother.ridge(additive.ridge.tau, additive.ridge.ratio or 0.3)
    fitted = smoother.fitted(ridge.tune(smoother.target(z), 4))
    robust = Robustness.best((z - fitted) / scale, held)
    if ridge.edf.sum() + ridge.group_edf > held.n / 4:  # Leaving a row out needs a linear fit then.
        robust = Robustness(0.0, 1e3, 1.0, robust.variance)
    for _ in range(3):
        working = robust.working(z, fitted, scale)
        fitted = smoother.fitted(ridge.tune(smoother.target(working), 1))

    if held is not sample:  # One pass over all rows, from the fit to those that were held.
        pilots = part_of(first.design, [additive.ridge]), part_of(design, [ridge])
        n_groups = groups_of(design, sample[:1] if sample.clusters is None else sample)[1]
        limits = z.min() - np.ptp(z) / 4, z.max() + np.ptp(z) / 4

        def sums(rows: slice) -> tuple[Gram, Target]:
            block = sample[rows]
            basis, groups = design.basis(block.X, np.float32), groups_of(design, block)[0]
            rough, fine = (pilot.from_basis(basis, block.X)[0] for pilot in pilots)
            own = precision(first_scale(np.column_stack([block.X, rough]), np.float32)[0])
            target = robust.working(
                additive.response.forward(block.y).clip(*limits), fine, own**-0.5
            )
            layout = (block.weights * own, groups, n_groups)
            return Gram.of(basis, *layout), Target.of(basis, target, *layout)

        def totals(parts: list[slice]) -> tuple[Gram, Target]:
            return reduce(_added, map(sums, parts))

        parts = list(blocks(len(sample.y), design.size, cells=1 << 23))
        tasks = [(parts[i::8],) for i in range(min(len(parts), 8))]
        gram, target = reduce(_added, workers.map("all rows", totals, tasks, threads=True))
        ridge = Ridge(gram, smoother.prior, sample.n, ridge.tau, ridge.ratio).tune(target, 3)
    residuals, known = z - smoother.left_out(ridge, working), smoother.unexplained(ridge)
    variances = ridge.noise * np.append(ridge.shrinkage, ridge.ratio)
    if isinstance(known, np.ndarray) and smoother.groups is not None:
        # Where y hardly varies within the groups, σ² and ρ are poor guides to either variance.
        alone = known >= variances[-1] * (1 - 1e-9)
        seen = held.weights * ~alone
        share = min(1.0, 0.6 * (seen @ residuals**2) / (seen @ known or 1.0))
        between = max(variances[-1], np.mean(ridge.intercepts**2))
        known, variances = (
            np.where(alone, between, share * known),
            np.append(share * variances[:-1], between),
        )
    # In small groups a row's intercept is largely its own y. Nothing else may leave the row out:
    # among rows that are alike, that would give the residual away to the scale and the shape.
    fitted = smoother.fitted(ridge)
    if _has_small_groups(design, held) and smoother.groups is not None:
        sizes = np.bincount(smoother.groups + 1, held.weights)[smoother.groups + 1]
        small = sizes <= np.clip(held.n / 100, 8, 30)
        fitted = np.where(small, smoother.left_out_of_group(ridge, working), fitted)
    return Location(part_of(design, [ridge]), held, fitted, residuals, known, variances)


class Spread(NamedTuple):
    part: Part
    errors: shape.BrokenLine
    # The variance, in units of the scale, of the errors as the location's fit weighs them.
    noise: float
    left_out: Array
    # On the scale of a row whose group is new.
    new_group_factor: float
    observed_scores: shape.BrokenLine
    # The fitted share of the rows above each of some values of z.
    share_above: Callable[[Array], Array]


def _size_ratio(errors: Array, chosen: Array, sample: SmoothSample) -> float:
    """How much larger some rows' errors are than the others', as far as chance cannot explain
    it."""
    if (count := min(chosen.sum(), (~chosen).sum())) < 10:
        return 1.0
    first, second = (sample[x].quantile(np.abs(errors[x]), 0.85) + 1e-6 for x in (chosen, ~chosen))
    return float(np.exp(np.sign(gap := np.log(first / second)) * max(abs(gap) - count**-0.5, 0.0)))


def fit_spread(location: Location) -> Spread:
    """The log scale, and then the parameters of the shape, on one small basis."""
    smoother = Smoother(
        *_small_design(location.part.design, location.sample, location.fitted, True)
    )
    sample = smoother.sample
    scale = _fit_scale(smoother, location.residuals, location.known, 4)
    errors = location.residuals / np.sqrt(np.exp(2 * scale.left_out) + location.known)

    alone = np.zeros(len(errors), dtype=bool) | (location.known == location.group_variances[-1])
    factor = 1.0 if location.part.design.grouping is None else _size_ratio(errors, alone, sample)
    errors = np.where(alone, errors / factor, errors)
    ranks = shape.rank_scores(errors, sample)
    start = np.full(len(scale.ridge.tau), 3 / max(sample.n, 30.0))
    ridges = [smoother.ridge(start, 0.001) for _ in range(shape.N_PARAMETERS)]
    parameters, s = np.zeros((shape.N_PARAMETERS, len(errors))), ranks
    for _ in range(3):
        steps = shape.estimating_functions(shape.Warp(parameters).inverse(s))
        steps -= sample.mean(steps)[:, None]
        working = parameters + steps
        for own, ridge, target, variance in zip(
            parameters, ridges, working, shape.VARIANCES, strict=True
        ):
            own[:] = smoother.fitted(ridge.tune(smoother.target(target), 2, variance))
        s = np.interp(ranks, *shape.marginal_scores(parameters, sample)[::-1])
    pooled = shape.pool_errors(errors, parameters, sample)
    moves = fit_moves(smoother, parameters, pooled.inverse(errors), start)
    parameters = np.vstack([parameters, *map(smoother.fitted, moves)])
    part = part_of(smoother.design, [scale.ridge, *ridges, *moves])
    observed = observed_scores(shape.Warp(parameters).inverse(pooled.inverse(errors)), sample)

    def share_above(values: Array) -> Array:
        # The highest rows are all kept, since they decide it.
        n, step = len(errors), len(errors) // 1500 + 1
        rows = np.unique(np.append(np.arange(0, n, step), np.arange(max(n - 500, 0), n)))
        weights = np.where(rows < n - 500, step, 1) * sample.weights[rows]
        sd = np.sqrt(np.exp(2 * scale.fitted) + location.known)[rows]
        scores = shape.Warp(parameters[:, rows]).inverse(
            pooled.inverse((values[:, None] - location.fitted[rows]) / sd)
        )
        return ndtr(-scores) @ weights / weights.sum()

    noise = Robustness.best(errors, sample).variance
    return Spread(part, pooled, noise, errors, factor, observed, share_above)
