"""Clocks that jump and monitors that change their ways, behind EPICS base records."""

import asyncio

import numpy as np
import pytest
from daemon_helpers import start_script, take_control, wait_for_writes
from record_ioc import MONITORS, PROFILE

from beamwarden.config import load_config
from beamwarden.controller.core import Frame
from beamwarden.controller.link.watching import connected

SITES = {
    "monitors": (MONITORS, ("sizes+60 readbacks-60", "sluggish unstamped")),
    "profile": (PROFILE, ("sizes-60 readbacks+60", "sizes-0.05 readbacks+0.05")),
}


@pytest.fixture(scope="module")
def ioc(module_lab):
    start_script(module_lab, "record_ioc.py", "profile")
    return module_lab


async def readings_in(link, frames):
    """For each of the next frames, which monitors it has."""
    found = []
    while len(found) < frames:
        if isinstance(frame := await link.next_frame(), Frame):
            found.append(np.isfinite(frame.sizes).all(axis=0))
    return np.array(found)


@pytest.mark.parametrize(
    ("change", "timing"),
    [
        ("sizes+0.05", ""),
        ("sizes-60", ""),
        ("sluggish unstamped", ""),
        ("sizes-0.05", "  timing: {stamps: pulse, delay: 0.05}\n"),
    ],
    ids=["ahead", "behind", "slow", "declared"],
)
def test_frames_hold_every_monitor_again_when_the_timing_changes(ioc, change, timing, monkeypatch, caplog):
    async def watch():
        async with connected(load_config(ioc.config(MONITORS + timing))) as link, asyncio.timeout(60):
            await readings_in(link, 5)
            await asyncio.to_thread(ioc.put, "LAB:QUIRK", change)
            return await readings_in(link, 32)

    for name, value in ioc.variables.items():
        monkeypatch.setenv(name, value)
    ioc.put("LAB:QUIRK", "")
    is_whole = asyncio.run(watch())[12:].all(axis=1)
    assert is_whole.mean() >= (0.2 if "sluggish" in change else 0.6)
    assert ("do not share a timestamp" in caplog.text) == bool(timing)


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
    assert ("do not share a timestamp" in daemon.output) == (site == "profile")
