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


@dataclass(frozen=True)
class Schema:
    """A model sees a category as codes, or expanded to a dummy for each level but the first."""

    names: tuple[str, ...]
    # Whether the names are the user's own.
    named: bool
    levels: Levels = field(default_factory=dict)
    # The two values of each column that has just two. None if an old pickle cannot say.
    binary: dict[int, Interval] | None = None
    # Neighbouring binary columns, of which no row has two high, as `get_dummies` makes them.
    dummy_sets: tuple[tuple[int, ...], ...] = ()
    # The sets of which every row has one high.
    complete: tuple[tuple[int, ...], ...] = ()
    # Whether the first category keeps its first level, in place of an intercept.
    keeps_base: bool = False
    times: Times = field(default_factory=dict)
    calendar: Calendar = Calendar()

    def coded_levels(self, j: int) -> tuple[Any, ...]:
        """The levels that have a dummy."""
        return self.levels[j][not (self.keeps_base and j == min(self.levels)) :]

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
            own = (
                [f"{name}[{level_name(x)}]" for x in self.coded_levels(j)]
                if j in self.levels
                else [name]
            )
            names += own
        return tuple(names)

    def select(self, selection: Any, argument: str) -> tuple[int, ...]:
        """The expanded positions of some of the user's columns."""
        chosen = checks.columns(selection, argument, self.names, self.named)
        if not self.levels:
            return chosen
        return tuple(int(i) for j in chosen for i in np.flatnonzero(self.sources == j))

    def expand_column(self, j: int, values: Array) -> sparse.csr_array:
        """One column's entries in the expanded matrix."""
        rows, first = np.arange(len(values)), np.searchsorted(self.sources, j)
        shape = len(values), len(self.sources)
        positions = np.full(len(values), first)
        if j in self.levels:
            offsets = values.astype(np.intp) - (len(self.levels[j]) - len(self.coded_levels(j)))
            rows = np.flatnonzero(offsets >= 0)
            positions, values = first + offsets[rows], np.ones(len(rows))
        return sparse.csr_array((values, (rows, positions)), shape)

    def expand(self, X: Array) -> Array:
        if not self.levels:
            return X
        remedy = "Use SmoothTransformedRegressor, pool rare levels, or take fewer rows at a time."
        what = "With a dummy for each level, the number of cells in X"
        require_within(len(X) * len(self.sources), MAX_DENSE_CELLS, what, remedy)
        result, numeric = (
            np.zeros((len(X), len(self.sources))),
            ~np.isin(self.sources, list(self.levels)),
        )
        result[:, numeric] = X[:, self.sources[numeric]]
        for j in self.levels:
            result[self.expand_column(j, X[:, j]).nonzero()] = 1.0
        return result

    def contracted(self, expanded: Array) -> Array:
        """The inverse of `expand`."""
        X = np.zeros((len(expanded), len(self.names)))
        for j in range(len(self.names)):
            own = expanded[:, self.sources == j]
            if j in self.levels:
                X[:, j] = own.round() @ np.arange(
                    len(self.levels[j]) - own.shape[1], len(self.levels[j])
                )
            else:
                X[:, j] = own[:, 0]
        return X

    def recoded(self, X: Array, source: "Schema") -> Array:
        """Rows that have the codes of another fit to the same columns, with this one's."""
        X = X.copy()
        for j, labels in source.levels.items():
            values = (
                positions(labels, self.levels[j]) if j in self.levels else np.array(labels, float)
            )
            X[:, j] = values[X[:, j].astype(np.intp)]
        for j in self.levels.keys() - source.levels.keys():
            X[:, j] = positions(X[:, j].tolist(), self.levels[j])
        return X

    def new_levels(self, X: Array) -> Array | bool:
        """Which rows have a level that no training row had."""
        return bool(self.levels) and np.asarray((X[:, list(self.levels)] < 0).any(axis=1))


def level_name(level: Any) -> str:
    return (
        "missing" if level is None else f"{level:.10g}" if isinstance(level, float) else str(level)
    )


def learn_schema(
    names: tuple[str, ...], named: bool, levels: Levels, X: Array, weights: Array, strict: bool
) -> Schema:
    """From the rows that count. The codes in X, which is then our own, are changed to match."""
    used, kept = weights > 0, {}
    for j, labels in levels.items():
        codes = X[:, j].astype(np.intp)
        seen = np.bincount(codes[used], minlength=len(labels)) > 0
        X[:, j] = np.where(seen, np.cumsum(seen) - 1, -1)[codes]
        kept[j] = tuple(label for label, own in zip(labels, seen, strict=True) if own)
        if len(kept[j]) >= max(0.9 * max(weights.sum(), used.sum()), 10):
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
    binary, complete, taken = {}, [], np.zeros(0, dtype=bool)
    sets: list[list[int]] = []
    few = (np.diff(np.sort(X[:64], axis=0), axis=0) > 0).sum(axis=0) < 2
    for j in sorted({*np.flatnonzero(few).tolist()} - {*schema.levels}):
        column = np.ascontiguousarray(X[:, j])
        low, high = float(np.fmin.reduce(column)), float(np.fmax.reduce(column))
        if not low < high or ((column > low) & (column < high)).any():
            continue
        binary[j], on = (low, high), column == high
        if sets and sets[-1][-1] == j - 1 and not (taken & on).any():
            sets[-1].append(j)
            taken |= on
            if taken.all():
                complete.append(tuple(sets[-1]))
        else:
            sets, taken = [*sets, [j]], on
    dummy_sets = tuple(tuple(one) for one in sets if len(one) > 1)
    return replace(schema, binary=binary, dummy_sets=dummy_sets, complete=tuple(complete))
