"""The changes of a column that make its effect: a small step, or one level for another."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._data.cells import factorize, label_of
from .._data.columns import Columns
from .._data.schema import level_name
from .._estimators.fitted import Fitted, Neighbourhood
from .._models.conditional import Conditional
from .._utils.numerics import Array
from ._lineage import lineage_of

# The most levels of a category, and the most values of a number that a pipeline cuts into steps.
MAX_LEVELS, MAX_VALUES = 1_000, 50


class Contrast(NamedTuple):
    """Without distributions, `note` says why there is no effect."""

    name: str
    dists: tuple[Conditional, ...] = ()
    # For a slope: one over each row's step.
    rates: Array | None = None
    note: str = ""


class Contrasts:
    """A column's kind comes from the fit, since the rows that are asked about may be few."""

    def __init__(self, fitted: Fitted, X: Any) -> None:
        self.fitted, self.near, self.columns = fitted, Neighbourhood(fitted, X), Columns(X)
        self.lineage, self.schema = (
            lineage_of(fitted, inner=True),
            (fitted.positive or fitted).schema,
        )
        # Whether the regressor's own numbers and codes can be changed, without going through X.
        self.direct = fitted.takes_matrix
        self._at_base_level: dict[tuple[int, ...], tuple[Contrasts, int | None]] = {}

    def of(self, j: int) -> Iterator[Contrast]:
        if self.direct and j in self.schema.times:
            slopes = self._slope(j, self.near.matrix[:, j])
            return (Contrast("slope per day", *one[1:]) for one in slopes)
        x = (
            self.near.matrix[:, j]
            if self.direct and self.columns.framed
            else self.columns.numbers(j)
        )
        if j in self.lineage.levels or x is None:
            return self._levels(j, self.lineage.levels.get(j) or factorize(self.columns[j])[1])
        return self._dummy(j) if self._is_dummy(j, x) else self._slope(j, x)

    def _container(self, changes: dict[int, Any]) -> Any:
        columns = self.columns
        for j, values in changes.items():
            columns = Columns(columns.replaced(j, values))
        return self.fitted.passed(columns.X)

    def _with(self, changes: dict[int, Any]) -> Conditional:
        return (
            self.near.with_columns(changes)
            if self.direct
            else self.near.at(self._container(changes))
        )

    def _levels(self, j: int, levels: list[Any]) -> Iterator[Contrast]:
        if not 1 < len(levels) <= MAX_LEVELS:
            many = f"has {len(levels):,} levels, above the limit of {MAX_LEVELS:,}: use compare"
            yield Contrast("none", note=many if levels[1:] else "has only one level")
            return
        codes, present = factorize(self.columns[j])
        rows = dict(zip(present, np.unique(codes, return_index=True)[1].tolist(), strict=True))
        labels, length = list(map(label_of, levels)), self.columns.length
        order = list(range(len(levels)))
        # An encoder sorts the levels, so that the user's own order is found only in X.
        if j in self.lineage.levels and not self.direct and hasattr(self.columns[j], "cat"):
            declared = list(map(label_of, getattr(self.columns[j].cat, "categories", ())))
            order.sort(key=lambda i: declared.index(labels[i]) if labels[i] in declared else np.inf)

        def at(i: int) -> Conditional:
            if self.direct and j in self.schema.levels:
                return self._with({j: np.full(length, float(i))})
            if labels[i] not in rows:
                return self._with({j: self.columns.filled(j, levels[i])})
            return self._with({j: self.columns.repeated(j, rows[labels[i]], length)})

        before = at(order[0])
        for i in order[1:]:
            yield Contrast(
                f"{level_name(labels[i])} vs {level_name(labels[order[0]])}", (at(i), before)
            )

    def _is_dummy(self, j: int, x: Array) -> bool:
        binary, own = self.schema.binary, self.lineage.outputs(j, alone=True)
        if binary is not None and any(self.lineage.origins[i].intact for i in own):
            return any(self.lineage.origins[i].intact and binary.get(i) == (0, 1) for i in own)
        return bool(np.isin(x[~np.isnan(x)], (0, 1)).all()) and (
            binary is None or all(i in binary for i in own)
        )

    def _dummy(self, j: int) -> Iterator[Contrast]:
        """In a set of dummies that stand for one category, the others are 0 meanwhile."""
        own = {*self.lineage.outputs(j, alone=True)}
        group = next((x for x in self.schema.dummy_sets if own & {*x}), ())
        if group not in self._at_base_level:
            self._at_base_level[group] = self._base_level(group)
        rows, base = self._at_base_level[group]
        if base is not None:
            after = rows._with({base: rows._flags(base, False), j: rows._flags(j, True)})
            yield Contrast(f"vs {self.columns.names[base]}", (after, rows.near.base))
        else:
            dists = tuple(rows._with({j: rows._flags(j, on)}) for on in (True, False))
            yield Contrast("True vs False" if self._is_boolean(j) else "1 vs 0", dists)

    def _is_boolean(self, j: int) -> bool:
        return (
            "bool"
            in str(
                column.dtype if hasattr(column := self.columns[j], "dtype") else column.type
            ).lower()
        )

    def _flags(self, j: int, on: bool) -> Array:
        return np.full(
            self.columns.length, on, bool if self._is_boolean(j) and not self.direct else float
        )

    def _base_level(self, group: tuple[int, ...]) -> tuple["Contrasts", int | None]:
        """X with a set of dummies at its base level, and that level's own dummy if it has one."""
        members = list(dict.fromkeys(min(self.lineage.origins[i].sources) for i in group))
        numbers = [None if k in self.lineage.levels else self.columns.numbers(k) for k in members]
        if not 0 < len(members) == len(group) or not all(
            x is not None and self._is_dummy(k, x) for k, x in zip(members, numbers, strict=True)
        ):
            return self, None
        base, columns = members[0] if group in self.schema.complete else None, self.columns
        for k in members:
            columns = Columns(columns.replaced(k, self._flags(k, k == base)))
        return Contrasts(self.fitted, columns.X), base

    def _slope(self, j: int, x: Array) -> Iterator[Contrast]:
        (up, down), note = self.fitted.slope_sides(j, x) or (x + _steps(x), x - _steps(x)), ""
        if (up == down)[~np.isnan(x)].all() and not np.isnan(x).all():
            yield Contrast(
                "slope", note="is outside the training rows' range, where the fit is flat"
            )
            return
        if self.fitted.steps or (self.fitted.positive and self.fitted.positive.steps):
            if (found := self._smooth_sides(j, x, up, down)) is None:
                values = factorize(self.columns[j])[1]
                yield from (
                    self._levels(j, values)
                    if 1 < len(values) <= MAX_VALUES
                    else [
                        Contrast(
                            "none",
                            note="is cut into steps, and needs from 2 to the limit of "
                            f"{MAX_VALUES} values in X: use compare",
                        )
                    ]
                )
                return
            up, down, note = found
        try:
            dists = tuple(self._with({j: side}).near(self.near.base) for side in (up, down))
        except ValueError:  # The model is not defined beyond the rows, as below a variance of 0.
            up, down = (np.clip(side, np.nanmin(x), np.nanmax(x)) for side in (up, down))
            dists = tuple(self._with({j: side}).near(self.near.base) for side in (up, down))
        yield Contrast(
            "slope", dists, np.divide(1, up - down, np.zeros(len(x)), where=up > down), note
        )

    def _change(self, j: int, values: Array) -> Any:
        """How far each of the regressor's columns that depend on j moves. None if it cannot."""
        try:
            with np.errstate(all="ignore"):
                matrix = self.fitted.matrix(self._container({j: values}))
        except ValueError:
            return None
        new, old = (x[:, self.lineage.outputs(j)] for x in (matrix, self.near.matrix))
        new, old = (x.toarray() if sparse.issparse(x) else x for x in (new, old))
        return np.abs(np.nan_to_num(new - old))

    def _smooth_sides(
        self, j: int, x: Array, up: Array, down: Array
    ) -> tuple[Array, Array, str] | None:
        """The two sides of each row's step, short of any edge or jump. None if there is no
        slope."""
        sides, changes = [up, down], []
        for i, side in enumerate(sides):
            if (change := self._change(j, side)) is None:
                sides[i] = np.clip(side, np.nanmin(x), np.nanmax(x))
                if (change := self._change(j, sides[i])) is None:
                    return None
            changes.append(change)
        jumps = [
            (a > 0.01) & (b == 0) & (other != x)[:, None]
            for a, b, other in zip(changes, changes[::-1], sides[::-1], strict=True)
        ]
        moves = np.any(
            [(a > 0) & ~jump for a, jump in zip(changes, jumps, strict=True)], axis=(0, 1)
        )
        if not moves.any() and len(moves) and not (sides[0] == sides[1]).all():
            return None
        # Where one side is the end of the range, a jump shows as a large change of a binary column.
        binary = np.isin(self.lineage.outputs(j), list(self.schema.binary or ()))
        stepped = binary & ~np.any([(a > 0) & (a < 0.01) for a in changes], axis=(0, 1))
        jumps = [jump | (stepped & (a > 0.01)) for jump, a in zip(jumps, changes, strict=True)]
        up, down = (
            np.where(jump.any(axis=1), x, side) for jump, side in zip(jumps, sides, strict=True)
        )
        note = "also has a step, which its slope leaves out: use compare"
        return up, down, note if stepped.any() else ""


def _steps(x: Array) -> Array:
    """Small beside the column's spread, and beside each value too if a logarithm could be taken."""
    known = x[~np.isnan(x)] if not np.isnan(x).all() else np.ones(1)
    spread = np.mean(np.abs(known - np.median(known))) or 0.01 * abs(known[0]) or 1e-2
    one_sign = known.min() > 0 or known.max() < 0
    return 1e-4 * np.clip(np.abs(x), 1e-6 * spread if one_sign else spread, spread)
