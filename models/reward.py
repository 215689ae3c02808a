"""Public names. Their code is in `models.goal`."""

from beamwarden.models.goal.judge import reward
from beamwarden.models.goal.protocol import Errors, Goal

__all__ = ["Errors", "Goal", "reward"]
