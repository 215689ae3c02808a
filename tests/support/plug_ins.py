"""Installs a site's classes for one test, as pip would."""

import os
import tomllib
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


def install(folder, monkeypatch, name, groups, code):
    """`groups` maps each group of entry points to its entries. Returns the variables that a child needs."""
    record = folder / f"{name}-1.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Name: {name}\nVersion: 1\n")
    with (record / "entry_points.txt").open("w") as stream:
        for group, entries in groups.items():
            print(f"[{group}]", *(f"{kind} = {own}" for kind, own in entries.items()), sep="\n", file=stream)

    monkeypatch.syspath_prepend(folder)
    monkeypatch.syspath_prepend(code)
    paths = [str(folder), str(code), os.environ.get("PYTHONPATH")]
    return {"PYTHONPATH": os.pathsep.join(filter(None, paths))}


def install_example(folder, monkeypatch, name, examples=EXAMPLES):
    project = tomllib.loads((examples / name / "pyproject.toml").read_text())["project"]
    return install(folder, monkeypatch, name, project["entry-points"], examples / name)
