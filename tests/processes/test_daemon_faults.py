"""Each fault, from a foreign server that has only the packed frame and the setpoint array."""

import signal

import numpy as np
import pytest
from bare_ioc import PLANT, Q07
from daemon_helpers import (
    TUNING,
    assert_stands_still,
    logged_event,
    restore,
    start_script,
    take_control,
    wait_for_message,
    wait_for_writes,
)
from lab import free_port, wait_for

from beamwarden.controller.link.writing.rounding import EXACT_ECHOES

CONFIG = """
safety: {follow_frames: 20, loss_frames: 15, put_seconds: 2}
machine: {permits: [{pv: PERMIT}]}
"""
REFERENCE, Q21 = PLANT.beamline.reference, 20


@pytest.fixture(scope="module")
def pair(module_lab):
    start_script(module_lab, "bare_ioc.py")
    module_lab.daemon = module_lab.start_daemon("--config", module_lab.config(CONFIG))
    return module_lab


@pytest.fixture
def idle(pair):
    """The daemon in MONITOR, on a healthy machine at the reference tune."""
    pair.put("BW:MODE", "MONITOR")
    pair.put("TEST:FAULT", "none")
    pair.put("SIM:QUADS:SP", REFERENCE)
    for name, i in (("Q07", Q07), ("Q21", Q21)):  # those that the tests move by themselves
        pair.wait_for(f"BW:{name}:SP", REFERENCE[i])
        pair.wait_for(f"BW:{name}:RB", REFERENCE[i])
    pair.put("BW:ACK", 1)
    return pair


@pytest.fixture
def tuning(idle):
    take_control(idle)
    return idle


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("stale", "stale"),
        ("same count", "frozen frame: its count"),
        ("same profile", "frozen frame: its profile"),
        ("invalid", "SIM:BEAM:FRAME is INVALID"),
        ("nan", "profile holds NaN"),
        ("nan readback", "Q07 readback is NaN"),
        ("short", "wrong length: 16017, not 16024"),
        ("beam off", "no beam"),
        ("half dark", "no beam in the profile"),
    ],
)
def test_bad_data_holds_and_good_data_resumes(tuning, fault, message):
    tuning.put("TEST:FAULT", fault)
    wait_for_message(tuning, "HOLD", message)
    assert_stands_still(tuning, "TEST:PUTS", "BW:STEPS")
    assert tuning.severity("BW:SCORE") == 3
    tuning.put("TEST:FAULT", "none")
    wait_for_writes(tuning)
    assert tuning.get("BW:MODE") == "AUTO"


@pytest.mark.parametrize("quirk", ["round", "late", "round late", "noisy", "unposted"])
def test_an_imperfect_machine_is_tuned_and_restored(idle, quirk):
    found = REFERENCE.round(2).astype(np.float32).astype(float)
    idle.put("SIM:QUADS:SP", found)
    idle.wait_for("BW:Q07:SP", found[Q07])
    idle.put("TEST:FAULT", quirk)
    take_control(idle)
    idle.put("BW:MODE", "ES")
    wait_for_writes(idle, 30)
    assert (idle.get("BW:STATE"), idle.get("BW:MESSAGE")) == ("ES", "mode set to ES")
    restore(idle)
    assert (idle.get("SIM:QUADS:SP") == found).all()


def test_the_restore_point_is_read_and_not_taken_from_a_monitor(idle):
    idle.put("TEST:FAULT", "unposted")
    idle.put("SIM:QUADS:SP", REFERENCE + 0.02)
    take_control(idle)
    restore(idle)
    assert (idle.get("SIM:QUADS:SP") == REFERENCE + 0.02).all()


def test_a_daemon_that_was_held_up_writes_nothing_on_old_frames(tuning):
    tuning.daemon.send_signal(signal.SIGSTOP)
    count = tuning.get("SIM:BEAM:FRAME")[0]
    tuning.wait_for("SIM:BEAM:FRAME", lambda frame: frame[0] > count + 50)  # past safety.stale_seconds
    tuning.put("TEST:FAULT", "beam off")
    tuning.wait_for("SIM:BEAM:FRAME", lambda frame: frame[1] == 0)
    puts = tuning.get("TEST:PUTS")
    tuning.daemon.send_signal(signal.SIGCONT)
    wait_for_message(tuning, "HOLD", "no beam")
    assert tuning.get("TEST:PUTS") <= puts + 1  # it may have been stopped between deciding and sending
    logged_event(tuning, "state", "stale")


def test_no_permit_holds_even_a_restore(tuning):
    tuning.put("SIM:PERMIT", 0)
    wait_for_message(tuning, "HOLD", "no permit: SIM:PERMIT")
    tuning.put("BW:RESTORE", 1)
    wait_for_message(tuning, "RESTORE", "restore waits: no permit")
    assert_stands_still(tuning, "TEST:PUTS")
    tuning.put("SIM:PERMIT", 1)
    tuning.wait_for("BW:MODE", "MONITOR")
    assert (tuning.get("SIM:QUADS:SP") == REFERENCE).all()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("stuck", "Q07 supply does not follow"),
        ("refuse", "put refused: SIM:QUADS:SP: ValueError interlocked"),
        ("clamp", "Q07 put clamped"),
        ("loss", "lasting beam loss"),
    ],
)
def test_a_fault_is_latched_until_acknowledged(tuning, fault, message):
    tuning.put("TEST:FAULT", fault)
    wait_for_message(tuning, "FAULT", message)
    tuning.put("TEST:FAULT", "none")
    tuning.put("BW:MODE", "RL")
    assert_stands_still(tuning, "TEST:PUTS", "BW:STEPS")
    wait_for_message(tuning, "FAULT", message)
    assert tuning.severity("BW:STATE") == 2
    logged_event(tuning, "state", message)
    tuning.put("BW:ACK", 1)
    wait_for_writes(tuning, 2)


def test_a_large_put_that_is_dropped_in_silence_is_a_fault(idle):
    idle.put("TEST:FAULT", "ignore")
    idle.wait_for("BW:STATE", "IDLE")
    idle.put("BW:MODE", "RL")  # its first step from the reference tune is a full one
    wait_for_message(idle, "FAULT", "put clamped")
    assert_stands_still(idle, "TEST:PUTS")


def test_small_puts_that_are_dropped_are_a_fault_once_the_pv_is_known_not_to_round(tuning):
    tuning.put("BW:MODE", "ES")  # on a tuned beam its dither stays inside the allowance for rounding
    wait_for_writes(tuning, EXACT_ECHOES)
    tuning.put("TEST:FAULT", "ignore")
    wait_for_message(tuning, "FAULT", "put clamped")
    assert_stands_still(tuning, "TEST:PUTS")


def test_a_put_that_a_live_ioc_never_answers_is_a_fault(tuning):
    tuning.put("TEST:FAULT", "mute")
    wait_for_message(tuning, "FAULT", "put unanswered")
    assert_stands_still(tuning, "TEST:PUTS")


@pytest.mark.parametrize("fault", ["stale", "beam off", "stuck"])
def test_restore_needs_neither_beam_nor_frames_nor_an_acknowledgement(tuning, fault):
    tuning.put("TEST:FAULT", fault)
    state = tuning.wait_for("BW:STATE", lambda state: state not in TUNING)
    assert (tuning.get("SIM:QUADS:SP") != REFERENCE).any()
    restore(tuning)
    assert (tuning.get("SIM:QUADS:SP") == REFERENCE).all()
    assert tuning.get("BW:STATE") == state


@pytest.mark.parametrize(("crossing", "named"), [("cross", "Q07"), ("near cross", "")])
def test_an_operators_write_stands_though_our_put_crossed_it(tuning, crossing, named):
    """The near one rewrites every magnet, so any of them may be named."""
    tuning.put("TEST:FAULT", crossing)
    wait_for_message(tuning, "IDLE", f"{named} written by someone else; a write of the daemon crossed it")
    assert tuning.get("BW:MODE") == "MONITOR"
    assert tuning.get("SIM:QUADS:SP")[Q07] == tuning.get("TEST:CROSSING")
    assert_stands_still(tuning, "TEST:PUTS")


@pytest.mark.parametrize("quirk", ["none", "late"])
def test_an_operators_whole_array_stands_and_the_largest_change_is_named_first(tuning, quirk):
    theirs = REFERENCE + 0.7 * (np.arange(22) == Q21)
    tuning.put("TEST:FAULT", quirk)
    tuning.put("SIM:QUADS:SP", theirs)
    wait_for_message(tuning, "IDLE", "and 19 more written by someone else")
    assert tuning.get("BW:MESSAGE").startswith("Q21, ")
    assert_stands_still(tuning, "TEST:PUTS")
    assert (tuning.get("SIM:QUADS:SP") == theirs).all()


def test_a_nan_setpoint_is_never_built_upon(idle):
    idle.put("SIM:QUADS:SP", np.where(np.arange(22) == Q07, np.nan, REFERENCE))
    idle.wait_for("BW:STATE", "HOLD")
    idle.put("BW:MODE", "AUTO")
    wait_for_message(idle, "HOLD", "Q07 setpoint is NaN")
    assert_stands_still(idle, "TEST:PUTS")


def test_two_daemons_never_stay_in_control_together(tuning):
    port, config = free_port(), tuning.config(CONFIG + 'controller: {prefix: "TWO:"}', "two.yaml")
    arguments = "--config", config, "--state-dir", tuning.folder / "two", "--mode", "AUTO"
    second = tuning.start_daemon(*arguments, port=port)
    wait_for(lambda: "someone else" in second.output + tuning.get("BW:MESSAGE"), "one of them to give way")
    assert second.stop() == 0
