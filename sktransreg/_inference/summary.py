"""The summary table of a fit."""

from collections.abc import Callable, Sequence
from typing import Any

from .._models.fit import Fit
from .._models.readout import Readout
from .._utils.numerics import Array
from .._utils.table import Table
from .parameters import parameter_table, warn_open_parameters


def summarise(
    fit: Fit,
    title: str,
    facts: Sequence[str],
    alpha: float,
    lambda_limits: Callable[[], Array | None],
) -> Table:
    model, readout, level = fit.model, Readout(fit.model), f"{100 * (1 - alpha):g}%"
    how = "estimated" if model.lambda_free and not fit.defect else "fixed"
    opening = f"{fit.family!r}, lambda = {fit.lmbda:.5g} ({how})"
    if how == "estimated" and (limits := lambda_limits()) is not None:
        opening += f", {level} profile interval {limits[0]:.4g} to {limits[1]:.4g}"
    facts = [
        opening,
        f"Observations: {fit.n:.10g}. Coefficients determined: {model.n_coef}.",
        *facts,
    ]
    notes = list(fit.notices)
    if readout.lambda_at > model.n_coef:
        notes.append("Some columns are collinear: they share their coefficient by least norm.")
    if fit.defect is not None:
        columns = {"parameter": readout.names, "estimate": list(readout.values(fit.parameters))}
        return Table(title, columns, facts, [f"No standard errors: {fit.defect}", *notes])

    table = parameter_table(fit, alpha)
    warn_open_parameters(fit)
    blanks: list[Any] = [None] * (len(table.names) - len(table.pvalues))
    columns = {
        "parameter": table.names,
        "estimate": list(table.estimates),
        "se": list(table.errors),
        f"lower {level}": list(table.limits[:, 0]),
        f"upper {level}": list(table.limits[:, 1]),
        "se given lambda": [*table.errors_given_lambda, *blanks],
        "p given lambda": [*table.pvalues, *blanks],
    }
    columns = {k: [None if x != x else x for x in cells] for k, cells in columns.items()}
    if model.lambda_free:
        notes += [
            "se and the limits allow for estimating lambda, which rescales every coefficient.",
            "To ask whether a column matters, read the columns given lambda.",
        ]
    return Table(title, columns, facts, notes)
