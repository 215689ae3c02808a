"""Public names. Their code is in `models.estimation.diagnostician`."""

from beamwarden.models.estimation.diagnostician import Diagnosis, Diagnostician

__all__ = ["Diagnosis", "Diagnostician"]
