"""A table that reads well in a terminal and in a notebook."""

from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any, Self

import numpy as np


class Table:
    """Named columns of equal length, with a title and notes.

    `table["name"]` is a column, `len(table)` counts the rows, and iteration gives each row as a
    dict. A missing cell is None. It prints as text, and a notebook shows it as HTML.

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

    Examples
    --------
    >>> from sktransreg import Table
    >>> list(Table("Sizes", {"name": ["a", "b"], "size": [1, 2]}))
    [{'name': 'a', 'size': 1}, {'name': 'b', 'size': 2}]
    """

    def __init__(
        self,
        title: str,
        columns: Mapping[str, Sequence[Any]],
        facts: Sequence[str] = (),
        notes: Sequence[str] = (),
    ) -> None:
        self.title, self.facts, self.notes = title, list(facts), list(notes)
        self.columns = {name: list(cells) for name, cells in columns.items()}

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

    def __getitem__(self, name: str) -> list[Any]:
        if name not in self.columns:
            raise KeyError(f"No column {name!r}. The columns are {list(self.columns)}.")
        return self.columns[name]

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

    def __repr__(self) -> str:
        columns = []
        for name, cells in self.columns.items():
            texts = [name, *map(_text, cells)]
            pad = str.ljust if any(isinstance(cell, str) for cell in cells) else str.rjust
            width = max(map(len, texts))
            columns.append([pad(text, width) for text in texts])
        header, *rows = ("  ".join(line).rstrip() for line in zip(*columns, strict=True))
        rule = "-" * len(header)
        return "\n".join([self.title, *self.facts, "", header, rule, *rows, rule, *self.notes])

    def _repr_html_(self) -> str:
        def line(tag: str, cells: Any) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(_text(c))}</{tag}>" for c in cells) + "</tr>"

        def paragraph(lines: list[str]) -> str:
            return f"<p>{'<br>'.join(map(escape, lines))}</p>" if lines else ""

        body = "".join(line("td", row.values()) for row in self)
        return (
            f"<div><strong>{escape(self.title)}</strong>{paragraph(self.facts)}<table>"
            f"<thead>{line('th', self.columns)}</thead><tbody>{body}</tbody></table>"
            f"{paragraph(self.notes)}</div>"
        )


def _text(cell: Any) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float | np.floating):
        return f"{cell:.1f}" if 1e4 <= abs(float(cell)) < 1e9 else f"{cell:.5g}"
    return " ".join(str(cell).splitlines())
