"""One more step of the location, on all rows, where the loop could hold only some of them.

The sums of its normal equations are added up a block of rows at a time.
"""

from dataclasses import replace
from functools import reduce

import numpy as np

from ...._utils.numerics import blocks, quiet
from ...._utils.parallel import Workers
from ..data.sample import SmoothSample
from ..likelihoods.location_scale import Parameters
from ..solver.fitted import fitted_predictor, values_of
from ..solver.normal_equations import Gram, Target
from ..solver.ridge import Ridge
from ..solver.smoother import groups_of
from .location_scale import LocationScaleProblem
from .start import Start

_BLOCK_CELLS = 1 << 22
# The blocks are dealt to so many tasks, whatever the number of workers, so the sums are the same.
_TASKS = 8
_UPDATES = 3

_Sums = tuple[Gram, Target]


def _added(first: _Sums, second: _Sums) -> _Sums:
    return first[0] + second[0], first[1] + second[1]


def step_on_all_rows(
    problem: LocationScaleProblem, start: Start, sample: SmoothSample, workers: Workers
) -> None:
    """The other parameters, and g, stay as the held rows gave them."""
    location = problem.location
    warp = problem.warp.fitted()
    design = location.smoother.design
    pilot = fitted_predictor(location, sample)
    spread = [fitted_predictor(predictor, sample) for predictor in problem.spread.values()]
    clusters = sample.hidden_clusters
    n_groups = design.n_groups if clusters is None else int(clusters.max()) + 1
    mean_precision = problem.sample.mean(problem.location_terms().precisions)

    @quiet
    def block_sums(rows: slice) -> _Sums:
        block = sample[rows]
        basis = design.basis(block.X, np.float32)
        groups = design.groups(block.X)
        fitted = (pilot.coef.astype(np.float32) @ basis).astype(float)
        if groups is not None:
            fitted += pilot.intercepts[groups]
        log_scale, skewness = values_of([spread], block.X, groups, precise=False)
        tail = np.full(len(fitted), problem.leave_one_out.tail[0])
        ends = start.intervals(block).ends
        parameters = Parameters(fitted, log_scale, skewness, tail)
        terms = problem.loss.terms(ends, warp(ends.values), parameters)
        working = fitted + terms.scores / (problem.efficiency * terms.precisions)
        weights = block.weights * terms.precisions / mean_precision
        groups, _ = groups_of(design, block)
        gram = Gram.of(basis, weights, groups, n_groups)
        return gram, Target.of(basis, working, weights, groups, n_groups)

    def task_sums(task_blocks: list[slice]) -> _Sums:
        return reduce(_added, map(block_sums, task_blocks))

    all_blocks = list(blocks(len(sample.y), design.size, _BLOCK_CELLS))
    tasks = [(all_blocks[i::_TASKS],) for i in range(min(len(all_blocks), _TASKS))]
    gram, target = reduce(_added, workers.map("all rows", task_sums, tasks, threads=True))
    held = location.ridge
    location.ridge = ridge = Ridge(gram, held.prior, sample.n, held.tau, held.group_ratio)
    ridge.tune(target, _UPDATES, held.dispersion)
    location.solution = replace(location.solution, coef=ridge.coef, intercepts=ridge.intercepts)
