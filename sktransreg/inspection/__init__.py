"""Questions to a fitted regressor, alone or wrapped, each answered with its interval."""

from ._effects import average_effects

__all__ = ["average_effects"]
