"""The search for the general model's highest peak, with λ free or at each of many values."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._data.sample import Sample
from ..._utils.newton import Maximum, maximise
from ..._utils.numerics import Array, quiet
from ...errors._working import free_shapes, shape_scale
from ..likelihood.law import RIDGE
from ..likelihood.point import GeneralPoint
from ..likelihood.rows import RowLikelihood
from ..model import Model
from ..normal.scan import highest_peaks, scan_points, thin
from .pilot import fit_pilot, starts
from .stack import Stack, can_stack, gamma_limits
from .start import start_at

NO_START = (
    "No starting point puts every row's median inside its support, with a finite likelihood. "
    "Check support, keep lambda nearer 0, set fit_intercept=True, or change beta_init."
)
_HEAVY = {"df": 1.5, "tailweight": 0.4}


@dataclass(frozen=True)
class Search:
    """The optimiser's settings."""

    covariance: str = "observed"
    max_iter: int = 200
    tol: float = 1e-8

    def rough(self) -> "Search":
        """A few steps: enough to compare the heights of maxima."""
        return replace(self, max_iter=min(self.max_iter, 10), tol=1e-2)


class LocalMaximum(NamedTuple):
    """A maximum at one λ."""

    value: float
    parameters: Array
    # The least of the rows' `end_distance`.
    distance: float

    @classmethod
    def of(cls, found: Maximum[GeneralPoint]) -> "LocalMaximum":
        return cls(found.point.value, found.x, found.point.end_distance[0])


def closest_end(y: Array) -> float:
    """A domain's end that is this close to the data has run into them."""
    middle = np.median(y)
    nearer = min(middle - y.min(), y.max() - middle) or np.ptp(y)
    return max(1e-8 * nearer, 1e-11 * abs(middle))


def ascend(
    model: Model, sample: Sample, start: Array, search: Search, floor: float = -np.inf
) -> Maximum[GeneralPoint]:
    """Newton's method from a feasible start."""
    lower, upper = model.box()
    if model.features.variance_design is not None:
        lower[model.gamma_part], upper[model.gamma_part] = gamma_limits(sample)
    spread = np.ptp(sample.y)
    for position, ends in enumerate(model.ranges.values(), model.theta_at + 1):
        limits = np.log([closest_end(sample.y), 1e6 * spread])
        if np.isfinite(ends).any():
            lower[position], upper[position] = limits if np.isfinite(ends[0]) else -limits[::-1]

    def evaluate(x: Array) -> GeneralPoint:
        point = GeneralPoint(model, x, sample)
        point.value = point.value if point.end_distance[1] > RIDGE / 100 else -np.inf
        return point

    if model.has_sigma and model.truncated:
        furthest = RowLikelihood(
            model, start, sample.rows[:: len(sample.y) // 500 + 1]
        ).end_distance.max()
        if 0 < furthest < 1e-3:
            upper[model.sigma_at] = start[model.sigma_at] + np.log(furthest / RIDGE)
    return maximise(
        evaluate,
        np.clip(start, lower, upper),
        lower,
        upper,
        search.tol,
        search.max_iter,
        floor,
    )


def _feasible(model: Model, sample: Sample, parameters: Array) -> bool:
    return GeneralPoint(model, parameters, sample, 0).value > -np.inf


class MultiStart:
    """Finds the local maxima at given values of λ, and then over λ.

    The maxima are sought on `part`, which with many rows is a subsample, and with the shapes and
    the family's other parameters held at those of `template`. With censoring, estimated shapes
    raise maxima of their own, so those are sought from heavy tails too, and then `freed`.
    """

    def __init__(self, model: Model, sample: Sample, template: Array, search: Search) -> None:
        self.model, self.sample, self.template, self.search = model, sample, template, search
        self.size = max(600, 20 * model.size)
        self.part = thin(sample, self.size) if len(sample.y) > 2 * self.size else sample
        if model.mean_function is None and self.part is not sample:
            spans = np.linalg.matrix_rank(self.part.rows.basis) == model.n_coef
            self.part = self.part if spans else sample
        self.held = np.r_[: model.theta_at + 1, model.gamma_part, model.sigma_at : model.size]
        assert model.units is not None
        self.plain = replace(
            model,
            family=model.transformation(template)[0],
            ranges={},
            units=model.units[self.held],
            errors=model.errors_at(template).distribution(),
        )
        pilot = fit_pilot(model, self.part, template) if can_stack(model) else None
        self.pilots = [] if pilot is None else [(template, pilot)]
        self.freed = bool(free_shapes(model.errors) and self.pilots and sample.bounds is not None)
        if self.freed:
            heavy = template.copy()
            heavy[model.shape_part] = _heavy_tails(model)
            if (pilot := fit_pilot(model, self.part, heavy)) is not None:
                self.pilots.append((heavy, pilot))
        # Whether these maxima are those of the whole model on all rows.
        self.exact = bool(self.pilots) and self.part is sample and self.plain.size == model.size
        # A maximum this far below another here may yet be the higher on all rows.
        self.margin = (
            5 + 0.02 * sample.counts()[0]
            if self.part is sample
            else 5 + 0.02 * sample.weights.sum()
        )
        # The same, for maxima that have been freed on all rows.
        self.doubt = 1.0 if self.freed and self.part is sample else self.margin

    def _whole(self, parameters: Array) -> Array:
        result = self.template.copy()
        result[self.held] = parameters
        return result

    @quiet
    def maxima(
        self, lambdas: Array, rough: bool = False, floor: float = -np.inf
    ) -> list[list[LocalMaximum]]:
        """At each λ, the highest first. A `rough` search gives up on those that are far too low."""
        found: list[list[LocalMaximum]] = [[] for _ in lambdas]
        for template, pilot in self.pilots:
            stack = Stack(self.model, self.part, template, lambdas)
            limits = (1e-2, 25, self.margin) if rough else (max(self.search.tol, 1e-6), 250, np.inf)
            points = stack.climb(starts(stack, pilot), *limits, best_only=self.exact)
            tops = map(LocalMaximum, points.value, stack.parameters(points), points.distances[:, 0])
            for i, top in zip(points.slot, tops, strict=True):
                if top.value > -np.inf:
                    found[i].append(top)
        for own, lmbda in zip(found, lambdas.tolist(), strict=True):
            start = (
                None if own else start_at(self.plain, self.part, self.template[self.held], lmbda)
            )
            if start is not None:
                fixed, search = replace(self.plain, bounds=(lmbda, lmbda)), self.search
                top = LocalMaximum.of(
                    ascend(
                        fixed,
                        self.part,
                        start,
                        search.rough() if rough else search,
                        floor - self.margin,
                    )
                )
                own.append(LocalMaximum(top.value, self._whole(top.parameters), top.distance))
                floor = max(floor, top.value) if rough else floor
            own[:] = _distinct(own, 1e-5)
        if self.freed:
            least = heights(found).max() - self.margin if rough else -np.inf
            found = [
                self._free(own, lmbda, 8 if rough else 25) if own and own[0].value > least else own
                for own, lmbda in zip(found, lambdas.tolist(), strict=True)
            ]
        return found

    def _free(self, maxima: list[LocalMaximum], lmbda: float, steps: int) -> list[LocalMaximum]:
        """Some steps towards each maximum, with the shapes free."""
        fixed, search = replace(self.model, bounds=(lmbda, lmbda)), Search(max_iter=steps, tol=1e-2)
        near = (top for top in maxima if top.value > maxima[0].value - 2 * self.margin)
        return _distinct(
            [LocalMaximum.of(ascend(fixed, self.part, x.parameters, search)) for x in near], 0.01
        )

    @quiet
    def finish(self, model: Model, maxima: list[Array]) -> Maximum[GeneralPoint] | None:
        """The highest top of `model` on all rows, from these maxima."""
        sample, search, found = self.sample, self.search, []
        for x in maxima:
            if len(sample.y) > 40 * self.size and self.part is not sample:
                nearer = ascend(model, thin(sample, 12 * self.size), x, search.rough())
                x = nearer.x if nearer.converged and _feasible(model, sample, nearer.x) else x
            if self.part is sample or _feasible(model, sample, x):
                found.append(x)
            elif (start := start_at(model, sample, x, model.transformation(x)[1])) is not None:
                found.append(start)
        if len(found) > 1 and self.part is not sample:
            found.sort(key=lambda x: -GeneralPoint(model, x, sample, 0).value)
            best = ascend(model, sample, found[0], search.rough())
            for x in found[1:]:
                other = ascend(model, sample, x, search.rough(), best.point.value - self.margin)
                best = max(best, other, key=lambda top: top.point.value)
            found = [best.x]
        tops = (ascend(model, sample, x, search) for x in found)
        return max(tops, key=lambda top: top.point.value, default=None)

    def contenders(self, maxima: list[LocalMaximum]) -> list[Array]:
        margin = 0.0 if self.exact else self.doubt
        return [top.parameters for top in maxima if top.value >= maxima[0].value - margin]

    def profile(self, lambdas: Array) -> list[LocalMaximum | None]:
        """What a fit at each λ would reach."""
        result = []
        for lmbda, maxima in zip(lambdas.tolist(), self.maxima(lambdas), strict=True):
            top = maxima[0] if maxima else None
            if top and not self.exact:
                found = self.finish(
                    replace(self.model, bounds=(lmbda, lmbda)), self.contenders(maxima)
                )
                top = None if found is None else LocalMaximum.of(found)
            result.append(top if top and top.value > -np.inf else None)
        return result

    @quiet
    def scan(self, guess: float) -> tuple[Array, list[list[LocalMaximum]]]:
        """The maxima across λ's range.

        A support that cuts hard makes them narrow, and too bent for Newton's method to move far in
        λ. So the scan is refined wherever it is promising, and then around its best point alone.
        """
        model, stacked = self.model, bool(self.pilots)
        lambdas = scan_points(model.family, self.sample.y, model.bounds, 23 if stacked else 11)
        lambdas = np.append(
            [guess, np.clip(0.0, *model.bounds)][: 1 + model.family.power_like], lambdas
        )
        lambdas = lambdas[np.sort(np.unique(lambdas, return_index=True)[1])]
        known: dict[float, list[LocalMaximum]] = {}
        values = np.array([-np.inf])
        for stage in range(1 if stacked and model.features.support is None else 7):
            if len(lambdas):
                known |= zip(
                    lambdas.tolist(), self.maxima(lambdas, True, values.max()), strict=True
                )
            grid = np.array(sorted(known))
            values = heights([known[x] for x in grid])
            distances = np.array([known[x][0].distance if known[x] else np.inf for x in grid])
            if stage < 2:
                promising = values > values.max() - self.margin
                promising[highest_peaks(values, 3)] = True
                chosen, finest = promising & (distances < 0.5), 25
            else:
                chosen, finest = (distances < 0.01) & (values == values.max()), 400
            split = (chosen[:-1] | chosen[1:]) & (np.diff(grid) > np.ptp(grid) / finest)
            lambdas = ((grid[:-1] + grid[1:]) / 2)[split]
        return grid, [known[x] for x in grid]

    @quiet
    def peaks(self, grid: Array, maxima: list[list[LocalMaximum]]) -> list[Array]:
        """Starts near every local maximum of a scan that could be the highest."""
        values, found = heights(maxima), []
        reach = summits(grid, values)
        # Where two maxima cross, each has a peak of its own that the other may hide.
        for i in np.flatnonzero(reach > values.max() - (0.05 if self.exact else 2 * self.doubt)):
            found += self.contenders(maxima[i])
        if self.part is not self.sample:
            free = replace(self.search, max_iter=min(self.search.max_iter, 50), tol=1e-4)
            model, own = (self.model, slice(None)) if self.freed else (self.plain, self.held)
            near = found[: 8 if self.freed else 4]
            tops = _distinct(
                [LocalMaximum.of(ascend(model, self.part, x[own], free)) for x in near], 1e-3
            )
            found = [top.parameters for top in tops if top.value >= tops[0].value - 4 * self.margin]
            found = found if self.freed else list(map(self._whole, found))
        return found

    @quiet
    def zoom(self, grid: Array, values: Array) -> LocalMaximum | None:
        """The top of the profile from ever finer grids, for where Newton's steps in λ stall."""
        close = values > values.max() - 10 * self.margin
        lambdas, known = grid[close], dict.fromkeys(grid[~close].tolist())
        for _ in range(5):
            known |= zip(lambdas.tolist(), self.profile(lambdas), strict=True)
            grid = np.array(sorted(known))
            i = int(np.argmax([top.value if (top := known[x]) else -np.inf for x in grid]))
            lambdas = np.linspace(grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)], 10)[1:-1]
        return known[grid[i]]


def _heavy_tails(model: Model) -> Array:
    """The estimated shapes, with any that governs the tails moved towards heavy ones."""
    errors = model.errors
    names = free_shapes(errors)
    values = [_HEAVY.get(name, errors.shapes[name][0]) for name in names]
    return np.clip(
        shape_scale(errors, np.array(values)), *np.array(model.box())[:, model.shape_part]
    )


def _distinct(tops: list[LocalMaximum], gap: float) -> list[LocalMaximum]:
    """The highest first. Tops of the same height are one maximum."""
    tops = sorted(tops, key=lambda top: -top.value)
    return [top for i, top in enumerate(tops) if not i or tops[i - 1].value - top.value >= gap]


def heights(maxima: list[list[LocalMaximum]]) -> Array:
    return np.array([own[0].value if own else -np.inf for own in maxima])


@quiet
def summits(grid: Array, values: Array) -> Array:
    """At each local maximum of a scan, the most that its peak could reach if it is concave."""
    slopes, steps = np.diff(values) / np.diff(grid), np.diff(grid)
    rises = np.fmax(np.r_[0, slopes[:-1] * steps[1:], 0], np.r_[0, -slopes[1:] * steps[:-1], 0])
    result, peaks = np.full(len(grid), -np.inf), highest_peaks(values, 4)
    rises[[0, -1]] = np.abs(np.diff(values)[[0, -1]])
    result[peaks] = (values + rises / 2)[peaks]
    return result
