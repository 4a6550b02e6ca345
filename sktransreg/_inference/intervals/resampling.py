"""One bootstrap for every model: draw a sample, and fit it again."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._data.sample import Sample
from ..._models.fit import Fit, LikelihoodFit
from ..._utils.alerts import warn
from ..._utils.limits import MAX_BOOTSTRAP_CELLS, MAX_RESAMPLED_ROWS, require_within
from ..._utils.numerics import Array, quiet
from ..._utils.parallel import Resources

Draw = Callable[[np.random.Generator], Sample]

# If a smaller share of the refits succeeds, the survivors may be unrepresentative.
_LEAST_SUCCESS_RATE = 0.9
# A row that a draw leaves out may keep this weight, so that the design keeps its rank.
_TRACE_WEIGHT = 1e-6


def bootstrap_fits(fit: Fit, resources: Resources) -> list[Fit]:
    """The model's refits to resampled data. They are cached, and serve all rows and questions.

    A likelihood model of exact, independent rows draws y from itself. Any other resamples rows.
    """
    sample = fit.stored("method='bootstrap'")
    draw: Draw = partial(from_rows, sample)
    if isinstance(fit, LikelihoodFit):
        require_within(
            resources.n_resamples * fit.model.size**2,
            MAX_BOOTSTRAP_CELLS,
            "n_resamples times the squared number of parameters",
            "Lower n_resamples, or use the default method.",
        )
        # The model says nothing of how rows were censored, clustered or sampled.
        if not sample.dependent and sample.bounds is None:
            draw = partial(from_model, fit, repeated_rows(sample))
    key = ("bootstrap", id(fit), resources.n_resamples, resources.seed)
    return resources.once(key, lambda: _refits(fit, draw, resources))


def _refits(fit: Fit, draw: Draw, resources: Resources) -> list[Fit]:
    """The refits that succeed, with a warning if many fail."""
    count = resources.n_resamples
    attempts = resources.workers.repeat("bootstrap", _refit, count, resources.seed, fit, draw)
    kept = [refit for refit in attempts if refit is not None]
    if len(kept) < _LEAST_SUCCESS_RATE * count:
        message = (
            f"{count - len(kept)} of {count} bootstrap refits failed, so the data barely "
            "determines this model. Estimate fewer parameters, or use another method."
        )
        if not kept:
            raise ValueError(message)
        warn(message, ConvergenceWarning)
    return kept


@quiet
def _refit(rng: np.random.Generator, fit: Fit, draw: Draw) -> Fit | None:
    refit = fit.refit(draw(rng))
    return None if refit is None else refit.without_rows()


def from_model(fit: LikelihoodFit, sample: Sample, rng: np.random.Generator) -> Sample:
    """The parametric bootstrap: a new y at each row, from its fitted distribution."""
    levels = rng.random(len(sample.y))
    return replace(sample, y=fit.conditional_on(sample.rows).drawn_quantile(levels))


def from_rows(sample: Sample, rng: np.random.Generator) -> Sample:
    """Draw the independent units with replacement. Each keeps its censoring."""
    if sample.dependent:
        return _from_units(sample, rng)
    if sample.bounds is not None:
        # Random weights lose no row, where a draw could lose the few events (Xu and others, 2020).
        return replace(sample, weights=np.maximum(rng.gamma(sample.weights), 1e-9))
    n = sample.weights.sum()
    counts = rng.multinomial(round(n), sample.weights / n)
    return replace(sample, weights=counts.astype(float))[counts > 0]


def _from_units(sample: Sample, rng: np.random.Generator) -> Sample:
    """The cluster bootstrap. Without clusters, each row is one with its sampling weight."""
    unit_of_row = np.arange(len(sample.y))
    if sample.clusters is not None:
        # A cluster is named by its first row, so that the draw does not depend on the labels.
        _, first_rows = np.unique(sample.clusters, return_index=True)
        unit_of_row = first_rows[sample.clusters]
    rows, clusters = _drawn_rows(unit_of_row, rng)
    weights, basis = sample.weights[rows], sample.rows.basis[rows]
    if np.linalg.matrix_rank(basis.T @ basis, hermitian=True) < basis.shape[1]:
        left_out = np.setdiff1d(np.arange(len(sample.y)), rows)
        rows = np.append(rows, left_out)
        clusters = np.append(clusters, np.zeros_like(left_out))
        weights = np.append(weights, _TRACE_WEIGHT * sample.weights[left_out])
    if sample.sampling:
        weights = weights / weights.mean()
    return replace(sample[rows], weights=weights, clusters=clusters)


def _drawn_rows(unit_of_row: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw units with replacement. Returns their rows, and for each row the number of its draw.

    So a cluster that is drawn twice counts as two clusters.
    """
    rows_by_unit = np.argsort(unit_of_row, kind="stable")
    _, sizes = np.unique(unit_of_row, return_counts=True)
    unit_starts = np.cumsum(sizes) - sizes

    drawn = rng.integers(len(sizes), size=len(sizes))
    drawn_sizes = sizes[drawn]
    draw_starts = np.cumsum(drawn_sizes) - drawn_sizes
    draw_of_row = np.repeat(np.arange(len(sizes)), drawn_sizes)
    place_in_unit = np.arange(len(draw_of_row)) - draw_starts[draw_of_row]
    return rows_by_unit[unit_starts[drawn][draw_of_row] + place_in_unit], draw_of_row


def repeated_rows(sample: Sample) -> Sample:
    """One row for each observation that the weights count. Fractions carry to the next row."""
    if (sample.weights == 1).all():
        return sample
    require_within(
        sample.weights.sum(),
        MAX_RESAMPLED_ROWS,
        "The bootstrap draws one y for each unit of sample_weight. Their sum",
        "Use the default method, which is accurate at this size.",
    )
    counts = np.diff(np.round(np.cumsum(sample.weights)), prepend=0).astype(int)
    rows = np.repeat(np.arange(len(counts)), counts)
    rounded_away = np.flatnonzero(counts == 0)
    weights = np.concatenate([np.ones(len(rows)), np.full(len(rounded_away), _TRACE_WEIGHT)])
    return replace(sample[np.concatenate([rows, rounded_away])], weights=weights)
