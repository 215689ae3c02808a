"""The array type, and the layout of a profile.

A profile has shape (4, points): X, Y, X' and Y', in metres and radians.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

CHANNELS = 4
RMS_PER_ENVELOPE = 0.5  # of a KV beam


class Binning:
    """Averages a profile over evenly sized stretches of z, which also averages its noise."""

    def __init__(self, points: int, bins: int) -> None:
        self.edges = np.linspace(0, points, min(bins, points) + 1).round().astype(np.int64)
        self.counts = np.diff(self.edges)

    def __call__(self, profiles: Array) -> Array:
        binned: Array = np.add.reduceat(profiles, self.edges[:-1], axis=-1) / self.counts
        return binned

    def expand(self, binned: Array) -> Array:
        return np.repeat(binned, self.counts, axis=-1)
