"""A test of each of the user's columns, given the others."""

from typing import Any

import numpy as np

from .._data import checks
from .._estimators.fitted import Fitted
from .._inference import terms
from .._inference.intervals.extrapolation import listed, warn_single_cluster
from .._inference.reference import REFERENCES
from .._inference.terms import TermTest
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
    test, as_f, notes = inner.column_tests(reference)
    sets = [lineage.outputs(j) for j in range(len(lineage.names))]
    with each_warning_once():
        fitted.caution(None, False)
        # A step such as PCA leaves no coefficients that belong to one column.
        found = [TermTest(0) if own and sets.count(own) > 1 else test(own) for own in sets]
    if (of_zeros := fitted.tests_of_zeros()) is not None:
        outer = lineage_of(fitted, inner=False)
        for j, first in enumerate(found):
            own = outer.outputs(j)
            if not (own and sets.count(sets[j]) > 1):
                found[j] = terms.both(first, of_zeros(own))
        notes.append("Each test is of both parts: the chance of a zero, and the positive y.")
    elif fitted.positive is not None or fitted.zeros is not None:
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
