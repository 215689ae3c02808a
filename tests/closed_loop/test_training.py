"""The environment, `beamwarden train`, and what follows it on the second example line."""

import json
from dataclasses import replace

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy.stats import betabinom

from beamwarden.config import InputError, load_config
from beamwarden.config.schema import EXAMPLE_FILES
from beamwarden.controller.cli import main
from beamwarden.models.goal.paper import reward
from beamwarden.models.optics.beamline import Beamline
from beamwarden.models.store.folder import load_model
from beamwarden.models.training.adaptation import adapt
from beamwarden.models.training.environment import BeamlineEnv
from beamwarden.models.training.pipeline import train
from beamwarden.models.training.presets import PAPER, SMOKE, FitPlan, Schedule
from beamwarden.models.training.quality import shortfalls

PROTON = load_config(EXAMPLE_FILES["proton"])
TINY = replace(
    SMOKE,
    fit=FitPlan(profiles=600, sources=20, hidden=6, steps=2),
    ddpg=replace(SMOKE.ddpg, critic=(8,), updates=5, batch=8),
    vaes={
        name: replace(plan, hidden=(8,), schedule=Schedule(200, 8, 1e-3)) for name, plan in SMOKE.vaes.items()
    },
    split=(200, 200, 100),
    episodes=5,
)


def test_the_environment_passes_check_env():
    check_env(BeamlineEnv(load_config()), skip_render_check=True)


def test_action_zero_earns_the_reward_of_the_reference_tune():
    env = BeamlineEnv(PROTON)
    env.reset(seed=3)
    steps = [env.step(np.zeros(12)) for _ in range(5)]
    profile = Beamline(PROTON.line).solve(source=steps[0][4]["after"][:5])
    assert steps[0][1] == pytest.approx(reward(profile, PROTON))
    assert [step[3] for step in steps] == [False] * 4 + [True]


def test_the_smoke_preset_makes_a_model_that_evaluates_and_reports(tmp_path, capsys):
    config, out = ["--config", str(tmp_path / "beamwarden.yaml")], tmp_path / "model"
    assert main(["init", str(tmp_path), "--line", "proton"]) == 0
    assert main(["train", *config, "--preset", "smoke", "--latent-size", "5", "--out", str(out)]) == 0
    assert "policy (2 of 6): 100%" in capsys.readouterr().out
    assert {path.suffix for path in out.iterdir()} == {".json", ".safetensors"}
    assert not (tmp_path / "model.partial").exists()
    model = load_model(out, PROTON)
    assert model.gate_for("hybrid").latent_size == 5
    assert (model.manifest.seed, model.manifest.line) == (0, PROTON.line)
    assert {"torch", "beamwarden"} < set(model.manifest.libraries)

    (tmp_path / "short.yaml").write_text("frames: 40")
    assert (
        main(["evaluate", *config, "--model", str(out), "--scenario", str(tmp_path / "short.yaml"), "--json"])
        == 0
    )
    assert json.loads(capsys.readouterr().out)["frames"] == 40
    assert main(["report", str(out), "--out", str(tmp_path / "report"), "--profiles", "64"]) == 0
    assert "Example proton line" in (tmp_path / "report" / "model.html").read_text()
    figures = {path.stem for path in (tmp_path / "report").glob("*.png")}
    assert figures == {"envelopes", "latent", "drift", "reconstructions", "errors", "losses"}

    before = {path: path.read_bytes() for path in out.iterdir()}
    assert main(["train", *config, "--preset", "smoke", "--out", str(out)]) == 2
    assert "never overwritten" in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in out.iterdir()}


def test_an_interrupted_training_resumes_to_the_weights_of_an_unbroken_one(tmp_path, monkeypatch):
    monkeypatch.setattr("beamwarden.models.training.checkpoints.CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr("beamwarden.models.training.checkpoints.CHECKPOINT_SHARE", np.inf)
    plan = replace(TINY, ddpg=replace(TINY.ddpg, updates=260), fit=replace(TINY.fit, steps=8))
    remarks = []

    def stop_at_the_end_of(wanted):
        def progress(stage, share, remark):
            remarks.append((stage, remark))
            if stage == wanted and share == 1:  # before that round's checkpoint
                raise KeyboardInterrupt

        return progress

    for stage in ("actor fit", "policy", "gate"):
        with pytest.raises(KeyboardInterrupt):
            train(PROTON, plan, tmp_path / "broken", seed=1, progress=stop_at_the_end_of(stage))
        assert not (tmp_path / "broken").exists()
    with pytest.raises(InputError, match="another config, preset or seed"):
        train(PROTON, plan, tmp_path / "broken", seed=2)
    train(PROTON, plan, tmp_path / "broken", seed=1, progress=stop_at_the_end_of(None))
    train(PROTON, plan, tmp_path / "whole", seed=1)
    train(PROTON, TINY, tmp_path / "other", seed=2)
    assert {
        ("actor fit", "resumed at update 7"),
        ("policy", "resumed at update 250"),
        ("gate", "resumed at update 100"),
    } < set(remarks)
    broken, whole, other = (load_model(tmp_path / name).manifest for name in ("broken", "whole", "other"))
    assert (broken.checksums, broken.gates, broken.quality) == (whole.checksums, whole.gates, whole.quality)
    assert other.checksums["gate"] != whole.checksums["gate"]


def test_the_paper_preset_can_be_cut_short_and_says_so(tmp_path):
    coarse = PROTON.model_copy(update={"line": PROTON.line.model_copy(update={"points": 100})})
    small = replace(
        PAPER,
        ddpg=replace(PAPER.ddpg, actor=(8,), critic=(8,), warm_up=5, buffer=100),
        split=(100, 30, 30),
        episodes=3,
    )
    manifest = train(coarse, small, tmp_path / "model", seconds=1e-3)
    assert "Training of latent3 was cut short, at 5 of 85,000 updates." in manifest.warnings
    reading = load_model(tmp_path / "model", coarse).gate_for("paper").read(Beamline(coarse.line).solve())
    assert reading.d2 == pytest.approx(reading.latent @ reading.latent, 1e-4)
    with pytest.raises(InputError, match="cannot be adapted: its gate is the paper's convolutional VAE"):
        adapt(coarse, load_model(tmp_path / "model"), None, tmp_path / "adapted")


def test_the_policy_is_trained_within_windows_and_locks(tmp_path):
    (path := tmp_path / "site.yaml").write_text("limits: {magnets: {Q05: {locked: true}, Q07: {low: -0.65}}}")
    config = load_config(path)
    assert load_model().hindered_magnets(config) == ["Q05", "Q07"]
    train(config, TINY, tmp_path / "model")
    model = load_model(tmp_path / "model", config)
    assert model.hindered_magnets(config) == []
    assert model.policy(Beamline(config.line).solve())[4] == 4.474


def test_a_model_for_another_goal_is_refused(tmp_path):
    (path := tmp_path / "design.yaml").write_text("goal: {kind: design}")
    with pytest.raises(InputError, match="trained for another goal"):
        load_model(None, load_config(path))


def test_training_names_what_falls_short():
    manifest = load_model().manifest
    assert shortfalls(manifest.quality, manifest.gates, manifest.effort) == []
    for alarms in (1, 9, 14, 20):  # the chance of so many is SciPy's
        gate = manifest.gates["hybrid"]
        above = int(gate.false_alarm_rate * gate.calibration_profiles)
        chance = betabinom.sf(alarms - 1, 20_000, above + 1, gate.calibration_profiles - above)
        quality = manifest.quality | {"hybrid_false_alarm_rate": alarms / 20_000}
        assert bool(shortfalls(quality, manifest.gates, manifest.effort)) == (chance < 0.01)
    poor = manifest.quality | {"policy_mean_reward": 0.8, "hybrid_false_alarm_rate": 0.01}
    policy, gate = shortfalls(poor, manifest.gates, manifest.effort)
    assert "does not beat the constant reference tune: 0.800" in policy
    assert "hybrid gate misses its false-alarm rate: it flags 1.00%" in gate


@pytest.mark.parametrize(
    ("words", "cause"),
    [(["--device", "abacus"], "--device abacus"), (["--max-minutes", "nan"], "must be positive")],
)
def test_bad_arguments_leave_nothing_behind(tmp_path, capsys, words, cause):
    assert main(["train", "--out", str(tmp_path / "model"), *words]) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
