"""A table that reads well in a terminal and in a notebook."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from html import escape
from numbers import Real
from typing import Any, Self, cast

import numpy as np

from .alerts import warn

# A heading, the column to show under each header, and the rows.
Section = tuple[str, Mapping[str, str], slice | Sequence[int]]
# A p-value is never given as 0.
SMALLEST_P = 1e-300
# The most rows that a section prints.
MAX_SHOWN = 60


def _elementwise(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: "Cells", other: Any) -> Any:
        pair = np.array(self, dtype=float), np.array(other, dtype=float)
        with np.errstate(all="ignore"):
            result = operation(*(pair[::-1] if reflected else pair))
        return Cells(None if x != x else x for x in result.tolist())

    return method


def _are_numbers(cells: list) -> bool:
    present = [cell for cell in cells if cell is not None]
    return bool(present) and all(isinstance(cell, Real) for cell in present)


def _joined(first: list, second: list) -> list:
    """Two lists end to end, with a warning if their sum may have been meant."""
    if len(first) == len(second) and _are_numbers(first) and _are_numbers(second):
        warn(
            "+ joins two columns of a table end to end, as it does lists, and does not add them.",
            remedy="To add, use np.add(a, b). To join, use [*a, *b].",
        )
    return [*first, *second]


class Cells(list):
    """A table's column. It is a list, whose numbers also take arithmetic.

    What a list does already stays: `+` with a list joins, and `*` with a whole number repeats.
    On numbers both warn, since arithmetic is more often meant.
    """

    __sub__ = _elementwise(np.subtract)
    __rsub__ = _elementwise(np.subtract, True)
    __truediv__ = _elementwise(np.divide)
    __rtruediv__ = _elementwise(np.divide, True)
    __pow__ = _elementwise(np.power)

    def __reduce__(self) -> tuple[type, tuple[list]]:
        return list, (list(self),)

    def __add__(self, other: Any) -> Any:
        joins = isinstance(other, list)
        return _joined(self, other) if joins else _elementwise(np.add)(self, other)

    def __radd__(self, other: Any) -> Any:
        return _joined(other, self) if isinstance(other, list) else self + other

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, int):
            return _elementwise(np.multiply)(self, other)
        if other != 1 and _are_numbers(self):
            warn(
                f"* {other} repeats a table's column, as it does a list, and does not multiply it.",
                remedy=f"To multiply, use * {other}.0. To repeat, use list(a) * {other}.",
            )
        return list(self) * other

    __rmul__ = __mul__

    def __neg__(self) -> Any:
        return 0 - self

    def __abs__(self) -> Any:
        return _elementwise(lambda x, _: np.abs(x))(self, 0)


class Table:
    """Named columns of equal length, with a title and notes.

    `table["name"]` is a column, `len(table)` counts the rows, and iteration gives each row as a
    dict. A missing cell is None. It prints as text, and a notebook shows it as HTML.

    A column is a list that also takes arithmetic, as in `table["upper"] - table["lower"]`. As for
    any list, `+` joins two and `* 2` repeats one, with a warning if they hold numbers. So add by
    `np.add(a, b)`, and multiply by `2.0`.

    Parameters
    ----------
    title : str
        The first line.
    columns : dict
        From each column's name to its cells.
    facts : list of str, default=()
        Lines above the columns.
    notes : list of str, default=()
        Lines below them.
    sections : list of tuple, default=()
        To show the columns in parts: for each, a heading, a dict from headers to the names of
        columns, and a slice or a list of the rows.

    Examples
    --------
    >>> from sktransreg import Table
    >>> list(Table("Sizes", {"name": ["a", "b"], "size": [1, 2]}))
    [{'name': 'a', 'size': 1}, {'name': 'b', 'size': 2}]
    """

    sections: Sequence[Section] = ()
    # The estimate that stands for no effect, if any, which a display draws as a line.
    no_effect: float | None = 0.0
    # The columns whose cells are levels even if they are numbers, which a display does not join.
    level_columns: Sequence[str] = ()

    def __init__(
        self,
        title: str,
        columns: Mapping[str, Sequence[Any]],
        facts: Sequence[str] = (),
        notes: Sequence[str] = (),
        sections: Sequence[Section] = (),
    ) -> None:
        self.title = title
        self.facts = list(facts)
        self.notes = list(notes)
        self.columns = {name: list(cells) for name, cells in columns.items()}
        self.sections = list(sections)

    @classmethod
    def from_rows(
        cls, title: str, rows: Sequence[Mapping[str, Any]], notes: Sequence[str] = ()
    ) -> Self:
        """Make a table from one or more dicts with the same keys.

        Parameters
        ----------
        title : str
            The first line.
        rows : list of dict
            From each column's name to that row's cell.
        notes : list of str, default=()
            Lines below the columns.

        Returns
        -------
        Table
            The table.
        """
        return cls(title, {name: [row[name] for row in rows] for name in rows[0]}, notes=notes)

    def __getitem__(self, name: str) -> Cells:
        if name not in self.columns:
            raise KeyError(f"No column {name!r}. The columns are {list(self.columns)}.")
        if type(self.columns[name]) is not Cells:
            self.columns[name] = Cells(self.columns[name])
        return cast(Cells, self.columns[name])

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for cells in zip(*self.columns.values(), strict=True):
            yield dict(zip(self.columns, cells, strict=True))

    def to_frame(self) -> Any:
        """Convert the columns to pandas, which must be installed.

        Returns
        -------
        DataFrame
            The columns, without the title and notes.
        """
        import pandas as pd

        return pd.DataFrame(self.columns)

    def _shown(self) -> Iterator[tuple[str, dict[str, list[Any]]]]:
        for heading, headers, rows in self.sections or [
            ("", {x: x for x in self.columns}, slice(None))
        ]:
            kept = list(range(len(self))[rows] if isinstance(rows, slice) else rows)
            if len(kept) > MAX_SHOWN:
                heading = (
                    f"{heading} The first {MAX_SHOWN - 10} and last 10 of {len(kept)} rows.".strip()
                )
                kept = kept[: MAX_SHOWN - 10] + kept[-10:]
            yield (
                heading,
                {header: [self.columns[name][i] for i in kept] for header, name in headers.items()},
            )

    def __repr__(self) -> str:
        lines = [self.title, *self.facts]
        for heading, shown in self._shown():
            columns = []
            for name, cells in shown.items():
                texts = [name, *(_text(cell, name) for cell in cells)]
                pad = str.ljust if any(isinstance(cell, str) for cell in cells) else str.rjust
                width = max(map(len, texts))
                columns.append([pad(text, width) for text in texts])
            header, *rows = ("  ".join(line).rstrip() for line in zip(*columns, strict=True))
            rule = "-" * max(map(len, [header, *rows]))
            lines += ["", *([heading] if heading else []), header, rule, *rows, rule]
        return "\n".join([*lines, *self.notes])

    def _repr_html_(self) -> str:
        def line(tag: str, texts: Iterable[str]) -> str:
            # Outside a notebook there is no style sheet. Only a sentence may wrap.
            style = "padding:0.1em 0.6em;text-align:right;white-space:"
            cells = (
                f'<{tag} style="{style}{"normal" if len(x) > 30 else "nowrap"}">{escape(x)}</{tag}>'
                for x in texts
            )
            return f"<tr>{''.join(cells)}</tr>"

        def paragraph(lines: list[str]) -> str:
            return f"<p>{'<br>'.join(map(escape, lines))}</p>" if any(lines) else ""

        parts = [
            f'<div class="tex2jax_ignore mathjax_ignore"><strong>{escape(self.title)}</strong>',
            paragraph(self.facts),
        ]
        for heading, shown in self._shown():
            body = "".join(
                line("td", map(_text, row, shown)) for row in zip(*shown.values(), strict=True)
            )
            head = line("th", map(_text, shown))
            parts.append(
                f"{paragraph([heading])}<table><thead>{head}</thead><tbody>{body}</tbody></table>"
            )
        return "".join([*parts, paragraph(self.notes), "</div>"])


def _text(cell: Any, column: str = "") -> str:
    if isinstance(cell, float) and (column in ("p", "pvalue") or str(column).endswith("_p")):
        return f"<{SMALLEST_P:g}" if cell <= SMALLEST_P else f"{cell:.3g}"
    if cell is None:
        return ""
    if isinstance(cell, float | np.floating):
        if 1e-10 < (gap := abs(float(cell) - 1)) < 1e-3:  # Such as a factor for each dollar.
            return f"{cell:.{2 - int(np.floor(np.log10(gap)))}f}"
        return f"{cell:.1f}" if 1e4 <= abs(float(cell)) < 1e9 else f"{cell:.5g}"
    return " ".join(str(cell).splitlines())
