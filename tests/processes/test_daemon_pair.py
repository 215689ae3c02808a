"""The daemon with the shipped simulator: EPICS's own clients, outages, limits and the disk."""

import json
import resource
import signal
import time

import numpy as np
import pytest
from daemon_helpers import (
    TUNING,
    assert_stands_still,
    logged_event,
    restore,
    take_control,
    wait_for_message,
    wait_for_writes,
    wait_until_it_rests,
)
from lab import free_port, wait_for
from restless import jumping_source

from beamwarden.controller.runlog import read_run_log
from beamwarden.models.store.recording import load_profiles

PYEPICS = """
import time, epics
steps = []
epics.camonitor("BW:STEPS", callback=lambda value, **_: steps.append(value), connection_timeout=30)
epics.caput("BW:MODE", "ES", wait=True, connection_timeout=30)
while len(steps) < 3:
    time.sleep(0.05)
get = lambda name, **options: epics.caget(name, connection_timeout=30, timeout=30, **options)
print(get("BW:STATE", as_string=True), len(get("BW:PROPOSED")), get("BW:MESSAGE", as_string=True))
"""


@pytest.fixture(scope="module")
def pair(module_lab):
    module_lab.ioc = module_lab.start_ioc("--rate", 30, "--seed", 3, *jumping_source(module_lab))
    module_lab.put("SIM:SCENARIO", "none")
    module_lab.daemon = module_lab.start_daemon()
    return module_lab


@pytest.fixture
def idle(pair):
    """The daemon in MONITOR, and a source that jumps."""
    pair.put("SIM:SCENARIO", "file")
    pair.put("BW:MODE", "MONITOR")
    pair.wait_for("BW:STATE", "IDLE")
    return pair


def test_it_starts_by_scoring_and_writes_nothing(pair):
    pair.wait_for("BW:REWARD", lambda reward: reward > 0.9)
    assert (pair.get("BW:MODE"), pair.get("BW:STEPS")) == ("MONITOR", 0)
    assert_stands_still(pair, "SIM:QUADS:SP")
    assert 0 < np.abs(pair.get("BW:PROPOSED") - pair.get("SIM:QUADS:SP")).max() <= 0.2 + 1e-12
    pair.put("BW:RESTORE", 1)
    wait_for_message(pair, "IDLE", "nothing to restore")


def test_epics_base_clients_drive_it(idle):
    def caget(*words):
        return idle.run("caget", "-w", 30, "-t", *words).output.strip()

    found = caget("-g", 17, "SIM:QUADS:SP")
    monitor = idle.start("camonitor", "-w", 30, "BW:STATE")
    monitor.wait_for_output("IDLE")
    idle.run("caput", "-w", 30, "-c", "BW:MODE", "AUTO")
    monitor.wait_for_output(" RL")
    wait_for_writes(idle)
    idle.run("caput", "-w", 30, "-c", "SIM:BEAM:ON", 0)
    monitor.wait_for_output("HOLD")
    assert caget("-S", "BW:MESSAGE") == "no beam"
    idle.run("caput", "-w", 30, "-c", "SIM:BEAM:ON", 1)
    wait_for_writes(idle)
    idle.run("caput", "-w", 30, "-c", "SIM:Q05:SP", 4.25)
    wait_for(lambda: caget("BW:MODE") == "MONITOR")
    assert caget("-S", "BW:MESSAGE").startswith("Q05 written by someone else")
    assert float(caget("SIM:Q05:SP")) == 4.25
    idle.run("caput", "-w", 30, "-c", "BW:RESTORE", 1)
    wait_for(lambda: caget("-g", 17, "SIM:QUADS:SP") == found)
    assert "@127.0.0.1" in logged_event(idle, "command", "RESTORE = 1").text
    idle.daemon.wait_for_output("put BW:MODE = AUTO by")


def test_pyepics_drives_it(idle):
    assert "ES 22 " in idle.run("python", "-c", PYEPICS).output
    restore(idle)


def test_a_hung_ioc_holds(idle):
    take_control(idle)
    idle.ioc.send_signal(signal.SIGSTOP)
    wait_for_message(idle, "HOLD", "stale")
    beat = idle.get("BW:HEARTBEAT")
    assert_stands_still(idle, "BW:STEPS")
    idle.wait_for("BW:HEARTBEAT", lambda now: now > beat + 6)  # past safety.put_seconds
    idle.ioc.send_signal(signal.SIGCONT)
    wait_for_writes(idle)
    assert idle.get("BW:MODE") == "AUTO"


def test_control_resumes_when_a_killed_ioc_returns_with_other_setpoints(idle):
    idle.put("SIM:Q08:SP", 0.05)
    idle.wait_for("BW:Q08:SP", 0.05)
    take_control(idle)
    idle.ioc.kill()
    wait_for_message(idle, "HOLD", "disconnected")
    assert_stands_still(idle, "BW:STEPS")
    idle.ioc = idle.start_ioc("--rate", 30, *jumping_source(idle))
    returned = time.monotonic()
    wait_for_writes(idle, 1)
    assert time.monotonic() - returned < 5
    assert idle.get("BW:STATE") in TUNING
    restore(idle)
    assert idle.get("SIM:Q08:SP") == 0.05


def test_a_state_folder_serves_one_daemon(pair):
    second = pair.run("beamwarden", "run", "--port", free_port(), "--state-dir", pair.state_dir)
    assert second.returncode == 1
    assert "in use by another daemon" in second.output


def test_only_listed_users_and_hosts_may_command_it(pair):
    port = free_port()
    config = pair.config('controller: {prefix: "OWN:", access: {hosts: [127.0.0.1], users: [physicist]}}')
    second = pair.start_daemon("--config", config, "--state-dir", pair.folder / "own", port=port)
    search = {"EPICS_CA_ADDR_LIST": f"127.0.0.1:{port}"}

    def put(user, name, value):
        command = "caproto-put", "--no-repeater", "--timeout", 30, "--notify", name, value
        return pair.run(*command, env=search | {"LOGNAME": user})

    put("visitor", "OWN:MODE", "'AUTO'")
    second.wait_for_output("put OWN:MODE by visitor@127.0.0.1 refused: no write access")
    put("physicist", "OWN:REWARD.HOPR", 2)
    second.wait_for_output("HOPR by physicist@127.0.0.1 refused: no write access")
    put("physicist", "OWN:MODE", "'OFF'")
    second.wait_for_output("mode OFF")
    assert second.stop() == 0
    assert not read_run_log(pair.folder / "own").timeline.wrote.any()


def test_record_keeps_good_frames_and_writes_nothing(idle):
    idle.put("SIM:SCENARIO", "none")
    out, before = idle.folder / "frames.npz", idle.read("SIM:QUADS:SP").metadata.timestamp
    assert idle.run("beamwarden", "record", "--frames", 6, "--out", out).returncode == 0
    profiles = load_profiles(out, 4000)
    assert len({profile.tobytes() for profile in profiles}) == 6
    assert profiles[:, 0, 0] == pytest.approx(6.594e-3, abs=0.3e-3)
    assert idle.read("SIM:QUADS:SP").metadata.timestamp == before
    again = idle.run("beamwarden", "record", "--out", out)
    assert (again.returncode, "exists already" in again.output) == (2, True)


def test_a_full_disk_raises_an_alarm_and_control_goes_on(idle):
    _, hard = resource.prlimit(idle.daemon.pid, resource.RLIMIT_FSIZE)
    take_control(idle)
    resource.prlimit(idle.daemon.pid, resource.RLIMIT_FSIZE, (0, hard))
    idle.wait_for("BW:LOG", "FAILED")
    assert idle.severity("BW:LOG") == 2
    wait_for_writes(idle, 10)

    idle.put("BW:MODE", "MONITOR")
    idle.put("BW:MODE", "AUTO")  # taking control anew needs the disk
    wait_for_message(idle, "FAULT", "cannot save the setpoints")
    assert_stands_still(idle, "SIM:QUADS:SP")

    resource.prlimit(idle.daemon.pid, resource.RLIMIT_FSIZE, (hard, hard))
    idle.wait_for("BW:LOG", "OK")
    found = idle.get("SIM:QUADS:SP")
    idle.put("BW:ACK", 1)
    wait_for_writes(idle)
    saved = json.loads((idle.state_dir / "setpoints.json").read_text())
    assert [magnet["value"] for magnet in saved["magnets"]] == found.tolist()
    logged_event(idle, "state", "cannot save the setpoints")


def test_slow_supplies_limits_and_a_clean_stop(lab):
    config = lab.config(
        "simulator: {ramp_rate: 0.01}\n"
        "limits: {magnets: {Q08: {locked: true}, Q07: {low: -0.65, high: -0.55, step: 0.02}}}\n"
    )
    lab.start_ioc("--config", config, "--rate", 100, "--seed", 5, *jumping_source(lab, every=30))
    lab.put("SIM:SCENARIO", "none")
    lab.put("SIM:Q07:SP", -0.75)
    lab.put("SIM:SRC:X", 7.8)
    found = lab.get("SIM:QUADS:SP")
    lab.wait_for("SIM:Q07:RB", -0.75)
    daemon = lab.start_daemon("--config", config, "--mode", "auto")
    lab.wait_for("BW:STEPS", lambda steps: steps > 0)
    lab.put("SIM:SCENARIO", "file")
    lab.wait_for("BW:STEPS", lambda steps: steps > 60)
    lab.put("SIM:SCENARIO", "none")
    lab.put("SIM:SRC:X", 7.8)  # as in the first frame, with which the last are compared
    wait_until_it_rests(lab)
    lab.wait_for("BW:REWARD", lambda reward: reward > 0.95)
    wait_until_it_rests(lab)
    restore(lab)
    assert (lab.get("SIM:QUADS:SP") == found).all()
    assert daemon.stop() == 0
    assert {path.name for path in lab.state_dir.glob("run*")} == {"run.sqlite"}

    log = read_run_log(lab.state_dir)
    timeline = log.timeline
    tuning = np.isin(timeline.state, TUNING)
    assert timeline.reward[tuning][-30:].mean() > max(0.9, timeline.reward[0] + 0.05)
    steps = np.abs(np.diff(timeline.writes, axis=0, prepend=[found]))
    assert steps.max() <= 0.2 + 1e-12
    assert steps[:, 6].max() <= 0.02 + 1e-12
    assert not steps[:, 7].any()
    tuned = tuning[timeline.wrote]
    assert (np.abs(timeline.writes[tuned][5:, 6] + 0.6) <= 0.05 + 1e-12).all()
    frames_waited = np.diff(timeline.count[timeline.wrote][tuned])
    assert (frames_waited >= steps[tuned][:-1].max(axis=1) / 0.01 - 1e-6).all()
    assert log.events[-1].kind == "stop"
