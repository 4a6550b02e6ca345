"""A few hundred weighted rows that stand for a sample of few events and many survivors."""

from dataclasses import replace

import numpy as np

from ..._data.sample import Sample
from ..._utils.numerics import Array, quiet
from ..likelihood.point import GeneralPoint, log_likelihoods
from ..model import Model

# The number of draws from the rows that are censored on one side.
_N_DRAWS = 400
# Each row's size gains this share of the mean size, so that no drawn row gets a huge weight.
_SIZE_FLOOR = 0.3
_RAKING_STEPS = 30


def _merged(sample: Sample) -> Sample:
    """Equal rows as one, so that weights and repeated rows give the same result."""
    rows = sample.rows
    designs = [rows.basis.round(10), rows.variance_columns.round(10)]
    others = (rows.offset, rows.support, sample.y, sample.bounds, sample.entry)
    table = np.column_stack([*designs, *(x for x in others if x is not None)])
    _, first, index = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return replace(sample[first], weights=np.bincount(index.ravel(), sample.weights))


def _systematic_sample(sizes: Array, weights: Array) -> tuple[Array, Array]:
    """Rows drawn with probability proportional to weight times size, and their new weights."""
    cumulative = np.cumsum(sizes * weights)
    total = cumulative[-1]
    drawn = np.searchsorted(cumulative, (np.arange(_N_DRAWS) + 0.5) / _N_DRAWS * total)
    chosen, counts = np.unique(drawn, return_counts=True)
    return chosen, counts * total / _N_DRAWS / sizes[chosen]


def _raked(weights: Array, variables: Array, sizes: Array, totals: Array) -> Array:
    """Tilt the weights by exp(variables @ a / sizes), until weights @ variables = totals.

    Newton's method finds a. `variables` has shape (n_rows, n_totals).
    """
    tilts = variables / sizes[:, None]
    for _ in range(_RAKING_STEPS):
        jacobian = (variables.T * weights) @ tilts
        step, *_ = np.linalg.lstsq(jacobian, totals - weights @ variables, rcond=1e-10)
        weights = weights * np.exp(np.clip(tilts @ step, -1.0, 1.0))
    return weights


@quiet
def condensed(model: Model, parameters: Array, sample: Sample) -> Sample:
    """Every event, and a systematic sample of the other rows, in proportion to their information.

    Their weights are raked until the likelihood and its gradient at `parameters` are those of all
    rows (Deville and Särndal, 1992).
    """
    if sample.bounds is None or len(sample.y) <= _N_DRAWS:
        return sample
    sample = _merged(sample)
    assert sample.bounds is not None
    censored = np.flatnonzero(np.isinf(sample.bounds).any(axis=1))
    if len(censored) <= 2 * _N_DRAWS:
        return sample

    # A survivor's negative log-likelihood is its cumulative hazard, and measures its information.
    losses = -log_likelihoods(model, parameters, sample[censored])
    order = np.argsort(losses)
    censored = censored[order]
    losses = losses[order]
    survivors = sample[censored]
    sizes = np.minimum(np.abs(losses), 1.0)
    sizes += _SIZE_FLOOR * np.average(sizes, weights=survivors.weights) + 1e-300
    chosen, chosen_weights = _systematic_sample(sizes, survivors.weights)

    scores = GeneralPoint(model, parameters, survivors, order=0).scores()
    variables = np.column_stack([losses, scores])
    variables = np.nan_to_num(variables / np.sqrt(survivors.weights @ variables**2))
    totals = survivors.weights @ variables
    weights = sample.weights.copy()
    weights[censored] = 0.0
    weights[censored[chosen]] = _raked(chosen_weights, variables[chosen], sizes[chosen], totals)
    return replace(sample, weights=weights)[weights > 0]
