"""What the twin is fitted to: a list of readings, each of one channel of the beam at one place.

Monitors and a full profile differ here, and nowhere else in the twin.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from beamwarden.config.line import Line
from beamwarden.config.schema import Config
from beamwarden.models.arrays import RMS_PER_ENVELOPE, Array
from beamwarden.models.optics.boundaries import landmarks

Indices = NDArray[np.int64]

MODEL_ERROR = 0.003  # of a reading: hard edges are trusted no further
LEAST_ERROR = 1e-3  # of the source's size, and of its angular spread
PROFILE_PLACES = 26
SLOPE_PLACES = 3
MOST_PLACES = 120
WINDOW = 9  # samples of a profile whose median is one reading
WINDOW_SHARE = 0.0025  # of the line, at most
MEDIAN_NOISE = 1.25  # a median is this much noisier than a mean
ABSURD = 1e3  # m or rad


@dataclass(frozen=True)
class Sensors:
    """Every array but `places` has one entry for each reading. Its noise is hypot(floor, share * it)."""

    places: Array  # rising z
    place: Indices  # in `places`
    channel: Indices
    floor: Array
    share: float
    scale: Indices  # which error of scale it has
    monitor: Indices | None = None  # in line.monitors
    windows: Indices | None = None  # the samples of a profile behind each reading

    @classmethod
    def of(cls, config: Config) -> "Sensors":
        """Those that the config's `machine` section gives the daemon."""
        return cls.of_monitors(config) if config.machine.monitors else cls.of_profile(config)

    @classmethod
    def of_monitors(cls, config: Config) -> "Sensors":
        monitors = config.line.monitors
        pairs = [(i, "xy".index(plane)) for i, one in enumerate(monitors) for plane in one.planes]
        monitor, channel = np.array(pairs).T
        places, place = np.unique([monitors[i].z for i in monitor], return_inverse=True)
        floor = max(config.noise.monitor / RMS_PER_ENVELOPE, _least_errors(config)[0])
        share = float(np.hypot(config.noise.monitor_share, MODEL_ERROR))
        return cls(
            places, place, channel, np.full(len(pairs), floor), share, np.arange(len(pairs)), monitor=monitor
        )

    @classmethod
    def of_profile(cls, config: Config) -> "Sensors":
        """Few enough for every frame. Each has its own error of scale, for what hard edges get wrong."""
        middles, clearance = _stretches(config.line)
        groups = np.array_split(np.arange(len(middles)), min(PROFILE_PLACES, len(middles)))
        best = [group[clearance[group].argmax()] for group in groups]
        clearest = middles[best][np.argsort(clearance[best])[-SLOPE_PLACES:]]
        return cls._in_profile(config, middles[best], clearest)

    @classmethod
    def of_single_profile(cls, config: Config) -> "Sensors":
        """Sizes and slopes in every drift, for a fit that has no other frame to learn from."""
        middles, clearance = _stretches(config.line)
        drifts = middles[clearance > 0]
        drifts = drifts[:: 1 + len(drifts) // MOST_PLACES]
        sensors = cls._in_profile(config, drifts, drifts)
        return replace(sensors, scale=np.zeros_like(sensors.channel))

    @classmethod
    def _in_profile(cls, config: Config, of_sizes: Array, of_slopes: Array) -> "Sensors":
        """Both ends are read too, with their slopes."""
        line = config.line
        spacing = line.length / (line.points - 1)
        wanted = np.array([0, *of_sizes, line.length])
        windows = sample_windows(line.points, wanted / spacing)
        centres, first = np.unique(windows[:, windows.shape[1] // 2], return_index=True)
        has_slopes = np.isin(wanted, [0, *of_slopes, line.length])[first]
        readings = [(i, channel) for i, both in enumerate(has_slopes) for channel in range(4 if both else 2)]
        place, channel = np.array(readings).T

        noise = np.array([config.noise.size, config.noise.slope]) * MEDIAN_NOISE / np.sqrt(windows.shape[1])
        floor = np.hypot(noise, _least_errors(config) * [1, 10])[channel // 2]
        scale = np.arange(len(channel))
        return cls(
            centres * spacing, place, channel, floor, MODEL_ERROR, scale, windows=windows[first][place]
        )

    def read(self, measured: Array) -> Array:
        """A frame's rms sizes, or its profile, as readings of the envelope in m and rad. NaN for none."""
        if self.windows is not None:
            return window_medians(measured[self.channel[:, None], self.windows])
        sizes = measured[self.channel, self.monitor]
        return np.where((sizes > 0) & (sizes < ABSURD), sizes, np.nan) / RMS_PER_ENVELOPE

    def in_noise_units(self, readings: Array) -> Array:
        """On a scale whose noise is 1 everywhere. It is logarithmic for a wide beam, which helps the fit."""
        scaled: Array = np.arcsinh(readings * (self.share / self.floor)) / self.share
        return scaled

    def noise(self, readings: Array) -> Array:
        noise: Array = np.hypot(self.floor, self.share * readings)
        return noise


def sample_windows(points: int, centres: Array) -> Indices:
    """An odd number of neighbouring samples about each centre, moved inwards at the ends of the line."""
    half = min(WINDOW // 2, int(WINDOW_SHARE * points / 2))
    inside = np.clip(centres.round().astype(np.int64), half, points - 1 - half)
    windows: Indices = inside[:, None] + np.arange(-half, half + 1)
    return windows


def window_medians(samples: Array) -> Array:
    """Along the last axis. One wild sample does not move them."""
    medians: Array = np.sort(samples, axis=-1)[..., samples.shape[-1] // 2]
    return medians


def _stretches(line: Line) -> tuple[Array, Array]:
    """The middle of each stretch between two edges, and how far that is outside every magnet."""
    marks = landmarks(line)
    middles = (marks[1:] + marks[:-1]) / 2
    starts, ends = np.array([(one.entrance, one.end) for one in line.magnets]).T[..., None]
    return middles, np.maximum(starts - middles, middles - ends).min(axis=0)


def _least_errors(config: Config) -> Array:
    source = config.line.source
    size = min(source.x, source.y)
    errors: Array = LEAST_ERROR * np.array([size, max(source.emittance_x, source.emittance_y) / size])
    return errors
