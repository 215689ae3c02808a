"""Scores a whole profile by the config's goal, and by its pipe."""

from typing import NamedTuple

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.optics.beamline import Beamline

from . import paper
from .kinds import make_goal


class Verdict(NamedTuple):
    reward: float  # 1 is the goal met
    peak: float  # the largest envelope, m
    fill: float  # the largest share of the aperture that the envelope takes

    @property
    def is_loss(self) -> bool:
        return self.fill > 1


class Judge:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.goal = make_goal(config)

        beamline = Beamline(config.line)
        self._aperture = beamline.aperture(beamline.z) if config.line.apertures else None
        self._spacing = beamline.z[1]
        position = self.goal.places / self._spacing
        self._before = np.minimum(position.astype(int), len(beamline.z) - 2)
        self._share = position - self._before

    def __call__(self, profile: Array) -> Verdict:
        pipe_radius = self.config.line.pipe_radius
        if self.config.goal.kind == "paper":  # its means are over every sample
            summary = paper.summarise(profile, pipe_radius)
            score = summary.reward(self.config.reward)
            peak = summary.peak
        else:
            score = float(self.goal.errors(self._at_places(profile)).reward())
            peak = float(profile[:2].max())

        fill = peak / pipe_radius if self._aperture is None else float((profile[:2] / self._aperture).max())
        return Verdict(score, peak, fill)

    def _at_places(self, profile: Array) -> Array:
        """By a cubic through the squared sizes, which is exact in a drift."""
        if profile.shape[1] != self.config.line.points:
            raise ValueError(f"expected a profile of {self.config.line.points} points, not {profile.shape}")
        before = profile[:, self._before]
        after = profile[:, self._before + 1]
        first_rate = 2 * self._spacing * before[:2] * before[2:]
        last_rate = 2 * self._spacing * after[:2] * after[2:]
        rise = after[:2] ** 2 - before[:2] ** 2
        second = 3 * rise - 2 * first_rate - last_rate
        third = first_rate + last_rate - 2 * rise

        t = self._share
        squares = before[:2] ** 2 + t * (first_rate + t * (second + t * third))
        sizes = np.sqrt(np.maximum(squares, 1e-20))
        rates = first_rate + t * (2 * second + 3 * t * third)
        return np.concatenate([sizes, rates / (2 * self._spacing * sizes)])


_last_judge: Judge | None = None  # making one solves the line, and callers bring one config many times


def reward(profile: Array, config: Config) -> float:
    """The reward of the config's goal, in (0, 1], for a profile of shape (4, points) in m and rad."""
    global _last_judge
    if config.goal.kind == "paper":
        return paper.reward(profile, config)

    judge = _last_judge
    if judge is None or judge.config is not config:
        judge = _last_judge = Judge(config)
    return judge(profile).reward
