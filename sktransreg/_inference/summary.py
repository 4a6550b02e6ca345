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
from .parameters import ParameterTable, parameter_table, warn_open_parameters

# A long table prints this many coefficients, unless that would hide only a few.
_MOST_PRINTED = 25
_FEW_HIDDEN = 5
# Up to this many coefficients are printed twice: given λ, and allowing for its estimation.
_MOST_PRINTED_TWICE = 8
# With fewer events than this, a note says that Wald's limits are too confident.
_FEW_EVENTS = 30


def _printed_rows(pvalues: Array) -> tuple[list[int], str]:
    """The coefficients to print, which are the most significant, and a remark if any are hidden."""
    if len(pvalues) <= _MOST_PRINTED + _FEW_HIDDEN:
        return list(range(len(pvalues))), ""
    remark = (
        f"The {_MOST_PRINTED} of least p are printed, and all {len(pvalues)} are in to_frame()."
    )
    most_significant = np.argsort(pvalues, kind="stable")[:_MOST_PRINTED]
    return sorted(most_significant.tolist()), remark


def summarise(
    fit: Fit,
    title: str,
    n_rows: int | None,
    facts: Sequence[str],
    alpha: float,
    lambda_limits: Callable[[], Array | None],
) -> Table:
    """The table that `summary` returns. `lambda_limits` gives λ's profile interval, if any."""
    reported = ReportedScale(fit.model)
    level = f"{100 * (1 - alpha):g}%"
    is_estimated = fit.model.lambda_free and not fit.defect
    how = "estimated" if is_estimated else "fixed"
    opening = f"{fit.family!r}, lambda = {fit.lmbda:.5g} ({how})"
    with collected() as alerts:
        limits = lambda_limits() if is_estimated else None
    if limits is not None:
        opening += f", {level} profile interval {limits[0]:.4g} to {limits[1]:.4g}"
    facts = [opening, *_sizes(fit, n_rows), *facts]
    notes = [" ".join(notice) for notice in fit.notices]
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
    lower, upper = f"lower {level}", f"upper {level}"
    sections = _sections(table, lower, upper, fit.model.lambda_free)
    return Table(title, _columns(table, lower, upper), facts, notes, sections)


def _columns(table: ParameterTable, lower: str, upper: str) -> dict[str, list[Any]]:
    """The table's cells, with None for a blank. `lower` and `upper` are the limits' headers."""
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
    return columns


def _sections(table: ParameterTable, lower: str, upper: str, lambda_free: bool) -> list[Section]:
    """How the table is printed. A section is a heading, a map of headers to columns, and rows."""
    n_coef = len(table.pvalues)
    coef_rows, remark = _printed_rows(table.pvalues)
    other_rows = list(range(n_coef, len(table.names)))
    overall = {name: name for name in ("parameter", "estimate", "se", lower, upper)}
    if not lambda_free:
        return [(remark, overall | {"p": "p given lambda"}, coef_rows + other_rows)]

    given_lambda = overall | {name: f"{name} given lambda" for name in ("se", lower, upper, "p")}
    heading = f"Does a column matter? These are given lambda, on the scale that it sets. {remark}"
    sections: list[Section] = [(heading.strip(), given_lambda, coef_rows)]
    if n_coef <= _MOST_PRINTED_TWICE:
        heading = "Allowing for lambda, which rescales all coefficients. Not a test of 0."
        sections.append((heading, overall, coef_rows + other_rows))
    else:
        sections.append(("Allowing for lambda.", overall, other_rows))
    return sections


def _sizes(fit: Fit, n_rows: int | None) -> list[str]:
    """Lines on the numbers of observations, coefficients and clusters."""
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
    """Append the logistic regression of y > 0 to a regressor's summary, in place."""
    contrasts = fit.design.coefficient_map()
    estimates = contrasts @ fit.coef
    errors = np.sqrt(delta_variance(contrasts, fit.covariance))
    dof, _ = fit.terms(contrasts)
    dof = np.minimum(dof, 1e15)
    margins = -t_quantile(dof, alpha / 2) * errors
    pvalues = 2 * stdtr(dof, -np.abs(estimates) / np.maximum(errors, 1e-300))
    level = f"{100 * (1 - alpha):g}%"
    figures = {
        "se": errors,
        f"lower {level}": estimates - margins,
        f"upper {level}": estimates + margins,
        "p given lambda": np.maximum(pvalues, SMALLEST_P),
    }

    undetermined = fit.design.undetermined()
    new_cells: dict[str, Any] = {
        name: [None if blank else x for x, blank in zip(values, undetermined, strict=True)]
        for name, values in figures.items()
    }
    new_cells["parameter"] = [f"positive[{name}]" for name in ("intercept", *names)]
    new_cells["estimate"] = estimates
    n_earlier_rows = len(table)
    for name, cells in table.columns.items():
        cells.extend(new_cells.get(name, [None] * len(estimates)))

    printed = [name for name in ("parameter", "estimate", *figures) if name in table.columns]
    headers = {"p" if name == "p given lambda" else name: name for name in printed}
    rows, remark = _printed_rows(np.where(undetermined, np.nan, pvalues))
    heading = f"The log-odds that y is positive. {remark}".strip()
    new_section = heading, headers, [n_earlier_rows + row for row in rows]
    table.sections = [*_closed_sections(table, n_earlier_rows), new_section]
    return table


def _closed_sections(table: Table, n_rows: int) -> list[Section]:
    """A table's sections, with any open slice of rows ended at `n_rows`."""
    sections = table.sections or [("", {name: name for name in table.columns}, slice(None))]
    return [
        (heading, headers, slice(*rows.indices(n_rows)) if isinstance(rows, slice) else rows)
        for heading, headers, rows in sections
    ]
