"""What users wrote and stored with commit 6bdf527 keeps working. That commit's code made the folder."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from releases import assert_holds, assert_serves, flags_of

from beamwarden.config import Config, InputError, Scenario, load_config, load_scenario
from beamwarden.config.pvs import controller_pvs, machine_pvs
from beamwarden.controller.cli import main
from beamwarden.controller.evaluation import evaluate
from beamwarden.controller.runlog import Event, RunLog, Snapshot, Timeline, read_run_log
from beamwarden.ioc.cli import main as ioc_main
from beamwarden.models.beamline import Beamline
from beamwarden.models.diagnosis import Diagnosis, Diagnostician
from beamwarden.models.folder import load_model
from beamwarden.models.reward import reward
from beamwarden.models.simulation.plant import Plant

STORED = Path(__file__).with_name("6bdf527")
FACTS = json.loads((STORED / "facts.json").read_text())
PROTON = STORED / "proton.yaml"


@pytest.mark.parametrize("name", FACTS["flags"])
def test_each_command_keeps_its_flags(name, capsys):
    assert flags_of(main, [name], capsys) >= set(FACTS["flags"][name])


def test_the_ioc_keeps_its_flags(capsys):
    assert flags_of(ioc_main, [], capsys) >= set(FACTS["ioc_flags"])


@pytest.mark.parametrize("table", [machine_pvs, controller_pvs])
def test_pvs_keep_type_length_access_units_and_enum_order(table):
    assert_serves(table(load_config()), FACTS[table.__name__])


@pytest.mark.parametrize("name", FACTS["configs"])
def test_a_config_keeps_every_value(name):
    config = load_config(STORED / name)
    assert isinstance(config, Config)
    assert_holds(config.model_dump(mode="json"), FACTS["configs"][name])


def test_the_defaults_keep_every_value():
    assert_holds(load_config().model_dump(mode="json"), FACTS["configs"]["lansce.yaml"])


def test_the_shipped_model_fits_a_config_that_init_wrote():
    config = load_config(STORED / "lansce.yaml")
    run = evaluate(config, load_model(config=config), Scenario.model_validate({"frames": 40}))
    assert run.reward[-1] > 0.95


def test_a_scenario_keeps_its_meaning():
    line = load_config().line
    assert load_scenario(STORED / "scenario.yaml", line) == load_scenario("moving-magnet", line)


@pytest.mark.parametrize("name", FACTS["frame_1500_of_seed_5"])
def test_a_shipped_scenario_gives_the_same_frames(name):
    config = load_config()
    plant = Plant(config, seed=5)
    plant.play(load_scenario(name, config.line))
    for _ in range(1500):
        pulse = plant.pulse()
    samples = pulse.profile[:, [0, 2000, -1]].ravel()
    assert samples == pytest.approx(FACTS["frame_1500_of_seed_5"][name], rel=1e-9)


def test_a_model_gives_the_same_answers():
    config = load_config(PROTON)
    model = load_model(path=STORED / "model", config=config)
    profile = Beamline(config.line).solve()
    assert model.policy(profile) == pytest.approx(FACTS["model"]["setpoints"], abs=1e-5)
    for rule, score in FACTS["model"]["scores"].items():
        reading = model.gate_for(rule).read(profile)
        assert reading.score == pytest.approx(score, rel=1e-3)
        assert {"d2", "tau", "residual", "latent"} <= set(reading._fields)


@pytest.mark.parametrize("controller", ["hold", "rl", "es", "paper", "hybrid"])
def test_a_model_runs_under_each_controller_with_the_keys_of_its_comparison(controller):
    config = load_config(PROTON)
    model = load_model(STORED / "model", config)
    run = evaluate(config, model, Scenario.model_validate({"frames": 20}), controller, seed=1000)
    stored = json.loads((STORED / "comparison.json").read_text())["runs"]
    then = next(row for row in stored if row["controller"] == controller)
    assert set(run.summary()) >= set(then) - {"scenario", "controller", "seed"}
    if controller == "hybrid":  # it followed this barely trained policy then, and now keeps the better tune
        then = next(row for row in stored if row["controller"] == "hold")
    assert run.summary()["mean_reward"] == pytest.approx(then["mean_reward"], abs=0.05)
    assert {len(run.reward), len(run.loss), len(run.beta), len(run.score)} == {20}


def test_a_recording_recalibrates_a_model(tmp_path, capsys):
    files = [STORED / "recording.npz", "--config", PROTON, "--model", STORED / "model"]
    words = ["recalibrate", *files, "--false-alarm-rate", 0.25, "--out", tmp_path / "new"]
    assert main([str(word) for word in words]) == 0
    assert "from 4 profiles" in capsys.readouterr().out


def test_a_run_log_opens_whole(tmp_path):
    log, then = read_run_log(STORED / "state"), FACTS["run_log"]
    kinds = type(log), type(log.timeline), type(log.events[0]), type(log.snapshots[0])
    assert kinds == (RunLog, Timeline, Event, Snapshot)
    assert len(log.timeline.time) == then["frames"]
    assert np.nansum(log.timeline.reward) == pytest.approx(then["reward_sum"])
    assert log.timeline.writes[-1].tolist() == then["last_write"]
    assert [event.kind for event in log.events] == then["events"]
    assert len(log.snapshots) == then["snapshots"]
    assert main(["export", str(STORED / "state"), "--out", str(tmp_path / "csv")]) == 0
    assert main(["report", str(STORED / "state"), "--out", str(tmp_path / "page")]) == 0


def test_a_daemon_continues_a_state_folder_and_restores_its_setpoints(lab):
    shutil.copytree(STORED / "state", lab.state_dir)
    saved = [one["value"] for one in json.loads((STORED / "state/setpoints.json").read_text())["magnets"]]
    lab.start_ioc("--config", PROTON)
    lab.put("SIM:Q03:SP", 2.0)
    daemon = lab.start_daemon("--config", PROTON, "--model", STORED / "model")
    lab.wait_for("BW:STATE", "IDLE")
    lab.put("BW:RESTORE", 1)
    lab.wait_for("SIM:QUADS:SP", lambda setpoints: setpoints.tolist() == saved)
    assert daemon.stop() == 0
    log, then = read_run_log(lab.state_dir), FACTS["run_log"]
    assert [event.kind for event in log.events][: len(then["events"])] == then["events"]
    assert len(log.timeline.time) > then["frames"]


def test_the_public_python_names_work(tmp_path):
    from beamwarden.models.training.environment import BeamlineEnv

    config = load_config(path=None)
    line = Beamline(line=config.line)
    moved = line.solve(gradients=line.reference, source=line.source, displacements=0.25 * np.eye(22)[5])
    assert reward(profile=moved, config=config) == pytest.approx(0.55651, abs=1e-5)
    assert line.solve_batch(np.tile(line.reference, (3, 1))).shape == (3, 4, len(line.z))
    found = Diagnostician(config).explain(profile=moved, readbacks=line.reference)
    assert isinstance(found, Diagnosis)
    assert found[:3] == ("Q06 moved +0.25 m", "moved", "Q06")
    assert BeamlineEnv(config).reset(seed=0)[0].shape == (4, 4000)
    with pytest.raises(InputError):
        load_config(tmp_path / "missing.yaml")
