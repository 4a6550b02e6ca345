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
from ._lineage import Lineage, lineage_of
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
    if fitted.has_causes:
        raise ValueError(
            "A column can matter for one cause and not for another. Test it in each of "
            "regressors_, or use average_effects with a cause."
        )
    lineage = lineage_of(fitted, inner=True)
    if not lineage.names:
        raise ValueError("This was fitted to one sample, so it has no columns to test.")
    test_columns, as_f, notes = fitted.innermost.column_tests(reference)
    outputs = [lineage.outputs(j) for j in range(len(lineage.names))]
    # A step such as PCA leaves no coefficients that belong to one column.
    is_mixed = [outputs.count(columns) > 1 for columns in outputs]
    with each_warning_once():
        fitted.caution(None, False)
        tests = [
            TermTest(0) if columns and mixed else test_columns(columns)
            for columns, mixed in zip(outputs, is_mixed, strict=True)
        ]

    test_zeros = fitted.tests_of_zeros()
    if test_zeros is not None:
        outer_lineage = lineage_of(fitted, inner=False)
        for j, positive_test in enumerate(tests):
            columns = outer_lineage.outputs(j)
            if not (columns and is_mixed[j]):
                tests[j] = terms.both(positive_test, test_zeros(columns))
        notes.append("Each test is of both parts: the chance of a zero, and the positive y.")
    elif fitted.inner is not None or fitted.zeros is not None:
        notes.append("These are for the positive y. For the zeros too, use average_effects.")
    return _table(lineage, tests, as_f, notes)


def _table(lineage: Lineage, tests: list[TermTest], as_f: bool, notes: list[str]) -> Table:
    """A row for each column's test. With `as_f`, a χ² statistic is divided by its df."""
    names = np.array(lineage.names)
    df, statistic, pvalue, alone = np.array(tests).T
    untested = np.isnan(pvalue)
    if untested.any():
        notes.append(
            f"{listed(names[untested])} cannot be tested: constant, collinear, not a regressor, "
            "mixed with other columns by the pipeline, or too wide for the rows or clusters."
        )
    single_cluster = alone > 0
    warn_single_cluster(single_cluster, listed(names[single_cluster]))
    if as_f:
        statistic = statistic / np.maximum(df, 1)
    columns = {
        "term": names.tolist(),
        "df": df.astype(int).tolist(),
        "statistic": cells(statistic),
        "pvalue": cells(np.maximum(pvalue, SMALLEST_P)),
    }
    return Table("Tests of each column, given the others", columns, notes=notes)
