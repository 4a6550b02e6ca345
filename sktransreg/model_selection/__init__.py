"""Checks of a model's intervals, and the choice of a transformation."""

from ._compare import compare_transformations
from ._cross_validate import cross_val_coverage
from ._simulate import simulate_coverage

__all__ = ["compare_transformations", "cross_val_coverage", "simulate_coverage"]
