"""The one limiter that every write passes: finite, inside the window, within the step limit."""

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array

from .actuator import actuators_of
from .decision import Mask

SINGLE_PRECISION = 1e-6  # of a value, by which a readback may miss it and still be exact
TYPING_SLACK = 1e-4  # T/m; displays show the config's edges to four decimals


class Limiter:
    """Each supply's limits, T/m. A window is the config's, narrowed by the operator and the drive limits."""

    def __init__(self, config: Config) -> None:
        self.actuators = actuators_of(config)
        self.names = config.line.names
        self.step: Array = np.array([own.step for own in self.actuators])
        self.tolerance: Array = np.array([own.tolerance for own in self.actuators])
        self.follow_patience = [own.patience for own in self.actuators]

        self.config_low: Array = np.array([own.low for own in self.actuators], dtype=float)
        self.config_high: Array = np.array([own.high for own in self.actuators], dtype=float)
        self.config_locked: Mask = np.array([own.is_locked for own in self.actuators])

        self.operator_low: Array = self.config_low.copy()
        self.operator_high: Array = self.config_high.copy()
        self.locked: Mask = self.config_locked.copy()  # changed in place, as others hold it

        # The setpoint PVs' own, set by whoever knows them.
        self.drive_low: Array = np.full(len(self.names), -np.inf)
        self.drive_high: Array = np.full(len(self.names), np.inf)

    @property
    def low(self) -> Array:
        return _between(self.operator_low, self.drive_low, self.drive_high)

    @property
    def high(self) -> Array:
        return _between(self.operator_high, self.drive_low, self.drive_high)

    def narrow(self, supply: int, low: float, high: float) -> None:
        """Set the operator's window. Raises `ValueError` for one that is empty or beyond the config's."""
        name = self.names[supply]
        unit = self.actuators[supply].unit
        lowest = self.config_low[supply]
        highest = self.config_high[supply]
        if not (low >= lowest - TYPING_SLACK and high <= highest + TYPING_SLACK):
            raise ValueError(f"the config keeps {name} between {lowest:g} and {highest:g} {unit}")

        low = max(low, lowest)
        high = min(high, highest)
        if low >= high:
            raise ValueError(f"the window of {name}, {low:g} to {high:g} {unit}, would be empty")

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

    def has_arrived(self, setpoints: Array, readbacks: Array) -> Mask:
        """The supplies whose readbacks show their setpoints."""
        return np.abs(readbacks - setpoints) <= self.tolerance

    def near_readbacks(self, current: Array, write: Array, readbacks: Array) -> Array:
        """The write, cut short where it would take a supply further than its step from its readback.

        It never turns a supply back. The offset of a readback that has arrived costs half a step at most.
        """
        offsets = np.nan_to_num(readbacks - current)
        offsets[np.abs(offsets) <= SINGLE_PRECISION * np.abs(current)] = 0.0
        is_offset = self.has_arrived(current, readbacks)
        really = current + np.where(is_offset, _between(offsets, -self.step / 2, self.step / 2), offsets)
        cut = _between(write, really - self.step, really + self.step)
        is_cut = (offsets != 0) & (cut != write)
        is_on_the_way = (cut - current) * (write - cut) > 0
        return np.where(is_cut, np.where(is_on_the_way, cut, current), write)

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
