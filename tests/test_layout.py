"""Imports point one way, and no package reaches into another."""

import ast
import re
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name

import pytest

from .helpers import ROOT

# From the top down. A module may import from its own package and from the layers below.
LAYERS = [
    {"__init__", "_table"},
    {"plotting"},
    {"model_selection", "inspection"},
    {"metrics"},
    {"_estimators"},
    {"_inference"},
    {"_models"},
    {"_data"},
    {"distributions", "datasets"},
    {"families", "errors"},
    {"_utils"},
    {"exceptions"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
SOURCES = {
    path.relative_to(ROOT).with_suffix("").parts: path.read_text(encoding="utf-8")
    for path in ROOT.glob("sktransreg/**/*.py")
}


def imported(source, package):
    """The full name of everything that a module imports, in whatever form."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


def upward(parts, source):
    names = [name.split(".") for name in imported(source, ".".join(parts[:-1]))]
    targets = {[*name, "__init__"][1] for name in names if name[0] == "sktransreg"} - {parts[1]}
    return {target for target in targets if DEPTH.get(target, 0) <= DEPTH[parts[1]]}


def test_imports_point_down():
    assert not {parts: found for parts, text in SOURCES.items() if (found := upward(parts, text))}


@pytest.mark.parametrize(
    "line",
    [
        "from ..metrics import coverage_score",
        "from .. import metrics",
        "from .. import TransformedRegressor",
        "import sktransreg",
        "import sktransreg.metrics",
        "from sktransreg import metrics",
        "def f():\n    from sktransreg._models.model import Model",
    ],
)
def test_every_form_of_import_is_seen(line):
    assert upward(("sktransreg", "_data", "design"), line)


def underscored(source):
    """Private attributes that a module reads from anything but `self`, and those it defines."""
    used, defined = set(), set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
            own = ast.unparse(node.value) in ("self", "super()")
            (defined if isinstance(node.ctx, ast.Store) else set() if own else used).add(node.attr)
    return used, defined


def test_no_package_reads_the_private_attributes_of_another():
    found = {parts: underscored(text) for parts, text in SOURCES.items()}
    for parts, (used, _) in found.items():
        own = set().union(*(names for other, (_, names) in found.items() if other[1] == parts[1]))
        assert used - own <= {"_uncensor", "_getframe"}, parts  # SciPy's and Python's own.


def circles(sources):
    """Between the modules and the folders of any one package."""
    graph = defaultdict(set)
    for parts, text in sources.items():
        running = re.sub(r"if TYPE_CHECKING:\n(    .*\n)+", "", text)
        for name in imported(running, ".".join(parts[:-1])):
            target = tuple(name.split("."))
            shared = next(
                (i for i, (a, b) in enumerate(zip(parts, target, strict=False)) if a != b), 0
            )
            if shared and parts[shared] != "__init__":
                graph[parts[: shared + 1]].add(target[: shared + 1])
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def test_no_modules_or_folders_import_each_other():
    assert not circles(SOURCES)
    back = {("sktransreg", "_models", "parametric"): "from .general.start import first"}
    assert circles(SOURCES | back)
