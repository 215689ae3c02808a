"""The paper's open-loop experiment: familiar profiles and a moving magnet, as each VAE sees them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamwarden.config.line import Line
from beamwarden.config.schema import Config
from beamwarden.config.units import MILLI
from beamwarden.models.arrays import Array
from beamwarden.models.control.gate import Detector
from beamwarden.models.familiar import draw_setpoints, draw_source
from beamwarden.models.optics.beamline import Beamline

TRAJECTORY_STEPS = 128
TRAVEL = 1.0  # m
SEED = (0, 99)  # a stream that no training draws from
BATCH = 16


class View(NamedTuple):
    """One row for each profile."""

    latent: Array
    distance: Array  # Mahalanobis, not squared
    error: Array  # the paper's E
    squared_error: Array  # the mean in each channel


def reconstruction_error(true: Array, rebuilt: Array) -> Array:
    """The absolute differences, in mm and mrad, summed over channels and samples."""
    error: Array = np.abs(rebuilt - true).sum(axis=(-2, -1)) / MILLI
    return error


def reconstruct(detector: Detector, profiles: Array) -> tuple[Array, Array]:
    """The latent means, and the profiles that they decode to."""
    vae = detector.vae
    latent = vae.encode(vae.binning(profiles))
    return latent, vae.binning.expand(vae.decode(latent))


@dataclass(frozen=True)
class Experiment:
    """Noise-free profiles, as in the paper. They are solved when needed, a few at a time."""

    beamline: Beamline
    magnet: int  # the one that moves
    drift: Array  # m, at each step of the trajectory
    setpoints: Array  # of the test profiles
    source: Array

    @classmethod
    def draw(cls, config: Config, profiles: int) -> "Experiment":
        beamline = Beamline(config.line)
        rng = np.random.default_rng(SEED)
        magnet, travel = _freest_magnet(config.line)
        setpoints = draw_setpoints(beamline.reference, config.familiar, rng, profiles)
        source = draw_source(beamline.source, config.familiar, rng, profiles)
        return cls(beamline, magnet, np.linspace(0, travel, TRAJECTORY_STEPS), setpoints, source)

    def test_profiles(self, rows: slice) -> Array:
        return self.beamline.solve_batch(self.setpoints[rows], self.source[rows])

    def trajectory(self, rows: slice | NDArray[np.int_]) -> Array:
        """At the reference tune, with the nominal source."""
        moves = np.outer(self.drift[rows], np.arange(len(self.beamline.line.magnets)) == self.magnet)
        return self.beamline.solve_batch(np.tile(self.beamline.reference, (len(moves), 1)), None, moves)

    def view(self, detector: Detector, *, moving: bool) -> View:
        solve = self.trajectory if moving else self.test_profiles
        count = len(self.drift if moving else self.source)
        parts = []
        for start in range(0, count, BATCH):
            profiles = solve(slice(start, start + BATCH))
            latent, rebuilt = reconstruct(detector, profiles)
            distance = np.sqrt(detector.reference.squared_distance(latent))
            squared_error = np.square(rebuilt - profiles).mean(axis=2)
            parts.append((latent, distance, reconstruction_error(profiles, rebuilt), squared_error))
        return View(*map(np.concatenate, zip(*parts, strict=True)))

    def explained_variance(self, test: View) -> float:
        """The share of the test profiles' variance about their mean, averaged over the four channels."""
        starts = range(0, len(self.source), BATCH)
        mean = sum(self.test_profiles(slice(i, i + BATCH)).sum(axis=0) for i in starts) / len(self.source)
        squares = [np.square(self.test_profiles(slice(i, i + BATCH)) - mean).mean(axis=2) for i in starts]
        variance = np.concatenate(squares).mean(axis=0)
        if not variance.all():
            return math.nan
        return float(1 - np.mean(test.squared_error.mean(axis=0) / variance))


def _freest_magnet(line: Line) -> tuple[int, float]:
    """The first of those that can travel furthest downstream, up to 1 m, without meeting anything."""
    obstacles = [*(m.entrance for m in line.magnets), *(bend.start for bend in line.bends), line.length]
    ends = [magnet.end for magnet in line.magnets]
    room = [min([TRAVEL, *(start - end for start in obstacles if start > end - 1e-9)]) for end in ends]
    return int(np.argmax(room)), max(room)
