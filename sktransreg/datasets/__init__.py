"""Small, classic data sets. docs/reference/data.md credits their sources."""

import csv
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import numpy as np
from sklearn.utils import Bunch

__all__ = [
    "load_engel",
    "load_execution_times",
    "load_poisons",
    "load_salinity",
    "load_stopping_distances",
    "load_strikes",
    "load_wages",
]

_DOCSTRING = """{description}

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return only `(data, target)`.
    as_frame : bool, default=False
        Whether to return pandas objects, which needs pandas.

    Returns
    -------
    Bunch or tuple
        With `data`, `target`, `feature_names`, `target_names`, `DESCR` and `frame` (None unless
        `as_frame`).

    Examples
    --------
    >>> from sktransreg.datasets import load_{name}
    >>> load_{name}().data.shape
    {shape}
    """


def _columns(name: str, as_frame: bool) -> dict[str, Any]:
    """The file's columns, the target last. Factors become dummies, without their first level, but
    a frame keeps the words of the wages."""
    text = files(__name__).joinpath("data", f"{name}.csv").read_text(encoding="utf-8")
    header, *rows = csv.reader(text.splitlines())
    columns: dict[str, Any] = {}
    for label, cells in zip(header, np.array(rows).T, strict=True):
        words = cells[0].isalpha()
        if words and as_frame and name == "wages":
            columns[label] = cells.astype(object)
        elif words or label == "poison":
            columns |= {
                f"{label}_{level}": (cells == level) * 1.0 for level in np.unique(cells)[1:]
            }
        else:
            columns[label] = cells.astype(float)
    return columns


def _loader(name: str, shape: tuple[int, int], description: str) -> Callable[..., Any]:
    def load(return_X_y: bool = False, as_frame: bool = False) -> Any:
        columns = _columns(name, as_frame)
        frame = None
        target_name, target = columns.popitem()
        # scikit-learn needs a column, and a constant one adds nothing to a model.
        columns = columns or {"constant": np.ones(len(target))}
        names = list(columns)
        data = np.column_stack(list(columns.values()))
        if as_frame:
            try:
                import pandas as pd
            except ImportError as error:
                raise ImportError("as_frame=True needs pandas: pip install pandas") from error
            data = pd.DataFrame(columns)
            target = pd.Series(target, name=target_name)
            frame = pd.concat([data, target], axis=1)
        if return_X_y:
            return data, target
        return Bunch(
            data=data,
            target=target,
            frame=frame,
            feature_names=names,
            target_names=[target_name],
            DESCR=description.replace("\n    ", "\n"),
        )

    load.__name__ = load.__qualname__ = f"load_{name}"
    load.__doc__ = _DOCSTRING.format(description=description, name=name, shape=shape)
    return load


load_poisons = _loader(
    "poisons",
    (48, 5),
    """Survival times of animals, in units of 10 hours, from Box and Cox (1964).

    Three poisons are crossed with four treatments. The columns are the dummies of the additive
    model, with poison 1 and treatment A as the baseline.""",
)
load_salinity = _loader(
    "salinity",
    (28, 3),
    """Salinity of Pamlico Sound in spring, from Ruppert and Carroll (1980).

    The columns are the salinity two weeks before, a trend and the river discharge. The rows are
    as published. Yang (2002) drops row 3 and sets row 16's discharge to 23.443, counting
    from 1.""",
)
load_strikes = _loader(
    "strikes",
    (62, 1),
    """Durations of strikes in days, from Kennan (1985).

    There are no regressors, so `data` is one constant column.""",
)
load_execution_times = _loader(
    "execution_times",
    (17, 1),
    "Seconds to run a program against the system's load, from Meeker and Escobar (1998).",
)
load_engel = _loader(
    "engel",
    (235, 1),
    "Food expenditure against income, from Engel (1857), as used by Koenker and Bassett (1982).",
)
load_stopping_distances = _loader(
    "stopping_distances",
    (50, 1),
    "Stopping distances of cars in feet against speed in miles an hour, from Ezekiel (1930).",
)
load_wages = _loader(
    "wages",
    (534, 13),
    """Dollars an hour, from the May 1985 Current Population Survey, as sampled by Berndt (1991).

    The columns are years of education and of experience, and six categories. A frame holds those
    as text, and an array as dummies.""",
)
