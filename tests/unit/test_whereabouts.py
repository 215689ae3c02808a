"""A restore steps from where each supply really is, whatever its setpoint says."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from beamwarden.config import load_config
from beamwarden.controller.core.limiter import Limiter
from beamwarden.controller.core.pulse_rate import PulseRate
from beamwarden.controller.core.restore import DONE, Restore, Supplies
from beamwarden.controller.core.whereabouts import Whereabouts

CONFIG = load_config()
SAVED = np.array(CONFIG.line.references)
UNKNOWN = np.full(len(SAVED), np.nan)
STEP = CONFIG.limits.step


def restore_after_restart(setpoints):
    limiter = Limiter(CONFIG)
    whereabouts = Whereabouts(limiter)
    whereabouts.note_found(SAVED, UNKNOWN)
    whereabouts.note_found(UNKNOWN, setpoints)
    return Restore(SAVED, limiter, whereabouts)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32), st.sampled_from([0.03, 0.1, 10]))
def test_stale_setpoints_and_slow_supplies_get_there_without_a_jump(seed, pace):
    setpoints, outputs = np.random.default_rng(seed).normal(SAVED, 0.6, (2, len(SAVED)))
    heading_for = outputs  # autosave's numbers never reached the supplies
    restore = restore_after_restart(setpoints)
    while not restore.is_over:
        if move := restore.advance(setpoints, Supplies(outputs), PulseRate()):
            assert np.abs(move.write - outputs)[move.only].max() <= STEP + 1e-5
            setpoints = np.where(move.only, move.write, setpoints)
            heading_for = np.where(move.only, move.write, heading_for)
        outputs = outputs + np.clip(heading_for - outputs, -pace, pace)
    assert restore.message == DONE
    np.testing.assert_array_equal(setpoints, SAVED)


def test_without_a_readback_a_setpoint_that_came_back_is_left_alone():
    restore = restore_after_restart(SAVED + 0.5)
    while not restore.is_over:
        assert restore.advance(SAVED + 0.5, Supplies(), PulseRate()) is None
    assert "no readback shows where it is" in restore.message


def test_a_readback_that_has_left_its_setpoint_is_not_followed():
    limiter = Limiter(CONFIG)
    whereabouts = Whereabouts(limiter)
    whereabouts.note_readbacks(SAVED + 0.1, SAVED + 0.1)
    broken = np.where(np.arange(len(SAVED)) == 4, 2.0, SAVED + 0.1)
    move = Restore(SAVED, limiter, whereabouts).advance(SAVED + 0.1, Supplies(broken), PulseRate())
    np.testing.assert_array_equal(move.write, SAVED)
