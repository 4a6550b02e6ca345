"""A distribution around another cannot lose what that one knows."""

import inspect

import pytest

from sktransreg._models.conditional import Conditional
from sktransreg._models.wrapper import Wrapper

# `Conditional` computes these from the distribution's other methods, so they suit any wrapper.
DERIVED = {
    *("mean_estimate", "upper_integral", "limited_by_difference", "_integral", "drawn_quantile"),
    *("for_quantile", "chances", "residuals", "moved_to", "quoting", "warn_of_new_rows"),
}


def test_every_default_is_passed_on_or_derived():
    methods = {name for name, x in vars(Conditional).items() if inspect.isfunction(x)}
    assert methods - set(vars(Wrapper)) - Conditional.__abstractmethods__ == DERIVED


def test_a_wrapper_that_lacks_a_method_cannot_be_made():
    methods = dict.fromkeys(Wrapper.__abstractmethods__ - {"mean"}, lambda *_: None)
    with pytest.raises(TypeError, match="abstract.*mean"):
        type("Forgetful", (Wrapper,), methods)(None)
