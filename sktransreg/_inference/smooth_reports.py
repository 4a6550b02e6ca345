"""What the smooth model says about its own fit: its terms, and checks of its residuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.sample import Rows, Sample
from .._models.smooth.fit import SmoothFit
from .._models.smooth.occurrence import SmoothOccurrence
from .._models.smooth.predictor import Part
from .._models.smooth.terms import Grouping, Kernel, Points
from .._utils.table import Table
from .diagnostics import Check, check_scores

# A term that adds less variance than this is not printed.
_MATTERS = {"location": 0.002, "scale": 0.002, "shape": 0.0005, "zeros": 0.01, "rate": 0.002}


def _name(term: Any, names: Sequence[str]) -> str:
    if isinstance(term, Kernel):
        return "all columns jointly"
    own = [[*names, "the fitted location"][j] for j in term.columns]
    if isinstance(term, Grouping) and len(own) > 1:
        return "rows that are alike in all columns"
    return ":".join(own)


def _terms(part: Part, rows: slice, names: Sequence[str]) -> dict[str, tuple[float, float]]:
    terms = [*part.design.terms, *filter(None, [part.design.grouping])]
    totals: dict[str, Any] = {}
    for term, *figures in zip(
        terms, part.edf[rows].sum(0), part.variances[rows].sum(0), strict=True
    ):
        name = _name(term, names)
        totals[name] = totals.get(name, 0.0) + np.array(figures)
    return dict(sorted(totals.items(), key=lambda item: -item[1][1]))


def terms_table(fit: SmoothFit, zeros: SmoothOccurrence | None, names: Sequence[str]) -> Table:
    parts = (
        {
            "location": (fit.location, slice(1)),
            "scale": (fit.spread, slice(1)),
            "shape": (fit.spread, slice(1, None)),
        }
        | ({} if fit.rate is None else {"rate": (fit.rate.logits, slice(1))})
        | ({} if zeros is None else {"zeros": (zeros.logits, slice(1))})
    )
    rows = [
        (name, term, max(float(edf), 0.0), max(float(variance), 0.0))
        for name, (part, own) in parts.items()
        for term, (edf, variance) in _terms(part, own, names).items()
    ]
    columns = {
        name: [row[i] for row in rows]
        for i, name in enumerate(("part", "term", "edf", "importance"))
    }
    note = (
        "edf is a term's effective degrees of freedom. importance is the variance that it adds: to "
        "the standardised h(y), to the log scale, to the shape, to the log-odds of a zero, or "
        "to the log rate."
    )
    return Table("Terms of the smooth model", columns, notes=[note])


def summary_table(table: Table, title: str, facts: list[str]) -> Table:
    shown = [i for i, row in enumerate(table) if row["importance"] >= _MATTERS[row["part"]]]
    table.sections = [("", {name: name for name in table.columns}, shown)]
    table.title, table.facts = title, facts
    if hidden := len(table) - len(shown):
        table.notes.append(f"{hidden} slighter terms are in the table, but not printed.")
    return table


def check_smooth(fit: SmoothFit) -> list[Check]:
    """On the training rows' normal scores, had each row been left out of the fit."""
    assert fit.sample is not None
    rows = slice(None, None, len(fit.sample.y) // 20_000 + 1)
    held, t = fit.sample[rows], fit.scores[rows].given_entry()
    points, leading = (
        Points(fit.location.design.axes, held.X),
        np.argsort(-fit.drifts, kind="stable"),
    )
    margins = (points.margin(j, 2) for j in leading[:10].tolist())
    columns = np.vstack([np.empty((0, len(held.y))), *margins]).T
    sample = Sample(
        Rows(columns, columns[:, :0]), held.y, held.weights, None, held.clusters, held.sampling
    )
    low, high = np.clip([t.lower, t.upper], -8.0, 8.0)
    return check_scores(low, high, columns, fit.location(held.X)[0], sample)
