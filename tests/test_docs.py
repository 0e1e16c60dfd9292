"""The manual's code runs, and its links lead somewhere."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import qnstop_jax as qn
from qnstop_jax.api.options import Options

pytestmark = pytest.mark.usefixtures("lenient")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(
        r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", page.read_text(), re.M | re.S
    )


MANUAL = [pytest.param(page, marks=pytest.mark.slow) for page in PAGES[1:] if blocks(page)]


@pytest.mark.parametrize("page", [PAGES[0], *MANUAL], ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)
    assert "qn" in names


def test_every_link_has_its_file_and_heading():
    link = r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)"
    links = [(page, *found) for page in PAGES for found in re.findall(link, page.read_text())]
    assert any(anchor for _, _, anchor in links)
    for page, target, anchor in links:
        path = page.parent / target if target else page
        assert path.exists(), f"{page.name} links to {target}"
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
            assert anchor in slugs, f"{page.name} links to {target}#{anchor}"


@pytest.mark.parametrize("function", [qn.minimize, qn.least_squares, qn.solve, qn.Optimizer])
def test_the_example_in_a_docstring_prints_what_it_says(function):
    (example,) = doctest.DocTestFinder(recurse=False).find(function, globs={})
    assert doctest.DocTestRunner().run(example) == (0, len(example.examples)) != (0, 0)


def test_help_and_editors_know_every_keyword():
    parameters = inspect.signature(qn.minimize).parameters
    assert re.findall(r"^    (\w+): ", inspect.getdoc(qn.minimize), re.M) == list(parameters)
    assert list(Options.__annotations__) == list(parameters)[3:]


@pytest.mark.parametrize("name", ["minimize", "least_squares", "solve", "Optimizer", "intervals"])
def test_help_does_not_spell_out_the_types_of_arrays(name):
    assert "numpy._typing" not in str(inspect.signature(getattr(qn, name)))


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: qnstop_jax\.(\w+)$", (ROOT / "docs/reference.md").read_text(), re.M)
    assert sorted(listed) == sorted(qn.__all__)
