"""Settings for the tests and the docstring examples alike."""

import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"
# The test workers already fill the processors.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("SCIPY_ARRAY_API", "1")  # Without it, check_estimator skips a check.


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
