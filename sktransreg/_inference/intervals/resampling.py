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
from ..._utils.numerics import quiet
from ..._utils.parallel import Resources

Draw = Callable[[np.random.Generator], Sample]


def bootstrap_fits(fit: Fit, resources: Resources) -> list[Fit]:
    """Made once, for all rows and questions."""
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
    count = resources.n_resamples
    found = resources.workers.repeat("bootstrap", _refit, count, resources.seed, fit, draw)
    kept = [refit for refit in found if refit is not None]
    if len(kept) < 0.9 * count:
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
    return replace(
        sample, y=fit.conditional_on(sample.rows).drawn_quantile(rng.random(len(sample.y)))
    )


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
    """A cluster that is drawn twice counts as two."""
    units = np.arange(len(sample.y))
    if sample.clusters is not None:  # Named by their first rows, so that labels do not matter.
        units = np.unique(sample.clusters, return_index=True)[1][sample.clusters]
    order, sizes = np.argsort(units, kind="stable"), np.unique(units, return_counts=True)[1]
    drawn = rng.integers(len(sizes), size=len(sizes))
    labels = np.repeat(np.arange(len(sizes)), sizes[drawn])
    starts = (np.cumsum(sizes) - sizes)[drawn] - (np.cumsum(sizes[drawn]) - sizes[drawn])
    index = order[starts[labels] + np.arange(len(labels))]
    weights, basis = sample.weights[index], sample.rows.basis[index]
    if np.linalg.matrix_rank(basis.T @ basis, hermitian=True) < basis.shape[1]:
        # The rows left out keep a trace of weight, so that the design keeps its rank.
        traces = np.setdiff1d(np.arange(len(units)), index)
        index, labels = np.append(index, traces), np.append(labels, 0 * traces)
        weights = np.append(weights, 1e-6 * sample.weights[traces])
    weights = weights / weights.mean() if sample.sampling else weights
    return replace(sample[index], weights=weights, clusters=labels)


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
    index = np.repeat(np.arange(len(counts)), counts)
    # A row rounded away keeps a trace of weight, so that the design keeps its rank.
    traces = np.flatnonzero(counts == 0)
    weights = np.concatenate([np.ones(len(index)), np.full(len(traces), 1e-6)])
    return replace(sample[np.concatenate([index, traces])], weights=weights)
