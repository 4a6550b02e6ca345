"""What a fitted pipeline makes of each of the user's columns, read from its steps alone."""

import copy
import re
import sys
from collections import UserList
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import SelectorMixin
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import FunctionTransformer

from .._data.columns import Columns
from .._estimators.fitted import Fitted
from .._utils.numerics import quiet

# A function is tried on random numbers in this range, and then with each in turn raised by this
# step. They stay between 0 and 1, where logarithms, roots and logits are all defined.
_TRIAL_RANGE = (0.2, 0.8)
_TRIAL_STEP = 0.1


class Origin(NamedTuple):
    """Where a column comes from."""

    # The positions of the user's columns on which it depends.
    sources: frozenset[int]
    # Whether it still holds the values of one of the user's columns.
    intact: bool = False


@dataclass
class Lineage:
    """The link between the user's columns, which have `names`, and the regressor's columns."""

    names: tuple[str, ...]
    # The origin of each column that the regressor sees.
    origins: list[Origin] = field(default_factory=list)
    # The levels of each of the user's columns that an encoder or the regressor takes as a category.
    levels: dict[int, list[Any]] = field(default_factory=dict)

    def outputs(self, j: int, alone: bool = False) -> list[int]:
        """The regressor's columns that depend on the user's column j, or on that `alone`."""
        return [
            i
            for i, origin in enumerate(self.origins)
            if j in origin.sources and (len(origin.sources) == 1 or not alone)
        ]

    def copy_of(self, j: int) -> int | None:
        """The regressor's column that holds the values of the user's column j, if any."""
        return next((i for i in self.outputs(j) if self.origins[i].intact), None)

    def note_levels(self, origin: Origin, levels: Any) -> None:
        """Record a category's levels, if they are the values of one of the user's columns."""
        if origin.intact:
            self.levels.setdefault(min(origin.sources), list(levels))

    def through(self, step: Any, inputs: list[Origin], width: int | None) -> list[Origin]:
        """The origins of a step's outputs, of which there are `width` if that is known."""
        while isinstance(step, FrozenEstimator):
            step = step.estimator
        is_identity = isinstance(step, FunctionTransformer) and step.func is None
        if isinstance(step, str) or step is None or is_identity:
            return [] if step == "drop" else inputs
        if isinstance(step, Pipeline):
            return self.through_all([part for _, part in step.steps], inputs, width)
        outputs: list[Origin] = []
        if isinstance(step, FeatureUnion):
            for _, part in step.transformer_list:
                outputs += self.through(part, inputs, None)
        elif isinstance(step, ColumnTransformer):
            for name, part, selection in step.transformers_:
                output_slice = step.output_indices_[name]
                n_outputs = output_slice.stop - output_slice.start
                if n_outputs:
                    selected = [inputs[i] for i in _selected(step, selection)]
                    outputs += self.through(part, selected, n_outputs)
        else:
            for origin, levels in zip(inputs, getattr(step, "categories_", ()), strict=False):
                self.note_levels(origin, levels)
            outputs = _by_names(step, inputs, width)
        if width is None or width == len(outputs):
            return outputs
        # The outputs could not be traced, so each may depend on every input.
        return [_mixed(inputs)] * width

    def through_all(
        self, steps: list[Any], inputs: list[Origin], width: int | None
    ) -> list[Origin]:
        """`through` for several steps in turn. Each has as many outputs as the next has inputs."""
        widths = [*(getattr(step, "n_features_in_", None) for step in steps[1:]), width]
        for step, step_width in zip(steps, widths, strict=False):
            inputs = self.through(step, inputs, step_width)
        return inputs


def _mixed(inputs: list[Origin]) -> Origin:
    """The origin of a column that depends on all of these."""
    return Origin(frozenset().union(*(origin.sources for origin in inputs)))


def _selected(step: ColumnTransformer, selection: Any) -> list[int]:
    """The positions of the columns that a slice, a mask, or some names or positions select."""
    if isinstance(selection, UserList):  # scikit-learn 1.6's remainder warns when it is indexed.
        selection = selection.data
    names = list(getattr(step, "feature_names_in_", ()))
    if isinstance(selection, slice):
        start, stop = selection.start, selection.stop
        if isinstance(start, str):
            start = names.index(start)
        if isinstance(stop, str):  # A slice of names includes its end.
            stop = names.index(stop) + 1
        return list(range(step.n_features_in_))[start : stop : selection.step]
    items = [selection] if np.ndim(selection) == 0 else list(selection)
    if all(isinstance(item, bool | np.bool_) for item in items):
        return np.flatnonzero(items).tolist()
    return [names.index(item) if isinstance(item, str) else int(item) for item in items]


@quiet
def _is_columnwise(step: FunctionTransformer, width: int) -> bool:
    """Whether each output moves with the input in its own place alone, in a trial on numbers."""
    first_row = np.random.default_rng(0).uniform(*_TRIAL_RANGE, width)
    rows = first_row + np.vstack([np.zeros(width), _TRIAL_STEP * np.eye(width)])
    if hasattr(step, "feature_names_in_") and "pandas" in sys.modules:
        rows = sys.modules["pandas"].DataFrame(rows, columns=step.feature_names_in_)
    try:
        outputs = np.asarray(step.func(rows, **(step.kw_args or {})), dtype=float)
        moved = np.nan_to_num(outputs[1:] - outputs[0]) != 0
        return moved.shape == (width, width) and not (moved & ~np.eye(width, dtype=bool)).any()
    except Exception:  # The user's function may need text, or anything else.
        return width == 1


def _by_names(step: Any, inputs: list[Origin], width: int | None) -> list[Origin]:
    """Trace a step by naming its inputs with marks, and finding those in its outputs' names."""
    marks = [f"⟦{i}⟧" for i in range(len(inputs))]
    keeps_values = isinstance(step, SimpleImputer | SelectorMixin)
    outputs = []
    for name in _output_names(step, marks, width):
        named_inputs = [inputs[int(i)] for i in re.findall(r"⟦(\d+)⟧", name)]
        if keeps_values and name in marks:
            outputs.append(named_inputs[0])
        else:
            outputs.append(_mixed(named_inputs or inputs))
    return outputs


def _output_names(step: Any, input_names: list[str], width: int | None) -> list[str]:
    """The step's names for its outputs, if its inputs had these names. An unknown one is empty."""
    # A step refuses other names than those that it was fitted with, so a copy forgets them.
    nameless_step = copy.copy(step)
    vars(nameless_step).pop("feature_names_in_", None)
    try:
        return list(nameless_step.get_feature_names_out(input_names))
    except (AttributeError, TypeError, ValueError):
        n_inputs = len(input_names)
        if isinstance(step, FunctionTransformer) and width in (None, n_inputs):
            return input_names if _is_columnwise(step, n_inputs) else [""] * (n_inputs or 1)
        return [""] * (width or 1)


def fitted_names(fitted: Fitted) -> tuple[tuple[str, ...], bool]:
    """The columns to which the outermost wrapper was fitted, and whether it knows their names."""
    parts = [*fitted.steps, fitted.regressor]
    first = next(part for part in parts if hasattr(part, "n_features_in_"))
    if hasattr(first, "feature_names_in_"):
        return tuple(map(str, first.feature_names_in_)), True
    return tuple(f"x{j}" for j in range(first.n_features_in_)), False


def lineage_of(fitted: Fitted, inner: bool, columns: Columns | None = None) -> Lineage:
    """Follow the user's columns through the steps of a pipeline to the regressor.

    With `inner`, a model of several parts is followed on to the part that reads the columns. The
    user's columns are those of the fit, or else `columns`. These are matched by name, since a
    ColumnTransformer takes them in any order, with others beside them, and without those it drops.
    """
    names, named = fitted_names(fitted)
    places: list[int | None] = list(range(len(names)))
    if columns is not None and columns.framed and named and set(names) & set(columns.names):
        place_of = {name: j for j, name in enumerate(columns.names)}
        if names != columns.names:
            places = [place_of.get(name) for name in names]
        names = columns.names
    lineage = Lineage(names)
    lineage.origins = [
        Origin(frozenset()) if j is None else Origin(frozenset([j]), intact=True) for j in places
    ]
    for part in filter(None, (fitted, fitted.inner if inner else None)):
        lineage.origins = lineage.through_all(part.steps, lineage.origins, len(part.schema.names))
        for i, levels in part.schema.levels.items():
            lineage.note_levels(lineage.origins[i], levels)
    return lineage


def columns_as_fitted(fitted: Fitted, X: Any) -> tuple[Columns, Lineage]:
    """X by column, with the kinds that the fit gave its columns, and their lineage."""
    columns = Columns(X)
    lineage = lineage_of(fitted, inner=True, columns=columns)
    times = fitted.innermost.schema.times
    for i, origin in enumerate(lineage.origins):
        if origin.intact and (j := min(origin.sources)) not in lineage.levels:
            columns.fitted_kinds[j] = times.get(i, ("number", None))
    return columns, lineage
