"""Bootstrap intervals for the likelihood models: draw from the fit, refit, and studentise."""

import warnings
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._data.features import Rows, Sample
from ..._models.general.fit import GeneralFit, ascend, general_result
from ..._models.general.rows import GeneralRows
from ..._models.model import encode
from ..._models.normal.fit import LikelihoodFit, NormalFit, fit_normal
from ..._models.normal.rows import NormalRows
from ..._utils.limits import MAX_BOOTSTRAP_CELLS, MAX_RESAMPLED_ROWS, require_within
from ..._utils.numerics import Array, blocks, quiet
from .closed_form import delta, small_sample
from .request import Request, Resources, back_transform, tail_quantiles


def _at(fit: LikelihoodFit, rows: Rows) -> NormalRows | GeneralRows:
    return NormalRows(fit, rows) if isinstance(fit, NormalFit) else GeneralRows(fit, rows, False)


@quiet
def bootstrap(at: NormalRows | GeneralRows, request: Request) -> Array:
    resources, p = request.resources, request.quantile
    key = ("bootstrap", resources.n_resamples, resources.seed)
    refits = resources.once(key, lambda: _refits(at.fit, resources))
    z, error = at.estimate(p)
    truth = at.original(z)
    critical = np.empty((2, len(z)))
    for part in blocks(len(z), len(refits), cells=1 << 22):
        rows, pivots = at.rows[part], []
        for refit in refits:
            again = _at(refit, rows)
            estimate, spread = again.estimate(p)
            target = again.family.forward(again.family.inside(truth[part]), again.lmbda)
            pivots.append((estimate - target) / spread)
        critical[:, part] = tail_quantiles(np.nan_to_num(pivots), request.tail)
    limits = back_transform(at, z - critical[1] * error, z - critical[0] * error)
    # A quantile beyond the range gives the pivot no true value: it is then taken as normal.
    low, high = at.support().T
    stuck = ~((truth > low) & (truth < high) & np.isfinite(error))
    if stuck.any():
        limits[stuck] = delta(at, request)[stuck]
    if isinstance(at, NormalRows):
        # The draws take λ̂ for the truth. Where it is poorly determined or on a bound, they give
        # too short an interval, so they may only widen the default one.
        lower, upper = small_sample(at, request).T
        limits = np.column_stack([np.minimum(limits[:, 0], lower), np.maximum(limits[:, 1], upper)])
    return limits


def _refits(fit: LikelihoodFit, resources: Resources) -> list[LikelihoodFit]:
    sample, count = fit.stored("method='bootstrap'"), resources.n_resamples
    require_within(
        count * fit.model.size**2,
        MAX_BOOTSTRAP_CELLS,
        "n_resamples times the squared number of parameters",
        "Lower n_resamples, or use the default method.",
    )
    if (sample.weights != 1).any():
        sample = repeated_rows(sample)
    refits = resources.workers.repeat("bootstrap", _refit, count, resources.seed, fit, sample)
    kept = [refit for refit in refits if refit is not None]
    if len(kept) < 0.9 * count:
        message = (
            f"{count - len(kept)} of {count} bootstrap refits failed, so the data barely "
            "determines this model. Estimate fewer parameters, or use another method."
        )
        if not kept:
            raise ValueError(message)
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return kept


def repeated_rows(sample: Sample) -> Sample:
    """One row for each observation that the weights count. Fractions carry to the next row."""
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
def _refit(rng: np.random.Generator, fit: LikelihoodFit, sample: Sample) -> LikelihoodFit | None:
    sample = replace(sample, y=_at(fit, sample.rows).draw(rng))
    refit: LikelihoodFit
    if isinstance(fit, GeneralFit):
        model, start, family = fit.model, fit.parameters.copy(), fit.family.family
        if model.ranges:
            valid = family.parameter_ranges(sample.y)
            model = replace(model, ranges={name: valid[name] for name in model.ranges})
            start[model.family_part][1:] = [
                encode(getattr(family, name), ends) for name, ends in model.ranges.items()
            ]
        best = ascend(model, sample, start, fit.search)
        if not best.converged:
            return None
        refit = general_result(model, sample, best, fit.search)
    else:
        refit = fit_normal(fit.model, sample)
    return None if refit.defect else replace(refit, sample=None)
