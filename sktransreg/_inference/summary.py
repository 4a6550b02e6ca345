"""The summary table of a fit."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtr

from .._models.fit import Fit
from .._models.reported import ReportedScale
from .._models.two_part.occurrence import Occurrence
from .._utils.alerts import collected
from .._utils.numerics import Array, delta_variance, t_quantile
from .._utils.table import SMALLEST_P, Section, Table
from .parameters import parameter_table, warn_open_parameters

# The most coefficients that are printed, and the most that are printed a second time.
_MOST, _FEW = 25, 8
_FEW_EVENTS = 30


def _strongest(pvalues: Array) -> tuple[list[int], str]:
    """The coefficients to print, and a remark if that is not all."""
    if len(pvalues) <= _MOST + 5:
        return list(range(len(pvalues))), ""
    remark = f"The {_MOST} of least p are printed, and all {len(pvalues)} are in to_frame()."
    return sorted(np.argsort(pvalues, kind="stable")[:_MOST].tolist()), remark


def summarise(
    fit: Fit,
    title: str,
    n_rows: int | None,
    facts: Sequence[str],
    alpha: float,
    lambda_limits: Callable[[], Array | None],
) -> Table:
    model, reported, level = fit.model, ReportedScale(fit.model), f"{100 * (1 - alpha):g}%"
    how = "estimated" if model.lambda_free and not fit.defect else "fixed"
    opening = f"{fit.family!r}, lambda = {fit.lmbda:.5g} ({how})"
    with collected() as alerts:
        limits = lambda_limits() if how == "estimated" else None
    if limits is not None:
        opening += f", {level} profile interval {limits[0]:.4g} to {limits[1]:.4g}"
    facts, notes = [opening, *_sizes(fit, n_rows), *facts], list(map(" ".join, fit.notices))
    notes += [f"{alert.finding} {alert.remedy}" for alert in alerts]
    if reported.undetermined().any():
        notes.append("Some columns are collinear: they share their coefficient by least norm.")
    if fit.defect is not None:
        columns = {
            "parameter": reported.names,
            "estimate": list(reported.to_reported_scale(fit.parameters)),
        }
        return Table(title, columns, facts, [f"No standard errors: {fit.defect}", *notes])

    table = parameter_table(fit, alpha)
    warn_open_parameters(fit)
    if fit.counts is not None and fit.dependence is None and fit.events < _FEW_EVENTS:
        notes.append(
            "The table's limits and p are Wald's, which overstate so few events. Prefer anova."
        )
    lower, upper, count = f"lower {level}", f"upper {level}", len(table.pvalues)
    figures = {
        "estimate": table.estimates,
        "se": table.errors,
        lower: table.limits[:, 0],
        upper: table.limits[:, 1],
        "se given lambda": table.errors_given_lambda,
        "p given lambda": table.pvalues,
        f"{lower} given lambda": table.limits_given_lambda[:, 0],
        f"{upper} given lambda": table.limits_given_lambda[:, 1],
    }
    columns = {"parameter": table.names}
    for name, values in figures.items():
        cells: list[Any] = [None if np.isnan(x) else x for x in values]
        columns[name] = cells + [None] * (len(table.names) - len(cells))
    overall = {name: name for name in ("parameter", "estimate", "se", lower, upper)}
    given = overall | {name: f"{name} given lambda" for name in ("se", lower, upper, "p")}
    (shown, remark), others = _strongest(table.pvalues), list(range(count, len(table.names)))
    sections: list[Section] = [(remark, overall | {"p": "p given lambda"}, shown + others)]
    if model.lambda_free:
        first = "Does a column matter? These are given lambda, on the scale that it sets."
        second = "Allowing for lambda, which rescales all coefficients. Not a test of 0."
        sections = [
            (f"{first} {remark}".strip(), given, shown),
            (second, overall, shown + others)
            if count <= _FEW
            else ("Allowing for lambda.", overall, others),
        ]
    return Table(title, columns, facts, notes, sections)


def _sizes(fit: Fit, n_rows: int | None) -> list[str]:
    dependence, rank = fit.dependence, f"Coefficients determined: {fit.model.n_coef}."
    lines = [f"Observations: {fit.n:.10g}. {rank}"]
    if n_rows is not None and abs(fit.n - n_rows) > 1e-6 * n_rows:
        lines = [
            f"Rows: {n_rows}, whose weights count as {fit.n:.10g} observations. {rank}",
            "If those are survey weights, the errors here are wrong: set weight_type='sampling'.",
        ]
    if dependence is not None:
        parts = [f"{dependence.n_clusters} clusters"] if dependence.n_clusters else []
        if dependence.sampling:
            parts.append("sampling weights")
        lines.append(
            f"Errors allow for {' and '.join(parts)} ({dependence.dof:.0f} degrees of freedom)."
        )
    return lines


def with_occurrence(table: Table, fit: Occurrence, names: Sequence[str], alpha: float) -> Table:
    """A regressor's summary, followed by the logistic regression of y > 0."""
    matrix, level, count = fit.design.coefficient_map(), f"{100 * (1 - alpha):g}%", len(table)
    estimates, errors = matrix @ fit.coef, np.sqrt(delta_variance(matrix, fit.covariance))
    dof = np.minimum(fit.terms(matrix)[0], 1e15)
    half = -t_quantile(dof, alpha / 2) * errors
    pvalues = 2 * stdtr(dof, -np.abs(estimates) / np.maximum(errors, 1e-300))
    figures = {
        "se": errors,
        f"lower {level}": estimates - half,
        f"upper {level}": estimates + half,
        "p given lambda": np.maximum(pvalues, SMALLEST_P),
    }
    undetermined = fit.design.undetermined()
    added: dict[str, Any] = {
        name: [None if blank else x for x, blank in zip(values, undetermined, strict=True)]
        for name, values in figures.items()
    }
    added |= {"parameter": [f"positive[{x}]" for x in ("intercept", *names)], "estimate": estimates}
    for name, cells in table.columns.items():
        cells += list(added.get(name, [None] * len(estimates)))
    headers = {x: x for x in ("parameter", "estimate", *figures) if x in table.columns}
    headers = {"p" if x == "p given lambda" else x: x for x in headers}
    earlier = table.sections or [("", {x: x for x in table.columns}, slice(None))]
    table.sections = [
        (heading, shown, slice(*rows.indices(count)) if isinstance(rows, slice) else rows)
        for heading, shown, rows in earlier
    ]
    rows, remark = _strongest(np.where(undetermined, np.nan, pvalues))
    heading = f"The log-odds that y is positive. {remark}".strip()
    table.sections.append((heading, headers, [count + i for i in rows]))
    return table
