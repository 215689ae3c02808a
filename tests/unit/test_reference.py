"""`docs/reference.md` keeps up with the product."""

import re
from pathlib import Path

import pytest
from pydantic import BaseModel

from beamwarden.config import Scenario, load_config
from beamwarden.config.patience import SECONDS_KEYS
from beamwarden.config.reader import read_yaml
from beamwarden.config.schema import DEFAULT_FILE, MONITORS_FILE
from beamwarden.controller.cli import main
from beamwarden.controller.screens.pv_reference import pv_reference

REFERENCE = (Path(__file__).parents[2] / "docs" / "reference.md").read_text(encoding="utf-8")


def keys_of(config):
    """Every dotted key. Those of the line and the PV map are described a level higher, in words."""
    sections = {name: section for name, section in config if isinstance(section, BaseModel)}
    keys = {f"{name}.{key}" for name, section in sections.items() for key, _ in section}
    for name, section in config.supervisor:
        if isinstance(section, BaseModel):
            keys.remove(f"supervisor.{name}")
            keys |= {f"supervisor.{name}.{key}" for key, _ in section}
    return keys


def test_the_pv_tables_are_the_generated_ones():
    advice = "paste pvs.md from 'beamwarden screens --config config/monitors.yaml --out DIR'"
    assert pv_reference(load_config(MONITORS_FILE)) in REFERENCE, advice


def test_the_config_keys_are_the_schemas():
    chapter = REFERENCE.split("\n## Config\n")[1].split("\n## ")[0]
    assert set(re.findall(r"`(\w+(?:\.\w+)+)`", chapter)) == keys_of(load_config())


def test_the_default_file_shows_every_key_with_its_schemas_default():
    config = load_config()
    shown = {".".join(map(str, path)) for path in read_yaml(DEFAULT_FILE).lines}
    left_out = {key for key in keys_of(config) - shown if not key.startswith(("line.", "goal."))}
    left_out.remove("supervisor.adaptation.survey_frames")  # accepted, and without effect
    assert {key.split(".")[-1] for key in left_out} == set(SECONDS_KEYS)  # given, they overrule the seconds

    sections = [section for _, section in config if isinstance(section, BaseModel)]
    for section in sections:
        for key, field in type(section).model_fields.items():
            if section is not config.line and not field.is_required():
                assert getattr(section, key) == field.default, key


def test_every_key_of_a_scenario_is_listed():
    chapter = REFERENCE.split("\n## Scenarios\n")[1].split("\n## ")[0]
    assert set(Scenario.model_fields) - set(re.findall(r"`(\w+)`", chapter)) == {"version"}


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
