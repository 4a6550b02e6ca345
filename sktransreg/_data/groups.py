"""The groups that `by` names."""

from typing import Any

import numpy as np

from .._utils.containers import eager
from .._utils.numerics import Array
from . import checks
from .cells import factorize
from .columns import Columns
from .inputs import require_length


def _crossed(columns: list[Any]) -> tuple[Array, list[Any]]:
    """Each row's combination of the columns' levels, and a label for each combination."""
    if len(columns) == 1:
        return factorize(columns[0])
    codes, levels = zip(*map(factorize, columns), strict=True)
    combinations, groups = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    labels = [
        tuple(column_levels[code] for column_levels, code in zip(levels, row, strict=True))
        for row in combinations
    ]
    return groups.ravel(), labels


def read_groups(by: Any, X: Any, length: int) -> tuple[Array, list[Any]]:
    """Each row's group, and the groups' labels, from a column, a list of columns, or labels."""
    by = eager(by)
    single = isinstance(by, str | int | np.integer)
    # A list with an entry for each row holds labels. Any other list may name columns.
    may_be_names = isinstance(by, list | tuple) and len(by) not in (0, length) and X is not None
    if single or may_be_names:
        columns = Columns(X)
        if single or len(by) <= len(columns.names):
            names = [by] if single else by
            chosen = [checks.column(x, "by", columns.names, columns.framed) for x in names]
            return _crossed([columns[j] for j in chosen])
    if not hasattr(by, "__len__") or len(getattr(by, "shape", (0,))) != 1:
        raise ValueError(
            "by must be a column's name, a list of them, or an array with a label for each row."
        )
    require_length(by, "by", length)
    return factorize(by)
