"""The paper's open-loop experiment: familiar profiles and a moving magnet, as each VAE sees them."""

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
class Study:
    """Noise-free profiles, as in the paper. They are solved when needed, a few at a time."""

    beamline: Beamline
    magnet: int  # the one that moves
    drift: Array  # m, at each step of the trajectory
    setpoints: Array  # of the test profiles
    source: Array

    @classmethod
    def draw(cls, config: Config, profiles: int) -> "Study":
        beamline, rng = Beamline(config.line), np.random.default_rng(SEED)
        magnet, travel = _freest_magnet(config.line)
        setpoints = draw_setpoints(beamline.reference, config.familiar, rng, profiles)
        source = draw_source(beamline.source, config.familiar, rng, profiles)
        return cls(beamline, magnet, np.linspace(0, travel, TRAJECTORY_STEPS), setpoints, source)

    def test_profiles(self, rows: slice) -> Array:
        return self.beamline.solve_batch(self.setpoints[rows], self.source[rows])

    def trajectory(self, rows: slice | NDArray[np.int_]) -> Array:
        """At the reference tune, with the nominal source."""
        moves = np.outer(self.drift[rows], np.arange(len(self.beamline.reference)) == self.magnet)
        return self.beamline.solve_batch(np.broadcast_to(self.beamline.reference, moves.shape), None, moves)

    def view(self, detector: Detector, *, moving: bool) -> View:
        solve, count = (
            (self.trajectory, len(self.drift)) if moving else (self.test_profiles, len(self.source))
        )
        parts = []
        for start in range(0, count, BATCH):
            profiles = solve(slice(start, start + BATCH))
            latent, rebuilt = reconstruct(detector, profiles)
            distance = np.sqrt(detector.reference.squared_distance(latent))
            parts.append((latent, distance, reconstruction_error(profiles, rebuilt)))
        return View(*map(np.concatenate, zip(*parts, strict=True)))


def _freest_magnet(line: Line) -> tuple[int, float]:
    """The first of those that can travel furthest downstream, up to 1 m, without meeting anything."""
    obstacles = [*(m.entrance for m in line.magnets), *(bend.start for bend in line.bends), line.length]
    ends = [magnet.end for magnet in line.magnets]
    room = [min([TRAVEL, *(start - end for start in obstacles if start > end - 1e-9)]) for end in ends]
    return int(np.argmax(room)), max(room)
