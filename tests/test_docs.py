"""The manual's code runs, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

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
