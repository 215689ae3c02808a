"""The paper's reward, R = 1 / (1 + P)."""

from typing import NamedTuple

import numpy as np

from beamwarden.config.schema import Config, RewardWeights
from beamwarden.models.arrays import CHANNELS, Array
from beamwarden.models.optics.boundaries import landmarks

from .protocol import Errors


class BeamSummary(NamedTuple):
    """All that the reward and the loss check need to know of a profile."""

    oversize: float  # m by which the mean X and Y exceed half the pipe radius
    mean_square_slope: float  # rad², X' and Y' added
    end: tuple[float, float, float, float]  # X, Y, X', Y'
    peak: float  # m
    pipe_radius: float

    @property
    def is_loss(self) -> bool:
        return self.peak > self.pipe_radius

    def end_errors(self, weights: RewardWeights) -> tuple[float, float, float, float]:
        """The four signed terms whose magnitudes add up to the terminal penalty."""
        x, y, xp, yp = self.end
        return (
            weights.roundness * (x - y),
            weights.waist * xp,
            weights.waist * yp,
            weights.target * (x * x + y * y - self.pipe_radius**2 / 2),
        )

    def path_penalty(self, weights: RewardWeights) -> float:
        return weights.envelope * self.oversize + weights.smoothness * self.mean_square_slope

    def penalty(self, weights: RewardWeights) -> float:
        return self.path_penalty(weights) + sum(map(abs, self.end_errors(weights)))

    def reward(self, weights: RewardWeights) -> float:
        return 1 / (1 + self.penalty(weights))


def summarise(profile: Array, pipe_radius: float) -> BeamSummary:
    points = profile.shape[1]
    mean_x, mean_y = (profile[:2].sum(axis=1) / points).tolist()
    x, y, xp, yp = profile[:, -1].tolist()
    return BeamSummary(
        oversize=max(0.0, mean_x - pipe_radius / 2) + max(0.0, mean_y - pipe_radius / 2),
        mean_square_slope=float(profile[2] @ profile[2] + profile[3] @ profile[3]) / points,
        end=(x, y, xp, yp),
        peak=float(profile[:2].max()),
        pipe_radius=pipe_radius,
    )


def reward(profile: Array, config: Config) -> float:
    """The paper's reward, in (0, 1], of a profile of shape (4, points) in metres and radians."""
    return summarise(profile, config.line.pipe_radius).reward(config.reward)


class PaperGoal:
    """The reward's terms, with its means along the line taken from a few places."""

    def __init__(self, config: Config) -> None:
        line = config.line
        self._weights = config.reward
        self._pipe_radius = line.pipe_radius
        self.places = landmarks(line)
        lengths = np.diff(self.places)
        shares = lengths / line.length
        self._mean = np.convolve(shares, [0.5, 0.5])
        # A straight slope from a to b has the mean square ((a + b) / 2)² + (b - a)² / 12.
        self._slope_weights = np.sqrt(config.reward.smoothness * shares)

    def errors(self, beam: Array) -> Errors:
        weights = self._weights
        x, y, xp, yp = (beam[..., channel, -1] for channel in range(CHANNELS))
        absolute = np.empty((*beam.shape[:-2], 6))
        absolute[..., 0] = weights.roundness * (x - y)
        absolute[..., 1] = weights.waist * xp
        absolute[..., 2] = weights.waist * yp
        absolute[..., 3] = weights.target * (x * x + y * y - self._pipe_radius**2 / 2)
        mean_sizes = beam[..., :2, :] @ self._mean
        absolute[..., 4:] = weights.envelope * np.maximum(mean_sizes - self._pipe_radius / 2, 0)
        before = beam[..., 2:, :-1] * self._slope_weights
        after = beam[..., 2:, 1:] * self._slope_weights
        slopes = np.concatenate([(before + after) / 2, (after - before) / 12**0.5], axis=-1)
        return Errors(absolute, slopes.reshape(*beam.shape[:-2], -1))
