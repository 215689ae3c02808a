"""The kinds of instrument, a file for each, and `Sensors`, which joins their readings into one flat list."""

from .sensors import Sensors

__all__ = ["Sensors"]
