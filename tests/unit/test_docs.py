"""The manual's links lead somewhere, and its map of the code is true."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ARCHITECTURE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_within_the_project_has_its_target(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_files_that_the_architecture_names_exist():
    names = re.findall(r"`(\w+/[\w/]+\.py)`", ARCHITECTURE)
    assert names
    assert [
        name for name in names if not (ROOT / name).exists() and not (ROOT / "controller" / name).exists()
    ] == []


def test_the_architectures_example_runs():
    names = {}
    exec(ARCHITECTURE.split("```python\n")[1].split("```")[0], names)
    assert names["decision"].assessment is not None
