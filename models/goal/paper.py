"""The paper's reward, R = 1 / (1 + P)."""

from typing import NamedTuple

from beamwarden.config.schema import Config, RewardWeights
from beamwarden.models.arrays import Array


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
