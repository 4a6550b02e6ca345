"""The groups that `by` names."""

from typing import Any

import numpy as np

from .._utils.numerics import Array
from . import checks
from .cells import factorize
from .columns import Columns
from .inputs import require_length


def read_groups(by: Any, X: Any, length: int) -> tuple[Array, list[Any]]:
    """Each row's group, and the groups' labels, from a column, a list of columns, or labels."""
    single = isinstance(by, str | int | np.integer)
    if single or (isinstance(by, list | tuple) and 0 < len(by) != length and X is not None):
        columns = Columns(X)
        if single or len(by) <= len(columns.names):
            names = [by] if single else by
            chosen = [checks.column(x, "by", columns.names, columns.framed) for x in names]
            codes, labels = zip(*(factorize(columns[j]) for j in chosen), strict=True)
            if len(chosen) == 1:
                return codes[0], labels[0]
            cells, index = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
            return index.ravel(), [
                tuple(x[i] for x, i in zip(labels, row, strict=True)) for row in cells
            ]
    if not hasattr(by, "__len__") or len(getattr(by, "shape", (0,))) != 1:
        raise ValueError(
            "by must be a column's name, a list of them, or an array with a label for each row."
        )
    require_length(by, "by", length)
    return factorize(by)
