"""What an operator sees of the rest, and the twin across a restart, with a real IOC and daemon."""

import shutil
from typing import NamedTuple

import numpy as np
import pytest
from daemon_helpers import TUNING, logged_event
from lab import wait_for

from beamwarden.config import load_config
from beamwarden.config.schema import MONITORS_FILE
from beamwarden.controller.core import Core
from beamwarden.controller.daemon.twin_store import TwinStore
from beamwarden.controller.runlog import read_run_log
from beamwarden.models.arrays import Array
from beamwarden.models.estimation.report import report
from beamwarden.models.folder import load_model
from beamwarden.models.reward import reward
from beamwarden.models.simulation.plant import Plant

SEED = 1
Q13 = 12
WEAK = 0.7
SETTINGS = "safety: {stale_seconds: 30}\nsupervisor: {adaptation: {mode: off}}"
SCENARIO = "{version: 1, frames: 1000000}"  # nothing happens, but the IOC tallies the losses


class Shift(NamedTuple):
    """What a daemon left behind that had made up for a weak Q13."""

    twin: bytes
    setpoints: Array


def true_reward(setpoints, gain):
    config = load_config(MONITORS_FILE)
    plant = Plant(config, seed=SEED, noise=False)
    plant.gains[Q13] = gain
    plant.setpoints = plant.readbacks = setpoints
    return reward(plant.pulse().true_profile, config)


def let_frames_pass(lab, frames):
    first = lab.get("SIM:BEAM:COUNT")
    lab.wait_for("SIM:BEAM:COUNT", lambda count: count >= first + frames)


def start_daemon(lab):
    """With the beam off at first. Returns it with its suspect of that time, which only its file can give."""
    lab.put("SIM:BEAM:ON", 0)
    daemon = lab.start_daemon("--config", lab.folder / "config.yaml")
    lab.wait_for("BW:STATE", "HOLD")
    suspect = lab.get("BW:SUSPECT")
    lab.put("SIM:BEAM:ON", 1)
    lab.wait_for("BW:STATE", "IDLE")
    return daemon, suspect


def tune_until_at_rest(lab):
    lab.put("BW:MODE", "AUTO")
    lab.wait_for("BW:STATE", lambda state: state in TUNING)
    let_frames_pass(lab, 100)
    lab.wait_for("BW:MOTION", "RESTING")


@pytest.fixture(scope="module")
def shift(module_lab):
    lab = module_lab
    config = lab.config(MONITORS_FILE.read_text() + SETTINGS)
    scenario = lab.config(SCENARIO, "tally.yaml")
    lab.start_ioc("--config", config, "--seed", SEED, "--scenario", scenario, "--rate", 100)

    daemon, _ = start_daemon(lab)
    tune_until_at_rest(lab)
    for gain in np.linspace(1, WEAK, 31):
        lab.put("SIM:Q13:GAIN", gain)
        let_frames_pass(lab, 4)
    let_frames_pass(lab, 200)
    lab.wait_for("BW:MOTION", "RESTING")
    assert (lab.state_dir / "twin.json").exists()  # before any stop, so a crash would keep it
    assert daemon.stop() == 0
    return Shift((lab.state_dir / "twin.json").read_bytes(), lab.get("SIM:QUADS:SP"))


@pytest.fixture
def restart(shift, module_lab):
    """Starts a daemon that has the shift's twin, on the magnets as it left them and a Q13 of this gain."""
    lab = module_lab
    daemons = []

    def start(gain):
        shutil.rmtree(lab.state_dir)
        lab.state_dir.mkdir()
        (lab.state_dir / "twin.json").write_bytes(shift.twin)
        lab.put("SIM:Q13:GAIN", gain)
        lab.put("SIM:QUADS:SP", shift.setpoints)
        lab.wait_for("SIM:QUADS:RB", lambda readbacks: (readbacks == shift.setpoints).all())
        daemon, suspect = start_daemon(lab)
        daemons.append(daemon)
        assert suspect.startswith("Q13 supply off by -")
        return daemon

    yield start
    for daemon in daemons:
        daemon.stop()


def test_a_fault_that_was_made_up_for_costs_nothing_after_a_restart(module_lab, shift, restart):
    lab = module_lab
    before = true_reward(shift.setpoints, WEAK)
    assert before > 0.94
    losses = lab.get("SIM:SCENARIO:LOSSES")
    daemon = restart(WEAK)
    assert lab.get("BW:SUSPECT").startswith("Q13 supply off by -")
    assert lab.get("BW:SUSPECT:SIZE") == pytest.approx(WEAK - 1, abs=0.03)
    assert lab.get("BW:MOTION") == "NONE"

    let_frames_pass(lab, 300)
    tune_until_at_rest(lab)
    let_frames_pass(lab, 200)
    assert daemon.stop() == 0
    assert lab.get("SIM:SCENARIO:LOSSES") == losses

    log = read_run_log(lab.state_dir)
    settings = [*log.timeline.writes, lab.get("SIM:QUADS:SP")]
    assert min(true_reward(setting, WEAK) for setting in settings) > before - 0.01
    assert sum(event.kind == "suspect" for event in log.events) == 1  # it never wavered


def test_the_operator_sees_that_it_rests_and_why(module_lab, restart):
    lab = module_lab
    restart(WEAK)
    tune_until_at_rest(lab)

    def rests_at_its_proposal():
        is_proposed = np.abs(lab.get("BW:PROPOSED") - lab.get("SIM:QUADS:SP")).max() < 1e-9  # puts are signed
        gain = f"{abs(lab.get('BW:GAIN')):.4f} +/- {lab.get('BW:GAIN:SIGMA'):.4f}"
        return is_proposed and gain in lab.get("BW:MOTION:REASON")

    wait_for(rests_at_its_proposal, "a rest with its reason")
    assert lab.get("BW:STATE") in TUNING
    assert lab.get("BW:TWIN:NOISE") == pytest.approx(1, abs=0.3)
    sigma = lab.get("BW:REWARD:SIGMA")
    assert 0 < sigma < 0.03
    assert lab.get("BW:REWARD") == pytest.approx(true_reward(lab.get("SIM:QUADS:SP"), WEAK), abs=4 * sigma)

    lab.put("BW:MODE", "ES")
    assert (lab.get("BW:MOTION"), lab.get("BW:MOTION:REASON")) == ("MOVING", "")
    lab.put("BW:MODE", "MONITOR")
    lab.wait_for("BW:MOTION", "NONE")
    assert np.isnan(lab.get("BW:GAIN"))


def test_a_stored_fault_is_dropped_when_the_machine_was_mended_meanwhile(module_lab, restart):
    lab = module_lab
    daemon = restart(1.0)
    let_frames_pass(lab, 100)
    assert (lab.get("SIM:Q13:GAIN"), lab.get("BW:SUSPECT")) == (1, "none")
    tune_until_at_rest(lab)
    assert true_reward(lab.get("SIM:QUADS:SP"), 1.0) > 0.94
    assert daemon.stop() == 0

    config = load_config(lab.folder / "config.yaml")
    supervisor = Core(config, load_model(config=config)).supervisor
    assert TwinStore(lab.state_dir, config, supervisor).recall() == []
    assert supervisor.perception.twin.remembered().recent
    assert report(supervisor.perception.twin).gains[Q13] == pytest.approx(1, abs=0.03)


def test_a_reset_forgets_the_fault_here_and_on_the_disk(module_lab, restart):
    lab = module_lab
    daemon = restart(WEAK)
    assert lab.get("BW:SUSPECT").startswith("Q13")
    lab.put("BW:MODE", "OFF")  # or it would learn the fault again at once

    assert lab.put("BW:TWIN:RESET", 0)
    assert lab.get("BW:SUSPECT").startswith("Q13")
    assert lab.put("BW:TWIN:RESET", 1)
    lab.wait_for("BW:SUSPECT", "none")
    assert lab.get("BW:TWIN:RESET") == 0
    logged_event(lab, "command", "TWIN:RESET = 1")
    wait_for(lambda: not (lab.state_dir / "twin.json").exists(), "the stored twin to go")

    lab.put("BW:MODE", "MONITOR")
    wait_for((lab.state_dir / "twin.json").exists, "a new twin")
    assert daemon.stop() == 0
