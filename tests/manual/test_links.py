"""Every relative link in the manual, and every mention of a page in the code, leads somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "tests/released/README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PACKAGES = ("adapters", "controller", "forecasting", "gridmodel", "simulator")
CODE = (*PACKAGES, ".ci", "benchmarks", "deploy", "examples", "tests")
LINK = re.compile(r"\]\((?![a-z]+:)([^)\s]+)\)")
MENTION = re.compile(r"(?<![\w/])docs/[\w/-]+\.(?:md|png|svg)(?:#[\w-]+)?")


def prose(page):
    return re.sub(r"(?ms)^ *```.*?^ *```", "", page.read_text(encoding="utf-8"))


def anchors(page):
    """As a forge makes them from headings."""
    headings = re.findall(r"(?m)^#+ (.+)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(link, source):
    path, _, anchor = link.partition("#")
    target = source.parent / path if path else source
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_links_of_a_page_resolve(page):
    assert [link for link in LINK.findall(prose(page)) if not resolves(link, page)] == []


def test_the_readme_links_to_every_page():
    readme = ROOT / "README.md"
    linked = {ROOT / link.partition("#")[0] for link in LINK.findall(prose(readme))}
    assert set((ROOT / "docs").rglob("*.md")) - linked == set()


def test_the_pages_that_the_code_mentions_exist():
    files = [*ROOT.iterdir(), *(file for folder in CODE for file in (ROOT / folder).rglob("*"))]
    mentions = [
        (str(file.relative_to(ROOT)), mention)
        for file in files
        if file.is_file() and file.suffix != ".pyc"
        for mention in MENTION.findall(file.read_text(encoding="utf-8", errors="replace"))
    ]
    assert mentions
    assert [(file, mention) for file, mention in mentions if not resolves(mention, ROOT / "README.md")] == []
