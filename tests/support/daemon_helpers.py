"""What the daemon's tests with real processes share."""

from pathlib import Path

import numpy as np
from lab import wait_for

from beamwarden.controller.runlog import read_run_log

TUNING = ("RL", "ES")


def start_script(lab, name, *arguments):
    """One of the IOCs in this folder, on the lab's IOC port."""
    script = Path(__file__).with_name(name)
    process = lab.start("python", script, *arguments, env={"EPICS_CA_SERVER_PORT": str(lab.ioc_port)})
    process.wait_until_listening(lab.ioc_port)
    return process


def wait_for_writes(lab, count=5):
    """They come only in mode ES, or while the machine changes: see `restless`."""
    first = lab.get("BW:STEPS")
    lab.wait_for("BW:STEPS", lambda steps: steps >= first + count)


def wait_until_it_rests(lab):
    """Until half a second of the daemon's running has passed without a write."""

    def rests():
        steps, beat = lab.get("BW:STEPS"), lab.get("BW:HEARTBEAT")
        lab.wait_for("BW:HEARTBEAT", lambda now: now >= beat + 2)
        return lab.get("BW:STEPS") == steps

    wait_for(rests, "the magnets to rest")


def take_control(lab, mode="AUTO"):
    lab.wait_for("BW:STATE", "IDLE")
    lab.put("BW:MODE", mode)
    wait_for_writes(lab)


def wait_for_message(lab, state, text):
    lab.wait_for("BW:MESSAGE", lambda message: text in message)
    assert lab.get("BW:STATE") == state


def assert_stands_still(lab, *names):
    """The PVs keep their values for at least half a second of the daemon's running."""
    beat = lab.get("BW:HEARTBEAT")
    lab.wait_for("BW:HEARTBEAT", lambda now: now > beat)  # a put already on its way has landed by now
    before = [lab.get(name) for name in names]
    beat = lab.get("BW:HEARTBEAT")
    lab.wait_for("BW:HEARTBEAT", lambda now: now >= beat + 2)
    np.testing.assert_equal([lab.get(name) for name in names], before)


def restore(lab):
    lab.put("BW:RESTORE", 1)
    lab.wait_for("BW:STATE", lambda state: state != "RESTORE")
    assert lab.get("BW:MODE") == "MONITOR"


def logged_event(lab, kind, text=""):
    def find():
        events = read_run_log(lab.state_dir).events
        return next((event for event in events if event.kind == kind and text in event.text), None)

    return wait_for(find, f"a {kind} event with {text!r}")
