"""Lost replies, autosave and awkward records, against EPICS base."""

import contextlib
import json

import pytest
import supply_ioc
from awkward_ioc import LONG_NAME
from daemon_helpers import TUNING, restore, start_script, take_control, wait_for_message, wait_for_writes
from lab import wait_for
from lossy_relay import CREATE, READ, LossyRelay

from beamwarden.config import load_config

LINE = load_config().line
REFERENCE = dict(zip(LINE.names, LINE.references, strict=True))
STEP = 0.05


def start_site(lab, **options):
    return start_script(lab, "awkward_ioc.py", json.dumps(options))


def start_daemon(lab, more="", **options):
    return lab.start_daemon("--config", lab.config(supply_ioc.CONFIG + more), **options)


def test_a_longouts_display_range_is_no_drive_limit(lab):
    start_site(lab, longout="Q01")
    start_daemon(lab, '  magnets: {Q01: {setpoint: {pv: "Q01:SET", units: mT/m, scale: 0.001}}}\n')
    lab.put("BW:MODE", "ES")
    lab.wait_for("LAB:Q01:SET", lambda value: value != round(1000 * REFERENCE["Q01"]), timeout=20)
    assert lab.get("BW:STATE") == "ES"


def test_a_record_with_a_name_of_60_characters_is_tuned(lab):
    start_site(lab, long_name="Q01")
    start_daemon(lab, f"  magnets: {{Q01: {{setpoint: {{pv: {LONG_NAME}, units: T/m}}}}}}\n")
    lab.put("BW:MODE", "ES")
    lab.wait_for("LAB:Q01:OUT", lambda value: value != REFERENCE["Q01"], timeout=20)


def test_lost_replies_do_not_stop_the_tuning_or_hide_the_operator(lab):
    start_site(lab)
    for name in LINE.names:
        lab.put(f"LAB:{name}:MON.MDEL", 0.05)
    lab.put("LAB:Q05:SET.MDEL", 0.5)
    with contextlib.closing(LossyRelay(lab.ioc_port)) as relay:
        start_daemon(lab, env=relay.variables)
        take_control(lab, "ES")
        relay.lose(READ, 30)
        wait_for(lambda: relay.lost == 30, "the replies to be lost")
        wait_for_writes(lab, 10)
        assert lab.get("BW:STATE") == "ES"

        theirs = lab.get("LAB:Q05:SET") + 0.21
        lab.put("LAB:Q05:SET", theirs)
        lab.wait_for("BW:MODE", "MONITOR", timeout=20)
        lab.wait_for("LAB:Q05:SET", theirs, timeout=20)


def test_a_channel_whose_opening_is_not_answered_is_opened_again(lab):
    start_site(lab)
    with contextlib.closing(LossyRelay(lab.ioc_port)) as relay:
        relay.lose(CREATE, 3)
        start_daemon(lab, env=relay.variables)
        lab.wait_for("BW:STATE", "IDLE", timeout=20)
        assert relay.lost == 3


@pytest.mark.parametrize("answer", ["restore", "acknowledge"])
def test_after_a_restart_with_autosaved_setpoints_no_supply_jumps(lab, answer):
    ioc = start_site(lab)
    start_daemon(lab, f"limits: {{step: {STEP}}}\n")
    take_control(lab)
    ioc.kill()
    lab.wait_for("BW:STATE", "HOLD")

    delivered = REFERENCE["Q13"] + 0.12
    start_site(lab, outputs={"Q13": delivered}, setpoints={"Q13": REFERENCE["Q13"] - 0.2})
    wait_for_message(lab, "FAULT", "Q13 supply does not follow")
    assert lab.get("LAB:Q13:OUT") == delivered
    if answer == "restore":
        restore(lab)
        assert lab.get("LAB:Q13:OUT") == REFERENCE["Q13"]
    else:
        lab.put("BW:ACK", 1)
        lab.wait_for("LAB:Q13:OUT", lambda value: abs(value - delivered) > 1e-3, timeout=20)
        assert lab.get("BW:STATE") in TUNING
    assert 0 < lab.get("LAB:Q13:JUMP") <= STEP + 1e-5
