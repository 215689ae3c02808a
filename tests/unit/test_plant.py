import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beamwarden.config import load_config, load_scenario
from beamwarden.models.simulation.plant import Plant

CONFIG = load_config()


def playing(tmp_path, text, **options):
    (tmp_path / "scenario.yaml").write_text(text)
    plant = Plant(CONFIG, **{"seed": 1, "noise": False} | options)
    plant.play(load_scenario(tmp_path / "scenario.yaml", CONFIG.line))
    return plant


def trace(plant, frames, read):
    values = []
    for _ in range(frames):
        plant.pulse()
        values.append(np.copy(read(plant)))
    return np.array(values)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.floats(-8, 8), min_size=22, max_size=22))
def test_supplies_ramp_at_their_rate_and_arrive_exactly(setpoints):
    plant = Plant(CONFIG, noise=False)
    before = plant.readbacks
    plant.write(setpoints)
    frames = int(np.abs(plant.setpoints - before).max() / 0.2) + 1
    readbacks = np.array([before, *(plant.pulse().readbacks for _ in range(frames))])
    assert np.abs(np.diff(readbacks, axis=0)).max() <= 0.2 + 1e-9
    assert readbacks[-1].tolist() == setpoints


@pytest.mark.parametrize("bad", [[0] * 21, [0] * 21 + [np.nan], [0] * 21 + [-np.inf], [0] * 21 + [8.01]])
def test_a_bad_write_changes_nothing(bad):
    plant = Plant(CONFIG)
    with pytest.raises(ValueError, match="setpoints"):
        plant.write(bad)
    assert (plant.setpoints == plant.beamline.reference).all()


def test_faults_reach_the_beam_but_not_the_readbacks():
    plant = Plant(CONFIG, noise=False)
    plant.gains[12], plant.displacements[5] = 0.7, 0.1
    pulse, gradients = plant.pulse(), plant.beamline.reference.copy()
    assert (pulse.readbacks == gradients).all()
    gradients[12] *= 0.7
    assert (pulse.profile == plant.beamline.solve(gradients, displacements=0.1 * np.eye(22)[5])).all()


def test_noise_has_the_configured_size_and_is_fresh_each_pulse(tmp_path):
    (tmp_path / "c.yaml").write_text("noise: {size: 1e-4, slope: 3e-4}")
    plant = Plant(load_config(tmp_path / "c.yaml"), seed=0)
    first, second = (pulse.profile - pulse.true_profile for pulse in (plant.pulse(), plant.pulse()))
    assert first.std(axis=1) == pytest.approx([1e-4, 1e-4, 3e-4, 3e-4], rel=0.05)
    assert np.corrcoef(np.vstack([first, second])) == pytest.approx(np.eye(8), abs=0.07)


def test_without_beam_the_profile_is_zero_and_frames_still_count():
    plant = Plant(CONFIG)
    plant.pulse()
    plant.beam_on = False
    pulse = plant.pulse()
    assert (pulse.count, pulse.beam_on, pulse.profile.any()) == (2, False, False)


def test_a_seed_repeats_and_gives_the_same_jumps_with_and_without_noise(tmp_path):
    def last_pulse(**options):
        plant = playing(tmp_path, "frames: 9\nbeam_jumps: {every: 2}", **options)
        return [plant.pulse() for _ in range(5)][-1]

    assert (last_pulse(noise=True).profile == last_pulse(noise=True).profile).all()
    assert (last_pulse(noise=True).true_profile == last_pulse().true_profile).all()
    assert (last_pulse(seed=2).true_profile != last_pulse().true_profile).any()


def test_ramps_are_linear_in_their_own_units_and_hold_their_ends(tmp_path):
    ramps = (
        "[{target: q06.DZ, points: [[1, 0], [3, 1]]}, {target: source.current, points: [[0, 15], [4, 35]]}]"
    )
    plant = playing(tmp_path, f"frames: 6\nramps: {ramps}")
    moves, currents = trace(plant, 8, lambda p: (p.displacements[5], p.source[4])).T
    assert moves == pytest.approx([0, 0, 0.5, 1, 1, 1, 1, 1])
    assert currents == pytest.approx([0.015, 0.02, 0.025, 0.03, 0.035, 0.035, 0.035, 0.035])
    plant.play(None)
    assert (plant.pulse().profile == plant.beamline.solve()).all()


def test_jumps_stay_familiar_and_the_source_is_nominal_between_spans(tmp_path):
    plant = playing(tmp_path, "frames: 400\nbeam_jumps: {every: 2, during: [[0, 300], [350, 400]]}")
    changes = trace(plant, 400, lambda p: p.source) - plant.beamline.source
    reach = [0.25 * 6.594e-3, 0.25 * 4.741e-3, 3e-3, 3e-3, 0.25 * 15e-3]
    assert (np.abs(changes).max(axis=0) <= reach).all()
    assert np.abs(changes).max(axis=0) == pytest.approx(reach, rel=0.05)
    assert (changes[0:300:2] == changes[1:300:2]).all()
    assert len(np.unique(changes[:300, 0])) == 150
    assert not changes[300:350].any()
    assert changes[350:].all()


def test_a_jump_on_a_ramp_never_makes_the_source_unphysical(tmp_path):
    ramps = "[{target: source.x, points: [[0, 0.5]]}, {target: source.current, points: [[0, 0]]}]"
    plant = playing(tmp_path, f"frames: 30\nbeam_jumps: {{every: 1}}\nramps: {ramps}")
    sources = trace(plant, 30, lambda p: p.source)
    assert sources[:, 0].min() > 0
    assert sources[:, 4].min() == 0 < sources[:, 4].max()
