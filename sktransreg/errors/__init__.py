"""Error distributions of the general model. `errors=` takes a name or an instance."""

from ._base import ErrorDistribution
from .normal import Normal

__all__ = ["ErrorDistribution", "Normal"]
