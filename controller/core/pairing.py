"""Pairs each measurement with the setting that made it, and notices when none of our settings did.

Timestamps are not believed. Whenever the supplies have moved, the readings themselves show which of the
recent settings they belong to.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from beamwarden.models.arrays import Array
from beamwarden.models.estimation.fit import surprise_limit
from beamwarden.models.estimation.twin import Twin

from .limiter import Limiter
from .outputs import Outputs

LONGEST_LAG = 12  # pulses that can be measured; a longer lag must be set
MOST_SET_LAG = 100
UNSEEN_CHANCE = 1e-4  # of a lag that has not been seen yet
SURE = 0.99
MOST_EVIDENCE = 18.0  # chi-square that one frame counts for while measuring; it may have jittered
FEEDBACK_BIAS = 6.0  # chi-square; steering answers the last frame's noise, which can mimic a shorter lag
LEARNING_RATE = 0.1
VISIBLE = 16.0  # squared change of the readings, in noise units, below which the lag does not matter
DECISIVE = 25.0  # chi-square
STRIKE_FRAMES = 3
STRIKES = 2
MOST_STALE_FRAMES = 60
USUAL_CHANCE = 0.02


class Lag(Enum):
    MEASURING = auto()
    MEASURED = auto()  # and followed from then on, jitter included
    SET = auto()


class Paired(NamedTuple):
    setting: Array
    doubt: Array | None  # rows: ways in which the true setting may differ


class Pairing:
    def __init__(self, twin: Twin, lag: int | None, limiter: Limiter) -> None:
        self._twin = twin
        self._limiter = limiter
        self._settings = np.empty((0, 0))  # a row for each pulse, the newest first
        self._gaps = np.empty((0, 0))  # between setpoint and readback, likewise
        self._outputs = Outputs(limiter.tolerance)
        self._has_skipped = False
        self._count: int | None = None
        self.set_lag(lag)

    def set_lag(self, pulses: int | None) -> None:
        """None measures it anew."""
        self.state = Lag.MEASURING if pulses is None else Lag.SET
        self._chances: Array = np.ones(LONGEST_LAG + 1 + (pulses or 0))
        if pulses is not None:
            self._chances[:] = np.arange(len(self._chances)) == pulses
        self._chances /= self._chances.sum()
        self.forgive()

    def forgive(self) -> None:
        """Control starts afresh, or the readings have answered in time."""
        self._stale_frames = 0  # in a row, which show a setting that was left longer ago than any lag
        self._strikes = 0  # such runs
        self.frames_since_answer = 0

    @property
    def lag(self) -> int | None:
        """In pulses; None while it is unknown."""
        return None if self.state is Lag.MEASURING else int(self._chances.argmax())

    @property
    def longest_lag(self) -> int:
        """After this many frames, the measurements surely show a setting."""
        if self.state is Lag.MEASURING:
            return LONGEST_LAG + STRIKE_FRAMES + 1
        return int(np.flatnonzero(self._chances > USUAL_CHANCE)[-1])

    @property
    def is_waiting(self) -> bool:
        """While the lag is unknown, a step that is large enough to mislead is given time to show."""
        if self.state is not Lag.MEASURING or self._count is None:
            return False
        steps = self._settings[: self.longest_lag + 1] - self._settings[0]
        return bool(self._effects(self._twin.setting + steps).max() > VISIBLE)

    @property
    def is_overdue(self) -> bool:
        """A step has not shown in time. It is waited for a little longer, and then another is tried."""
        return 0 < self._stale_frames <= LONGEST_LAG

    @property
    def is_unanswered(self) -> bool:
        return self._strikes >= STRIKES or self._stale_frames >= MOST_STALE_FRAMES

    def pair(self, count: int, readings: Array, readbacks: Array, setpoints: Array) -> Paired | None:
        """None for a frame that cannot be paired: a write may not have landed, or does not show."""
        output = self._outputs.estimate(readbacks, setpoints)
        delivered = self._unless_rounded_away(output.setting, readbacks, readings)
        self._remember(count, delivered, output.doubt)
        self.frames_since_answer += 1
        twin = self._twin
        self._has_skipped = bool(
            output.is_open and not self._has_skipped and self._effects(setpoints) > VISIBLE
        )
        if self._has_skipped:
            return None

        settings = self._settings[: len(self._chances)]
        chances = self._chances
        is_stale = False
        if self._matters(settings):
            misfits = twin.misfits(readings, np.vstack([settings, twin.setting]))
            if misfits.min() < surprise_limit(int(np.isfinite(readings).sum())):
                is_stale = misfits[-1] + DECISIVE < misfits[:-1].min()
                chances = chances if is_stale else self._learn(misfits[:-1], misfits[-1])
            elif self.state is Lag.MEASURING and not self._strikes:
                # The twin foresaw another change, but a change it is: the step has arrived.
                chances = self._learn(MOST_EVIDENCE * (settings == twin.setting).all(axis=1), 0.0)
        self._stale_frames = self._stale_frames + 1 if is_stale else 0
        if self._stale_frames == STRIKE_FRAMES:
            self._strikes += 1
            self._doubt_the_lag()
            twin.take_back()  # it may have blamed the machine for what was only early or late
        if is_stale:
            return None

        lag = int(chances.argmax())
        if chances[lag] > 1 - USUAL_CHANCE and not self._gaps[lag].any():
            return Paired(settings[lag].copy(), None)
        others = chances > USUAL_CHANCE
        others[lag] = False
        doubts = [np.sqrt(chances[others, None]) * (settings[others] - settings[lag])]
        if self._gaps[lag].any():
            doubts.append(np.diag(self._gaps[lag]))
        doubt = np.concatenate(doubts)
        return Paired(settings[lag].copy(), doubt if doubt.any() else None)

    def _unless_rounded_away(self, setting: Array, readbacks: Array, readings: Array) -> Array:
        """A readback that ignores a small step may be slow, or right. The readings decide."""
        as_read = np.where(self._limiter.has_arrived(setting, readbacks), readbacks, setting)
        if (as_read == setting).all() or not math.isfinite(self._twin.misfit):
            return setting
        if_landed, if_rounded = self._twin.misfits(readings, np.array([setting, as_read]))
        return as_read if if_rounded < if_landed else setting

    def _effects(self, settings: Array) -> Array:
        """By how much each setting changes the readings from the last frame's: squared, in noise units."""
        twin = self._twin
        effects: Array = np.square((settings - twin.setting) @ twin.linear.by_setting.T) @ (
            1 / twin.variances
        )
        return effects

    def _matters(self, settings: Array) -> bool:
        """Whether a likely setting differs visibly from the last frame's, or any does by far."""
        is_visible = self._effects(settings) > np.where(self._chances > UNSEEN_CHANCE, VISIBLE, 4 * VISIBLE)
        return bool(is_visible.any()) and math.isfinite(self._twin.misfit)

    def _doubt_the_lag(self) -> None:
        if self.state is not Lag.SET:
            self.state = Lag.MEASURING
            self._chances[:] = 1 / len(self._chances)

    def _remember(self, count: int, setting: Array, gaps: Array) -> None:
        """Pulses that were skipped are taken to have had this setting, since nothing was written in them."""
        depth = LONGEST_LAG + 1 + MOST_SET_LAG
        passed = depth if self._count is None else count - self._count
        passed = passed if 0 < passed < depth else depth
        self._count = count
        if passed == depth:
            self._settings = np.empty((depth, len(setting)))
            self._gaps = np.empty((depth, len(setting)))
        for history, newest in ((self._settings, setting), (self._gaps, gaps)):
            history[passed:] = history[: depth - passed]
            history[:passed] = newest

    def _learn(self, misfits: Array, misfit_if_unmoved: float) -> Array:
        """The chance of each lag in this frame."""
        excess = misfits - misfits.min()
        if misfit_if_unmoved > misfits.min() + DECISIVE and not self._stale_frames:
            self.forgive()
        if self.state is Lag.SET:
            return self._chances
        now = _normalised(
            (self._chances + UNSEEN_CHANCE) * np.exp(-np.maximum(excess - FEEDBACK_BIAS, 0) / 2)
        )
        if self._strikes:  # frozen readings also fit a step that is taken back, which proves no lag
            return now
        if self.state is Lag.MEASURED:
            self._chances += LEARNING_RATE * (now - self._chances)
            return now
        self._chances = _normalised(self._chances * np.exp(-np.minimum(excess, MOST_EVIDENCE) / 2))
        if self._chances.max() > SURE:
            self.state = Lag.MEASURED
        return now


def _normalised(weights: Array) -> Array:
    chances: Array = weights / weights.sum()
    return chances
