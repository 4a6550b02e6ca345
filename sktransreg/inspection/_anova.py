"""A test of each of the user's columns, given the others."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._data import checks
from .._estimators.fitted import Fitted
from .._inference import terms
from .._inference.extrapolation import listed, warn_single_cluster
from .._inference.reference import REFERENCES
from .._inference.terms import TermTest
from .._models.smooth.fit import SmoothFit
from .._models.two_part.occurrence import Occurrence
from .._utils.alerts import each_warning_once
from .._utils.docstrings import with_shared_entries
from .._utils.table import SMALLEST_P, Table
from ._lineage import lineage_of
from ._question import cells


@with_shared_entries
def anova(estimator: Any, *, reference: str = "small-sample") -> Table:
    """Test each column given the others, with a category's levels or a number's splines as one.

    Parameters
    ----------
    <estimator>
    reference : {"small-sample", "chi2"}, default="small-sample"
        As in `lr_test`. The smooth model has only the first.

    Returns
    -------
    Table
        `term`, `df`, `statistic` and `pvalue`. With normal errors and a fixed λ this is the exact
        F test. A note names the statistic. A term takes in every product that its column is in.

    Examples
    --------
    >>> from sktransreg import TransformedRegressor, datasets
    >>> from sktransreg.inspection import anova
    >>> model = TransformedRegressor(lmbda=0).fit(*datasets.load_salinity(return_X_y=True))
    >>> anova(model)["df"]
    [1, 1, 1]
    """
    checks.choice(reference, "reference", REFERENCES)
    fitted = Fitted(estimator)
    inner, lineage = fitted.positive or fitted, lineage_of(fitted, inner=True)
    if not lineage.names:
        raise ValueError("This was fitted to one sample, so it has no columns to test.")
    test, as_f, notes = _tester(inner, reference)
    sets = [lineage.outputs(j) for j in range(len(lineage.names))]
    with each_warning_once():
        fitted.caution(None, False)
        # A step such as PCA leaves no coefficients that belong to one column.
        found = [TermTest(0) if own and sets.count(own) > 1 else test(own) for own in sets]
    if isinstance(fitted.fit, Occurrence):
        outer, sources = lineage_of(fitted, inner=False), fitted.schema.sources
        for j, first in enumerate(found):
            own = np.flatnonzero(np.isin(sources, outer.outputs(j))).tolist()
            if not (own and sets.count(sets[j]) > 1):
                found[j] = terms.both(first, terms.occurrence_test(fitted.fit, own))
        notes.append("Each test is of both parts: the chance of a zero, and the positive y.")
    elif fitted.positive is not None or fitted.has_own_zeros:
        notes.append("These are for the positive y. For the zeros too, use average_effects.")
    names, (df, statistic, pvalue, alone) = np.array(lineage.names), np.array(found).T
    if (blank := np.isnan(pvalue)).any():
        notes.append(
            f"{listed(names[blank])} cannot be tested: constant, collinear, not a regressor, mixed "
            "with other columns by the pipeline, or too wide for the rows or clusters."
        )
    warn_single_cluster(alone > 0, listed(names[alone > 0]))
    columns = {
        "term": names.tolist(),
        "df": df.astype(int).tolist(),
        "statistic": cells(statistic / np.maximum(df, 1) if as_f else statistic),
        "pvalue": cells(np.maximum(pvalue, SMALLEST_P)),
    }
    return Table("Tests of each column, given the others", columns, notes=notes)


def _tester(fitted: Fitted, reference: str) -> tuple[Callable[..., TermTest], bool, list[str]]:
    """A test of some of the regressor's columns, whether it is shown as F, and what it is."""
    fit, sources = fitted.fit, fitted.schema.sources
    if isinstance(fit, SmoothFit):
        fitted.caution(None, False)
        note = "statistic is an approximate F, for a column's own effect on the location."
        return terms.SmoothTests(fit).of, True, [note]

    def test(columns: list[int]) -> TermTest:
        return terms.term_test(fit, np.flatnonzero(np.isin(sources, columns)).tolist(), reference)

    if terms.by_likelihood_ratio(fit):
        as_f = fit.is_least_squares
        notes = [f"statistic is {'F, from ' * as_f}twice the log-likelihood ratio."]
    else:
        as_f, notes = True, [f"statistic is F{', given lambda' * fit.model.lambda_free}."]
    if fit.model.features.variance_kind is not None:
        notes.append("A column's effect on the variance is not tested here. Use lr_test.")
    return test, as_f, notes
