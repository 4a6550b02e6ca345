"""Warnings that an answer should not be trusted as it stands."""

__all__ = ["ExtrapolationWarning", "MisfitWarning"]


class MisfitWarning(UserWarning):
    """An interval leans on an assumption that the training rows contradict.

    The message names the assumption and the remedy, and `diagnose` gives the tests behind it.
    `fit` and `predict` never raise it.

    Examples
    --------
    >>> import warnings
    >>> from sktransreg.exceptions import MisfitWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", MisfitWarning)  # Refuse such intervals.
    """


class ExtrapolationWarning(UserWarning):
    """The data cannot answer the question.

    That is so for a row outside the span of the training rows, a coefficient that collinearity
    leaves open, a quantile beyond the sample, a limit that is infinite, an effect that one cluster
    alone decides, and a fit with very few events.

    Examples
    --------
    >>> from sktransreg.exceptions import ExtrapolationWarning
    >>> issubclass(ExtrapolationWarning, UserWarning)
    True
    """
