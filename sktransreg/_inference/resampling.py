"""One bootstrap for every model: draw a sample, and fit it again."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._data.sample import Sample
from .._models.fit import Fit, LikelihoodFit
from .._utils.alerts import warn
from .._utils.limits import MAX_RESAMPLED_ROWS, require_within
from .._utils.numerics import Array, quiet
from .._utils.parallel import Resources

Draw = Callable[[np.random.Generator], Sample]


def refits(fit: Fit, draw: Draw, resources: Resources) -> list[Fit]:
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
    return None if refit is None else replace(refit, sample=None)


def from_model(fit: LikelihoodFit, sample: Sample, rng: np.random.Generator) -> Sample:
    return replace(sample, y=fit.at(sample.rows).draw(rng))


def from_rows(sample: Sample, rng: np.random.Generator) -> Sample:
    n = sample.weights.sum()
    counts = rng.multinomial(round(n), sample.weights / n)
    return replace(sample, weights=counts.astype(float))[counts > 0]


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


@quiet
def tail_quantiles(draws: Array, tail: float) -> Array:
    """The lower and upper tail quantile of each column of bootstrap draws."""
    if (len(draws) + 1) * tail < 1 - 1e-9:
        warn(
            f"{len(draws)} resamples are too few for a tail of {tail:g}, so the interval is too "
            f"short. Set n_resamples to at least {int(np.ceil(1 / tail)) - 1}."
        )
    limits = np.quantile(np.clip(draws, -1e300, 1e300), [tail, 1 - tail], axis=0, method="weibull")
    return np.where(np.abs(limits) > 1e280, limits * np.inf, limits)
