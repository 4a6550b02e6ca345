"""The search for the general model's highest maximum, with λ free or at each of many values.

Heights and margins are in units of log-likelihood.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.sample import EXACT, Sample
from ..._utils.newton import Maximum
from ..._utils.numerics import Array, quiet
from ...errors._working import free_shapes, shape_scale
from ..likelihood.point import GeneralPoint
from ..model import Model
from ..normal.scan import highest_peaks, scan_points, thin
from .ascent import ROUGH_TOLERANCE, Search, ascend
from .pilot import Pilot, fit_pilot, starts
from .stack import Stack, can_stack
from .start import start_at

NO_START = (
    "No starting point puts every row's median inside its support, with a finite likelihood. "
    "Check support, keep lambda nearer 0, set fit_intercept=True, or change beta_init."
)
# The shapes of the errors from which a maximum with heavy tails is sought.
_HEAVY_TAILS = {"df": 1.5, "tailweight": 0.4}

# Maxima are sought on a subsample of at least so many rows, and so many for each parameter.
_MIN_SUBSAMPLE = 600
_ROWS_PER_PARAMETER = 20
# With more rows than the first number of subsamples, a sample of the second number comes between
# the subsample and all rows, to save steps on all rows.
_LARGE_SAMPLE = 40
_MIDDLE_SAMPLE = 12

# A subsample, or held shapes, may misjudge a maximum's height by this much, and this much a row.
_BASE_MARGIN = 5
_MARGIN_PER_ROW = 0.02
# The margin once the shapes are free on all rows, and only the search is rough.
_FREE_SHAPES_MARGIN = 1.0
# The margin for the height of a peak between grid points, where the grid's heights are exact.
_EXACT_MARGIN = 0.05

# Maxima whose heights are closer than this are one, after a full search, after one over λ on the
# subsample, and after a rough one.
_SAME_HEIGHT = 1e-5
_SAME_HEIGHT_SUBSAMPLE = 1e-3
_SAME_HEIGHT_ROUGH = 0.01
_SUBSAMPLE_TOLERANCE = 1e-4

# The points of the first scan. They are cheaper where a `Stack` takes them all at once.
_SCAN_POINTS_STACKED = 23
_SCAN_POINTS = 11


class _Refinement(NamedTuple):
    """A rule for halving the steps of a scan beside some of its points."""

    # Whether only the best point counts, or every point that may be the best.
    best_only: bool
    # The point must have a median this near its end, in standard deviations.
    max_distance: float
    # No step is halved once it is below the range of λ over this number.
    max_steps: int


_AROUND_PROMISING = _Refinement(best_only=False, max_distance=0.5, max_steps=25)
_AROUND_BEST = _Refinement(best_only=True, max_distance=0.01, max_steps=400)
_REFINEMENTS = (_AROUND_PROMISING,) * 2 + (_AROUND_BEST,) * 4


class LocalMaximum(NamedTuple):
    """A maximum at one λ."""

    value: float
    parameters: Array
    # The least of the rows' `end_distance`.
    distance: float

    @classmethod
    def of(cls, maximum: Maximum[GeneralPoint]) -> "LocalMaximum":
        return cls(maximum.point.value, maximum.x, maximum.point.end_distance.least)


def _feasible(model: Model, sample: Sample, parameters: Array) -> bool:
    return GeneralPoint(model, parameters, sample, order=0).value > -np.inf


def _height(maximum: Maximum[GeneralPoint]) -> float:
    return maximum.point.value


def _at_lambda(model: Model, lmbda: float) -> Model:
    return replace(model, bounds=(lmbda, lmbda))


def _subsample(model: Model, sample: Sample, size: int) -> Sample:
    """About `size` rows. It is `sample` itself if that is small, or if thinning loses rank."""
    if len(sample.y) <= 2 * size:
        return sample
    subsample = thin(sample, size)
    if model.mean_function is None and np.linalg.matrix_rank(subsample.rows.basis) != model.n_coef:
        return sample
    return subsample


class MultiStart:
    """Finds the local maxima at given values of λ, and then over λ.

    The maxima are first sought on a subsample, and in a reduced model whose shapes and other
    family parameters are held at those of `template`. With censoring, estimated shapes raise
    further maxima, so the search starts from heavy tails too, and then frees the shapes.
    """

    def __init__(self, model: Model, sample: Sample, template: Array, search: Search) -> None:
        self.model, self.sample, self.template, self.search = model, sample, template, search
        self.subsample_size = max(_MIN_SUBSAMPLE, _ROWS_PER_PARAMETER * model.size)
        self.subsample = _subsample(model, sample, self.subsample_size)
        self.thinned = self.subsample is not sample

        # The positions of the reduced model's parameters, β, θ, γ and log σ, among the model's.
        self.kept = np.r_[: model.theta_at + 1, model.gamma_part, model.sigma_at : model.size]
        assert model.units is not None
        family, _ = model.transformation(template)
        self.reduced = replace(
            model,
            family=family,
            ranges={},
            units=model.units[self.kept],
            errors=model.errors_at(template).distribution(),
        )

        # Pairs of a template and its pilot fit. There are none if the model cannot be stacked.
        self.pilots: list[tuple[Array, Pilot]] = []
        if can_stack(model):
            self._add_pilot(template)
        censored = sample.bounds is not None
        self.frees_shapes = bool(free_shapes(model.errors) and self.pilots and censored)
        if self.frees_shapes:
            heavy = template.copy()
            heavy[model.shape_part] = _heavy_tails(model)
            self._add_pilot(heavy)

        # Whether `maxima` gives those of the whole model on all rows.
        self.exact = bool(self.pilots) and not self.thinned and self.reduced.size == model.size
        # A maximum this far below another may yet be the higher, in the whole model on all rows.
        n_rows = sample.weights.sum() if self.thinned else sample.counts()[EXACT]
        self.margin = _BASE_MARGIN + _MARGIN_PER_ROW * n_rows
        # The same margin for the results of `maxima`, which may have had their shapes freed.
        freed_on_all_rows = self.frees_shapes and not self.thinned
        self.final_margin = _FREE_SHAPES_MARGIN if freed_on_all_rows else self.margin

    def _add_pilot(self, template: Array) -> None:
        pilot = fit_pilot(self.model, self.subsample, template)
        if pilot is not None:
            self.pilots.append((template, pilot))

    def _expanded(self, reduced_parameters: Array) -> Array:
        """The whole model's parameters, from those of the reduced model."""
        result = self.template.copy()
        result[self.kept] = reduced_parameters
        return result

    # The maxima at given values of λ

    @quiet
    def maxima(
        self, lambdas: Array, rough: bool = False, floor: float = -np.inf
    ) -> list[list[LocalMaximum]]:
        """The local maxima at each λ, the highest first.

        A `rough` search takes few steps, and gives up on maxima far below the best or `floor`.
        """
        by_lambda = self._stacked_maxima(lambdas, rough)
        for i, lmbda in enumerate(lambdas.tolist()):
            if by_lambda[i]:
                by_lambda[i] = _distinct(by_lambda[i], _SAME_HEIGHT)
            elif (maximum := self._single_maximum(lmbda, rough, floor)) is not None:
                by_lambda[i] = [maximum]
                if rough:
                    floor = max(floor, maximum.value)
        if self.frees_shapes:
            threshold = heights(by_lambda).max() - self.margin if rough else -np.inf
            max_iter = 8 if rough else 25
            for i, lmbda in enumerate(lambdas.tolist()):
                if by_lambda[i] and by_lambda[i][0].value > threshold:
                    by_lambda[i] = self._with_free_shapes(by_lambda[i], lmbda, max_iter)
        return by_lambda

    def _stacked_maxima(self, lambdas: Array, rough: bool) -> list[list[LocalMaximum]]:
        """The maxima that the pilots' starts lead to, at every λ at once."""
        if rough:
            tol, max_iter, margin = ROUGH_TOLERANCE, 25, self.margin
        else:
            tol = max(self.search.tol, 1e-6)
            max_iter, margin = 250, np.inf
        by_lambda: list[list[LocalMaximum]] = [[] for _ in lambdas]
        for template, pilot in self.pilots:
            stack = Stack(self.model, self.subsample, template, lambdas)
            points = stack.climb(starts(stack, pilot), tol, max_iter, margin, best_only=self.exact)
            maxima = map(
                LocalMaximum, points.value, stack.parameters(points), points.least_distance
            )
            for i, maximum in zip(points.lambda_index, maxima, strict=True):
                if maximum.value > -np.inf:
                    by_lambda[i].append(maximum)
        return by_lambda

    def _single_maximum(self, lmbda: float, rough: bool, floor: float) -> LocalMaximum | None:
        """The maximum that least squares leads to, for a λ at which the stack found none."""
        start = start_at(self.reduced, self.subsample, self.template[self.kept], lmbda)
        if start is None:
            return None
        model = _at_lambda(self.reduced, lmbda)
        search = self.search.rough() if rough else self.search
        maximum = LocalMaximum.of(ascend(model, self.subsample, start, search, floor - self.margin))
        return LocalMaximum(maximum.value, self._expanded(maximum.parameters), maximum.distance)

    def _with_free_shapes(
        self, maxima: list[LocalMaximum], lmbda: float, max_iter: int
    ) -> list[LocalMaximum]:
        """Climb on from each maximum that is near the highest, with the shapes estimated."""
        model = _at_lambda(self.model, lmbda)
        search = Search(max_iter=max_iter, tol=ROUGH_TOLERANCE)
        climbed = [
            LocalMaximum.of(ascend(model, self.subsample, maximum.parameters, search))
            for maximum in maxima
            if maximum.value > maxima[0].value - 2 * self.margin
        ]
        return _distinct(climbed, _SAME_HEIGHT_ROUGH)

    def contenders(self, maxima: list[LocalMaximum]) -> list[Array]:
        """The parameters of each of one λ's maxima that could be the highest on all rows."""
        margin = 0.0 if self.exact else self.final_margin
        threshold = maxima[0].value - margin if maxima else -np.inf
        return [maximum.parameters for maximum in maxima if maximum.value >= threshold]

    # From the subsample to all rows

    def _start_on_all_rows(self, model: Model, start: Array) -> Array | None:
        """A maximum of the subsample, as a start that is feasible for every row."""
        if not self.thinned:
            return start
        sample = self.sample
        if len(sample.y) > _LARGE_SAMPLE * self.subsample_size:
            middle = thin(sample, _MIDDLE_SAMPLE * self.subsample_size)
            nearer = ascend(model, middle, start, self.search.rough())
            if nearer.converged and _feasible(model, sample, nearer.x):
                start = nearer.x
        if _feasible(model, sample, start):
            return start
        _, lmbda = model.transformation(start)
        return start_at(model, sample, start, lmbda)

    def _roughly_best(self, model: Model, candidates: list[Array]) -> Array:
        """The highest point that a few steps on all rows reach from any of `candidates`."""
        sample = self.sample
        search = self.search.rough()
        first, *others = sorted(
            candidates, key=lambda start: -GeneralPoint(model, start, sample, order=0).value
        )
        best = ascend(model, sample, first, search)
        for start in others:
            rival = ascend(model, sample, start, search, floor=_height(best) - self.margin)
            best = max(best, rival, key=_height)
        return best.x

    @quiet
    def finish(self, model: Model, maxima: list[Array]) -> Maximum[GeneralPoint] | None:
        """The highest maximum of `model` on all rows, from these parameter vectors."""
        moved = (self._start_on_all_rows(model, parameters) for parameters in maxima)
        candidates = [start for start in moved if start is not None]
        if len(candidates) > 1 and self.thinned:
            candidates = [self._roughly_best(model, candidates)]
        finished = (ascend(model, self.sample, start, self.search) for start in candidates)
        return max(finished, key=_height, default=None)

    def profile(self, lambdas: Array) -> list[LocalMaximum | None]:
        """The profile likelihood: the maximum that a fit at each λ would reach, if any."""
        result = []
        for lmbda, maxima in zip(lambdas.tolist(), self.maxima(lambdas), strict=True):
            best = maxima[0] if maxima else None
            if best and not self.exact:
                finished = self.finish(_at_lambda(self.model, lmbda), self.contenders(maxima))
                best = None if finished is None else LocalMaximum.of(finished)
            result.append(best if best and best.value > -np.inf else None)
        return result

    # The search over λ

    def _first_grid(self, guess: float) -> Array:
        """`guess`, then the logarithm's λ if the family has one, then a grid, without repeats."""
        model = self.model
        count = _SCAN_POINTS_STACKED if self.pilots else _SCAN_POINTS
        grid = scan_points(model.family, self.sample.y, model.bounds, count)
        likely = [guess, np.clip(0.0, *model.bounds)] if model.family.power_like else [guess]
        lambdas = np.append(likely, grid)
        _, first_positions = np.unique(lambdas, return_index=True)
        return lambdas[np.sort(first_positions)]

    def _midpoints(self, grid: Array, maxima: list[list[LocalMaximum]], rule: _Refinement) -> Array:
        """The values of λ that `rule` adds to a scan."""
        values = heights(maxima)
        if rule.best_only:
            promising = values == values.max()
        else:
            promising = values > values.max() - self.margin
            promising[highest_peaks(values, 3)] = True
        distances = np.array(
            [at_lambda[0].distance if at_lambda else np.inf for at_lambda in maxima]
        )
        chosen = promising & (distances < rule.max_distance)
        is_wide = np.diff(grid) > np.ptp(grid) / rule.max_steps
        midpoints = (grid[:-1] + grid[1:]) / 2
        return midpoints[(chosen[:-1] | chosen[1:]) & is_wide]

    @quiet
    def scan(self, guess: float) -> tuple[Array, list[list[LocalMaximum]]]:
        """A grid across the range of λ, and the rough maxima at each of its points.

        Hard truncation makes the peaks narrow, and too curved for Newton's method to move far in
        λ. So the scan is refined wherever it is promising, and then around its best point alone.
        """
        known: dict[float, list[LocalMaximum]] = {}

        def extend(lambdas: Array, floor: float) -> tuple[Array, list[list[LocalMaximum]]]:
            known.update(zip(lambdas.tolist(), self.maxima(lambdas, True, floor), strict=True))
            grid = np.array(sorted(known))
            return grid, [known[lmbda] for lmbda in grid]

        grid, maxima = extend(self._first_grid(guess), -np.inf)
        if self.pilots and self.model.features.support is None:
            return grid, maxima
        for rule in _REFINEMENTS:
            midpoints = self._midpoints(grid, maxima, rule)
            if len(midpoints):
                grid, maxima = extend(midpoints, heights(maxima).max())
        return grid, maxima

    @quiet
    def peaks(self, grid: Array, maxima: list[list[LocalMaximum]]) -> list[Array]:
        """A start near every peak of a scan that could be the highest."""
        values = heights(maxima)
        margin = _EXACT_MARGIN if self.exact else 2 * self.final_margin
        candidates = []
        # Where two branches of maxima cross, each has a peak in λ that the other may hide.
        for i in np.flatnonzero(summits(grid, values) > values.max() - margin):
            candidates += self.contenders(maxima[i])
        return self._with_free_lambda(candidates) if self.thinned else candidates

    def _with_free_lambda(self, candidates: list[Array]) -> list[Array]:
        """Climb from the first few candidates on the subsample, and keep the distinct high ones."""
        search = replace(
            self.search, max_iter=min(self.search.max_iter, 50), tol=_SUBSAMPLE_TOLERANCE
        )
        if self.frees_shapes:
            model = self.model
            candidates = candidates[:8]
        else:
            model = self.reduced
            candidates = [parameters[self.kept] for parameters in candidates[:4]]
        climbed = [
            LocalMaximum.of(ascend(model, self.subsample, start, search)) for start in candidates
        ]
        maxima = _distinct(climbed, _SAME_HEIGHT_SUBSAMPLE)
        high = [x.parameters for x in maxima if x.value >= maxima[0].value - 4 * self.margin]
        return high if self.frees_shapes else list(map(self._expanded, high))

    @quiet
    def zoom(self, grid: Array, values: Array) -> LocalMaximum | None:
        """The top of the profile from ever finer grids, for where Newton's steps in λ stall."""
        plausible = values > values.max() - 10 * self.margin
        lambdas = grid[plausible]
        known = dict.fromkeys(grid[~plausible].tolist())
        for _ in range(5):
            known |= zip(lambdas.tolist(), self.profile(lambdas), strict=True)
            grid = np.array(sorted(known))
            maxima = [known[lmbda] for lmbda in grid]
            best = int(np.argmax([maximum.value if maximum else -np.inf for maximum in maxima]))
            below = grid[max(best - 1, 0)]
            above = grid[min(best + 1, len(grid) - 1)]
            lambdas = np.linspace(below, above, 10)[1:-1]
        return maxima[best]


def _heavy_tails(model: Model) -> Array:
    """The estimated shapes, with any that governs the tails moved towards heavy ones."""
    errors = model.errors
    values = [_HEAVY_TAILS.get(name, errors.shapes[name][0]) for name in free_shapes(errors)]
    lower, upper = model.box()
    shapes = shape_scale(errors, np.array(values))
    return np.clip(shapes, lower[model.shape_part], upper[model.shape_part])


def _distinct(maxima: list[LocalMaximum], min_gap: float) -> list[LocalMaximum]:
    """The maxima from the highest down, less any within `min_gap` of the one before it."""
    maxima = sorted(maxima, key=lambda maximum: -maximum.value)
    return [
        maximum
        for i, maximum in enumerate(maxima)
        if i == 0 or maxima[i - 1].value - maximum.value >= min_gap
    ]


def heights(maxima: list[list[LocalMaximum]]) -> Array:
    """The highest log-likelihood at each λ, or -inf where no maximum was found."""
    return np.array([at_lambda[0].value if at_lambda else -np.inf for at_lambda in maxima])


@quiet
def summits(grid: Array, values: Array) -> Array:
    """How high each of a scan's highest peaks could reach between its grid points.

    A concave function stays below the extension of the chord from either side. A peak is credited
    with half of the greater such rise over one step. Every other point gets -inf.
    """
    steps = np.diff(grid)
    differences = np.diff(values)
    slopes = differences / steps
    rise_to_right = np.r_[0, slopes[:-1] * steps[1:], 0]
    rise_to_left = np.r_[0, -slopes[1:] * steps[:-1], 0]
    rises = np.fmax(rise_to_right, rise_to_left)
    rises[[0, -1]] = np.abs(differences[[0, -1]])
    result = np.full(len(grid), -np.inf)
    peaks = highest_peaks(values, 4)
    result[peaks] = (values + rises / 2)[peaks]
    return result
