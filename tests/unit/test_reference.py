"""`docs/reference.md` keeps up with the product."""

import re
from pathlib import Path

import pytest
from pydantic import BaseModel

from beamwarden.config import load_config
from beamwarden.controller.cli import main
from beamwarden.controller.screens.pv_reference import pv_reference

REFERENCE = (Path(__file__).parents[2] / "docs" / "reference.md").read_text(encoding="utf-8")


def test_the_pv_tables_are_the_generated_ones():
    assert pv_reference(load_config()) in REFERENCE, "paste pvs.md from 'beamwarden screens --out DIR'"


def test_the_config_keys_are_the_schemas():
    sections = {name: section for name, section in load_config() if isinstance(section, BaseModel)}
    keys = {f"{name}.{key}" for name, section in sections.items() for key, _ in section}
    chapter = REFERENCE.split("\n## Config\n")[1].split("\n## ")[0]
    assert set(re.findall(r"`(\w+\.\w+)`", chapter)) == keys


def test_every_command_is_listed_with_its_flags(capsys):
    def usage(*words):
        with pytest.raises(SystemExit):
            main([*words, "--help"])
        return capsys.readouterr().out

    def flags(text):
        return set(re.findall(r"--[a-z-]+", text))

    rows = dict(re.findall(r"^\| `beamwarden (\w+)(.*)$", REFERENCE, re.MULTILINE))
    assert set(rows) == set(re.findall(r"^    (\w+)", usage(), re.MULTILINE))
    for command, row in rows.items():
        assert flags(row) == flags(usage(command).split("\n\n")[0]), command


def test_the_python_example_runs():
    names = {}
    exec(REFERENCE.split("```python\n")[1].split("```")[0], names)
    assert names["after"].shape == (4, 4000)
