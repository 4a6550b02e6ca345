"""Sphinx's settings. `python docs/build.py` lays out the sources and runs it."""

from sphinx_gallery.sorting import ExplicitOrder

import sktransreg

project = "sktransreg"
author = "The sktransreg developers"
release = sktransreg.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.viewcode",
    "numpydoc",
    "myst_parser",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["examples"]
suppress_warnings = ["config.cache"]  # The gallery's order is an object.
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": ExplicitOrder(["quickstart.py", "*"]),
    "download_all_examples": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
}

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_copyright = html_show_sourcelink = False
html_theme_options = {"navigation_depth": 2}
