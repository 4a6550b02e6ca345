"""Build the site from the README, the manual, the docstrings and the examples.

Run `python docs/build.py [folder]`. It needs no network, and fails on any warning. Sphinx reads a
temporary copy, so that the pages in the repository stay plain Markdown.
"""

import inspect
import re
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

import sktransreg

ROOT = Path(__file__).resolve().parent.parent
# The site's parts, and the README's heading for each.
SECTIONS = {"guides": "Guides", "reference": "Reference", "evidence": "Evidence"}


def toctree(entries, hidden=False):
    options = ":hidden:" if hidden else ":maxdepth: 1"
    return f"\n```{{toctree}}\n{options}\n\n" + "\n".join(entries) + "\n```\n"


def lay_out_pages(source):
    """The README is the front page, and its tables of pages give the site its order."""
    shutil.copytree(
        ROOT / "docs", source / "docs", ignore=shutil.ignore_patterns("*.py", "__pycache__")
    )
    for page in (source / "docs").glob("*/*.md"):
        text = re.sub(r"\.\./examples/(\w+)\.py", r"../gallery/\1.rst", page.read_text("utf-8"))
        page.write_text(text.replace("../../README.md", "../../index.md"), "utf-8")
    for name in ("CHANGELOG.md", "CONTRIBUTING.md"):
        shutil.copy(ROOT / name, source)
    (source / "benchmarks").mkdir()
    shutil.copy(ROOT / "benchmarks" / "README.md", source / "benchmarks")
    readme = (ROOT / "README.md").read_text("utf-8")
    for name, title in SECTIONS.items():
        section = readme.split(f"## {title}\n")[1].split("\n## ")[0]
        pages = re.findall(r"^\| \[.*?\]\((\S+)\.md\)", section, re.MULTILINE)
        (source / f"{name}.md").write_text(f"# {title}\n{toctree(pages)}", "utf-8")
    parts = ["guides", "gallery/index", "reference", "api/index", "evidence"]
    (source / "index.md").write_text(readme + toctree(parts, hidden=True), "utf-8")

    shutil.copytree(ROOT / "examples", source / "examples")
    (source / "examples" / "GALLERY_HEADER.rst").write_text("Gallery\n=======\n", "utf-8")


def lay_out_api(source):
    """A page for each public name, under the task that first names it in docs/reference/api.md."""
    (folder := source / "api").mkdir()
    members = [getattr(sktransreg, name) for name in sktransreg.__all__]
    homes = {
        name: module
        for module in [sktransreg, *filter(inspect.ismodule, members)]
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    }
    index = "Classes and functions\n=====================\n"
    for section in (ROOT / "docs" / "reference" / "api.md").read_text("utf-8").split("\n## ")[1:]:
        title = section.partition("\n")[0]
        named = dict.fromkeys(re.findall(r"`(?:\w+\.)?(\w+)", section))
        if names := [name for name in named if name in homes and not title.startswith("Methods")]:
            index += f"\n{title}\n{'-' * len(title)}\n\n.. toctree::\n   :maxdepth: 1\n\n"
        for name in names:
            path = (module := homes.pop(name)).__name__
            index += f"   {path}.{name}\n"
            page = f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: {path}\n\n"
            page += directive(name, getattr(module, name))
            (folder / f"{path}.{name}.rst").write_text(page, "utf-8")
    assert not homes, f"docs/reference/api.md does not name {list(homes)}."
    (folder / "index.rst").write_text(index, "utf-8")


def directive(name, value):
    def own(item):
        return [
            member
            for member, method in inspect.getmembers(item, inspect.isroutine)
            if not member.startswith("_")
            and (getattr(method, "__module__", "") or "").startswith("sktransreg")
        ]

    if inspect.isfunction(value):
        return f".. autofunction:: {name}\n"
    if inspect.isclass(value):
        methods = "".join(f"\n   .. automethod:: {member}\n" for member in own(value))
        return f".. autoclass:: {name}\n{methods}"
    methods = "".join(
        f"\n.. autofunction:: {value.__module__}::{name}.{member}\n" for member in own(type(value))
    )
    return f".. autofunction:: {name}\n{methods}"


if __name__ == "__main__":
    target = Path(sys.argv[1] if sys.argv[1:] else ROOT / "build" / "site").resolve()
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "source")
        lay_out_pages(source)
        lay_out_api(source)
        options = ["-W", "--keep-going", "-q", "-c", str(ROOT / "docs"), "-d", f"{folder}/trees"]
        status = build_main([*options, str(source), str(target)])
    print("The build failed." if status else f"Open {target / 'index.html'}")
    sys.exit(status)
