"""From the plain state of a smooth fit in format 3 to today's."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._models.smooth.fit import SmoothFit
from .._models.smooth.format3.warp import WarpedShape
from .._models.smooth.likelihood import Intervals
from .._models.smooth.residuals import Residuals

State = dict[str, Any]


def part_state(part: State) -> State:
    """Without the τ of a random-walk penalty, which came after each long curve's first three."""
    axes, kept = part["design"]["axes"], []
    for term in part["design"]["terms"]:
        if term["record"] != "main" or (axis := axes[term["column"]])["record"] != "numeric-axis":
            kept.append(True)
            continue
        values = axis["n_values"] - 1
        size = min(term["size"], values)
        kept += [True] * ((size > 0 or axis["has_missing"]) + (size > 1) + (values > 1))
        kept += ([False] if size > 3 else []) + ([True] if axis["has_missing"] else [])
    return part | {"tau": part["tau"][:, np.array(kept, dtype=bool)]}


def fit_state(fit: State) -> State:
    """`with_residuals` ends the job, once the records are built."""
    fit = dict(fit)
    fit["response"]["unwarp"] = fit["response"].pop("tail")
    pooled, factor = fit.pop("errors"), fit.pop("new_group_factor")
    fit["stored_shape"] = {"record": "stored-shape", "pooled": pooled, "new_group_factor": factor}
    errors, noise = fit.pop("held_errors"), fit.pop("noise")
    fit["residuals"] = None if errors is None else (errors, noise)
    del fit["observed_scores"]
    return fit | {name: part_state(fit[name]) for name in ("location", "spread")}


def with_residuals(fit: SmoothFit) -> SmoothFit:
    """Format 3 kept the rows' standardised errors, and their variance as the fit weighed them."""
    stored: Any = fit.residuals
    if stored is None or fit.sample is None or fit.stored_shape is None:
        return fit
    (errors, variance), sample, location = stored, fit.sample, fit.location
    log_scale, *shape = fit.spread(fit.spread_columns(sample.X, location(sample.X)[0]))
    precisions = np.exp(-2 * np.maximum(log_scale, np.median(log_scale) - np.log(10) / 2))
    precisions /= sample.mean(precisions)
    noise = variance * np.median(precisions * np.exp(2 * log_scale))
    t = WarpedShape(fit.stored_shape, np.array(shape)).inverse(errors)
    leverages = np.full(len(t), min(location.edf.sum() / fit.n, 0.9))
    working = t.clip(-2.8, 2.8) * np.sqrt(noise * (1 - leverages) / precisions)
    change = location.noise[0] / noise
    return replace(
        fit,
        location=replace(
            location,
            tau=change * location.tau,
            ratio=change * location.ratio,
            noise=np.array([noise]),
        ),
        residuals=Residuals(working, precisions, leverages, Intervals(t, t, t - np.inf)),
    )
