"""A full profile of the beam, read as the medians of a few short stretches."""

from enum import Enum, auto

import numpy as np

from beamwarden.config.line import Line
from beamwarden.config.schema import Config
from beamwarden.models.arrays import CHANNELS, Array, Binning, Indices
from beamwarden.models.optics.beamline import Beamline
from beamwarden.models.optics.boundaries import landmarks

from .kind import ABSURD, DARK_SHARE, MODEL_ERROR, Reading, least_errors

PROFILE_PLACES = 26
SLOPE_PLACES = 3
MOST_PLACES = 120
WINDOW = 9  # samples whose median is one reading
WINDOW_SHARE = 0.0025  # of the line, at most
MEDIAN_NOISE = 1.25  # a median is this much noisier than a mean
BIAS = 0.008  # of a reading: what hard edges get wrong in the same way in every frame
DARK_STRETCHES = 8  # of the line, each of which must show beam: it may have been stopped half way


class Sampling(Enum):
    EVERY_FRAME = auto()  # few places, each with its own error of scale
    SINGLE_FRAME = auto()  # sizes and slopes in every drift, for a fit that has no other frame to learn from


class Profile:
    """Its values in a frame are X, Y, X' and Y' in m and rad, of shape (4, points)."""

    name = "profile"

    def __init__(self, config: Config, sampling: Sampling = Sampling.EVERY_FRAME) -> None:
        line = config.line
        spacing = line.length / (line.points - 1)
        of_sizes, of_slopes = _places(line, sampling)
        wanted = np.array([0, *of_sizes, line.length])  # both ends are read too, with their slopes
        windows = sample_windows(line.points, wanted / spacing)
        centres, first = np.unique(windows[:, windows.shape[1] // 2], return_index=True)
        has_slopes = np.isin(wanted, [0, *of_slopes, line.length])[first]
        read = [(i, channel) for i, both in enumerate(has_slopes) for channel in range(4 if both else 2)]
        place, self._channel = np.array(read).T
        self._windows = windows[first][place]

        noise = np.array([config.noise.size, config.noise.slope]) * MEDIAN_NOISE / np.sqrt(windows.shape[1])
        floors = np.hypot(noise, least_errors(line) * [1, 10])
        scales = len(read) if sampling is Sampling.EVERY_FRAME else 1
        self.readings = [
            Reading(centres[at] * spacing, channel, floors[channel // 2], MODEL_ERROR, number % scales)
            for number, (at, channel) in enumerate(read)
        ]
        self.scale_prior: Array = BIAS**2 * np.eye(scales)

        self._shape = (CHANNELS, line.points)
        self._stretches = Binning(line.points, DARK_STRETCHES)
        design = Beamline(line).solve()[:2]
        self._dark = DARK_SHARE * np.minimum.reduceat(design, self._stretches.edges[:-1], axis=1)

    def read(self, measured: Array) -> Array:
        """One wild sample moves no reading."""
        return window_medians(measured[self._channel[:, None], self._windows])

    def problem(self, measured: Array) -> str:
        """Every sample must be a number, and every stretch of the line must show beam."""
        if measured.shape != self._shape:
            return "frame has the wrong length"
        if not -ABSURD < measured.min() <= measured.max() < ABSURD:
            return "profile holds NaN or is out of range"
        if (self._stretches(measured[:2]) < self._dark).any():
            return "no beam in the profile"
        return ""


def sample_windows(points: int, centres: Array) -> Indices:
    """An odd number of neighbouring samples about each centre, moved inwards at the ends of the line."""
    half = min(WINDOW // 2, int(WINDOW_SHARE * points / 2))
    inside = np.clip(centres.round().astype(np.int64), half, points - 1 - half)
    windows: Indices = inside[:, None] + np.arange(-half, half + 1)
    return windows


def window_medians(samples: Array) -> Array:
    """Along the last axis."""
    medians: Array = np.sort(samples, axis=-1)[..., samples.shape[-1] // 2]
    return medians


def _places(line: Line, sampling: Sampling) -> tuple[Array, Array]:
    """Where sizes are read, and where slopes are too: as far outside every magnet as can be."""
    marks = landmarks(line)
    middles = (marks[1:] + marks[:-1]) / 2
    starts, ends = np.array([(one.entrance, one.end) for one in line.magnets]).T[..., None]
    clearance = np.maximum(starts - middles, middles - ends).min(axis=0)
    if sampling is Sampling.SINGLE_FRAME:
        drifts = middles[clearance > 0]
        drifts = drifts[:: 1 + len(drifts) // MOST_PLACES]
        return drifts, drifts

    groups = np.array_split(np.arange(len(middles)), min(PROFILE_PLACES, len(middles)))
    best = [group[clearance[group].argmax()] for group in groups]
    return middles[best], middles[best][np.argsort(clearance[best])[-SLOPE_PLACES:]]
