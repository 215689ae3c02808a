"""The setpoints found each time that control was taken, newest first, and the one that RESTORE goes to."""

import time
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from beamwarden.config.pvs import MOST_RESTORE_POINTS
from beamwarden.models.arrays import Array


class RestorePoint(NamedTuple):
    time: float  # Unix seconds
    raw: Array  # in the PVs' own units

    @property
    def when(self) -> str:
        return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(self.time))


class Storage(Protocol):
    path: Path

    def load_restore_points(self) -> list[RestorePoint]: ...

    def save_restore_points(self, points: list[RestorePoint]) -> None: ...


class RestorePoints:
    def __init__(self, storage: Storage) -> None:
        self.storage = storage
        self.points = storage.load_restore_points()
        self.choice = 0
        self.are_saved = True
        self._before_newest = self.points

    @property
    def chosen(self) -> RestorePoint | None:
        return self.points[self.choice] if self.points else None

    def add(self, raw: Array) -> None:
        """The new point becomes the chosen one."""
        self._before_newest = self.points
        self.correct_newest(raw)

    def correct_newest(self, raw: Array) -> None:
        earlier = self._before_newest
        if earlier and np.array_equal(earlier[0].raw, raw):  # a repeat would only push others out
            earlier = earlier[1:]
        self.points = [RestorePoint(time.time(), raw), *earlier][:MOST_RESTORE_POINTS]
        self.choice = 0
        self.are_saved = False

    def choose(self, number: int) -> None:
        """Raises `ValueError` for a point that does not exist."""
        if not 0 <= number < max(1, len(self.points)):
            raise ValueError(f"there is no restore point {number}: {len(self.points)} saved, counted from 0")
        self.choice = number

    def save(self) -> None:
        """Raises `OSError`."""
        self.storage.save_restore_points(self.points)
        self.are_saved = True

    def listing(self) -> str:
        return "\n".join(f"{number}  {point.when}" for number, point in enumerate(self.points))
