"""Takes control from a policy that the gate trusts, but that does badly."""

import math

import numpy as np

from beamwarden.config.control import Supervision
from beamwarden.config.patience import Patience
from beamwarden.models.arrays import Array
from beamwarden.models.control.policy import Policy

from .limiter import Limiter
from .observation import Assessment
from .pulse_rate import PulseRate
from .search import Search

LOOK_FRAMES = 4  # between two questions to the twin while the beam is changing
HARM_MARGINS = 3.0  # by which the policy's own setting may be worse than the present one
RESTING_PATIENCE = Patience(seconds=2.0, least_frames=20)
RESTING_SHARE = 0.35  # of the margin: a smaller shortfall adds up too, if it is there to stay


class Watchdog:
    def __init__(self, settings: Supervision, search: Search, limiter: Limiter, rate: PulseRate) -> None:
        self._rate = rate
        self._settings = settings
        self._search = search
        self._limiter = limiter
        self.left_by_es: Array = np.empty(0)  # setpoints at which it had found nothing worth a move
        self.reset()

    def reset(self) -> None:
        self._poor_frames = 0
        self._frames_since_look = LOOK_FRAMES
        self._has_news = True
        self._calmer: Array | None = None

    def objection(self, seen: Assessment, setpoints: Array, policy: Policy) -> str:
        """Call for each frame under the policy. Returns why it must lose control, or nothing."""
        rest = self._search.rest
        is_loss = seen.summary.is_loss
        resting_frames = self._rate.frames(RESTING_PATIENCE)
        self._frames_since_look += 1
        self._has_news |= rest.is_due or rest.frames == resting_frames
        if not (is_loss or self._poor_frames or (self._has_news and self._frames_since_look >= LOOK_FRAMES)):
            return ""
        self._frames_since_look = 0
        self._has_news = False

        best = self._search.best_near(setpoints, steps=1)
        if rest.frames >= resting_frames and (calmer := self._search.calmer_setting(setpoints)) is not None:
            self._calmer = calmer
        best = best if self._calmer is None else self._calmer
        wanted = self._limiter.reachable(setpoints, policy(seen.profile))
        own, attainable, of_policy = self._search.steering.outlook(np.array([setpoints, best, wanted])).reward
        margin = self._settings.watchdog_margin * (RESTING_SHARE if rest.frames >= resting_frames else 1.0)
        is_poor = is_loss or attainable - own > margin
        if is_poor and not is_loss and np.array_equal(setpoints, self.left_by_es):
            gain = rest.weigh(setpoints, best)
            is_poor = gain.value - gain.sigma > RESTING_SHARE * margin
        would_harm = of_policy < own - HARM_MARGINS * self._settings.watchdog_margin
        self._poor_frames = self._poor_frames + 1 if is_poor or would_harm else 0
        if not self._poor_frames:
            self._calmer = None

        patience = self._rate.frames(self._settings.watchdog_patience)
        if (
            not is_loss
        ):  # under a tight step limit, the policy needs time to arrive after a jump of the source
            patience = max(patience, 1 + math.ceil(((policy.high - policy.low) / self._limiter.step).max()))
        if self._poor_frames < patience:
            return ""
        if is_loss:
            return "beam loss under RL"
        if is_poor:
            return f"reward {own:.3f}, where the twin finds {attainable:.3f}"
        return f"the policy would take the reward from {own:.3f} to {of_policy:.3f}"
