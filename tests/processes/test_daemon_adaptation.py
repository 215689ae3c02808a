"""Adaptation with real processes: a trainer that is killed or hangs, a daemon that is killed, and success."""

import signal

import psutil
import pytest
from daemon_helpers import logged_event, wait_for_writes
from lab import wait_for
from restless import jumping_source

from beamwarden.config.schema import MONITORS_FILE

QUICK = """
supervisor:
  probation_frames: 160
  adaptation: {settle_frames: 30, shadow_frames: 20, %s}
"""


@pytest.fixture(scope="module")
def pair(module_lab):
    lab = module_lab
    lab.arguments = "--config", lab.config(MONITORS_FILE.read_text() + QUICK % "mode: approve")
    lab.start_ioc(*lab.arguments, "--rate", 40, "--seed", 4, *jumping_source(lab, every=40))
    lab.put("SIM:Q06:DZ", 0.15)
    lab.daemon = lab.start_daemon(*lab.arguments, "--mode", "AUTO")
    return lab


def trainer_of(daemon):
    return wait_for(lambda: psutil.Process(daemon.pid).children(), "a trainer")[0]


def is_gone(process):
    return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE


def approve_until_one_passes(lab):
    """A model may fail its probation; the next one then waits for approval in its turn."""
    while True:
        lab.wait_for("BW:ADAPT:STAGE", "APPROVAL", timeout=200)
        assert lab.get("BW:BETA") == 0
        assert lab.put("BW:ADAPT:APPROVE", 1)
        stage = lab.wait_for("BW:ADAPT:STAGE", lambda stage: stage not in ("APPROVAL", "PROBATION"))
        if "has passed its probation" in lab.get("BW:ADAPT:MESSAGE") or stage == "TRAINING":  # refining it
            return


def test_control_goes_on_when_the_trainer_is_killed(pair):
    trainer = trainer_of(pair.daemon)
    wait_for(lambda: trainer.nice() >= 10, "a low priority")
    trainer.kill()
    logged_event(pair, "adaptation", "the trainer was killed")
    wait_for_writes(pair)
    assert (pair.get("BW:STATE"), pair.get("BW:ADAPT:MODEL")) == ("ES", "original")


def test_the_trainer_ends_with_a_killed_daemon_and_the_next_start_is_clean(pair):
    trainer = trainer_of(pair.daemon)
    pair.wait_for("BW:ADAPT:PROGRESS", lambda share: share > 0)
    saved = (pair.state_dir / "setpoints.json").read_bytes()
    pair.daemon.kill()
    wait_for(lambda: is_gone(trainer), "the trainer's end")
    pair.daemon = pair.start_daemon(*pair.arguments)
    pair.wait_for("BW:STATE", "IDLE")
    assert (pair.get("BW:ADAPT:STAGE"), pair.get("BW:ADAPT:MODEL")) == ("IDLE", "original")
    assert not [path for path in (pair.state_dir / "models").iterdir() if path.is_dir()]
    assert (pair.state_dir / "setpoints.json").read_bytes() == saved


def test_an_approved_model_gets_control_outlasts_a_restart_and_can_be_reverted(pair):
    assert not pair.put("BW:ADAPT:APPROVE", 1)
    pair.put("BW:MODE", "AUTO")
    approve_until_one_passes(pair)
    logged_event(pair, "adaptation", "has passed its probation")
    name = pair.get("BW:ADAPT:MODEL")
    logged_event(pair, "switch", "to RL")  # the watchdog may have taken over again since
    assert (pair.state_dir / "models" / name / "origin.json").is_file()
    assert pair.daemon.stop() == 0

    pair.daemon = pair.start_daemon(*pair.arguments)
    assert pair.get("BW:ADAPT:MODEL") == name
    pair.put("BW:ADAPT:REVERT", 1)
    assert (pair.get("BW:ADAPT:MODEL"), pair.get("BW:ADAPT:MODE")) == ("original", "OFF")
    assert pair.daemon.stop() == 0


def test_a_trainer_that_hangs_is_ended(pair):
    pair.daemon.stop()
    config = pair.config(MONITORS_FILE.read_text() + QUICK % "training_seconds: 3", "impatient.yaml")
    daemon = pair.start_daemon("--config", config, "--state-dir", pair.folder / "other", "--mode", "AUTO")
    trainer = trainer_of(daemon)
    trainer.send_signal(signal.SIGSTOP)
    daemon.wait_for_output("the trainer hung")
    assert is_gone(trainer)
    wait_for_writes(pair)
