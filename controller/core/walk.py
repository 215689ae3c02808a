"""Go from one good setting to another along the straight line, where the beam is likeliest to stay good."""

import numpy as np

from beamwarden.models.arrays import Array

from .limiter import Limiter

ARRIVED = 1e-3  # of a step; supplies round their setpoints


def next_waypoint(limiter: Limiter, setpoints: Array, goal: Array) -> Array | None:
    """One step that keeps every magnet's limit; None once there."""
    goal = limiter.reachable(setpoints, goal)
    steps = float((np.abs(goal - setpoints) / limiter.step).max())
    if steps < ARRIVED:
        return None
    return goal if steps <= 1 else setpoints + (goal - setpoints) / steps
