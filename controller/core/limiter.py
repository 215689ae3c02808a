"""The one limiter that every write passes: finite, inside the window, within the step limit."""

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array


class Limiter:
    """Per-magnet limits in T/m. `drive_low` and `drive_high` are the PVs' own, set by whoever knows them."""

    def __init__(self, config: Config) -> None:
        own = config.magnet_limits()
        self._low, self._high = np.array(config.windows()).T
        self.step: Array = np.array([magnet.step or config.limits.step for magnet in own])
        self.locked = np.array(config.locks())
        self.drive_low: Array = np.full(len(own), -np.inf)
        self.drive_high: Array = np.full(len(own), np.inf)

    @property
    def low(self) -> Array:
        return np.minimum(np.maximum(self._low, self.drive_low), self.drive_high)

    @property
    def high(self) -> Array:
        return np.maximum(np.minimum(self._high, self.drive_high), self.drive_low)

    def reachable(self, current: Array, target: Array) -> Array:
        """Where repeated steps from `current` towards `target` end."""
        stays = self.locked | ~np.isfinite(target)
        return np.where(stays, current, np.minimum(np.maximum(target, self.low), self.high))

    def __call__(self, current: Array, target: Array) -> Array:
        """The next write. A magnet outside its window comes back by steps, and never moves further out."""
        return self._towards(current, self.reachable(current, target))

    def back_to(self, current: Array, saved: Array) -> Array:
        """The next write of a restore. The window does not apply: the magnets were found there.

        All magnets arrive together, as the beam is likeliest to survive the straight way.
        """
        goal = np.clip(saved, self.drive_low, self.drive_high)
        steps = np.ceil((np.abs(goal - current) / self.step)[~self.locked].max(initial=0))
        if steps > 1:
            goal = np.clip(current + (goal - current) / steps, self.drive_low, self.drive_high)
        return self._towards(current, np.where(self.locked, current, goal))

    def stranded(self, current: Array) -> int | None:
        """A magnet so far beyond its drive limits that its record would turn any put into a jump."""
        beyond = (np.maximum(self.drive_low - current, current - self.drive_high) > self.step) & ~self.locked
        return int(beyond.argmax()) if beyond.any() else None

    def _towards(self, current: Array, goal: Array) -> Array:
        moved = np.minimum(np.maximum(goal, current - self.step), current + self.step)
        return np.where(np.abs(moved - current) > self.step, np.nextafter(moved, current), moved)  # rounding
