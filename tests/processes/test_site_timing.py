"""Clocks that jump and monitors that change their ways, behind EPICS base records, while the daemon tunes."""

import pytest
from daemon_helpers import start_script, take_control, wait_for_writes
from record_ioc import MONITORS, PROFILE

JUMPS = ("sizes+0.05", "sizes-60 readbacks+60", "sizes-0.05 readbacks+0.05", "sizes+60 readbacks-60")
SITES = {
    "monitors": (MONITORS, (*JUMPS, "sluggish unstamped")),
    "declared": (MONITORS + "  timing: {stamps: pulse, delay: 0.02}\n", JUMPS[1:2]),
    "profile": (PROFILE, JUMPS[1:3]),
}


@pytest.fixture(scope="module")
def ioc(module_lab):
    start_script(module_lab, "record_ioc.py", "profile")
    return module_lab


@pytest.mark.parametrize("site", SITES)
def test_tuning_goes_on_when_the_timing_changes(ioc, site):
    text, changes = SITES[site]
    ioc.put("LAB:QUIRK", "")
    daemon = ioc.start_daemon("--config", ioc.config(text, f"{site}.yaml"))
    try:
        take_control(ioc, "ES")
        losses = ioc.get("LAB:LOSSES")
        for change in changes:
            ioc.put("LAB:QUIRK", change)
            first = ioc.get("LAB:PULSES")
            ioc.wait_for("LAB:PULSES", lambda pulses, first=first: pulses >= first + 25)
            wait_for_writes(ioc)
            assert ioc.get("BW:STATE") == "ES", (change, ioc.get("BW:MESSAGE"))
        assert ioc.get("LAB:LOSSES") == losses
    finally:
        status = daemon.stop()
    assert status == 0, daemon.output
    assert ("do not share a timestamp" in daemon.output) == (site != "monitors")
