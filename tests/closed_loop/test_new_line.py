"""`beamwarden init` and `beamwarden tune`."""

import re

import numpy as np
import pytest

from beamwarden.config import InputError, load_config, load_scenario
from beamwarden.config.editing import write_references
from beamwarden.config.schema import EXAMPLE_FILES
from beamwarden.controller.cli import main
from beamwarden.models.goal.paper import reward
from beamwarden.models.goal.tuning import find_tune, rate_tune
from beamwarden.models.optics.beamline import Beamline

SMALL = """\
# Réglages
line:
  name: small
  length: 2
  points: 100
  pipe_radius: 0.02
  max_gradient: 5
  particle: {rest_energy_mev: 938, kinetic_energy_mev: 1, charge: 1}
  source: {x: 5e-3, y: 5e-3, xp: 0, yp: 0, current: 0, emittance_x: 1e-5, emittance_y: 1e-5}
  magnets:
    - {name: A, entrance: 0.1, length: 0.1, Reference: '1'}  # the first
    - {name: B, entrance: 0.5, length: 0.1}
    - name: C  # the third
      entrance: 0.9
      length: 0.1
"""


def without_references(text):
    return re.sub(r"reference: [-\d.]+", "reference: 0", text)


@pytest.fixture
def untuned(tmp_path):
    path = tmp_path / "untuned.yaml"
    path.write_text(without_references(EXAMPLE_FILES["proton"].read_text()))
    return path


@pytest.mark.parametrize("line", EXAMPLE_FILES)
def test_init_writes_every_section_and_a_scenario_that_plays(tmp_path, line):
    assert main(["init", str(tmp_path / "new" / "site"), "--line", line]) == 0
    path = tmp_path / "new" / "site" / "beamwarden.yaml"
    config = load_config(path)
    assert config == load_config(EXAMPLE_FILES[line])
    assert set(re.findall(r"^(\w+):", path.read_text(), re.MULTILINE)) == set(type(config).model_fields)
    assert load_scenario(path.with_name("scenario.yaml"), config.line) == load_scenario(
        "moving-magnet", config.line
    )


def test_init_overwrites_nothing(tmp_path, capsys):
    (tmp_path / "scenario.yaml").write_text("mine")
    assert main(["init", str(tmp_path)]) == 2
    assert main(["init", str(tmp_path / "scenario.yaml")]) == 2
    assert re.search("(?s)exists already.*not a folder", capsys.readouterr().err)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_the_proton_line_is_safe_when_familiar_and_worth_retuning():
    config = load_config(EXAMPLE_FILES["proton"])
    beamline = Beamline(config.line)
    rating = rate_tune(config, beamline.reference)
    assert rating.familiar_losses == 0
    assert rating.familiar_reward < 0.85 < 0.97 < rating.reward
    assert reward(beamline.solve(displacements=np.eye(12)[5]), config) < 0.5


def test_tune_starts_from_zero_and_writes_only_when_asked(untuned, capsys):
    before = untuned.read_text()
    assert main(["tune", "--config", str(untuned)]) == 0
    assert untuned.read_text() == before
    assert "Note" not in capsys.readouterr().out
    assert main(["tune", "--config", str(untuned), "--write"]) == 0
    assert without_references(untuned.read_text()) == before
    config = load_config(untuned)
    profile = Beamline(config.line).solve()
    assert reward(profile, config) > 0.97
    assert profile[:2].max() < 0.75 * config.line.pipe_radius


def test_tune_respects_limits_and_locks(untuned):
    limits = "magnets: {Q01: {low: -1, high: 1}, Q03: {locked: true}, Q06: {low: -0.5}}"
    untuned.write_text(untuned.read_text().replace("magnets: {}", limits))
    config = load_config(untuned)
    tune = find_tune(config)
    assert (abs(tune[0]) <= 1, tune[2], tune[5] >= -0.5) == (True, 0, True)
    assert rate_tune(config, tune).reward > 0.9


def test_tune_writes_nothing_when_no_setting_clears_the_wall(untuned, capsys):
    untuned.write_text(before := untuned.read_text().replace("max_gradient: 6", "max_gradient: 0.01"))
    assert main(["tune", "--config", str(untuned), "--write"]) == 1
    assert "no tune that keeps the beam inside" in capsys.readouterr().err
    assert untuned.read_text() == before


def test_tune_points_out_a_familiar_regime_made_for_another_line(tmp_path, capsys):
    (tmp_path / "c.yaml").write_text(SMALL + "familiar: {setpoint: 2}", "utf-8")
    assert main(["tune", "--config", str(tmp_path / "c.yaml")]) == 0
    assert re.search(r"Note: familiar.setpoint, 2 T/m.*\nNote: \d+% of familiar", capsys.readouterr().out)


def test_tune_needs_a_file_with_magnets_to_write_into(tmp_path, capsys):
    (tmp_path / "c.yaml").write_text("limits: {step: 0.1}")
    assert main(["tune", "--write"]) == 2
    assert main(["tune", "--write", "--config", str(tmp_path / "c.yaml")]) == 2
    assert capsys.readouterr().err.count("beamwarden init") == 2


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
def test_writing_keeps_comments_layout_encoding_and_links(tmp_path, encoding, newline):
    path, link = tmp_path / "c.yaml", tmp_path / "link.yaml"
    path.write_text(SMALL, encoding, newline=newline)
    path.chmod(0o640)
    link.symlink_to(path)
    write_references(link, [-1.5, 2.25, 0.5])
    expected = SMALL.replace("'1'", "-1.5").replace("0.5, length", "0.5, reference: 2.25, length")
    expected = expected.replace("0.9\n", "0.9\n      reference: 0.5\n")
    assert path.read_bytes() == expected.replace("\n", newline).encode(encoding)
    assert (path.stat().st_mode & 0o777, link.is_symlink(), len(list(tmp_path.iterdir()))) == (0o640, True, 2)


def test_writing_refuses_references_that_share_an_alias(tmp_path):
    path = tmp_path / "c.yaml"
    path.write_text(text := SMALL.replace("'1'", "&g 1").replace("name: B,", "name: B, reference: *g,"))
    with pytest.raises(InputError, match="left unchanged"):
        write_references(path, [1, 2, 3])
    assert path.read_text() == text
