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
UNANSWERED_FRAMES = 3
USUAL_CHANCE = 0.02


class Lag(Enum):
    MEASURING = auto()
    MEASURED = auto()  # and followed from then on, jitter included
    SET = auto()


class Paired(NamedTuple):
    setting: Array
    doubt: Array | None  # rows: ways in which the true setting may differ


class Pairing:
    def __init__(self, twin: Twin, lag: int | None) -> None:
        self._twin = twin
        self._settings = np.empty((0, 0))  # a row for each pulse, the newest first
        self._gaps = np.empty((0, 0))  # between setpoint and readback, likewise
        self._outputs = Outputs()
        self._was_open = False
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
        """Control starts afresh."""
        self._unanswered = 0
        self.frames_since_answer = 0

    @property
    def lag(self) -> int | None:
        """In pulses; None while it is unknown."""
        return None if self.state is Lag.MEASURING else int(self._chances.argmax())

    @property
    def longest_lag(self) -> int:
        """After this many frames, the measurements surely show a setting."""
        if self.state is Lag.MEASURING:
            return LONGEST_LAG + UNANSWERED_FRAMES
        return int(np.flatnonzero(self._chances > USUAL_CHANCE)[-1])

    @property
    def is_unanswered(self) -> bool:
        """The readings still show a setting that the supplies left longer ago than any lag."""
        return self._unanswered >= UNANSWERED_FRAMES

    def pair(self, count: int, readings: Array, readbacks: Array, setpoints: Array) -> Paired:
        output = self._outputs.estimate(readbacks, setpoints)
        self._remember(count, output.setting, output.doubt)
        is_comparable = not (output.is_open or self._was_open)  # with the last frame
        self._was_open = output.is_open
        self.frames_since_answer += 1
        twin = self._twin
        settings = self._settings[: len(self._chances)]
        chances = self._chances
        if is_comparable and self._matters(settings):
            misfits = twin.misfits(readings, np.vstack([settings, twin.setting]))
            if misfits.min() < surprise_limit(int(np.isfinite(readings).sum())):
                if misfits[-1] + DECISIVE < misfits[:-1].min():
                    self._unanswered += 1
                    return Paired(twin.setting, None)
                chances = self._learn(misfits[:-1], misfits[-1])
            elif self.state is Lag.MEASURING:
                # The twin foresaw another change, but a change it is: the step has arrived.
                chances = self._learn(MOST_EVIDENCE * (settings == twin.setting).all(axis=1), 0.0)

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

    def _matters(self, settings: Array) -> bool:
        """Whether a likely setting differs visibly from the last frame's, or any does by far."""
        twin = self._twin
        effects = (
            np.square((settings - twin.setting) @ twin.linear.by_setting.T).sum(axis=1) / twin.noise_factor
        )
        is_visible = effects > np.where(self._chances > UNSEEN_CHANCE, VISIBLE, 4 * VISIBLE)
        return bool(is_visible.any()) and math.isfinite(twin.misfit)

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
        if misfit_if_unmoved > misfits.min() + DECISIVE:
            self.forgive()
        if self.state is Lag.SET:
            return self._chances
        now = _normalised(
            (self._chances + UNSEEN_CHANCE) * np.exp(-np.maximum(excess - FEEDBACK_BIAS, 0) / 2)
        )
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
