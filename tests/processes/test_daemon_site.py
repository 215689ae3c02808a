"""Against a real EPICS base IOC with other names and units, scalar `ao` records and four waveforms."""

import random
import time

import pytest
import site_ioc
from daemon_helpers import (
    assert_stands_still,
    logged_event,
    restore,
    start_script,
    take_control,
    wait_for_message,
    wait_for_writes,
)

from beamwarden.controller.runlog import read_run_log

KILLS = 8
CURRENTS = [f"LAB:PS{number}:I_SET" for number in range(1, 23)]
SCENARIO = (
    "{frames: 1200, ramps: [{target: Q06.dz, points: [[0, 0], [1000, 0.4]]}]}"  # doing nothing loses beam
)


@pytest.fixture(scope="module")
def site(module_lab):
    start_script(module_lab, "site_ioc.py", module_lab.config(SCENARIO, "scenario.yaml"))
    module_lab.arguments = "--config", module_lab.config(site_ioc.CONFIG)
    module_lab.daemon = module_lab.start_daemon(*module_lab.arguments)
    return module_lab


@pytest.fixture
def found(site):
    """The setpoints from which the daemon has just taken control. They are back afterwards."""
    currents = read_currents(site)
    take_control(site)
    yield currents
    site.put("BW:ACK", 1)
    restore(site)


def read_currents(lab):
    return [lab.get(name) for name in CURRENTS]


def test_check_passes_and_writes_nothing(site):
    before = [site.read(name).metadata.timestamp for name in CURRENTS]
    check = site.run("beamwarden", "check", *site.arguments, "--timeout", 30)
    assert check.returncode == 0, check.output
    assert "49 of 49 PVs connected" in check.output
    assert [site.read(name).metadata.timestamp for name in CURRENTS] == before


def test_check_lists_every_problem_at_once(site):
    wrong = site_ioc.CONFIG.replace("kG/m", "T/m").replace("pv: PERMIT", "pv: PERMIT, ok: 0}, {pv: MPS")
    wrong += "limits: {magnets: {Q05: {low: 7.5, high: 8}}}\ncontroller: {model: nowhere}"
    check = site.run("beamwarden", "check", "--config", site.config(wrong, "wrong.yaml"))
    assert check.returncode == 2
    for problem in (
        "not a model folder",
        "LAB:MPS is not found",
        "no permit: LAB:PERMIT",
        "LAB:Q01:FIELD is in kG/m, but the config says T/m",
        "Q05: its window, 7.5 to 8 T/m, is outside its drive limits, -7.4 to 7.4",
        "Q13 reads 39.",
    ):
        assert problem in check.output


def test_no_permit_holds(site, found):
    site.put("LAB:PERMIT", 0)
    wait_for_message(site, "HOLD", "no permit: LAB:PERMIT")
    assert_stands_still(site, *CURRENTS)
    site.put("LAB:PERMIT", 1)
    wait_for_writes(site)


def test_the_operator_wins_every_time(site, found):
    for attempt in range(8):
        current = found[8] + 0.1 * (attempt + 1)
        site.put("BW:MODE", "ES")
        wait_for_writes(site)
        site.put(CURRENTS[8], current)
        wait_for_message(site, "IDLE", "Q09 written by someone else")
        assert site.get(CURRENTS[8]) == current
    assert_stands_still(site, *CURRENTS)


def test_the_operator_wins_a_microampere_from_our_last_put(site, found):
    site.put("BW:MODE", "ES")
    wait_for_writes(site)
    withdraw_permit(site)  # so that our last put stays the last
    assert_stands_still(site, CURRENTS[8])
    site.put(CURRENTS[8], current := site.get(CURRENTS[8]) + 1e-6)
    site.put("LAB:PERMIT", 1)
    site.wait_for("BW:MODE", "MONITOR")
    assert site.get(CURRENTS[8]) == current


def test_a_record_that_refuses_puts_is_a_fault(site, found):
    site.put(f"{CURRENTS[2]}.DISP", b"\1")
    wait_for_message(site, "FAULT", "put refused: LAB:PS3:I_SET")
    assert_stands_still(site, *CURRENTS)
    site.put(f"{CURRENTS[2]}.DISP", b"\0")


def set_q01(site, gradient):
    site.put(CURRENTS[0], current := gradient / site_ioc.PER_AMPERE)
    site.wait_for("BW:Q01:SP", pytest.approx(gradient))
    return current


def withdraw_permit(site):
    site.put("LAB:PERMIT", 0)
    site.wait_for("BW:STATE", "HOLD")


def test_a_drive_limit_in_amperes_is_followed_with_its_sign(site):
    limit = set_q01(site, 0.95)  # the policy wants it far lower, so its first put would meet the limit
    withdraw_permit(site)
    site.put("BW:MODE", "RL")
    assert_stands_still(site, CURRENTS[0])  # it has read the old limits by now
    site.put(f"{CURRENTS[0]}.DRVH", limit)
    site.wait_for("BW:Q01:LOW", limit * site_ioc.PER_AMPERE)
    site.put("LAB:PERMIT", 1)
    wait_for_writes(site, 20)
    assert site.get("BW:STATE") == "RL"
    assert site.get(CURRENTS[0]) <= limit
    site.put(f"{CURRENTS[0]}.DRVH", float(site_ioc.DRIVE_LIMIT))
    restore(site)


def test_restore_reads_a_drive_limit_that_was_widened_again(site):
    found = set_q01(site, 1.4)  # beyond the policy's range, so the new limit will shut it out
    take_control(site, "RL")
    withdraw_permit(site)
    assert_stands_still(site, CURRENTS[0])
    site.put(f"{CURRENTS[0]}.DRVL", limit := site.get(CURRENTS[0]))
    site.put("BW:ACK", 1)
    site.wait_for("BW:Q01:HIGH", limit * site_ioc.PER_AMPERE)
    site.put("LAB:PERMIT", 1)
    wait_for_writes(site)
    site.put(f"{CURRENTS[0]}.DRVL", -float(site_ioc.DRIVE_LIMIT))
    restore(site)
    assert site.get(CURRENTS[0]) == found


@pytest.mark.timeout(30 * KILLS)
def test_restore_is_exact_after_kill_9(site):
    rng, moved = random.Random(4), 0
    for _ in range(KILLS):
        site.put(CURRENTS[7], current := rng.uniform(-1, 1))
        site.wait_for("BW:Q08:SP", current * site_ioc.PER_AMPERE)
        found = read_currents(site)
        site.put("BW:MODE", rng.choice(["AUTO", "ES"]))
        time.sleep(0.6 * rng.random() ** 2)  # often early: around the first write
        site.daemon.kill()
        site.daemon.wait()
        assert read_run_log(site.state_dir).events
        site.daemon = site.start_daemon(*site.arguments)
        site.wait_for("BW:STATE", "IDLE")
        assert site.get("BW:STEPS") == 0
        moved += read_currents(site) != found
        restore(site)
        assert read_currents(site) == found
    assert moved >= KILLS / 4


def test_it_tunes_and_rides_out_a_moving_magnet(site):
    take_control(site)
    site.wait_for("LAB:REWARD", lambda reward: reward > 0.93)
    site.put("LAB:PLAY", 1)
    site.wait_for("LAB:PLAYED", 1200, timeout=200)
    assert site.get("BW:STATE") == "ES"
    assert site.get("LAB:MEAN_REWARD") > 0.8
    assert site.get("LAB:LOSSES") < 50
    assert site.get("BW:SUSPECT").startswith("Q06 moved +0.")
    assert logged_event(site, "switch").state == "ES"
