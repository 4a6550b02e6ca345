"""Pickles of format 1 name `Table` by this path."""

from ._utils.table import Table

__all__ = ["Table"]
