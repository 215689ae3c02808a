"""The one limiter that every write passes: finite, inside the window, within the step limit."""

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array

from .decision import Mask

TYPING_SLACK = 1e-4  # T/m; displays show the config's edges to four decimals


class Limiter:
    """Each supply's limits, T/m. A window is the config's, narrowed by the operator and the drive limits."""

    def __init__(self, config: Config) -> None:
        own_limits = config.magnet_limits()
        self.names = config.line.names
        self.step: Array = np.array([own.step or config.limits.step for own in own_limits])
        self.tolerance: Array = np.array(config.safety.tolerances(own_limits))
        self.follow_patience = [config.safety.follow_patience(own) for own in own_limits]

        self.config_low, self.config_high = np.array(config.windows(), dtype=float).T
        self.config_locked: Mask = np.array(config.locks())

        self.operator_low: Array = self.config_low.copy()
        self.operator_high: Array = self.config_high.copy()
        self.locked: Mask = self.config_locked.copy()  # changed in place, as others hold it

        # The setpoint PVs' own, set by whoever knows them.
        self.drive_low: Array = np.full(len(own_limits), -np.inf)
        self.drive_high: Array = np.full(len(own_limits), np.inf)

    @property
    def low(self) -> Array:
        return _between(self.operator_low, self.drive_low, self.drive_high)

    @property
    def high(self) -> Array:
        return _between(self.operator_high, self.drive_low, self.drive_high)

    def narrow(self, supply: int, low: float, high: float) -> None:
        """Set the operator's window. Raises `ValueError` for one that is empty or beyond the config's."""
        name = self.names[supply]
        lowest = self.config_low[supply]
        highest = self.config_high[supply]
        if not (low >= lowest - TYPING_SLACK and high <= highest + TYPING_SLACK):
            raise ValueError(f"the config keeps {name} between {lowest:g} and {highest:g} T/m")

        low = max(low, lowest)
        high = min(high, highest)
        if low >= high:
            raise ValueError(f"the window of {name}, {low:g} to {high:g} T/m, would be empty")

        self.operator_low[supply] = low
        self.operator_high[supply] = high

    def lock(self, supply: int, locked: bool) -> None:
        """Raises `ValueError` rather than free a supply that the config locks."""
        if self.config_locked[supply] and not locked:
            raise ValueError(f"the config locks {self.names[supply]}")
        self.locked[supply] = locked

    def reachable(self, current: Array, target: Array) -> Array:
        """Where repeated steps from `current` towards `target` end."""
        stays = self.locked | ~np.isfinite(target)
        return np.where(stays, current, _between(target, self.low, self.high))

    def __call__(self, current: Array, target: Array) -> Array:
        """The next write. A magnet outside its window comes back by steps, and never moves further out."""
        return self._towards(current, self.reachable(current, target))

    def back_to(self, current: Array, saved: Array, stays: Mask) -> Array:
        """The next write of a restore. The window does not apply: the magnets were found there.

        All magnets arrive together, as the beam is likeliest to survive the straight way.
        """
        stays = stays | self.locked
        goal = _between(saved, self.drive_low, self.drive_high)

        steps = np.ceil((np.abs(goal - current) / self.step)[~stays].max(initial=0))
        if steps > 1:
            goal = _between(current + (goal - current) / steps, self.drive_low, self.drive_high)

        return self._towards(current, np.where(stays, current, goal))

    def stranded(self, current: Array) -> Mask:
        """The magnets so far beyond their drive limits that their records would turn any put into a jump."""
        beyond = np.maximum(self.drive_low - current, current - self.drive_high)
        return (beyond > self.step) & ~self.locked

    def _towards(self, current: Array, goal: Array) -> Array:
        moved = _between(goal, current - self.step, current + self.step)
        rounded_over = np.abs(moved - current) > self.step
        return np.where(rounded_over, np.nextafter(moved, current), moved)


def _between(values: Array, low: Array, high: Array) -> Array:
    """As `np.clip`, in a third of the time."""
    return np.minimum(np.maximum(values, low), high)
