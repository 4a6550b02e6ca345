"""Error distributions of the general model. `errors=` takes a name or an instance."""

import copy

import numpy as np

from ._base import ErrorDistribution
from ._working import WorkingErrors, shape_ranges
from .logistic import Logistic
from .max_extreme_value import MaxExtremeValue
from .min_extreme_value import MinExtremeValue
from .normal import Normal
from .sinh_arcsinh import SinhArcsinh
from .student import Student

__all__ = [
    "ErrorDistribution",
    "Logistic",
    "MaxExtremeValue",
    "MinExtremeValue",
    "Normal",
    "SinhArcsinh",
    "Student",
]

_BY_NAME: dict[str, type[ErrorDistribution]] = {
    "normal": Normal,
    "logistic": Logistic,
    "min-extreme-value": MinExtremeValue,
    "max-extreme-value": MaxExtremeValue,
    "student": Student,
    "sinh-arcsinh": SinhArcsinh,
}


def _resolve(errors: object) -> ErrorDistribution:
    """A distribution of our own for a name or an instance."""
    if isinstance(errors, str) and errors in _BY_NAME:
        return _BY_NAME[errors]()
    if not isinstance(errors, ErrorDistribution):
        raise ValueError(
            f"errors must be one of {', '.join(map(repr, _BY_NAME))}, or an instance of an "
            f"ErrorDistribution; got {errors!r}. For a Weibull model, use 'min-extreme-value' "
            "with lmbda=0."
        )
    guesses = np.array([start for start, _ in shape_ranges(errors)])
    median = WorkingErrors(errors, guesses, 0).distribution().ppf(np.array([0.5]))[0]
    if not abs(median) < 1e-8:
        raise ValueError(f"{errors!r} must have its median at 0, not {median:g}. Shift it by that.")
    return copy.copy(errors)
