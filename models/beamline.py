"""Public names. Their code is in `models.optics.beamline`."""

from beamwarden.models.optics.beamline import Beamline

__all__ = ["Beamline"]
