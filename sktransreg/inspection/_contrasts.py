"""The changes of a column that make its effect: a small step, or one level for another."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._data.cells import declared_levels, factorize, label_of
from .._data.columns import Columns
from .._data.schema import level_name
from .._estimators.fitted import Fitted, Neighbourhood
from .._models.conditional import Conditional
from .._utils.alerts import without_repeats
from .._utils.numerics import Array
from ._lineage import columns_as_fitted

# The most levels of a category, and the most values of a number that a pipeline cuts into steps.
MAX_LEVELS, MAX_VALUES = 1_000, 50
# A slope's step is this share of the column's scale.
_RELATIVE_STEP = 1e-4
# A constant column takes this share of its value as its spread, or this itself if the value is 0.
_FALLBACK_SPREAD = 0.01
# If so small a step moves one of the regressor's columns by more than this, it may be a jump.
_LEAST_JUMP = 0.01
_FLAT = "is outside the training rows' range, where the fit is flat"


class Contrast(NamedTuple):
    """One change of a column. Without distributions, `note` says why there is no effect."""

    name: str
    # The distributions of y after the change, and before it.
    dists: tuple[Conditional, ...] = ()
    # For a slope: one over each row's step.
    rates: Array | None = None
    note: str = ""


class Contrasts:
    """The contrasts of each column of X, as a category, a dummy or a number.

    A column's kind comes from the fit, since the rows that are asked about may be few.
    """

    def __init__(self, fitted: Fitted, X: Any) -> None:
        self.fitted = fitted
        self.near = Neighbourhood(fitted, X)
        self.columns, self.lineage = columns_as_fitted(fitted, X)
        self.schema = fitted.innermost.schema
        # Whether the regressor's own numbers and codes can be changed, without going through X.
        self.direct = fitted.takes_matrix
        # The results of `_base_level`, by set of dummies.
        self._at_base_level: dict[tuple[int, ...], tuple[Contrasts, int | None]] = {}

    def of(self, j: int) -> Iterator[Contrast]:
        """The contrasts of column j: one for each level but the first, or else a single one."""
        i = self.lineage.copy_of(j)
        if i is not None and i in self.schema.times and j in self.columns.fitted_kinds:
            return self._time_slope(j, i)
        from_matrix = self.direct and self.columns.framed
        x = self.near.matrix[:, j] if from_matrix else self.columns.numbers(j)
        if j in self.lineage.levels or x is None:
            return self._levels(j, self.lineage.levels.get(j) or self._distinct_values(j))
        return self._dummy(j) if self._is_dummy(j, x) else self._slope(j, x)

    def _distinct_values(self, j: int) -> list[Any]:
        _, values = factorize(self.columns[j])
        return values

    def _passed_with(self, changes: dict[int, Any]) -> Any:
        """X with other values in some columns, after the pipeline's steps."""
        columns = self.columns
        for j, values in changes.items():
            columns = Columns(columns.replaced(j, values))
        return self.fitted.passed(columns.X)

    def _distribution_with(self, changes: dict[int, Any]) -> Conditional:
        """The distribution of y at X with other values in some columns."""
        if self.direct:
            return self.near.with_columns(changes)
        return self.near.at(self._passed_with(changes))

    def _levels(self, j: int, levels: list[Any]) -> Iterator[Contrast]:
        """Each level of a category against its first."""
        if len(levels) <= 1:
            yield Contrast("none", note="has only one level")
            return
        if len(levels) > MAX_LEVELS:
            note = f"has {len(levels):,} levels, above the limit of {MAX_LEVELS:,}: use compare"
            yield Contrast("none", note=note)
            return
        codes, present = factorize(self.columns[j])
        _, first_rows = np.unique(codes, return_index=True)
        row_of_label = dict(zip(present, first_rows.tolist(), strict=True))
        labels = [label_of(level) for level in levels]
        n_rows = self.columns.length

        def at_level(i: int) -> Conditional:
            if self.direct and j in self.schema.levels:
                column = np.full(n_rows, float(i))
            elif labels[i] in row_of_label:
                column = self.columns.repeated(j, row_of_label[labels[i]], n_rows)
            else:
                column = self.columns.filled(j, levels[i])
            return self._distribution_with({j: column})

        first, *others = self._level_order(j, labels)
        before = at_level(first)
        for i in others:
            name = f"{level_name(labels[i])} vs {level_name(labels[first])}"
            yield Contrast(name, (at_level(i), before))

    def _level_order(self, j: int, labels: list[Any]) -> list[int]:
        """The levels' positions in the user's order. An encoder sorts them, so only X has that."""
        order = list(range(len(labels)))
        if j in self.lineage.levels and not self.direct:
            declared = declared_levels(self.columns[j]) or []
            order.sort(key=lambda i: declared.index(labels[i]) if labels[i] in declared else np.inf)
        return order

    def _is_dummy(self, j: int, x: Array) -> bool:
        """Whether column j, whose values here are x, holds only 0 and 1.

        If the column reaches the regressor intact, the training rows decide.
        """
        binary = self.schema.binary
        outputs = self.lineage.outputs(j, alone=True)
        intact = [i for i in outputs if self.lineage.origins[i].intact]
        if binary is not None and intact:
            return any(binary.get(i) == (0, 1) for i in intact)
        is_zero_or_one = bool(np.isin(x[~np.isnan(x)], (0, 1)).all())
        return is_zero_or_one and (binary is None or all(i in binary for i in outputs))

    def _dummy(self, j: int) -> Iterator[Contrast]:
        """1 against 0. In a set of dummies that stand for one category, the others are 0."""
        outputs = set(self.lineage.outputs(j, alone=True))
        dummy_set = next((x for x in self.schema.dummy_sets if outputs.intersection(x)), ())
        if dummy_set not in self._at_base_level:
            self._at_base_level[dummy_set] = self._base_level(dummy_set)
        at_base, base_dummy = self._at_base_level[dummy_set]
        ones = at_base._flags(j, True)
        if base_dummy is None:
            after = at_base._distribution_with({j: ones})
            before = at_base._distribution_with({j: at_base._flags(j, False)})
            yield Contrast("True vs False" if self._is_boolean(j) else "1 vs 0", (after, before))
        else:
            zeros = at_base._flags(base_dummy, False)
            after = at_base._distribution_with({base_dummy: zeros, j: ones})
            yield Contrast(f"vs {self.columns.names[base_dummy]}", (after, at_base.near.base))

    def _is_boolean(self, j: int) -> bool:
        column = self.columns[j]
        dtype = column.dtype if hasattr(column, "dtype") else column.type  # Arrow calls it `type`.
        return "bool" in str(dtype).lower()

    def _flags(self, j: int, on: bool) -> Array:
        """A column of all 1 or all 0, of the type that column j needs."""
        dtype = bool if self._is_boolean(j) and not self.direct else float
        return np.full(self.columns.length, on, dtype)

    def _base_level(self, dummy_set: tuple[int, ...]) -> tuple["Contrasts", int | None]:
        """X with a set of dummies at its base level, and that level's own dummy if it has one.

        X stays as it is unless each of the regressor's dummies is one of the user's dummies.
        """
        members = list(dict.fromkeys(min(self.lineage.origins[i].sources) for i in dummy_set))
        numbers = [None if j in self.lineage.levels else self.columns.numbers(j) for j in members]
        are_dummies = (
            x is not None and self._is_dummy(j, x) for j, x in zip(members, numbers, strict=True)
        )
        if not members or len(members) != len(dummy_set) or not all(are_dummies):
            return self, None
        base_dummy = members[0] if dummy_set in self.schema.complete else None
        columns = self.columns
        for j in members:
            columns = Columns(columns.replaced(j, self._flags(j, j == base_dummy)))
        return Contrasts(self.fitted, columns.X), base_dummy

    def _time_slope(self, j: int, i: int) -> Iterator[Contrast]:
        """A central difference, in days, in the user's column j, which is the regressor's i."""
        days = self.near.matrix[:, i]
        up, down = self.fitted.time_sides(i, days) or _small_steps(days)
        known = ~np.isnan(days)
        if known.any() and (up == down)[known].all():
            yield Contrast("slope per day", note=_FLAT)
            return

        def at(values: Array) -> Conditional:
            cells = values if self.direct else self.columns.of_days(j, values)
            with without_repeats("zone"):  # These cells are on the fit's clock already.
                return self._distribution_with({j: cells}).near(self.near.base)

        rates = np.divide(1, up - down, out=np.zeros(len(days)), where=up > down)
        yield Contrast("slope per day", (at(up), at(down)), rates)

    def _slope(self, j: int, x: Array) -> Iterator[Contrast]:
        """A central difference in a number, between the values `up` and `down` at each row."""
        up, down = self.fitted.slope_sides(j, x) or _small_steps(x)
        known = ~np.isnan(x)
        if known.any() and (up == down)[known].all():
            yield Contrast("slope", note=_FLAT)
            return

        note = ""
        if self.fitted.steps or (self.fitted.inner and self.fitted.inner.steps):
            sides = self._smooth_sides(j, x, up, down)
            if sides is None:
                yield from self._binned(j)
                return
            up, down, note = sides

        def at(values: Array) -> Conditional:
            return self._distribution_with({j: values}).near(self.near.base)

        try:
            dists = at(up), at(down)
        except ValueError:  # The model is not defined beyond the rows, as below a variance of 0.
            up = _within_range(up, x)
            down = _within_range(down, x)
            dists = at(up), at(down)
        rates = np.divide(1, up - down, out=np.zeros(len(x)), where=up > down)
        yield Contrast("slope", dists, rates, note)

    def _binned(self, j: int) -> Iterator[Contrast]:
        """A number that the pipeline cuts into steps has no slope, so its values act as levels."""
        values = self._distinct_values(j)
        if 1 < len(values) <= MAX_VALUES:
            yield from self._levels(j, values)
        else:
            needs = f"needs from 2 to the limit of {MAX_VALUES} values in X"
            yield Contrast("none", note=f"is cut into steps, and {needs}: use compare")

    def _movement(self, j: int, values: Array) -> Array | None:
        """How far the regressor's columns move if column j takes these values: (n_rows, n_outputs).

        It is None if the pipeline refuses the values.
        """
        try:
            with np.errstate(all="ignore"):
                matrix = self.fitted.matrix(self._passed_with({j: values}))
        except ValueError:
            return None
        new, old = (x[:, self.lineage.outputs(j)] for x in (matrix, self.near.matrix))
        new, old = (x.toarray() if sparse.issparse(x) else x for x in (new, old))
        return np.abs(np.nan_to_num(new - old))

    def _smooth_sides(
        self, j: int, x: Array, up: Array, down: Array
    ) -> tuple[Array, Array, str] | None:
        """`up` and `down`, short of any edge or jump in the pipeline, and a note on the jumps.

        It is None if the pipeline's outputs have no slope in the column.
        """
        sides, movements = [], []
        for side in (up, down):
            movement = self._movement(j, side)
            if movement is None:
                side = _within_range(side, x)
                movement = self._movement(j, side)
            if movement is None:
                return None
            sides.append(side)
            movements.append(movement)
        up, down = sides
        moved_up, moved_down = movements

        # An output jumps if it moves far on one side of x, and not at all on the other.
        far_up = moved_up > _LEAST_JUMP
        far_down = moved_down > _LEAST_JUMP
        jumps_up = far_up & (moved_down == 0) & (down != x)[:, None]
        jumps_down = far_down & (moved_up == 0) & (up != x)[:, None]
        moves_smoothly = ((moved_up > 0) & ~jumps_up) | ((moved_down > 0) & ~jumps_down)
        has_outputs = moved_up.shape[1] > 0
        if has_outputs and not moves_smoothly.any() and (up != down).any():
            return None

        # Where one side is the end of the range, a jump shows as a large change of a binary column.
        is_binary = np.isin(self.lineage.outputs(j), list(self.schema.binary or ()))
        small_moves = [(moved > 0) & (moved < _LEAST_JUMP) for moved in movements]
        is_step = is_binary & ~np.any(small_moves, axis=(0, 1))
        jumps_up |= is_step & far_up
        jumps_down |= is_step & far_down

        up = np.where(jumps_up.any(axis=1), x, up)
        down = np.where(jumps_down.any(axis=1), x, down)
        note = "also has a step, which its slope leaves out: use compare"
        return up, down, note if is_step.any() else ""


def _within_range(values: Array, x: Array) -> Array:
    return np.clip(values, np.nanmin(x), np.nanmax(x))


def _small_steps(x: Array) -> tuple[Array, Array]:
    """x plus and minus a step that is small beside the column's spread.

    If x has one sign, a pipeline may take its logarithm, so the step is small beside x too.
    """
    known = x[~np.isnan(x)] if not np.isnan(x).all() else np.ones(1)
    mean_deviation = np.mean(np.abs(known - np.median(known)))
    spread = mean_deviation or _FALLBACK_SPREAD * abs(known[0]) or _FALLBACK_SPREAD
    has_one_sign = known.min() > 0 or known.max() < 0
    least_scale = 1e-6 * spread if has_one_sign else spread
    step = _RELATIVE_STEP * np.clip(np.abs(x), least_scale, spread)
    return x + step, x - step
