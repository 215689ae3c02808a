"""Public names. Their code is in `models.goal.paper`."""

from beamwarden.models.goal.paper import reward

__all__ = ["reward"]
