"""Supplies that are not ideal, operators who step in, and the way back: all against EPICS base records."""

import math

import numpy as np
import pytest
import supply_ioc
from caproto.sync import client
from daemon_helpers import (
    TUNING,
    assert_stands_still,
    restore,
    start_script,
    take_control,
    wait_for_message,
    wait_for_writes,
)

from beamwarden.config import load_config

LINE = load_config().line
NAMES = LINE.names
REFERENCE = dict(zip(NAMES, LINE.references, strict=True))
OUTPUTS = [f"LAB:{name}:OUT" for name in NAMES]
CONFIG = supply_ioc.CONFIG + "safety: {follow_frames: 45, put_seconds: 1.5}\n"
FAR_WRITES = 4  # enough for the policy to leave the reference tune


class Site:
    """The lab, with a daemon for the config that a test needs, and fields that are put back after it."""

    def __init__(self, lab):
        self.lab = lab
        self.daemon = None
        self._config = None
        self._undo = []

    def __getattr__(self, name):
        return getattr(self.lab, name)

    def use(self, config):
        if config != self._config:
            self.stop_daemon()
            self._config = config
            self.daemon = self.start_daemon("--config", self.config(config))

    def stop_daemon(self):
        if self.daemon:
            self.daemon.stop()
        self._config = None

    def change(self, field, value, usual):
        self._undo.append((f"LAB:{field}", usual))
        self.put(f"LAB:{field}", value)

    def make_slow(self, name, seconds):
        self.change(f"{name}:SET.SDLY", float(seconds), -1.0)
        self.change(f"{name}:SET.SIMM", "YES", "NO")

    def put_plainly(self, name, value):
        """As a display does, without asking for completion."""
        client.write(name, value, notify=False, repeater=False, timeout=30)

    def outputs(self):
        return dict(zip(NAMES, map(self.get, OUTPUTS), strict=True))

    def reset(self):
        self.put("BW:MODE", "MONITOR")
        while self._undo:
            self.put(*self._undo.pop())
        for name, value in REFERENCE.items():
            self.put(f"LAB:{name}:SET", value)
        self.put("BW:ACK", 1)


@pytest.fixture(scope="module")
def running_site(module_lab):
    start_script(module_lab, "supply_ioc.py")
    return Site(module_lab)


@pytest.fixture
def bare_site(running_site):
    yield running_site
    running_site.reset()


@pytest.fixture
def site(bare_site):
    """The daemon in MONITOR, on a healthy machine at the reference tune."""
    bare_site.use(CONFIG)
    for name in ("Q05", "Q22"):
        bare_site.wait_for(f"BW:{name}:SP", REFERENCE[name])
    bare_site.wait_for("BW:STATE", "IDLE")
    return bare_site


def assert_goes_on_tuning(site, writes):
    first = site.get("BW:STEPS")
    site.wait_for("BW:STEPS", lambda steps: steps >= first + writes or not is_in_control(site))
    assert is_in_control(site), site.get("BW:MESSAGE")


def is_in_control(site):
    return site.get("BW:MODE") != "MONITOR" and site.get("BW:STATE") != "FAULT"


def wait_until_it_lets_go(site):
    site.wait_for("BW:STATE", lambda state: state in ("IDLE", "FAULT"), timeout=20)
    return site.get("BW:STATE"), site.get("BW:MESSAGE")


def tune_and_stop(site):
    site.put("BW:MODE", "RL")
    wait_for_writes(site, FAR_WRITES)
    site.put("BW:MODE", "MONITOR")


# The supply is not ideal


@pytest.mark.parametrize("grid", [0.000244, 0.004])
def test_a_driver_that_writes_the_value_back_rounded_is_no_operator_but_an_operator_still_is(site, grid):
    for name in ("Q02", "Q05"):
        site.change(f"{name}:BACK.B", grid, 0.0)
        site.wait_for(f"BW:{name}:SP", lambda value: value not in REFERENCE.values())
    site.stop_daemon()  # a driver is what it is from the daemon's first put on
    site.use(CONFIG)
    site.wait_for("BW:STATE", "IDLE")
    site.put("BW:MODE", "RL")
    assert_goes_on_tuning(site, 15)

    site.put("LAB:Q05:SET", theirs := round(4.7 / grid) * grid)  # beyond any rounding of ours
    wait_for_message(site, "IDLE", "Q05 written by someone else")
    assert site.get("LAB:Q05:OUT") == theirs


def test_readbacks_with_a_deadband_are_read_before_a_supply_is_accused(site):
    for name in NAMES:
        site.change(f"{name}:MON.MDEL", 0.02, 0.0)
    site.put("BW:MODE", "ES")
    assert_goes_on_tuning(site, 20)
    site.put("BW:MODE", "RL")
    assert_goes_on_tuning(site, 10)


def test_a_drive_limit_that_drops_while_it_tunes_is_followed(site):
    take_control(site, "RL")
    limit = site.get("LAB:Q05:SET") - 0.03  # the record cuts its value at once
    site.change("Q05:SET.DRVH", limit, 8.0)
    assert_goes_on_tuning(site, 10)
    assert site.get("BW:Q05:HIGH") == limit
    assert site.get("LAB:Q05:OUT") <= limit

    site.put("LAB:Q05:SET.DRVH", 8.0)
    site.wait_for("BW:Q05:HIGH", pytest.approx(REFERENCE["Q05"] + 3))


def test_an_offset_readback_names_its_key_and_a_lock_gets_past_a_dead_one(site):
    site.change("Q07:MON.B", 0.03, 0.0)
    site.put("BW:MODE", "RL")
    assert wait_until_it_lets_go(site)[0] == "FAULT"
    assert "limits.magnets.Q07.tolerance" in site.get("BW:MESSAGE")

    site.put("LAB:Q07:MON.B", math.nan)
    site.put("BW:Q07:LOCK", "LOCKED")
    site.put("BW:ACK", 1)
    assert_goes_on_tuning(site, 5)
    assert site.get("LAB:Q07:OUT") == REFERENCE["Q07"] == site.get("BW:Q07:LOW")
    site.put("BW:MODE", "MONITOR")
    site.put("BW:Q07:LOCK", "FREE")


# The operator must win


def test_an_operator_narrows_a_window_but_never_beyond_the_config(site):
    widest = site.get("BW:Q05:HIGH:SET")
    take_control(site, "RL")
    assert not site.put("BW:Q05:HIGH:SET", widest + 0.01)
    assert not site.put("BW:Q05:LOW:SET", widest)

    assert site.put("BW:Q05:HIGH:SET", high := site.get("LAB:Q05:OUT") - 0.05)
    assert_goes_on_tuning(site, 3)
    assert site.get("LAB:Q05:OUT") <= high + 1e-9
    assert site.get("BW:Q05:HIGH") == high
    assert site.put("BW:Q05:HIGH:SET", widest)


def test_no_put_queues_behind_a_busy_record(site):
    take_control(site, "ES")
    site.make_slow("Q02", 6)
    wait_for_message(site, "FAULT", "put unanswered")
    site.put_plainly("LAB:Q02:SET.SDLY", 0.0)
    site.put("BW:ACK", 1)
    beat = site.get("BW:HEARTBEAT")
    site.wait_for("BW:HEARTBEAT", lambda now: now >= beat + 2)  # time for a write, if it were to make one

    site.put("BW:MODE", "OFF")
    site.change("PERMIT", 0, 1)
    site.put("LAB:Q20:SET", 1.9)
    left = site.outputs()
    assert site.get("LAB:Q02:SET.PACT") == "\1", "the machine is too loaded for this test"
    site.wait_for("LAB:Q02:SET.PACT", "")
    assert_stands_still(site, "LAB:Q20:OUT")
    assert site.outputs() | {"Q02": None} == left | {"Q02": None, "Q20": 1.9}


def test_a_put_that_waits_behind_someone_elses_is_cancelled(site):
    take_control(site, "RL")
    site.change("PERIOD", 0.5, supply_ioc.PERIOD)  # a gap between two writes, to make the record busy in
    site.change("Q02:SET.SDLY", 4.0, -1.0)
    wait_for_writes(site, 1)
    site.change("Q02:SET.SIMM", "YES", "NO")
    site.put_plainly("LAB:Q02:SET.PROC", b"\1")
    left = site.get("LAB:Q02:SET")
    wait_for_writes(site, 1)
    site.put_plainly("LAB:Q02:SET.SDLY", 0.0)

    site.put("BW:MODE", "OFF")
    site.wait_for("LAB:Q02:SET.PACT", "")
    assert_stands_still(site, "LAB:Q02:SET")
    assert site.get("LAB:Q02:SET") == left


def assert_the_operator_wins(site, attempts):
    for attempt in range(attempts):
        site.put("BW:MODE", "ES")
        wait_for_writes(site, 2)
        theirs = REFERENCE["Q05"] + 0.03 * (-1) ** attempt
        (site.put if attempt % 2 else site.put_plainly)("LAB:Q05:SET", theirs)

        state, message = wait_until_it_lets_go(site)
        assert (state, message[:27]) == ("IDLE", "Q05 written by someone else")
        site.wait_for("LAB:Q05:OUT", theirs, timeout=5)
    assert_stands_still(site, "LAB:Q05:SET")
    assert site.get("LAB:Q05:SET") == theirs


def test_the_operator_wins_on_records_that_complete_late(site):
    for name in ("Q04", "Q05", "Q06"):
        site.make_slow(name, 0.2)
    assert_the_operator_wins(site, attempts=4)


def test_the_operator_wins_on_a_scanned_record(site):
    site.change("Q05:SET.SCAN", "1 second", "Passive")
    assert_the_operator_wins(site, attempts=3)


# The way back


def test_restore_goes_on_past_a_record_that_refuses_puts_and_names_it(site):
    tune_and_stop(site)
    left = site.get("LAB:Q03:SET")
    site.change("Q03:SET.DISP", b"\1", b"\0")
    restore(site)
    assert site.outputs() == REFERENCE | {"Q03": left}
    assert "restore incomplete; Q03: put refused" in site.get("BW:MESSAGE")


def test_restored_means_that_the_readbacks_show_it(site):
    tune_and_stop(site)
    site.put("LAB:Q05:SET", REFERENCE["Q05"] + 0.1)
    site.change("Q05:SET.OROC", 0.005, 0.0)
    restore(site)
    assert site.get("BW:MESSAGE") == "restored the saved setpoints"
    assert site.get("LAB:Q05:OUT") == pytest.approx(REFERENCE["Q05"], abs=0.0101)

    site.put("LAB:Q05:SET.OROC", 0.0)
    site.put("LAB:Q05:SET", REFERENCE["Q05"] + 0.1)
    site.put("LAB:Q05:SET.OROC", 1e-6)
    restore(site)
    assert site.get("BW:MESSAGE") == "restore incomplete; Q05: reads 4.574, saved 4.474 T/m"


def test_restore_clears_a_record_that_a_failed_write_left_invalid(site):
    take_control(site, "RL")
    site.change("Q09:SET.SIMS", "INVALID", "NO_ALARM")
    site.change("Q09:SET.SIMM", "YES", "NO")
    wait_for_message(site, "HOLD", "LAB:Q09:SET is INVALID")
    site.put("LAB:Q09:SET.SIMM", "NO")
    assert site.severity("LAB:Q09:SET") == 3

    site.put("BW:RESTORE", 1)
    site.wait_for("BW:MODE", "MONITOR", timeout=20)
    assert site.outputs() == REFERENCE
    assert site.severity("LAB:Q09:SET") == 0


def test_an_earlier_restore_point_can_be_chosen(site):
    tune_and_stop(site)
    assert_stands_still(site, "LAB:Q05:OUT")
    in_between = site.outputs()
    site.put("BW:MODE", "ES")
    wait_for_writes(site)
    restore(site)
    assert site.outputs() == in_between != REFERENCE

    points = site.get("BW:RESTORE:POINTS").splitlines()
    assert not site.put("BW:RESTORE:CHOICE", len(points))
    assert site.put("BW:RESTORE:CHOICE", 1)
    assert points[1] == f"1  {site.get('BW:RESTORE:TIME')}"
    restore(site)
    assert site.outputs() == REFERENCE


# With other configs


def test_each_supply_has_its_own_tolerance_and_pace_and_a_lock_outlasts_a_restart(site):
    site.put("BW:Q11:LOCK", "LOCKED")
    site.change("Q07:MON.B", 0.03, 0.0)
    site.change("Q08:MON.B", math.nan, 0.0)
    site.change("Q09:MON.SCAN", "2 second", "Passive")
    site.use(
        supply_ioc.CONFIG
        + "safety: {follow_frames: 20, stale_seconds: 6}\n"
        + "limits: {magnets: {Q07: {tolerance: 0.04}, Q08: {locked: true}, Q09: {follow_frames: 90}}}\n"
    )
    site.wait_for("BW:STATE", "IDLE")
    site.put("BW:MODE", "RL")
    assert_goes_on_tuning(site, 3)
    assert not site.put("BW:Q08:LOCK", "FREE")
    assert site.get("LAB:Q11:OUT") == REFERENCE["Q11"]
    site.daemon.wait_for_output("Q11 is locked, as an operator left it")
    site.put("BW:Q11:LOCK", "FREE")

    site.put("LAB:Q09:MON.SCAN", "Passive")
    site.put("LAB:Q09:MON.PROC", b"\1")
    site.change("PERIOD", 2.0, supply_ioc.PERIOD)
    pulses = site.get("LAB:PULSES")
    site.wait_for("LAB:PULSES", lambda now: now > pulses + 1)
    assert_goes_on_tuning(site, 1)
    assert site.get("BW:STATE") in TUNING


def test_a_magnet_with_the_wrong_sign_is_not_walked_and_an_open_access_list_is_told(bare_site):
    site = bare_site
    wrong = """  magnets:
    Q13:
      setpoint: {pv: "Q13:SET", units: A, scale: 1, sign: -1}
      readback: {pv: "Q13:MON", units: A, scale: 1, sign: -1}
"""
    site.use(supply_ioc.CONFIG + wrong + "controller:\n  access:\n    users:\n    # - operator\n")
    losses = site.get("LAB:LOSSES")
    site.wait_for("BW:STATE", "IDLE")
    site.put("BW:MODE", "AUTO")
    site.wait_for("BW:STATE", lambda state: state == "FAULT" or site.get("BW:STEPS"))

    assert site.get("BW:MESSAGE").startswith("Q13 is 4.98 T/m outside its window")
    np.testing.assert_equal(site.outputs(), REFERENCE)
    assert site.get("LAB:LOSSES") == losses
    site.daemon.wait_for_output("controller.access.users")
