"""From the plain state of a smooth model in an earlier format, to that of the next.

Each state is a dict of a record's fields, with its tag under "record" (see storage.py).
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._models.smooth import settings
from .._models.smooth.distribution.fit import HeldRows, SmoothFit
from .._models.smooth.likelihoods.intervals import Intervals
from .._models.smooth.predict import latent_class
from .._models.smooth.released.format3_fit import Format3Fit
from .._models.smooth.solver.at_rows import PredictorRows
from .._models.smooth.solver.fitted import Residuals
from .._utils.numerics import quiet

State = dict[str, Any]

# The leverage of a row of format 3 is taken as the mean one, and at most this.
_MOST_LEVERAGE = 0.9


# From format 3 to 4


def part_from_format_3(part: State) -> State:
    """Without the τ of a random-walk penalty, which came after each long curve's first three."""
    axes = part["design"]["axes"]
    kept = []
    for term in part["design"]["terms"]:
        if term["record"] != "main" or axes[term["column"]]["record"] != "numeric-axis":
            kept.append(True)
            continue
        axis = axes[term["column"]]
        n_functions = axis["n_values"] - 1
        size = min(term["size"], n_functions)
        has_line = size > 0 or axis["has_missing"]
        has_curve = size > 1
        has_rank = n_functions > 1
        kept += [True] * (has_line + has_curve + has_rank)
        kept += [False] * (size > 3)
        kept += [True] * axis["has_missing"]
    return part | {"tau": part["tau"][:, np.array(kept, dtype=bool)]}


def fit_from_format_3(fit: State) -> State:
    """The rows' standardised errors and their variance wait in "residuals" for `with_held_rows`."""
    fit = dict(fit)
    fit["response"]["unwarp"] = fit["response"].pop("tail")
    fit["stored_shape"] = {
        "record": "stored-shape",
        "pooled": fit.pop("errors"),
        "new_group_factor": fit.pop("new_group_factor"),
    }
    fit["residuals"] = {"errors": fit.pop("held_errors"), "variance": fit.pop("noise")}
    del fit["observed_scores"]
    return fit | {name: part_from_format_3(fit[name]) for name in ("location", "spread")}


# From format 4 to 5


def _predictor(part: State, row: int, n: float, n_clusters: int | None, n_cycles: int) -> State:
    """A "part" held several predictors on one design, a row of each array for each."""
    last = min(row, len(part["tau"]) - 1)  # A constant has coefficients alone.
    is_fitted = row == last
    return {
        "record": "predictor",
        "design": part["design"],
        "coef": part["coef"][row],
        "intercepts": part["intercepts"][row],
        "group_variances": np.zeros(part["intercepts"].shape[1]),
        "tau": part["tau"][last],
        "group_ratio": float(part["ratio"][last]),
        "dispersion": float(part["noise"][last]),
        "edf": is_fitted * part["edf"][last],
        "variances": is_fitted * part["variances"][last].clip(0.0),
        "n": n,
        "n_clusters": n_clusters,
        "n_cycles": n_cycles,
    }


def _residuals(record: State) -> State | None:
    """Those of a record of format 4, which kept its rows beside them."""
    residuals = record.get("residuals")
    if residuals is None or "working" not in residuals:
        return None
    arrays = {name: residuals[name] for name in ("working", "precisions", "leverages")}
    return {"record": "residuals", "sample": record["sample"], **arrays}


def glm_from_format_4(glm: State, n_cycles: int) -> State:
    """The zeros or the rate. Their degrees of freedom were those of the clusters alone."""
    n_clusters = None if glm["dof"] == np.inf else int(glm["dof"]) + 1
    predictor = _predictor(glm["logits"], 0, np.inf, n_clusters, n_cycles)
    predictor["group_variances"][-1] = predictor["dispersion"] * predictor["group_ratio"]
    return predictor | {"residuals": _residuals(glm), "stored_posterior": glm["posterior"]}


def _response(response: State) -> State:
    response = dict(response)
    step = response.pop("step", 0.0)
    lattice = {"record": "lattice", "origin": response.pop("origin", 0.0), "step": step}
    response["ties"] = {
        "record": "ties",
        "lattice": lattice if step else None,
        "point_masses": response.pop("atoms", ()),
        "floor": response.pop("floor"),
        "ceiling": response.pop("ceiling"),
    }
    return response


def _with_stored_shape(fit: State, spread: State) -> State:
    """The spread of format 3 has a row for each parameter of its shape, after the scale's."""
    shape = {"coef": spread["coef"][1:], "intercepts": spread["intercepts"][1:]}
    summary = {
        "tau": spread["tau"].max(axis=0),
        "group_ratio": float(spread["ratio"].max()),
        "edf": spread["edf"][1:].sum(axis=0),
        "variances": spread["variances"][1:].sum(axis=0).clip(0.0),
    }
    return fit | {
        "record": "format-3-fit",
        "stored_shape": fit["stored_shape"] | shape,
        "skewness": fit["skewness"] | summary,
        "tail": 0.0,
    }


def fit_from_format_4(old: State) -> State:
    """The rows' leave-one-out parameters were not stored. `with_held_rows` ends the job."""
    n_cycles = old.get("n_cycles", 0)
    sizes = old["n"], old["n_clusters"], n_cycles
    posteriors = old.get("stored_posteriors") or (None, None)
    kept = ("names", "scale_limits", "calibration", "exposure", "dependent", "follow_up", "lambdas")
    kept += ("profile", "balance", "rounds", "defect", "stored_shape")  # type: ignore[assignment]
    fit = {name: old[name] for name in kept if old.get(name) is not None}
    fit |= {
        "record": "smooth-fit",
        "response": _response(old["response"]),
        "location": _predictor(old["location"], 0, *sizes),
        "log_scale": _predictor(old["spread"], 0, *sizes),
        "skewness": _predictor(old["spread"], 1, *sizes),
        "tail": float(old["spread"]["coef"][-1, 0]),
        "rate": old.get("rate") and glm_from_format_4(old["rate"], n_cycles),
        "stored_shape_posterior": posteriors[1],
        "held": None,
    }
    fit["location"] |= {
        "group_variances": old["group_variances"],
        "contradicted": old.get("contradicted", ()),
        "forecasts": old.get("forecasts", ()),
        "residuals": _residuals(old),
        "prior_floor": settings.for_size(settings.LOCATION_FLOOR, old["n"]),
        "stored_posterior": posteriors[0],
    }
    if new_levels := old.get("new_levels"):
        log_scale = _predictor(new_levels["log_scale"], 0, *sizes)
        fit["new_levels"] = new_levels | {"log_scale": log_scale}
    if old["sample"] is not None:
        scores = old["residuals"].get("scores") or tuple(old["residuals"].values())
        fit["held"] = {
            "record": "held-rows",
            "sample": old["sample"],
            "parameters": None,
            "scores": scores,
        }
    return _with_stored_shape(fit, old["spread"]) if "stored_shape" in fit else fit


def _with_format_3_residuals(fit: SmoothFit, held: HeldRows) -> SmoothFit:
    """Format 3 kept the rows' standardised errors, and their variance as the fit weighed them."""
    stored: Any = held.scores
    errors, variance = stored
    sample, location = held.sample, fit.location
    log_scale = fit.log_scale(fit.spread_columns(sample.X))
    least_log_scale = np.median(log_scale) - np.log(settings.MAX_PRECISION) / 2
    precisions = np.exp(-2 * np.maximum(log_scale, least_log_scale))
    precisions /= sample.mean(precisions)
    dispersion = variance * np.median(precisions * np.exp(2 * log_scale))
    scores = latent_class(fit)(fit, PredictorRows.at(location, sample.X)).shape.inverse(errors)
    leverages = np.full(len(scores), min(location.edf.sum() / fit.n, _MOST_LEVERAGE))
    limit = settings.WINSORISED_SCORE
    working = scores.clip(-limit, limit) * np.sqrt(dispersion * (1 - leverages) / precisions)
    # The prior variances are multiples of the dispersion, and must stay what they were.
    change = location.dispersion / dispersion
    location = replace(
        location,
        tau=change * location.tau,
        group_ratio=change * location.group_ratio,
        dispersion=dispersion,
        residuals=Residuals(sample, working, precisions, leverages),
    )
    held = replace(held, scores=Intervals(scores, scores, scores - np.inf))
    return replace(fit, location=location, held=held)


@quiet
def with_held_rows(fit: SmoothFit) -> SmoothFit:
    """With leave-one-out parameters: the fitted ones, less each row's pull on its own location."""
    if fit.held is None:
        return fit
    if isinstance(fit, Format3Fit) and fit.location.residuals is None:
        fit = _with_format_3_residuals(fit, fit.held)
    held, residuals = fit.held, fit.location.residuals
    assert held is not None and residuals is not None
    fitted = latent_class(fit)(fit, PredictorRows.at(fit.location, held.sample.X)).parameters
    parameters = fitted.replaced(location=fitted.location - residuals.optimism)
    return replace(fit, held=replace(held, parameters=parameters))
