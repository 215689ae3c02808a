"""`adapt`: a model for a fitted machine, judged on the plant."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from beamwarden.config import InputError, load_config
from beamwarden.models.familiar import draw_source
from beamwarden.models.goal.judge import Judge
from beamwarden.models.optics.beamline import Beamline
from beamwarden.models.simulation.plant import Plant
from beamwarden.models.store.folder import load_model
from beamwarden.models.training.adaptation import ORIGIN, FittedMachine, adapt
from beamwarden.models.training.fitted_machine import fitted_regime
from beamwarden.models.training.presets import ADAPTATION, AdaptationPlan, FitPlan, Schedule
from beamwarden.models.training.regime import nominal_machine

CONFIG = load_config()
RELEASED = Path(__file__).parents[1] / "released" / "6bdf527"
Q13 = 12
QUICK = AdaptationPlan(
    fit=FitPlan(profiles=600, sources=30, hidden=6, steps=2),
    gate=replace(ADAPTATION.gate, schedule=Schedule(5, 16, 1e-3)),
    split=(300, 300, 100),
    episodes=10,
)


def fitted(config):
    """The nominal machine, as a twin would give it with its gains known to 0.2 %."""
    beamline = Beamline(config.line)
    mean = nominal_machine(beamline)
    variances = np.zeros_like(mean)
    variances[beamline.columns.fields] = 0.002**2
    low, high = np.transpose(config.windows())
    return FittedMachine(mean, np.diag(variances), beamline.reference, low, high, np.zeros(len(low), bool))


def test_the_adapted_model_tunes_and_knows_a_machine_with_a_weak_supply(tmp_path):
    plant = Plant(CONFIG, seed=5)
    plant.gains[Q13] = 0.7
    machine = fitted(CONFIG)
    machine.mean[plant.beamline.columns.fields] = plant.gains
    machine.setpoints[Q13] /= 0.7
    parent = load_model(None, CONFIG)
    manifest = adapt(CONFIG, parent, machine, tmp_path / "adapted", seed=1)
    model = load_model(tmp_path / "adapted", CONFIG)
    assert model.manifest == manifest
    assert (manifest.preset, manifest.warnings) == ("adapted", [])

    judge = Judge(CONFIG)
    rng = np.random.default_rng(5)
    plant.setpoints = plant.readbacks = (model.policy.low + model.policy.high) / 2  # as after a hand-back
    settled = []
    for _ in range(40):
        plant.source[:] = draw_source(plant.beamline.source, CONFIG.familiar, rng)
        for _ in range(5):
            pulse = plant.pulse()
            assert not judge(pulse.true_profile).is_loss
            assert model.gate_for().read(pulse.true_profile).score < 1
            wanted = model.policy(pulse.true_profile)
            plant.write(plant.setpoints + np.clip(wanted - plant.setpoints, -0.2, 0.2))
        settled.append(judge(pulse.true_profile).reward)
    assert np.mean(settled) > 0.965
    assert min(settled) > manifest.reward_floor

    plant.displacements[5] = 0.1
    assert model.gate_for().read(plant.pulse().true_profile).score > 1
    origin = json.loads((tmp_path / "adapted" / ORIGIN).read_text())
    assert origin["parent"]["checksums"] == parent.manifest.checksums
    assert origin["machine"]["gains"][Q13] == 0.7


def test_a_released_model_is_adapted_within_the_limits_in_force(tmp_path):
    parent = load_model(RELEASED / "model")
    config = parent.manifest.overlay(CONFIG)
    machine = fitted(config)
    machine.locked[1] = True
    machine.setpoints[1] += 0.05
    machine.high[2] = machine.setpoints[2] - 0.01
    first, again = (adapt(config, parent, machine, tmp_path / name, plan=QUICK) for name in "ab")

    policy = load_model(tmp_path / "a", config).policy
    assert policy.low[1] == policy.high[1] == machine.setpoints[1]
    assert (policy.low >= machine.low - 1e-12).all()
    assert (policy.high <= machine.high + 1e-12).all()
    assert first.checksums == again.checksums
    assert first.gates["paper"] == parent.manifest.gates["paper"]
    assert first.checksums["latent3"] == parent.manifest.checksums["latent3"]


@pytest.mark.parametrize(("current", "middle"), [(0.019, 0.015), (0.045, 0.045)])
def test_the_sources_follow_the_twin_only_once_it_has_left_the_familiar_range(current, middle):
    machine = fitted(CONFIG)
    machine.mean[4] = current
    machine.mean[0] *= 1.2
    regime = fitted_regime(CONFIG, machine, seed=0)
    assert regime.machine[4] == middle
    assert regime.machine[0] == CONFIG.line.source.x


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"covariance": fitted(CONFIG).covariance * np.nan}, "covariance must be finite"),
        ({"setpoints": np.zeros(3)}, r"setpoints .* shape \(22,\)"),
        ({"low": np.full(22, 99.0)}, "lower limit above"),
    ],
)
def test_a_bad_machine_is_refused_and_nothing_is_written(tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        adapt(CONFIG, load_model(), replace(fitted(CONFIG), **change), tmp_path / "adapted")
    assert not list(tmp_path.iterdir())


def test_adaptation_loads_no_torch():
    code = "import sys, beamwarden.models.training.adaptation; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
