"""Public names. Their code is in `controller.link.reading.site_source`."""

from beamwarden.controller.link.reading.site_source import Measurement, MeasurementSource

__all__ = ["Measurement", "MeasurementSource"]
