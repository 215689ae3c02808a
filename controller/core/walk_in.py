"""Whether it is safe to start tuning from the setpoints as found.

A good beam with a magnet far from where the config expects it means that the config is wrong.
"""

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array

from .limiter import Limiter

MIRROR_SHARE = 0.2  # of the reference: this close to its negative, a setpoint looks like a wrong sign


class WalkIn:
    def __init__(self, config: Config, limiter: Limiter) -> None:
        self._limiter = limiter
        self._longest = config.limits.walk_in
        self._reference = np.array(config.line.references)

    def objection(self, setpoints: Array, *, beam_is_lost: bool) -> str:
        """Why tuning must not start; empty if it may."""
        if beam_is_lost:
            return ""
        limiter = self._limiter
        advice = "check its sign and scale in the config, or set or lock it by hand"

        outside = np.abs(limiter.reachable(setpoints, setpoints) - setpoints)
        if outside.max() > self._longest:
            supply = int(outside.argmax())
            where = f"{outside[supply]:.2f} T/m outside its window, more than limits.walk_in"
            return f"{limiter.names[supply]} is {where}: {advice}"

        size = np.abs(self._reference)
        mirrored = np.abs(setpoints + self._reference) < MIRROR_SHARE * size
        mirrored &= (size > self._longest) & ~limiter.locked
        if mirrored.any():
            supply = int(mirrored.argmax())
            where = f"{setpoints[supply]:.2f} T/m, the opposite of its reference"
            return f"{limiter.names[supply]} is at {where}: {advice}"
        return ""
