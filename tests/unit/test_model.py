"""The shipped model's quality, model folders, and recalibration."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from beamwarden.config import InputError, load_config
from beamwarden.config.schema import EXAMPLE_FILES
from beamwarden.controller.cli import main
from beamwarden.models.familiar import draw_setpoints, draw_source
from beamwarden.models.goal.paper import reward
from beamwarden.models.simulation.plant import Plant
from beamwarden.models.store.folder import SHIPPED, load_model, save_model
from beamwarden.models.store.recording import save_profiles

CONFIG = load_config()
MODEL = load_model(None, CONFIG)


def familiar_starts(plant, count, seed):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        plant.source[:] = draw_source(plant.beamline.source, CONFIG.familiar, rng)
        plant.setpoints = plant.readbacks = draw_setpoints(plant.beamline.reference, CONFIG.familiar, rng)
        yield plant.pulse()


def flagged(gate, pulses):
    return np.mean([gate.read(pulse.profile).score > 1 for pulse in pulses])


def test_the_policy_tunes_familiar_beams_in_five_frames():
    plant, earned = Plant(CONFIG, seed=31), []
    for pulse in familiar_starts(plant, 200, 31):
        for _ in range(5):
            plant.write(plant.setpoints + np.clip(MODEL.policy(pulse.profile) - plant.setpoints, -0.2, 0.2))
            pulse = plant.pulse()
        earned.append(reward(pulse.true_profile, CONFIG))
    assert np.mean(earned) >= 0.95
    assert np.percentile(earned, 5) >= 0.92


def test_the_gate_lets_familiar_profiles_pass():
    assert flagged(MODEL.gate_for(), familiar_starts(Plant(CONFIG, seed=32), 3000, 32)) <= 0.002


@pytest.mark.parametrize(("magnet", "move"), [("Q06", 0.1), ("Q14", 0.1), ("Q15", -0.25), ("Q19", -0.25)])
def test_the_gate_flags_a_moved_magnet(magnet, move):
    plant = Plant(CONFIG, seed=33)
    plant.displacements[CONFIG.line.magnet_index(magnet)] = move
    assert flagged(MODEL.gate_for(), familiar_starts(plant, 200, 33)) >= 0.95


def test_the_shipped_model_is_small_and_has_the_papers_gate():
    assert sum(path.stat().st_size for path in SHIPPED.iterdir()) < 10e6
    assert (MODEL.gate_for("paper").latent_size, MODEL.gate_for("paper").residual_limit) == (3, None)


def edit_manifest(change):
    def damage(folder):
        manifest = json.loads((folder / "model.json").read_text())
        change(manifest)
        (folder / "model.json").write_text(json.dumps(manifest))

    return damage


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (shutil.rmtree, "no such folder"),
        (lambda folder: (folder / "model.json").unlink(), "has no model.json"),
        (lambda folder: (folder / "model.json").write_text("{"), "model.json: damaged"),
        (lambda folder: (folder / "model.json").write_text("[]"), "model.json: damaged"),
        (lambda folder: (folder / "gate.safetensors").unlink(), "gate.safetensors: damaged or unreadable"),
        (lambda folder: (folder / "policy.safetensors").write_bytes(b"0"), "policy.safetensors: .* checksum"),
        (edit_manifest(lambda m: m.update(version=2)), "version 2 is newer"),
        (edit_manifest(lambda m: m["gates"]["hybrid"].update(tau=float("nan"))), "gates.hybrid.tau"),
        (edit_manifest(lambda m: m["gates"].pop("paper")), "parts do not fit"),
        (
            edit_manifest(lambda m: m["config"]["line"]["magnets"][2].update(length=None)),
            r"model.json: damaged: in its config, magnets\.2\.length: .* number$",
        ),
        (edit_manifest(lambda m: m["config"].pop("noise")), "parts do not fit"),
        (edit_manifest(lambda m: m["config"]["line"]["magnets"].pop()), "one setpoint per magnet"),
    ],
)
def test_a_damaged_model_is_refused_with_the_reason(tmp_path, damage, cause):
    damage(shutil.copytree(SHIPPED, tmp_path / "model"))
    with pytest.raises(InputError, match=cause):
        load_model(tmp_path / "model", CONFIG)


def test_a_model_for_another_line_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"another line.* 22 magnets, and the config 12"):
        load_model(None, load_config(EXAMPLE_FILES["proton"]))
    (path := tmp_path / "faster.yaml").write_text("line: {particle: {kinetic_energy_mev: 0.8}}")
    with pytest.raises(InputError, match=r"kinetic_energy_mev is 0\.75, and the config's 0\.8"):
        load_model(None, load_config(path))
    path.write_text("line: {name: renamed, max_gradient: 7}")
    assert load_model(None, load_config(path)).path == SHIPPED


def test_recalibration_gives_the_false_alarm_rate_asked_for(tmp_path, capsys):
    plant, recording, out = Plant(CONFIG, seed=34), tmp_path / "healthy.npz", tmp_path / "model"
    save_profiles(recording, [pulse.profile for pulse in familiar_starts(plant, 500, 34)], CONFIG)
    command = ["recalibrate", str(recording), "--out", str(out), "--false-alarm-rate"]
    assert main([*command, "0.0001"]) == 2
    assert "needs at least 10000 profiles, not 500" in capsys.readouterr().err
    assert main([*command, "0.1"]) == 0
    model = load_model(out, CONFIG)
    assert model.manifest.checksums == MODEL.manifest.checksums
    for rule in ("hybrid", "paper"):
        assert flagged(model.gate_for(rule), familiar_starts(plant, 1000, 35)) == pytest.approx(0.1, abs=0.04)


def test_a_model_is_saved_into_the_working_folder_and_never_under_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_model(Path(), MODEL.manifest, MODEL.parts)
    assert {path.name for path in Path().iterdir()} == {path.name for path in SHIPPED.iterdir()}
    with pytest.raises(InputError, match="not a writable folder"):
        save_model(Path("model.json/inner"), MODEL.manifest, MODEL.parts)


@pytest.mark.parametrize(
    ("profiles", "cause"),
    [
        (np.full((3, 4, 4000), 10.0), "in metres and radians?"),
        (np.zeros((3, 4, 100)), "expected profiles of shape (n, 4, 4000)"),
        (np.full((3, 4, 4000), np.nan), "NaN"),
        (np.array([print], dtype=object), "not a readable recording"),
    ],
)
def test_a_bad_recording_is_refused(tmp_path, capsys, profiles, cause):
    np.savez(tmp_path / "bad.npz", profiles=profiles)
    options = ["--false-alarm-rate", "0.5", "--out", str(tmp_path / "model")]
    assert main(["recalibrate", str(tmp_path / "bad.npz"), *options]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "model").exists()
