"""The decision core, with a supervisor that advises whatever the test wants."""

from dataclasses import replace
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
from beamwarden.controller.core.observation import Advice, Assessment

POINTS, LOCKED, NARROW = 100, 3, 7
DEFAULTS = load_config()
CONFIG = DEFAULTS.model_copy(
    update={
        "line": DEFAULTS.line.model_copy(update={"points": POINTS}),
        "safety": DEFAULTS.safety.model_copy(update={"follow_frames": 5, "loss_frames": 4}),
        "limits": DEFAULTS.limits.model_copy(
            update={
                "magnets": {"q04": MagnetLimits(locked=True), "q08": MagnetLimits(low=0, high=0.1, step=0.01)}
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

    def step(self, may_write=True, **changes):
        self.count += 1
        frame = Frame(self.count, True, self.setpoints, SMOOTH + self.rng.normal(0, 5e-5, SMOOTH.shape))
        return self.apply(self.core.step(replace(frame, **changes), may_write=may_write))

    def apply(self, decision):
        if decision.write is not None:
            self.setpoints = decision.write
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


def test_a_magnet_far_beyond_its_drive_limits_holds():
    rig = Rig()
    rig.core.limiter.drive_high = np.full(22, 4.0)
    assert rig.step()[::4] == (None, "Q05 is beyond its drive limits")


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

    def check(self, act, *, good, may_write=True):
        before = self.rig.setpoints
        decision = act()
        self.good_frames = self.good_frames + 1 if good and self.connected else 0
        self.latched |= decision.state is State.FAULT
        if self.restoring and decision.state is not State.RESTORE:
            goal = np.clip(self.core.restore_point, -self.drive, self.drive)
            assert (np.delete(before == goal, LOCKED)).all()
            assert decision.mode is Mode.MONITOR
            self.restoring = self.allowed = False
        if (write := decision.write) is None:
            return
        assert may_write
        assert self.connected
        assert np.isfinite(write).all()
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
            self.check(lambda changes=changes: self.rig.step(**changes), good=True)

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
