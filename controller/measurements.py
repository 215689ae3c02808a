"""Public names. Their code is in `controller.link.site_source`."""

from beamwarden.controller.link.site_source import Measurement, MeasurementSource

__all__ = ["Measurement", "MeasurementSource"]
