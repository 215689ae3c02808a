"""Scores a whole profile by the config's goal, and by its pipe."""

from typing import NamedTuple

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array

from .paper import PaperGoal, summarise
from .protocol import Goal


class Verdict(NamedTuple):
    reward: float  # 1 is the goal met
    peak: float  # the largest envelope, m
    fill: float  # the largest share of the aperture that the envelope takes

    @property
    def is_loss(self) -> bool:
        return self.fill > 1


class Judge:
    def __init__(self, config: Config) -> None:
        self.goal: Goal = PaperGoal(config)
        self._config = config

    def __call__(self, profile: Array) -> Verdict:
        summary = summarise(profile, self._config.line.pipe_radius)
        return Verdict(summary.reward(self._config.reward), summary.peak, summary.peak / summary.pipe_radius)
