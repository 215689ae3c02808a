"""The nominal model, adjusted until it gives the measured profile."""

from collections.abc import Generator

import numpy as np

from beamwarden.config.line import MIN_RADIUS
from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array, Binning
from beamwarden.models.noise import noise_levels
from beamwarden.models.optics.beamline import Beamline
from beamwarden.models.optics.kernel import SOURCE_SIZE

BINS = 125
ITERATIONS = 4
SOLVES_PER_SLICE = 10
PROBE = 1e-3  # of a parameter's spread
GAIN_SPREAD = 0.05
POSITION_SPREAD = 0.02  # m
MIN_NOISE = 1e-5  # m and rad, per sample; no model is trusted further
HOPELESS = 1000.0  # rms misfit, in units of the noise, that no small adjustment explains


class Twin:
    """Predicts the profile at other settings, from one measured at the present setting.

    It fits the source and every magnet's gain and position by Gauss-Newton. What the fit leaves unexplained
    is carried into each prediction, so a fault that the twin cannot express still shows.
    """

    def __init__(self, config: Config) -> None:
        self._beamline, self._binning = Beamline(config.line), Binning(config.line.points, BINS)
        self._noise = np.maximum(noise_levels(config.noise), MIN_NOISE) / np.sqrt(self._binning.counts)
        source, ones = self._beamline.source, np.ones(len(config.line.magnets))
        slope = config.line.pipe_radius / 5  # rad; this much fills the pipe within 5 m
        self._nominal = np.concatenate([source, ones, 0 * ones])
        self._spread = np.concatenate(
            [[*source[:2], slope, slope, source[4]], GAIN_SPREAD * ones, POSITION_SPREAD * ones]
        )
        self._fit: Array = np.zeros_like(self._nominal)  # in units of the spread
        self._unexplained: Array | float = 0.0

    def fit(self, profile: Array, readbacks: Array) -> Generator[None, None, bool]:
        """Yields after each slice of the work, so that no frame waits long. Returns whether it fits."""
        measured, size = self._binning(profile), len(self._nominal)
        self._fit = np.zeros(size)
        self._fit[:4] = (profile[:, 0] - self._nominal[:4]) / self._spread[:4]
        for _ in range(ITERATIONS):
            trials = self._fit + PROBE * np.eye(size + 1, size, -1)
            misfits = np.empty((size + 1, measured.size))
            for start in range(0, size + 1, SOLVES_PER_SLICE):
                rows = slice(start, start + SOLVES_PER_SLICE)
                modelled = self._beamline.solve_binned(self._binning, *self._machine(trials[rows], readbacks))
                misfits[rows] = ((measured - modelled) / self._noise).reshape(-1, measured.size)
                if not np.sqrt(np.mean(misfits[0] ** 2)) < HOPELESS:
                    return False
                yield
            slopes = (misfits[0] - misfits[1:]) / PROBE
            change = np.linalg.solve(slopes @ slopes.T + np.eye(size), slopes @ misfits[0] - self._fit)
            self._fit += change / max(1.0, np.abs(change).max() / 4)
            yield
        self._unexplained = profile - self.modelled(readbacks)
        return True

    def modelled(self, setpoints: Array) -> Array:
        return self._beamline.solve(*self._machine(self._fit, setpoints))

    def predicted(self, setpoints: Array) -> Array:
        """What the machine would measure, noise included."""
        return self.modelled(setpoints) + self._unexplained

    def _machine(self, fit: Array, setpoints: Array) -> tuple[Array, Array, Array]:
        values = self._nominal + fit * self._spread
        source, (gains, displacements) = values[..., :SOURCE_SIZE], np.split(values[..., SOURCE_SIZE:], 2, -1)
        source[..., :2] = np.maximum(source[..., :2], MIN_RADIUS)
        return gains * setpoints, source, displacements
