"""Monitors that read the beam's rms size, in one plane or in both."""

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import RMS_PER_ENVELOPE, Array, Mask
from beamwarden.models.optics.beamline import Beamline

from .kind import ABSURD, DARK_SHARE, MODEL_ERROR, Reading, least_errors

OWN_SCALE_SHARE = 0.3  # of a monitor's error of scale, which its two planes do not share
LEAST_DARK_MONITORS = 2  # at the end of the line; one alone may be a broken monitor


class SizeMonitors:
    """Their values in a frame are rms sizes in m, of shape (2, monitors). The readings are envelopes."""

    name = "sizes"

    def __init__(self, config: Config) -> None:
        monitors = config.line.monitors
        floor = max(config.noise.monitor / RMS_PER_ENVELOPE, float(least_errors(config.line)[0]))
        share = float(np.hypot(config.noise.monitor_share, MODEL_ERROR))
        planes = [(i, "xy".index(plane)) for i, one in enumerate(monitors) for plane in one.planes]
        self.readings = [
            Reading(monitors[monitor].z, channel, floor, share, scale, monitor)
            for scale, (monitor, channel) in enumerate(planes)
        ]
        self._monitor, self._channel = np.array(planes).T

        own = OWN_SCALE_SHARE**2
        alike = (1 - own) * (self._monitor[:, None] == self._monitor) + own * np.eye(len(planes))
        self.scale_prior: Array = config.supervisor.priors.monitor_scale**2 * alike

        beamline = Beamline(config.line)
        places = [one.z for one in monitors]
        design = np.array([np.interp(places, beamline.z, plane) for plane in beamline.solve()[:2]])
        self._dark_sizes = DARK_SHARE * RMS_PER_ENVELOPE * design
        self._names = config.line.monitor_names
        self._along_the_line = np.argsort(places, kind="stable")

    def read(self, measured: Array) -> Array:
        """A monitor that shows no beam gives no reading."""
        is_valid = (measured > 0) & (measured < ABSURD) & ~self._dark(measured)
        envelopes: Array = np.where(is_valid, measured, np.nan) / RMS_PER_ENVELOPE
        return envelopes[self._channel, self._monitor]

    def problem(self, measured: Array) -> str:
        """Names where the beam ends, if the monitors from some place on read only their noise."""
        if measured.shape != self._dark_sizes.shape:
            return "frame has the wrong length"
        is_dark = self._dark(measured)
        if not is_dark.any():
            return ""

        has_reading = np.isfinite(measured[0]) | np.isfinite(measured[1])
        reading = self._along_the_line[has_reading[self._along_the_line]]
        # The place from which dark monitors outnumber the others most. Noise can make one of them look lit.
        surplus = np.cumsum(np.where(is_dark[reading], 1, -1)[::-1])[::-1]
        first_dark = int(surplus.argmax())
        if surplus[first_dark] < min(LEAST_DARK_MONITORS, len(reading)):
            return ""
        if first_dark == 0:
            return "no beam at the monitors"
        last_lit = self._names[reading[first_dark - 1]]
        return f"no beam at {self._names[reading[first_dark]]} or behind it: the beam ends after {last_lit}"

    def _dark(self, sizes: Array) -> Mask:
        """For each monitor. A beam may have a sharp waist in one plane, so the other must agree."""
        shares = np.minimum(np.abs(sizes), ABSURD) / self._dark_sizes
        dark: Mask = np.fmax(shares[0], shares[1]) < 1
        return dark
