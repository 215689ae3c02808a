"""Tells from the filter when the source or the machine has changed. A measurement must be of one of each."""

from enum import Enum, auto

import numpy as np

from beamwarden.models.arrays import Array, Mask

from .belief import Belief
from .blocks import Part
from .causes import Causes

VISIBLE_DRIFT = 9.0  # squared change of all the readings, over their variances


class Changed(Enum):
    NOTHING = auto()
    SOURCE = auto()
    DRIFT = auto()  # of the machine
    JUMP = auto()  # likewise


class ChangeWatch:
    def __init__(self, causes: Causes, belief: Belief) -> None:
        self._causes = causes
        self._is_of_source = np.isin(np.arange(len(causes.listed)), causes.of_part(Part.SOURCE))
        self.start_from(belief)

    def start_from(self, belief: Belief) -> None:
        """This belief has replaced the last, though the machine is the same."""
        self._last = belief
        self._anchor = self._causes.departures(belief.mean)  # at the last change

    def is_source_steady(self, belief: Belief) -> bool:
        """It neither jitters nor drifts, so measurements at several settings share it."""
        return belief.jitter is None and not belief.drift.agility[self._is_of_source].any()

    def note(self, belief: Belief, response: Array, *, counts_drift: bool) -> Changed:
        """Call for each frame. `response` has the readings' derivatives, over their standard deviations."""
        before = self._last
        self._last = belief
        departures = self._causes.departures(belief.mean)
        is_agile = belief.drift.agility > 0

        def has_drifted(which: Mask) -> bool:
            if not which.any():
                return False
            effect = response @ (((departures - self._anchor) * which) @ self._causes.directions)
            return bool(effect @ effect > VISIBLE_DRIFT)

        has_jumped = belief.machine_since != before.machine_since
        if has_jumped or (counts_drift and has_drifted(is_agile & ~self._is_of_source)):
            self._anchor = departures
            return Changed.JUMP if has_jumped else Changed.DRIFT
        if belief.source_since != before.source_since or has_drifted(is_agile & self._is_of_source):
            self._anchor = np.where(self._is_of_source, departures, self._anchor)
            return Changed.SOURCE
        self._anchor = np.where(is_agile, self._anchor, departures)  # the rest is revised as more is learnt
        return Changed.NOTHING
