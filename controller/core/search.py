"""Extremum seeking on the machine: its dither, and the guard that keeps it from running away."""

import math
from dataclasses import dataclass

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.control.cost import CostFunction
from beamwarden.models.control.seeker import ExtremumSeeker

from .limiter import Limiter
from .observation import Advice, Assessment
from .walk import next_waypoint

TIME_STEP = 0.95  # rad per step, at the lowest frequency
GAIN = 1.75
DITHER_SHARE = 0.3  # the dither's own end error, as a share of the present one
ERROR_RANGE = (0.012, 0.15)  # within which the dither follows the error
SMOOTHING = 0.025  # per step, of the error that sets the dither

POOR_REWARD = 0.7  # above this, a rising cost is ordinary drift
WORSE = math.log(1.5)  # in cost, against the best stretch
FALLBACKS = 2  # then ES stops


@dataclass
class _Stretch:
    """Sums over consecutive steps."""

    setpoints: Array | float = 0.0
    cost: float = 0.0
    reward: float = 0.0
    steps: int = 0


class Search:
    """ES from wherever the magnets stand. The dither shrinks with the error, so a tuned beam stays quiet."""

    def __init__(self, config: Config, limiter: Limiter) -> None:
        self._cost, self._limiter, self._patience = CostFunction(config), limiter, config.es.patience
        dither = DITHER_SHARE * config.es.dither * self._cost.dither
        self._seeker = ExtremumSeeker(dither, GAIN * config.es.gain, TIME_STEP, paired=True)
        # One ceiling for all magnets, so that a tight step limit slows the search and does not bend it.
        self._ceiling = 1 / max(float((self._seeker.bound / limiter.step).max()), 1 / ERROR_RANGE[1])
        self.restart()

    def restart(self) -> None:
        self._error = ERROR_RANGE[0]
        self._stretch = _Stretch()
        self._best: tuple[float, Array] | None = None  # cost and setting
        self._last_cost = math.inf
        self._fallbacks = 0
        self._goal: Array | None = None
        self._left: tuple[float, Array] | None = None  # where a fall-back started

    def advise(self, seen: Assessment, setpoints: Array) -> Advice:
        cost = self._cost(seen.profile, seen.summary, setpoints)
        if self._goal is not None and (walk := self._fall_back(self._goal, cost.value, setpoints)):
            return walk
        if self._fallbacks > FALLBACKS:
            return Advice(setpoints, 0, "ES stopped at its best setting: the beam kept getting worse", True)
        if self._is_running_away(cost.value, seen.reward, setpoints) and self._best:
            self._fallbacks += 1
            self._goal, self._left = self._best[1], (self._last_cost, setpoints)
            return Advice(setpoints, 0, "the beam keeps getting worse: ES falls back to its best setting")
        low, high = ERROR_RANGE
        self._error += SMOOTHING * (min(cost.error, 10 * high) - self._error)
        scale = min(max(self._error, low), self._ceiling) / 2**self._fallbacks
        return Advice(setpoints + scale * self._seeker.step(cost.value), 0)

    def _is_running_away(self, cost: float, reward: float, setpoints: Array) -> bool:
        """Whether a stretch has just ended that is poor, well below the best, and no better than the last."""
        self._best = self._best or (cost, setpoints)
        stretch = self._stretch
        stretch.setpoints, stretch.steps = stretch.setpoints + setpoints, stretch.steps + 1
        stretch.cost, stretch.reward = stretch.cost + cost, stretch.reward + reward
        if stretch.steps < self._patience:
            return False
        self._stretch = _Stretch()
        mean, previous = stretch.cost / stretch.steps, self._last_cost
        self._last_cost = mean
        is_healthy = stretch.reward / stretch.steps > POOR_REWARD
        if is_healthy or mean < self._best[0]:
            self._best = (mean, np.asarray(stretch.setpoints / stretch.steps))
            self._fallbacks = max(0, self._fallbacks - is_healthy)
        return mean > self._best[0] + WORSE and mean > previous - WORSE / 4

    def _fall_back(self, goal: Array, cost: float, setpoints: Array) -> Advice | None:
        """The next step towards `goal`; None once there."""
        if (target := next_waypoint(self._limiter, setpoints, goal)) is not None:
            return Advice(target, 0)
        left, self._left = self._left, None
        if left and cost > left[0]:  # the machine has changed since, and that setting is no good now
            self._goal = left[1]
            return Advice(setpoints, 0, "its best setting no longer helps: ES returns to where it was")
        self._goal, self._best, self._last_cost = None, (cost, setpoints), math.inf
        return None
