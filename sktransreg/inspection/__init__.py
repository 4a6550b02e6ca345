"""Questions to a fitted regressor, alone or wrapped, each answered with its interval."""

from ._anova import anova
from ._contributions import contributions
from ._effects import average_effects
from ._estimate import compare, estimate

__all__ = ["anova", "average_effects", "compare", "contributions", "estimate"]
