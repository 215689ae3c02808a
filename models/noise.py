"""The noise of a measured profile."""

import numpy as np

from beamwarden.config.schema import Noise

from .arrays import Array


def noise_levels(noise: Noise) -> Array:
    """Standard deviations, shaped to scale a profile."""
    return np.array([[noise.size], [noise.size], [noise.slope], [noise.slope]])
