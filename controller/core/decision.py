"""What the core decides about one frame."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamwarden.config.modes import Mode, State
from beamwarden.models.arrays import Array

from .observation import Assessment

__all__ = ["Decision", "Mask", "Mode", "State"]

Mask = NDArray[np.bool_]  # one for each supply


class Decision(NamedTuple):
    write: Array | None  # T/m; the core assumes that the caller puts it
    state: State
    mode: Mode
    beta: int
    message: str  # the reason for the last change
    assessment: Assessment | None  # None in OFF, and for an unusable frame
    proposed: Array | None  # the write, or in MONITOR what it would be
    only: Mask | None = None  # in a restore: put just these supplies, even where the value stays
