"""Each kind of goal, and `tune` on it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beamwarden.config import InputError, load_config
from beamwarden.controller.cli import main
from beamwarden.models.beamline import Beamline
from beamwarden.models.goal import tuning
from beamwarden.models.goal.judge import Judge
from beamwarden.models.reward import reward
from beamwarden.models.store.folder import load_model

LINE = """\
line:
  name: arc
  length: 12
  points: 300
  pipe_radius: 0.03
  max_gradient: 5
  particle: {rest_energy_mev: 0.511, kinetic_energy_mev: 300, charge: -1}
  source: {x: 2e-3, y: 2e-3, xp: 0, yp: 0, current: 0, emittance_x: 1e-6, emittance_y: 1e-6}
  supplies:
    - {name: PAIR, reference: -1.5, high: 0}
  magnets:
    - {name: Q.1, entrance: 1, length: 0.3, supply: PAIR}
    - {name: Q.2, entrance: 3, length: 0.3, reference: 1.5}
    - {name: Q.3, entrance: 5, length: 0.3, supply: PAIR}
    - {name: Q.4, entrance: 7, length: 0.3, reference: 1.5}
    - {name: Q.5, entrance: 9, length: 0.3, reference: -1.5}
    - {name: Q.6, entrance: 10, length: 0.3, reference: 1}
  monitors: [{name: TARGET, z: 11.51}]
  apertures: [{start: 2, end: 2, x: 0.02, y: 0.01}]
familiar: {size: 0.05, slope: 2e-5, setpoint: 0.005}
training: {action_range: 0.05}
"""
DISPERSIVE = LINE.replace("current: 0,", "current: 0, momentum_spread: 1e-3, dx: 0.5,")


def config_with(tmp_path, goal, line=LINE):
    path = tmp_path / "c.yaml"
    path.write_text(f"{line}goal: {goal}\n")
    return load_config(path)


@pytest.fixture(scope="module")
def design(tmp_path_factory):
    config = config_with(tmp_path_factory.mktemp("design"), "{kind: design}", DISPERSIVE)
    return Beamline(config.line), Judge(config)


def test_the_design_scores_one_and_a_fifth_off_any_supply_costs(design):
    beamline, judge = design
    assert reward(beamline.solve(), judge.config) == pytest.approx(1, abs=1e-12)
    for drifted in beamline.reference * (1 - 0.2 * np.eye(5)):
        assert reward(beamline.solve(drifted), judge.config) < 0.9


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.floats(-5, 5), min_size=5, max_size=5))
def test_a_profile_and_a_batch_of_samples_get_the_same_reward(design, gradients):
    beamline, judge = design
    case = beamline.nominal_case.copy()
    case[beamline.columns.fields] = beamline.wiring @ gradients
    batch = judge.goal.errors(beamline.sample(np.array([case, beamline.nominal_case]), judge.goal.places))
    assert batch.reward() == pytest.approx([judge(beamline.profile(case)).reward, 1])
    assert 0 < batch.reward()[0] <= 1


def test_the_wall_is_the_aperture_of_each_plane(design):
    beamline, judge = design
    profile = beamline.solve()
    profile[0, 50] = 0.015
    assert not judge(profile).is_loss
    profile[1, 50] = 0.015
    assert judge(profile).fill == pytest.approx(1.5)
    assert 0 <= judge(0 * profile).reward < 0.01


def tuned_beam(tmp_path, goal):
    config_with(tmp_path, goal)
    assert main(["tune", "--config", str(tmp_path / "c.yaml"), "--write"]) == 0
    config = load_config(tmp_path / "c.yaml")
    beamline = Beamline(config.line)
    assert reward(beamline.solve(), config) > 0.99
    return beamline.sample(beamline.nominal_case[None], np.array([11.51]))[0, :, 0]


def test_tune_matches_twiss_values(tmp_path):
    beam = tuned_beam(tmp_path, "{kind: twiss, at: target, beta_x: 3, alpha_x: -0.5, beta_y: 5, alpha_y: 1}")
    assert beam[:2] ** 2 / 1e-6 == pytest.approx([3, 5], rel=0.02)
    assert -beam[:2] * beam[2:] / 1e-6 == pytest.approx([-0.5, 1], abs=0.03)


def test_tune_makes_a_spot(tmp_path):
    beam = tuned_beam(tmp_path, "{kind: spot, at: 11.51, y_rms: 0.4e-3}")
    assert beam[1] / 2 == pytest.approx(0.4e-3, rel=0.01)


def test_tune_keeps_a_design_and_never_writes_a_worse_tune(tmp_path, monkeypatch, capsys):
    for goal in ("{kind: design}", "{kind: spot, y_rms: 1e-6}"):
        config = config_with(tmp_path, goal)
        before = (tmp_path / "c.yaml").read_text()
        assert main(["tune", "--config", str(tmp_path / "c.yaml"), "--write"]) == 0
        assert (tmp_path / "c.yaml").read_text() == before
        assert "The present tune stays" in capsys.readouterr().out
        worse = np.array(config.line.references) * [1, 0.3, 1, 1, 1]
        monkeypatch.setattr(tuning, "find_tune", lambda *_, worse=worse: worse)


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        ("{kind: desing}", "did you mean 'design'"),
        ("{kind: twiss}", "needs beta_x and alpha_x, or beta_y"),
        ("{kind: twiss, beta_x: 3}", "goal.alpha_x: is missing"),
        ("{x_rms: 1e-3}", "belongs to `kind: spot`"),
        ("{kind: spot, x_rms: 0.4}", "sizes are in metres"),
        ("{kind: spot, x_rms: 1e-3, at: TARGT}", "did you mean 'TARGET'"),
        ("{kind: spot, x_rms: 1e-3, at: 13}", "within the line's 12.0 m"),
    ],
)
def test_a_goal_that_cannot_be_meant_is_refused(tmp_path, goal, message):
    with pytest.raises(InputError, match=message):
        config_with(tmp_path, goal)


def test_a_model_knows_its_goal(tmp_path):
    manifest = load_model().manifest
    assert manifest.goal_difference(load_config()) is None
    assert "goal.kind is paper" in manifest.goal_difference(config_with(tmp_path, "{kind: design}", ""))
