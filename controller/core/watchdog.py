"""Takes control from a policy that the gate trusts, but that does badly."""

import math

import numpy as np

from beamwarden.config.control import Supervision
from beamwarden.models.arrays import Array
from beamwarden.models.control.policy import Policy

from .limiter import Limiter
from .observation import Assessment
from .pulse_rate import PulseRate
from .search import Search

LOOK_FRAMES = 4  # between two questions to the twin while all is well


class Watchdog:
    def __init__(self, settings: Supervision, search: Search, limiter: Limiter, rate: PulseRate) -> None:
        self._rate = rate
        self._settings = settings
        self._search = search
        self._limiter = limiter
        self._frames = 0
        self.reset()

    def reset(self) -> None:
        self._poor_frames = 0

    def objection(self, seen: Assessment, setpoints: Array, policy: Policy) -> str:
        """Call for each frame under the policy. Returns why it must lose control, or nothing."""
        self._frames += 1
        is_loss = seen.summary.is_loss
        if not (is_loss or self._poor_frames or self._frames % LOOK_FRAMES == 0):
            return ""
        best = self._search.best_near(setpoints, steps=1)
        own, attainable = self._search.steering.outlook(np.array([setpoints, best])).reward
        is_poor = is_loss or attainable - own > self._settings.watchdog_margin
        self._poor_frames = self._poor_frames + 1 if is_poor else 0

        patience = self._rate.frames(self._settings.watchdog_patience)
        if (
            not is_loss
        ):  # under a tight step limit, the policy needs time to arrive after a jump of the source
            patience = max(patience, 1 + math.ceil(((policy.high - policy.low) / self._limiter.step).max()))
        if self._poor_frames < patience:
            return ""
        return "beam loss under RL" if is_loss else f"reward {own:.3f}, where the twin finds {attainable:.3f}"
