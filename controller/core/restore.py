"""One way back: ramp every supply that can be written, see the readbacks arrive, and name what is left."""

from collections.abc import Mapping, Set
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from beamwarden.models.arrays import Array

from .decision import Mask
from .frames import ABSURD_GRADIENT
from .limiter import Limiter
from .pulse_rate import PulseRate
from .settling import Progress
from .whereabouts import Whereabouts

REPEAT_FRAMES = 3  # without progress, before a put is repeated: under OROC each put moves the output a little
REASONS_SHOWN = 4
NAMES_SHOWN = 8

RAMPING = "restoring the saved setpoints"
DONE = "restored the saved setpoints"
_LIMITED = "locked or beyond the drive limits"


class Supplies(NamedTuple):
    """What is known of the supplies, with or without beam. They are counted as in `line.names`."""

    readbacks: Array | None = None  # T/m; NaN for one that is dead
    obstacles: Mapping[int, str] = MappingProxyType({})  # why one cannot be written now
    in_alarm: Set[int] = frozenset()  # its setpoint is INVALID, which only a put may clear


class Move(NamedTuple):
    write: Array  # T/m
    only: Mask


class Restore:
    """Call `advance` once a frame, until `is_over`. `message` tells how it stands."""

    def __init__(self, goal: Array, limiter: Limiter, whereabouts: Whereabouts) -> None:
        self._goal = goal
        self._limiter = limiter
        self._whereabouts = whereabouts
        self._progress = Progress(limiter)
        self._was_put = np.zeros(len(goal), dtype=bool)
        self.message = RAMPING
        self.is_over = False

    def advance(self, setpoints: Array, supplies: Supplies, rate: PulseRate) -> Move | None:
        """`setpoints` has NaN for those that are unknown. `rate` is that of these calls."""
        unknown = ~np.isfinite(setpoints)
        current = np.where(unknown, self._goal, setpoints)
        obstacles = {int(supply): "its setpoint is unknown" for supply in np.flatnonzero(unknown)}
        obstacles |= supplies.obstacles

        readbacks = np.full(len(current), np.nan) if supplies.readbacks is None else supplies.readbacks
        readbacks = np.where(np.abs(readbacks) < ABSURD_GRADIENT, readbacks, np.nan)
        self._whereabouts.note_readbacks(setpoints, readbacks)
        origins = self._whereabouts.origins(current, readbacks)

        blocked = self._mask(obstacles.keys())
        stays = blocked | self._limiter.locked | np.isnan(origins) | self._limiter.stranded(origins)
        believed = self._whereabouts.believable(current, readbacks)
        write = self._next_write(current, np.where(stays, current, origins), believed, stays)
        is_within_reach = ~stays & ~(np.abs(write - believed) > self._limiter.step + self._limiter.tolerance)
        in_alarm = self._mask(supplies.in_alarm) & is_within_reach & ~self._was_put

        if (to_put := (write != current) | in_alarm).any():
            self._was_put |= to_put
            self._progress.restart()
            self.message = RAMPING
            return Move(write, to_put)

        gaps = np.abs(readbacks - current)
        gaps[np.isnan(gaps) | (blocked & (setpoints != self._goal))] = np.inf
        gaps[self._limiter.locked] = 0

        far = gaps > self._limiter.tolerance
        awaited = far & ~self._progress.note(gaps, rate)
        if not awaited.any():
            self.is_over = True
            self.message = self._outcome(setpoints, readbacks, far, obstacles)
            return None

        self.message = f"{RAMPING}: waiting for the supplies"
        is_due = self._progress.stalled_frames % REPEAT_FRAMES == REPEAT_FRAMES - 1
        repeat = awaited & is_due & np.isfinite(gaps) & is_within_reach
        return Move(current, repeat) if repeat.any() else None

    def _next_write(self, current: Array, origins: Array, readbacks: Array, stays: Mask) -> Array:
        limiter = self._limiter
        write = limiter.near_readbacks(origins, limiter.back_to(origins, self._goal, stays), readbacks)
        # A supply that lags is waited for. The noise of its readback is no progress.
        is_lagging = np.abs(readbacks - current) > limiter.tolerance
        is_creeping = is_lagging & (np.abs(write - current) < limiter.tolerance) & (write != self._goal)
        return np.where(is_creeping, current, write)

    def _mask(self, supplies: Set[int]) -> Mask:
        mask = np.zeros(len(self._goal), dtype=bool)
        mask[list(supplies)] = True
        return mask

    def _outcome(self, setpoints: Array, readbacks: Array, far: Mask, obstacles: Mapping[int, str]) -> str:
        left: dict[str, list[str]] = {}  # the supplies' names, by the reason
        for supply in np.flatnonzero(far | (setpoints != self._goal)).tolist():
            unit = self._limiter.actuators[supply].unit
            if not far[supply]:
                reason = _LIMITED
            elif supply in obstacles:
                reason = obstacles[supply]
            elif np.isfinite(readbacks[supply]):
                reason = f"reads {readbacks[supply]:.3f}, saved {self._goal[supply]:.3f} {unit}"
            elif self._whereabouts.returned[supply]:
                reason = "not moved: its IOC came back, and no readback shows where it is"
            else:
                reason = "put back, but no readback shows it"
            left.setdefault(reason, []).append(self._limiter.names[supply])

        if not left:
            return DONE
        if list(left) == [_LIMITED]:
            return f"{DONE}, but for {', '.join(left[_LIMITED])}: {_LIMITED}"

        reasons = list(left)
        parts = [f"{_listed(left[reason])}: {reason}" for reason in reasons[:REASONS_SHOWN]]
        if others := [name for reason in reasons[REASONS_SHOWN:] for name in left[reason]]:
            parts.append(f"also {_listed(others)}")
        return f"restore incomplete; {'; '.join(parts)}"


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
    return ", ".join(names[:NAMES_SHOWN]) + more
