"""Questions to a fitted regressor, alone or wrapped, each answered with its interval."""

from ._effects import average_effects
from ._estimate import compare, estimate

__all__ = ["average_effects", "compare", "estimate"]
