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


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run every case of the slow tests")


def pytest_collection_modifyitems(config, items):
    """Without --slow, a test that is marked slow runs only `keep` of its cases, evenly spread."""
    if config.getoption("--slow"):
        return
    cases_of_test = {}
    for item in items:
        if item.get_closest_marker("slow"):
            cases_of_test.setdefault(item.function, []).append(item)
    left_out = []
    for cases in cases_of_test.values():
        keep = cases[0].get_closest_marker("slow").kwargs.get("keep", 0)
        kept = {i * len(cases) // keep for i in range(keep)}
        left_out += [case for i, case in enumerate(cases) if i not in kept]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]
