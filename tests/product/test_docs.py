"""The manual is true: its examples run, its links lead somewhere, and it covers the interface."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path
from urllib.parse import unquote

import matplotlib
import matplotlib.pyplot as plt
import pytest

import sqlgp
from tests.tables import make_table

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


def read(page):
    return page.read_text(encoding="utf-8")


def python_blocks(page):
    """Each block's code, padded so that a traceback gives its line in the page."""
    text = read(page)
    return [
        "\n" * text.count("\n", 0, block.start(3)) + re.sub(f"(?m)^{block[1]}", "", block[3])
        for block in FENCE.finditer(text)
        if block[2] == "python"
    ]


def prose(page):
    return FENCE.sub("", read(page))


def anchors(page):
    """The fragments that GitHub makes of the headings."""
    headings = re.findall(r"^#+ +(.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def docstring_examples():
    for found in pkgutil.walk_packages(sqlgp.__path__, "sqlgp."):
        if not found.name.startswith("sqlgp._core"):
            tests = doctest.DocTestFinder().find(importlib.import_module(found.name))
            yield from (test for test in tests if test.examples)


@pytest.fixture
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    yield
    plt.close("all")


@pytest.mark.usefixtures("scratch_folder")
@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=lambda page: page.name)
def test_the_python_blocks_of_a_page_run_in_order(page):
    names = {"__name__": "__main__"}
    for code in python_blocks(page):
        exec(compile(code, str(page), "exec"), names)


@pytest.mark.usefixtures("scratch_folder")
@pytest.mark.parametrize("example", list(docstring_examples()), ids=lambda test: test.name)
def test_a_docstring_example_prints_what_it_shows(example):
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert not runner.run(example, out=report.append).failed, "".join(report)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_lead_to_a_file_and_a_heading(page):
    text, broken = re.sub(r"`[^`\n]*`", "", prose(page)), []
    for link in re.findall(r"""(?:\]\(|(?:src|href)=")([^\s)"]+)""", text):
        if not re.match(r"\w+:", link):
            path, _, fragment = unquote(link).partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (fragment and fragment not in anchors(target)):
                broken.append(link)
    assert not broken


def test_the_reference_names_every_public_name_argument_and_attribute():
    fitted = sqlgp.SummaryGP().fit(**make_table())
    names = set(sqlgp.__all__)
    callables = [getattr(sqlgp, name) for name in names if not name.endswith("Warning")]
    for instance in (fitted, fitted.summary_, sqlgp.Areas.from_points([0], [0])):
        public = [name for name in dir(instance) if not name.startswith("_")]
        names.update(public)
        callables += filter(inspect.ismethod, (getattr(instance, name) for name in public))
    for function in callables:
        names.update(inspect.signature(function).parameters)
    names -= {"arguments", "keywords"}  # of Areas itself, which only refuses them
    code = " ".join(re.findall(r"`([^`\n]+)`", prose(ROOT / "docs" / "api.md")))
    assert not names - set(re.findall(r"\w+", code))
