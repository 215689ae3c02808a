"""What users wrote and stored with commit 8fe84e2 keeps working. That commit's code made the folder.

Its daemon ran the proton line from monitors, with the model of 6bdf527, and adapted that to a weak Q06.
"""

import functools
import json
import re
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from lab import free_port
from plug_ins import install_example
from releases import assert_holds, assert_serves, digest, flags_of

from beamwarden.config import Scenario, load_config, load_scenario
from beamwarden.config.pvs import controller_pvs, machine_pvs
from beamwarden.config.schema import MONITORS_FILE
from beamwarden.controller.cli import main
from beamwarden.controller.evaluation import evaluate
from beamwarden.controller.runlog import Fit, read_run_log
from beamwarden.ioc.cli import main as ioc_main
from beamwarden.models.beamline import Beamline
from beamwarden.models.folder import load_model
from beamwarden.models.reward import reward
from beamwarden.models.store.recording import load_recording

STORED = Path(__file__).with_name("8fe84e2")
FACTS = json.loads((STORED / "facts.json").read_text())
PROTON = STORED / "proton.yaml"
ARC = STORED / "arc" / "beamwarden.yaml"
ORIGINAL = STORED.with_name("6bdf527") / "model"
ADAPTED = Path("models", FACTS["adapted_model"]["name"])  # in the state folder


def run(*words):
    assert main([str(word) for word in words]) == 0


@pytest.fixture
def state(lab):
    """A copy of the state folder, with the large files that the adapted model shares with its original."""
    shutil.copytree(STORED / "state", lab.state_dir)
    for name in ("latent2.safetensors", "latent3.safetensors"):
        shutil.copy(ORIGINAL / name, lab.state_dir / ADAPTED)
    return lab.state_dir


@pytest.fixture
def install(lab, monkeypatch):
    """Installs an example as it was released, in place of today's that another test may have imported."""
    names = [path.name for path in (STORED / "examples").iterdir()]

    def forget():
        for name in names:
            sys.modules.pop(name, None)

    forget()
    yield functools.partial(install_example, lab.folder, monkeypatch, examples=STORED / "examples")
    forget()


@pytest.mark.parametrize("name", FACTS["flags"])
def test_each_command_keeps_its_flags(name, capsys):
    assert flags_of(main, [name], capsys) >= set(FACTS["flags"][name])


def test_the_ioc_keeps_its_flags(capsys):
    assert flags_of(ioc_main, [], capsys) >= set(FACTS["ioc_flags"])


@pytest.mark.parametrize("table", [machine_pvs, controller_pvs])
def test_pvs_keep_type_length_access_units_and_enum_order(table):
    assert_serves(table(load_config(MONITORS_FILE)), FACTS[table.__name__])


def test_every_config_key_is_still_there():
    config = load_config()
    for key in FACTS["config_keys"]:
        *sections, last = key.split(".")
        assert hasattr(functools.reduce(getattr, sections, config), last), key


@pytest.mark.parametrize("name", FACTS["configs"])
def test_a_config_keeps_every_value_that_it_states(name):
    assert_holds(load_config(STORED / name).model_dump(mode="json"), FACTS["configs"][name])


@pytest.mark.parametrize(("name", "config"), [("scenario.yaml", MONITORS_FILE), ("arc/scenario.yaml", ARC)])
def test_a_scenario_keeps_every_value(name, config):
    scenario = load_scenario(STORED / name, load_config(config).line)
    assert_holds(scenario.model_dump(mode="json"), FACTS["scenarios"][name])


def test_an_imported_line_keeps_its_optics(tmp_path, capsys):
    run("optics", "--config", ARC, "--json", "--plot", tmp_path / "optics.png")
    assert_holds(json.loads(capsys.readouterr().out), FACTS["arc_optics"], rel=1e-6)


def test_an_adapted_model_gives_the_same_answers(state):
    config = load_config(PROTON)
    model = load_model(state / ADAPTED, config)
    profile = Beamline(config.line).solve()
    assert model.policy(profile) == pytest.approx(FACTS["adapted_model"]["setpoints"], abs=1e-5)
    for rule, score in FACTS["adapted_model"]["scores"].items():
        assert model.gate_for(rule).read(profile).score == pytest.approx(score, rel=1e-3)


@pytest.mark.parametrize("controller", ["hold", "rl", "es", "paper", "hybrid", "twin"])
def test_each_controller_runs_from_monitors_with_the_keys_of_its_summary(controller, capsys, lab):
    files = ["--config", PROTON, "--model", ORIGINAL, "--scenario", lab.config("frames: 10")]
    run("evaluate", *files, "--controller", controller, "--imperfect", "--json")
    summary = json.loads(capsys.readouterr().out)
    assert set(summary) >= set(FACTS["summary_keys"])
    assert (summary["frames"], summary["fault"]) == (10, None)


def test_a_recording_of_sizes_opens_whole_and_recalibrates_a_model(tmp_path):
    path = STORED / "recording.npz"
    recording = load_recording(path, load_config(PROTON))
    with np.load(path) as stored:
        assert stored["version"] == 2
        np.testing.assert_array_equal(recording.measured, stored["sizes"])
        np.testing.assert_array_equal(recording.readbacks, stored["readbacks"])
        np.testing.assert_array_equal(recording.counts, stored["counts"])

    files = [path, "--config", PROTON, "--model", ORIGINAL, "--out", tmp_path / "new"]
    run("recalibrate", *files, "--false-alarm-rate", 0.25)
    assert (tmp_path / "new" / "model.json").is_file()


def test_a_run_log_opens_whole(state):
    with closing(sqlite3.connect(state / "run.sqlite")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (2,)
    log = read_run_log(state)
    assert isinstance(log.fits[0], Fit)
    assert_holds(digest(log), FACTS["run_log"], rel=1e-9)


def test_a_run_log_is_exported_and_reported(state, tmp_path):
    run("export", state, "--out", tmp_path / "csv")
    for name, then in FACTS["export"].items():
        lines = (tmp_path / "csv" / name).read_text(encoding="utf-8-sig").splitlines()
        assert set(lines[0].split(",")) >= set(then["columns"]), name
        assert len(lines) == then["lines"], name
    run("report", state, "--out", tmp_path / "page")


def test_a_daemon_continues_a_state_folder_with_its_model_limits_restore_points_and_log(lab, state):
    (earlier,) = json.loads((state / "setpoints.json").read_text())["earlier"]
    origin = (state / ADAPTED / "origin.json").read_bytes()
    lab.start_ioc("--config", PROTON)
    lab.put("SIM:Q03:SP", 2.0)
    daemon = lab.start_daemon("--config", PROTON, "--model", ORIGINAL)
    lab.wait_for("BW:STATE", "IDLE")
    assert (lab.get("BW:ADAPT:MODEL"), lab.get("BW:ADAPT:MODE")) == (ADAPTED.name, "APPROVE")
    assert [lab.get(f"BW:{name}") for name in ("Q02:LOW", "Q02:HIGH", "Q12:LOCK")] == [-3.5, -1.5, "LOCKED"]

    assert lab.put("BW:RESTORE:CHOICE", 1)
    lab.put("BW:RESTORE", 1)
    lab.wait_for("SIM:QUADS:SP", lambda setpoints: setpoints.tolist() == earlier["values"])
    assert daemon.stop() == 0
    assert (state / ADAPTED / "origin.json").read_bytes() == origin

    log = read_run_log(state)
    for table in ("events", "snapshots", "fits"):
        then = FACTS["run_log"][table]
        assert_holds(digest(getattr(log, table)[: len(then)]), then, table, rel=1e-9)
    frames = FACTS["run_log"]["timeline"]["time"][0][0]
    assert len(log.timeline.time) > frames
    assert_holds(digest(log.timeline.sizes[:frames]), FACTS["run_log"]["timeline"]["sizes"], rel=1e-9)


def test_the_example_goal_can_be_tuned_for(lab, install):
    from beamwarden.models.reward import Goal  # noqa: F401  # the one public name that no example imports

    install("aspect_goal")
    goal = "goal: {kind: aspect, at: BTV.70, settings: {ratio: 3}}\n"
    path = lab.config(re.sub(r"(?m)^goal:.*\n(  .*\n)+", goal, ARC.read_text()))
    before = load_config(path)
    run("tune", "--config", path, "--write")
    after = load_config(path)
    assert reward(Beamline(before.line).solve(), before) < 0.9
    assert reward(Beamline(after.line).solve(), after) > 0.98


def test_the_example_policy_beats_doing_nothing(lab, install):
    install("matrix_policy")
    policy = "controller: {policy: {kind: matrix, settings: {damping: 0.01}}}\n"
    config = load_config(lab.config(policy + "supervisor: {adaptation: {mode: off}}\n"))
    jumps = Scenario.model_validate({"frames": 150, "beam_jumps": {"every": 25}})
    held, tuned = (evaluate(config, load_model(None, config), jumps, own) for own in ("hold", "rl"))
    assert tuned.reward.mean() > held.reward.mean()


def test_the_example_source_gives_its_sizes(lab, install):
    from beamwarden.controller.measurements import MeasurementSource  # noqa: F401  # likewise

    env = install("camera_source")
    port = free_port()
    source = f"{{kind: camera, settings: {{host: 127.0.0.1, port: {port}}}}}"
    config = lab.config(f"machine: {{readbacks: {{pv: QUADS:RB, units: T/m}}, measurements: {source}}}")
    lab.start_ioc("--no-noise")
    lab.start("python", STORED.parents[1] / "support" / "camera_server.py", port).wait_until_listening(port)

    words = ["--config", config, "--frames", 3, "--timeout", 60, "--out", "camera.npz"]
    record = lab.run("beamwarden", "record", *words, env=env)
    assert record.returncode == 0, record.output
    with np.load(lab.folder / "camera.npz") as recording:
        assert recording["sizes"][:, 1, 0] == pytest.approx([1e-3 * lab.get("SIM:M01:YRMS")] * 3, rel=1e-3)
