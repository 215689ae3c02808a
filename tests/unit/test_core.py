"""The decision core, with a supervisor that advises whatever the test wants."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from beamwarden.config import load_config
from beamwarden.config.schema import MagnetLimits
from beamwarden.controller.core import Core, Frame, Mode, State, state_machine
from beamwarden.controller.core.control import MOVES, Control, Event
from beamwarden.controller.core.observation import Advice, Assessment
from beamwarden.controller.core.restore import Supplies

POINTS, LOCKED, NARROW = 100, 3, 7
DEFAULTS = load_config()
CONFIG = DEFAULTS.model_copy(
    update={
        "line": DEFAULTS.line.model_copy(update={"points": POINTS}),
        "safety": DEFAULTS.safety.model_copy(update={"follow_frames": 5, "loss_frames": 4}),
        "limits": DEFAULTS.limits.model_copy(
            update={
                "magnets": {
                    "q02": MagnetLimits(tolerance=0.05, follow_frames=9),
                    "q04": MagnetLimits(locked=True),
                    "q08": MagnetLimits(low=0, high=0.1, step=0.01),
                }
            }
        ),
    }
)
REFERENCE = np.array([magnet.reference for magnet in CONFIG.line.magnets])
LOW, HIGH = np.maximum(REFERENCE - 3, -8), np.minimum(REFERENCE + 3, 8)
LOW[NARROW], HIGH[NARROW] = 0, 0.1
STEP = np.where(np.arange(22) == NARROW, 0.01, 0.2)
SMOOTH = np.tile(0.01 + 0.002 * np.sin(np.linspace(0, 9, POINTS)), (4, 1))


class Puppet:
    def __init__(self, *_):
        self.beta = 1
        self.calls = []
        self.is_loss = False
        self.advice = Advice(REFERENCE + 0.05, 1, "", False)

    def assess(self, frame, setpoints):
        return Assessment(frame.profile, None, SimpleNamespace(is_loss=self.is_loss), 0.9)

    def preview(self, *_):
        return self.advice

    def advise(self, *_):
        self.calls.append("advise")
        return self.advice

    def restart(self):
        self.calls.append("restart")

    def resume(self):
        self.calls.append("resume")


class Rig:
    """A core and a machine whose supplies follow at once."""

    def __init__(self, setpoints=REFERENCE, mode=Mode.AUTO):
        self.puppet, self.rng, self.count = Puppet(), np.random.default_rng(0), 0
        with mock.patch.object(state_machine, "Supervisor", lambda *_: self.puppet):
            self.core = Core(CONFIG, None)
        self.setpoints = setpoints.copy()
        self.core.set_setpoints(setpoints)
        self.core.set_mode(mode)

    def aim(self, target):
        self.puppet.advice = self.puppet.advice._replace(target=target)

    def step(self, may_write=True, supplies=None, **changes):
        self.count += 1
        frame = Frame(self.count, True, self.setpoints, SMOOTH + self.rng.normal(0, 5e-5, SMOOTH.shape))
        return self.apply(self.core.step(replace(frame, **changes), may_write=may_write, supplies=supplies))

    def apply(self, decision):
        if decision.write is not None:
            self.setpoints = np.where(
                True if decision.only is None else decision.only, decision.write, self.setpoints
            )
        return decision

    def wrote(self, frames, **changes):
        return [self.step(**changes).write is not None for _ in range(frames)]


def test_exact_readbacks_give_a_write_for_every_frame():
    assert all(Rig().wrote(10))


def test_readbacks_with_an_offset_cost_one_frame_and_then_none():
    rig = Rig()
    rig.aim(REFERENCE + 1)
    wrote = [rig.step(readbacks=rig.setpoints + 0.004).write is not None for _ in range(5)]
    assert wrote == [False, True, True, True, True]


def test_a_late_frame_is_not_credited_to_a_step_within_the_tolerance():
    rig = Rig()
    rig.aim(REFERENCE + 0.001)
    rig.step()
    assert not any(rig.wrote(6, readbacks=REFERENCE))
    assert rig.step().write is not None


def test_readbacks_too_coarse_to_show_a_step_do_not_stop_the_tuning():
    rig = Rig()
    rig.aim(REFERENCE + 0.001)
    rig.step()
    assert rig.wrote(12, readbacks=REFERENCE)[-1]
    rig.aim(REFERENCE + 0.002)
    assert rig.wrote(3, readbacks=REFERENCE) == [True, False, True]


def test_a_slow_supply_is_waited_for_and_a_stuck_one_is_named():
    rig = Rig()
    rig.aim(REFERENCE + 0.2 * (np.arange(22) == 11))
    rig.step()
    for gap in np.arange(0.19, 0.05, -0.005):
        assert rig.step(readbacks=rig.setpoints - gap * (np.arange(22) == 11))[:2] == (None, State.RL)
    for noise in rig.rng.normal(0, 3e-4, 5):
        decision = rig.step(readbacks=rig.setpoints - (0.055 + noise) * (np.arange(22) == 11))
    assert decision.state is State.FAULT
    assert decision.message.startswith("Q12 supply does not follow")


def test_a_locked_magnets_readback_is_not_waited_for():
    rig = Rig()
    assert rig.step(readbacks=np.where(np.arange(22) == LOCKED, 0, REFERENCE)).write is not None


def test_a_hold_ends_after_three_good_frames_without_a_restart():
    rig = Rig()
    rig.puppet.calls.clear()
    assert rig.step(beam_on=False).state is State.HOLD
    assert rig.wrote(4) == [False, False, True, True]
    assert rig.puppet.calls == ["resume", "advise", "advise"]


def test_a_noise_free_profile_may_repeat_until_the_magnets_move():
    rig = Rig()
    rig.aim(REFERENCE)
    assert all(rig.wrote(10, profile=SMOOTH))
    rig.aim(REFERENCE + 2)
    assert rig.wrote(5, profile=SMOOTH) == [True, True, True, False, False]
    assert "frozen" in rig.core.message


def test_one_frozen_waveform_of_the_four_holds():
    rig = Rig()
    profile = SMOOTH + rig.rng.normal(0, 5e-5, SMOOTH.shape)
    rig.step(profile=profile)
    assert rig.step(profile=profile * [[1.01], [1.01], [1], [1.01]]).state is State.HOLD


def test_es_giving_up_is_a_fault_and_acknowledging_keeps_the_restore_point():
    rig = Rig()
    rig.step()
    rig.puppet.advice = Advice(REFERENCE, 0, "ES gave up: worse and worse", True)
    assert rig.step()[:5] == (None, State.FAULT, Mode.AUTO, 0, "ES gave up: worse and worse")
    rig.core.acknowledge()
    assert rig.puppet.calls[-1] == "restart"
    assert (rig.core.restore_point == REFERENCE).all()


def test_restore_leaves_the_window_to_end_on_what_was_found():
    found = REFERENCE + np.where(np.arange(22) == 0, 4.321, 0)
    rig = Rig(found)
    rig.puppet.is_loss = True  # or it would not walk so far
    rig.wrote(30)
    assert rig.setpoints[0] == pytest.approx(REFERENCE[0] + 0.05)
    start = rig.setpoints
    rig.core.restore()
    assert sum(rig.wrote(11)) == 11
    assert rig.setpoints[:3] == pytest.approx((start + found)[:3] / 2)
    assert sum(rig.wrote(20)) == 11
    assert (rig.setpoints == found).all()
    assert (rig.core.mode, rig.core.message) == (Mode.MONITOR, "restored the saved setpoints")


@pytest.mark.parametrize(("back", "mode"), [(REFERENCE - 0.5, Mode.AUTO), (0 * REFERENCE, Mode.MONITOR)])
def test_an_ioc_that_returns_outside_the_window_is_left_to_the_operator(back, mode):
    rig = Rig()
    rig.core.set_setpoints(None)
    rig.core.set_setpoints(np.where(np.arange(22) == NARROW, 0.05, back))
    assert rig.core.mode is mode
    assert (rig.core.restore_point == REFERENCE).all()


def only(supply):
    return np.arange(22) == supply


@pytest.mark.parametrize(("side", "sign"), [("drive_high", -1), ("drive_low", 1)])
def test_a_magnet_far_beyond_its_drive_limits_holds_and_one_within_a_step_is_brought_back(side, sign):
    rig = Rig()
    limits = getattr(rig.core.limiter, side)
    limits[[4, LOCKED]] = REFERENCE[[4, LOCKED]] + sign * 0.21
    decision = rig.step()
    assert (decision.write, decision.state, decision.message) == (
        None,
        State.HOLD,
        "Q05 is beyond its drive limits",
    )

    limits[4] = REFERENCE[4] + sign * 0.19
    assert rig.wrote(3) == [False, False, True]
    assert rig.setpoints[4] == limits[4]


def test_each_supply_has_its_own_tolerance_and_pace():
    rig = Rig()
    rig.aim(REFERENCE + 1)
    assert [rig.step(readbacks=rig.setpoints + 0.04 * only(1)).write is not None for _ in range(3)] == [
        False,
        True,
        True,
    ]
    states = [rig.step(readbacks=rig.setpoints + 0.06 * only(1)).state for _ in range(10)]
    assert states == [State.RL] * 9 + [State.FAULT]


def test_a_slow_supply_does_not_cover_for_a_stuck_one():
    rig = Rig()
    for gap in np.linspace(0.9, 0.5, 6):
        decision = rig.step(readbacks=REFERENCE + gap * only(0) + 0.02 * only(2))
    assert decision.message.startswith("Q03 supply does not follow")


@pytest.mark.parametrize(
    ("supply", "value", "is_loss", "objection"),
    [
        (0, REFERENCE[0] + 3.49, False, ""),
        (0, REFERENCE[0] + 3.51, False, "Q01 is 0.51 T/m outside its window"),
        (0, REFERENCE[0] - 3.51, False, "Q01 is 0.51 T/m outside its window"),
        (0, REFERENCE[0] + 3.51, True, ""),
        (0, -0.9 * REFERENCE[0], False, "Q01 is at -0.97 T/m, the opposite of its reference"),
        (0, -0.7 * REFERENCE[0], False, ""),
        (8, -REFERENCE[8], False, ""),  # too weak to tell
        (LOCKED, -REFERENCE[LOCKED], False, ""),
    ],
)
def test_a_magnet_is_not_walked_far_while_the_beam_is_good(supply, value, is_loss, objection):
    rig = Rig(np.where(only(supply), value, REFERENCE))
    rig.puppet.is_loss = is_loss
    for _ in range(2):  # acknowledging does not get past it
        assert (rig.step().write is None) == bool(objection)
        assert rig.core.message.startswith(objection)
        rig.core.acknowledge()


def test_a_window_is_narrowed_and_a_magnet_locked_only_within_the_config():
    rig = Rig()
    limiter = rig.core.limiter
    for low, high in [(-0.001, 0.1), (0, 0.101), (0.05, 0.05), (np.nan, 0.1)]:
        with pytest.raises(ValueError, match="Q08"):
            limiter.narrow(NARROW, low, high)
    with pytest.raises(ValueError, match="the config locks Q04"):
        limiter.lock(LOCKED, False)

    limiter.narrow(NARROW, -0.00005, 0.015)
    limiter.lock(0, True)
    assert rig.step(readbacks=np.where(only(0), np.nan, REFERENCE)).write[[0, NARROW]].tolist() == [
        REFERENCE[0],
        0.015,
    ]
    assert limiter.low[NARROW] == 0

    limiter.narrow(4, 2, 3)
    rig.core.limits_changed()
    assert rig.step().message.startswith("Q05 is 1.52 T/m outside its window")


def tuned_and_restoring():
    rig = Rig()
    rig.aim(REFERENCE + 0.5 * ~only(NARROW))
    rig.wrote(3)
    rig.core.restore()
    return rig


def finish_restore(rig, supplies):
    """The supplies that were put, frame by frame."""
    puts = []
    while rig.core.state is State.RESTORE:
        decision = rig.apply(rig.core.skip("no beam", supplies=supplies()))
        puts.append([] if decision.only is None else np.flatnonzero(decision.only).tolist())
        assert len(puts) < 100
    assert rig.core.mode is Mode.MONITOR
    return puts


def test_restore_does_all_that_it_can_and_names_each_supply_that_is_left():
    rig = tuned_and_restoring()
    rig.core.limiter.lock(0, True)
    rig.core.limiter.drive_low[4] = REFERENCE[4] + 1  # stranded
    rig.core.set_setpoints(np.where(only(5), np.nan, rig.setpoints))
    rig.core.fail("put refused")

    finish_restore(rig, lambda: Supplies(rig.setpoints + 0.02 * only(9), {2: "put refused"}))
    assert np.flatnonzero(rig.setpoints != REFERENCE).tolist() == [0, 2, 4, 5]
    assert rig.core.message == (
        "put refused; restore incomplete; Q01, Q05: locked or beyond the drive limits; Q03: put refused; "
        "Q06: its setpoint is unknown; Q10: reads -0.338, saved -0.358 T/m"
    )


def test_restore_says_which_magnets_a_limit_kept_back():
    rig = tuned_and_restoring()
    rig.core.limiter.drive_low[4] = REFERENCE[4] + 0.1
    finish_restore(rig, lambda: Supplies(rig.setpoints))
    assert rig.setpoints[4] == REFERENCE[4] + 0.1
    assert rig.core.message == "restored the saved setpoints, but for Q05: locked or beyond the drive limits"


def test_without_readbacks_nothing_is_called_restored():
    rig = tuned_and_restoring()
    assert sum(map(bool, finish_restore(rig, Supplies))) == 3
    assert (rig.setpoints == REFERENCE).all()
    assert rig.core.message.startswith("restore incomplete; Q01, Q02, Q03, Q05")
    assert rig.core.message.endswith("and 13 more: put back, but no readback shows it")


def test_restore_repeats_a_put_to_a_stalled_supply_and_puts_once_to_a_record_in_alarm():
    rig = Rig()
    rig.core.restore()
    puts = finish_restore(rig, lambda: Supplies(REFERENCE + 0.1 * only(2), in_alarm={0, LOCKED}))
    assert puts == [[0], [], [], [2], [], [], []]


def test_nothing_is_written_during_an_outage_and_a_restore_goes_on_after_it():
    rig = tuned_and_restoring()
    left = rig.setpoints
    assert not any(rig.wrote(3, may_write=False))
    assert rig.core.skip("stale", may_write=False).write is None
    rig.core.set_setpoints(None)
    assert not any(rig.wrote(20))
    assert rig.core.message == "restore waits: the setpoints are unknown"

    rig.core.set_setpoints(left)
    rig.wrote(4)
    assert (rig.core.message, (rig.setpoints == REFERENCE).all()) == ("restored the saved setpoints", True)


def test_a_put_is_not_repeated_to_a_supply_that_takes_none():
    rig = Rig()
    rig.core.restore()
    assert not any(finish_restore(rig, lambda: Supplies(REFERENCE + 0.1 * only(2), {2: "still busy"})))
    assert rig.core.message == "restore incomplete; Q03: still busy"


def test_restore_names_the_supplies_for_whose_reasons_there_is_no_room():
    rig = Rig()
    rig.core.restore()
    finish_restore(rig, lambda: Supplies(REFERENCE + 0.1 * (np.arange(22) >= 16)))
    assert rig.core.message.endswith("T/m; also Q21, Q22")


def test_setpoints_found_outside_the_window_do_not_cancel_a_restore_but_a_mode_does():
    rig = tuned_and_restoring()
    rig.core.set_setpoints(REFERENCE + 3.5 * only(0))
    assert rig.core.state is State.RESTORE

    rig.puppet.calls.clear()
    rig.core.set_mode(Mode.AUTO)
    assert (rig.core.state, rig.puppet.calls) == (State.RL, ["restart"])


def test_off_never_holds_and_the_supervisors_reason_is_passed_on():
    assert Rig(mode=Mode.OFF).step(beam_on=False).state is State.IDLE
    rig = Rig()
    rig.puppet.advice = Advice(None, 0, "to ES: unfamiliar profile")
    assert rig.step().message == "to ES: unfamiliar profile"


def core_in(control):
    rig = Rig(mode=Mode.MONITOR)
    core = rig.core
    core.restore_point = REFERENCE + 1
    if control is Control.WANTED:
        core.fail("so that it cannot take control")
    if control not in (Control.NONE, Control.RESTORING):
        core.set_mode(Mode.AUTO)
    if control is Control.TUNING:
        rig.step()
    if control in (Control.RESTORING, Control.RESTORING_OWN):
        core.restore()
    assert core.control is control
    return rig


CAUSES = {
    Event.ALLOW: lambda rig: rig.core.set_mode(Mode.ES),
    Event.FORBID: lambda rig: rig.core.set_mode(Mode.OFF),
    Event.TAKE: lambda rig: rig.core.acknowledge(),
    Event.PASS: lambda rig: rig.step(readbacks=REFERENCE + 1),
    Event.DOUBT: lambda rig: rig.core.limits_changed(),
    Event.RESTORE: lambda rig: rig.core.restore(),
}


@pytest.mark.parametrize("control", Control)
def test_the_core_makes_every_move_of_its_table_and_no_other(control):
    for event in Event:
        rig = core_in(control)
        takeovers = rig.core.takeovers
        CAUSES[event](rig)

        expected = MOVES[control].get(event, control)
        takes_control = event is Event.TAKE if control is Control.WANTED else expected is Control.WANTED
        assert rig.core.control is (Control.CHECKING if takes_control else expected), event
        assert rig.core.takeovers == takeovers + takes_control
        assert (rig.core.state is State.RESTORE) == expected.name.startswith("RESTORING")


offsets = st.lists(st.floats(-4, 4), min_size=1, max_size=3).map(lambda values: np.resize(values, 22))
wild = st.lists(st.floats() | st.floats(-9, 9), min_size=1, max_size=4).map(
    lambda values: np.resize(values, 22)
)
BAD_FRAMES = [
    {"beam_on": False},
    {"profile": SMOOTH[:, :-1]},
    {"profile": SMOOTH * 0},
    {"profile": SMOOTH * (np.arange(POINTS) < 70)},
    {"profile": SMOOTH * np.nan},
    {"profile": SMOOTH * 1e300},
    {"readbacks": REFERENCE * np.inf},
    {"readbacks": REFERENCE[1:]},
]


class AnyOrder(RuleBasedStateMachine):
    """Keeps its own account of what the operator allows, and checks each write against that."""

    @initialize(offset=offsets, mode=st.sampled_from(Mode), drive=st.sampled_from([np.inf, 5.0]))
    def start(self, offset, mode, drive):
        self.rig = Rig(np.clip(REFERENCE + offset, -drive, drive), mode)
        self.core, self.drive = self.rig.core, drive
        self.core.limiter.drive_low, self.core.limiter.drive_high = np.full(22, -drive), np.full(22, drive)
        self.allowed, self.latched, self.restoring, self.connected = mode.controls, False, False, True
        self.good_frames = 3
        self.rig.puppet.is_loss = True  # so that it starts from anywhere

    def check(self, act, *, good, may_write=True, readbacks=None):
        before = self.rig.setpoints
        decision = act()
        self.good_frames = self.good_frames + 1 if good and self.connected else 0
        self.latched |= decision.state is State.FAULT
        if self.restoring and decision.state is not State.RESTORE:
            goal = np.clip(self.core.restore_point, -self.drive, self.drive)
            has_lagged = readbacks is not None and decision.message.startswith("restore incomplete")
            is_unseen = not good and "no readback shows where it is" in decision.message
            assert has_lagged or is_unseen or (np.delete(before == goal, LOCKED)).all()
            assert decision.mode is Mode.MONITOR
            self.restoring = self.allowed = False
        if (write := decision.write) is None:
            return
        assert may_write
        assert self.connected
        assert np.isfinite(write).all()
        if readbacks is not None:  # a step counts from where the supply really is
            before = np.where(write == before, before, readbacks)
        assert (np.abs(write - before) <= STEP + 1e-12).all()
        assert write[LOCKED] == before[LOCKED]
        assert (np.delete(np.abs(write), LOCKED) <= self.drive).all()
        if self.restoring:
            goal = self.core.restore_point
            assert (np.abs(write - goal) <= np.abs(before - goal)).all()
            return
        assert (self.allowed, self.latched, self.good_frames >= 3) == (True, False, True)
        assert decision.state in (State.RL, State.ES)
        assert ((write >= np.minimum(LOW, before)) & (write <= np.maximum(HIGH, before))).all()

    @rule(
        frames=st.integers(1, 8), wanted=wild, beta=st.integers(0, 1), may_write=st.sampled_from([1, 1, 1, 0])
    )
    def good_frames_come(self, frames, wanted, beta, may_write):
        self.rig.puppet.advice = Advice(wanted, beta, "", False)
        for _ in range(frames):
            self.check(lambda: self.rig.step(may_write), good=True, may_write=may_write)

    @rule(frames=st.integers(1, 6), trouble=st.sampled_from(["lag", "loss", "gave up"]))
    def troubled_frames_come(self, frames, trouble):
        self.rig.puppet.advice = self.rig.puppet.advice._replace(gave_up=trouble == "gave up")
        for _ in range(frames):
            lost = SMOOTH * (4 + self.rig.rng.random())
            changes = {"lag": {"readbacks": self.rig.setpoints + 1}, "loss": {"profile": lost}}.get(
                trouble, {}
            )
            self.check(partial(self.rig.step, **changes), good=True, readbacks=changes.get("readbacks"))

    @rule(changes=st.sampled_from(BAD_FRAMES))
    def a_bad_frame_comes(self, changes):
        self.check(lambda: self.rig.step(**changes), good=False)

    @rule()
    def no_frame_comes(self):
        self.check(lambda: self.rig.apply(self.core.skip("stale")), good=False)

    @rule(mode=st.sampled_from([*Mode, Mode.AUTO, Mode.AUTO]))
    def set_mode(self, mode):
        self.core.set_mode(mode)
        self.allowed, self.restoring = mode.controls, False

    @rule()
    def acknowledge(self):
        self.core.acknowledge()
        self.latched = False

    @rule()
    def restore(self):
        self.core.restore()
        self.restoring = self.core.restore_point is not None

    @rule()
    def a_put_fails(self):
        self.core.fail("put refused")
        self.latched = True

    @rule()
    def disconnect(self):
        self.core.set_setpoints(None)
        self.connected = False

    @rule(offset=offsets, by_operator=st.booleans())
    def setpoints_change(self, offset, by_operator):
        if by_operator:
            self.core.give_way("written by someone else")
            self.allowed = self.restoring = False
        self.rig.setpoints = np.clip(REFERENCE + offset, -self.drive, self.drive)
        self.core.set_setpoints(self.rig.setpoints)
        self.connected = True


TestAnyOrder = AnyOrder.TestCase
TestAnyOrder.settings = settings(
    max_examples=60, stateful_step_count=40, deadline=None, derandomize=True, database=None
)
