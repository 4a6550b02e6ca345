"""What a fitted pipeline makes of each of the user's columns, read from its steps alone."""

import copy
import re
import sys
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import SelectorMixin
from sklearn.impute import SimpleImputer
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import FunctionTransformer

from .._estimators.fitted import Fitted
from .._utils.numerics import quiet


class Origin(NamedTuple):
    """The user's columns that a column comes from, and whether it still holds one's own values."""

    sources: frozenset[int]
    intact: bool = False


@dataclass
class Lineage:
    names: tuple[str, ...]
    # For each column that the regressor sees.
    origins: list[Origin] = field(default_factory=list)
    # The levels of each of the user's columns that an encoder or the regressor takes as a category.
    levels: dict[int, list[Any]] = field(default_factory=dict)

    def outputs(self, j: int, alone: bool = False) -> list[int]:
        """The regressor's columns that depend on the user's column j, or on that `alone`."""
        return [i for i, (x, _) in enumerate(self.origins) if j in x and (len(x) == 1 or not alone)]

    def note_levels(self, origin: Origin, levels: Any) -> None:
        if origin.intact:
            self.levels.setdefault(min(origin.sources), list(levels))

    def through(self, step: Any, inputs: list[Origin], width: int | None) -> list[Origin]:
        """The origins of a step's outputs, of which there are `width` if that is known."""
        if (
            isinstance(step, str)
            or step is None
            or (isinstance(step, FunctionTransformer) and step.func is None)
        ):
            return [] if step == "drop" else inputs
        if isinstance(step, Pipeline):
            return self.through_all([part for _, part in step.steps], inputs, width)
        if isinstance(step, FeatureUnion):
            outputs = [
                x for _, part in step.transformer_list for x in self.through(part, inputs, None)
            ]
        elif isinstance(step, ColumnTransformer):
            outputs = []
            for name, part, selection in step.transformers_:
                if count := (own := step.output_indices_[name]).stop - own.start:
                    outputs += self.through(
                        part, [inputs[i] for i in _selected(step, selection)], count
                    )
        else:
            for origin, levels in zip(inputs, getattr(step, "categories_", ()), strict=False):
                self.note_levels(origin, levels)
            outputs = _by_names(step, inputs, width)
        return outputs if width in (None, len(outputs)) else [_mixed(inputs)] * (width or 0)

    def through_all(
        self, steps: list[Any], inputs: list[Origin], width: int | None
    ) -> list[Origin]:
        widths = [*(getattr(step, "n_features_in_", None) for step in steps[1:]), width]
        for step, own in zip(steps, widths, strict=False):
            inputs = self.through(step, inputs, own)
        return inputs


def _mixed(inputs: list[Origin]) -> Origin:
    return Origin(frozenset().union(*(origin.sources for origin in inputs)))


def _selected(step: ColumnTransformer, selection: Any) -> list[int]:
    names, count = list(getattr(step, "feature_names_in_", ())), step.n_features_in_
    if isinstance(selection, slice):
        start, stop = selection.start, selection.stop
        start = names.index(start) if isinstance(start, str) else start
        return list(range(count))[
            start : names.index(stop) + 1 if isinstance(stop, str) else stop : selection.step
        ]
    items = [selection] if np.ndim(selection) == 0 else list(selection)
    if all(isinstance(item, bool | np.bool_) for item in items):
        return np.flatnonzero(items).tolist()
    return [names.index(item) if isinstance(item, str) else int(item) for item in items]


@quiet
def _is_columnwise(step: FunctionTransformer, width: int) -> bool:
    """Whether each output moves with the input in its own place alone, in a trial on numbers."""
    rows = np.random.default_rng(0).uniform(0.2, 0.8, width) + np.vstack(
        [np.zeros(width), 0.1 * np.eye(width)]
    )
    if hasattr(step, "feature_names_in_") and "pandas" in sys.modules:
        rows = sys.modules["pandas"].DataFrame(rows, columns=step.feature_names_in_)
    try:
        found = np.asarray(step.func(rows, **(step.kw_args or {})), dtype=float)
        moved = np.nan_to_num(found[1:] - found[0]) != 0
        return moved.shape == (width, width) and not (moved & ~np.eye(width, dtype=bool)).any()
    except Exception:  # The user's function may need text, or anything else.
        return width == 1


def _by_names(step: Any, inputs: list[Origin], width: int | None) -> list[Origin]:
    """Give the inputs marks for names, and see which marks each output's name holds."""
    marks, twin = [f"⟦{i}⟧" for i in range(len(inputs))], copy.copy(step)
    vars(twin).pop("feature_names_in_", None)
    try:
        names = list(twin.get_feature_names_out(marks))
    except (AttributeError, TypeError, ValueError):
        same = isinstance(step, FunctionTransformer) and width in (None, len(inputs))
        names = (
            marks
            if same and _is_columnwise(step, len(inputs))
            else [""] * (width or len(inputs) * same or 1)
        )
    keeps = isinstance(step, SimpleImputer | SelectorMixin)
    found = [[inputs[int(i)] for i in re.findall(r"⟦(\d+)⟧", name)] for name in names]
    return [
        own[0] if keeps and name in marks else _mixed(own or inputs)
        for name, own in zip(names, found, strict=True)
    ]


def lineage_of(fitted: Fitted, inner: bool) -> Lineage:
    """With `inner`, a two-part model is followed on to its regressor for the positive y."""
    first = next((x for x in fitted.steps if hasattr(x, "n_features_in_")), fitted.regressor)
    names = getattr(first, "feature_names_in_", [f"x{j}" for j in range(first.n_features_in_)])
    lineage = Lineage(tuple(map(str, names)))
    lineage.origins = [Origin(frozenset([j]), True) for j in range(len(names))]
    for part in filter(None, (fitted, fitted.positive if inner else None)):
        lineage.origins = lineage.through_all(part.steps, lineage.origins, len(part.schema.names))
        for i, levels in part.schema.levels.items():
            lineage.note_levels(lineage.origins[i], levels)
    return lineage
