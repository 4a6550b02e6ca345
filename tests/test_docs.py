"""The examples and the manual run, and the API page is complete."""

import inspect
import re
import runpy
from types import SimpleNamespace

import pytest
from numpydoc.docscrape import NumpyDocString

import sktransreg

from .helpers import ROOT

outputs = SimpleNamespace(**runpy.run_path(str(ROOT / "docs/outputs.py")))
PAGES = [*outputs.PAGES, ROOT / "benchmarks/README.md"]


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.name)
def test_example_runs_and_saves_its_picture(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 10_000
    assert script.name in (ROOT / "docs/guides/examples.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda p: str(p.relative_to(ROOT)))
def test_page_shows_its_output_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    stale = outputs.stale_lines(text, outputs.executed(page))
    assert not stale, "Run `python docs/outputs.py`, and read the sentences about the new figures."
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_stale_output_is_told_from_rounding():
    assert not outputs.stale_lines("rate  0.3124 1e-09\n----", "rate 0.3131 3e-09\n---")
    for fresh in ("rate 0.35", "risk 0.31", "rate 0.31\nmore", "rate -0.31"):
        assert outputs.stale_lines("rate 0.31", fresh)


def test_every_benchmark_is_in_the_index():
    index = (ROOT / "benchmarks/README.md").read_text(encoding="utf-8")
    assert not [x.stem for x in ROOT.glob("benchmarks/[a-z]*.py") if f"`{x.stem}`" not in index]


def public_names(module=sktransreg):
    for name in module.__all__:
        value = getattr(module, name)
        yield from public_names(value) if inspect.ismodule(value) else [(name, value)]


def assert_documented(value):
    doc = NumpyDocString(inspect.getdoc(value))
    listed = {name.strip(" *") for entry in doc["Parameters"] for name in entry.name.split(",")}
    assert doc["Summary"]
    assert "numpy._typing" not in str(inspect.signature(value)), value  # It would fill `help`.
    assert listed == set(inspect.signature(value).parameters) - {"self"}, value


@pytest.mark.parametrize("name", dict(public_names()))
def test_public_name_is_documented(name):
    value = dict(public_names())[name]
    page = (ROOT / "docs/reference/api.md").read_text(encoding="utf-8")
    assert re.search(rf"`{name}\b", page)
    assert NumpyDocString(inspect.getdoc(value))["Examples"]
    if name == "transnorm":
        for method in (value.fit, value.mode, value.hazard):
            assert_documented(method)
        return
    if inspect.isclass(value) and issubclass(value, Warning):
        return
    assert_documented(value)
    for member, method in inspect.getmembers(value, inspect.isroutine):
        hidden = member.startswith("_") or member == "get_metadata_routing"
        if not hidden and method.__module__.startswith("sktransreg"):
            assert_documented(method)
            assert re.search(rf"`{member}\b", page), member
