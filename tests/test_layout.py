"""Imports point one way."""

import ast
from importlib.util import resolve_name

from .helpers import ROOT

# From the top down. A module may import from its own layer and from those below.
LAYERS = [
    {"__init__"},
    {"plotting"},
    {"model_selection"},
    {"metrics"},
    {"_wrapped", "_residuals"},
    {"_estimators"},
    {"_inference"},
    {"_likelihood", "_quantile"},
    {"_readout"},
    {"_model"},
    {"_features"},
    {"_design"},
    {"distributions", "datasets"},
    {"families"},
    {"_numerics", "_parallel", "_limits", "_table"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def test_imports_point_down():
    for path in ROOT.glob("sktransreg/**/*.py"):
        *package, _ = parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level and node.module:
                target = resolve_name("." * node.level + node.module, ".".join(package)).split(".")[
                    1
                ]
                assert target == parts[1] or DEPTH[target] > DEPTH[parts[1]], (path, target)
