"""What a fit has learnt of the user's columns: their names, kinds and levels."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._utils.alerts import warn
from .._utils.limits import MAX_DENSE_CELLS, require_within
from .._utils.numerics import Array, Interval
from . import checks
from .calendar import Calendar
from .cells import positions
from .frames import Levels, Times

# A category says nothing about new rows if it has at least this many levels for each row, and at
# least this many in all.
_IDENTIFIER_LEVELS_PER_ROW = 0.9
_MIN_IDENTIFIER_LEVELS = 10
# Three values among this many first rows rule a column out as binary, without reading the rest.
_SCREENED_ROWS = 64


@dataclass(frozen=True)
class Schema:
    """A model sees a category as codes, or expanded to a dummy for each level but the first."""

    names: tuple[str, ...]
    # Whether the names are the user's own.
    named: bool
    levels: Levels = field(default_factory=dict)
    # The two values of each column that has just two. None if an old pickle cannot say.
    binary: dict[int, Interval] | None = None
    # Runs of adjacent binary columns with at most one high in each row, as from `get_dummies`.
    dummy_sets: tuple[tuple[int, ...], ...] = ()
    # The runs with exactly one high in each row, from which no base level was dropped.
    complete: tuple[tuple[int, ...], ...] = ()
    # Whether the first category keeps its first level, in place of an intercept.
    keeps_base: bool = False
    times: Times = field(default_factory=dict)
    calendar: Calendar = Calendar()

    def coded_levels(self, j: int) -> tuple[Any, ...]:
        """The levels that have a dummy."""
        keeps_all = self.keeps_base and j == min(self.levels)
        return self.levels[j] if keeps_all else self.levels[j][1:]

    @cached_property
    def sources(self) -> Array:
        """The column that each expanded one comes from."""
        widths = [
            len(self.coded_levels(j)) if j in self.levels else 1 for j in range(len(self.names))
        ]
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def expanded_names(self) -> tuple[str, ...]:
        names: list[str] = []
        for j, name in enumerate(self.names):
            if j in self.levels:
                names += [f"{name}[{level_name(level)}]" for level in self.coded_levels(j)]
            else:
                names.append(name)
        return tuple(names)

    def select(self, selection: Any, argument: str) -> tuple[int, ...]:
        """The expanded positions of some of the user's columns."""
        chosen = checks.columns(selection, argument, self.names, self.named)
        if not self.levels:
            return chosen
        return tuple(int(i) for j in chosen for i in np.flatnonzero(self.sources == j))

    def expand_column(self, j: int, values: Array) -> sparse.csr_array:
        """The expanded matrix, with `values` for column j and zeros for every other column."""
        rows = np.arange(len(values))
        first = np.searchsorted(self.sources, j)
        shape = len(values), len(self.sources)
        columns = np.full(len(values), first)
        if j in self.levels:
            n_base_levels = len(self.levels[j]) - len(self.coded_levels(j))
            offsets = values.astype(np.intp) - n_base_levels
            rows = np.flatnonzero(offsets >= 0)
            columns = first + offsets[rows]
            values = np.ones(len(rows))
        return sparse.csr_array((values, (rows, columns)), shape)

    def expand(self, X: Array) -> Array:
        """X with each category's codes replaced by its dummies."""
        if not self.levels:
            return X
        remedy = "Use SmoothTransformedRegressor, pool rare levels, or take fewer rows at a time."
        what = "With a dummy for each level, the number of cells in X"
        require_within(len(X) * len(self.sources), MAX_DENSE_CELLS, what, remedy)
        result = np.zeros((len(X), len(self.sources)))
        numeric = ~np.isin(self.sources, list(self.levels))
        result[:, numeric] = X[:, self.sources[numeric]]
        for j in self.levels:
            result[self.expand_column(j, X[:, j]).nonzero()] = 1.0
        return result

    def contracted(self, expanded: Array) -> Array:
        """The inverse of `expand`."""
        X = np.zeros((len(expanded), len(self.names)))
        for j in range(len(self.names)):
            block = expanded[:, self.sources == j]
            if j in self.levels:
                n_levels = len(self.levels[j])
                n_dummies = block.shape[1]
                X[:, j] = block.round() @ np.arange(n_levels - n_dummies, n_levels)
            else:
                X[:, j] = block[:, 0]
        return X

    def recoded(self, X: Array, source: "Schema") -> Array:
        """Translate X from the codes of `source`, a fit to the same columns, to this schema's."""
        X = X.copy()
        for j, labels in source.levels.items():
            if j in self.levels:
                new_values = positions(labels, self.levels[j])
            else:
                new_values = np.array(labels, float)
            X[:, j] = new_values[X[:, j].astype(np.intp)]
        for j in self.levels.keys() - source.levels.keys():
            X[:, j] = positions(X[:, j].tolist(), self.levels[j])
        return X

    def new_levels(self, X: Array) -> Array | bool:
        """Which rows have a level that no training row had."""
        return bool(self.levels) and np.asarray((X[:, list(self.levels)] < 0).any(axis=1))


def level_name(level: Any) -> str:
    if level is None:
        return "missing"
    return f"{level:.10g}" if isinstance(level, float) else str(level)


def learn_schema(
    names: tuple[str, ...], named: bool, levels: Levels, X: Array, weights: Array, strict: bool
) -> Schema:
    """Learn the schema from the rows of positive weight.

    Levels that none of those rows has are dropped, and the codes in X are renumbered in place.
    """
    used = weights > 0
    n_rows = max(weights.sum(), used.sum())
    too_many_levels = max(_IDENTIFIER_LEVELS_PER_ROW * n_rows, _MIN_IDENTIFIER_LEVELS)
    kept = {}
    for j, labels in levels.items():
        codes = X[:, j].astype(np.intp)
        seen = np.bincount(codes[used], minlength=len(labels)) > 0
        X[:, j] = np.where(seen, np.cumsum(seen) - 1, -1)[codes]
        kept[j] = tuple(label for label, is_seen in zip(labels, seen, strict=True) if is_seen)
        if len(kept[j]) >= too_many_levels:
            finding = (
                f"The column {names[j]!r} has {len(kept[j])} levels in {used.sum()} rows, so it "
                "says nothing about new rows."
            )
            remedy = (
                "Drop it if it names the rows, or else convert it to numbers or pool its levels."
            )
            if strict:
                raise ValueError(f"{finding} {remedy}")
            warn(finding, remedy=remedy)
    return _with_binary_columns(Schema(names, named, kept), X if used.all() else X[used])


def _with_binary_columns(schema: Schema, X: Array) -> Schema:
    """`schema`, with the columns that take two values, and the runs of them that are dummies."""
    binary = {}
    runs: list[list[int]] = []
    complete = []
    run: list[int] = []
    # The rows in which a column of the current run is high.
    covered = np.zeros(0, dtype=bool)
    first_rows = np.sort(X[:_SCREENED_ROWS], axis=0)
    n_values = 1 + (np.diff(first_rows, axis=0) > 0).sum(axis=0)
    candidates = [j for j in np.flatnonzero(n_values <= 2).tolist() if j not in schema.levels]
    for j in candidates:
        column = np.ascontiguousarray(X[:, j])
        low = float(np.fmin.reduce(column))
        high = float(np.fmax.reduce(column))
        if not low < high or ((column > low) & (column < high)).any():
            continue
        binary[j] = (low, high)
        is_high = column == high
        if run and run[-1] == j - 1 and not (covered & is_high).any():
            run.append(j)
            covered |= is_high
            if covered.all():
                complete.append(tuple(run))
        else:
            run = [j]
            runs.append(run)
            covered = is_high
    dummy_sets = tuple(tuple(run) for run in runs if len(run) > 1)
    return replace(schema, binary=binary, dummy_sets=dummy_sets, complete=tuple(complete))
