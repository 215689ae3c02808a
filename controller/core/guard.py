"""Never worse than doing nothing: home is the setting at which control was taken.

Without a twin to ask, only a visit can tell whether the beam would be better there. And whatever makes the
controller give up, it goes home first.
"""

from enum import Enum, auto

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array

from .limiter import Limiter
from .observation import Advice
from .pulse_rate import PulseRate
from .walk import next_waypoint

POOR_REWARD = 0.7
WORSE = 0.02  # of reward
VISIT_FRAMES = 4
FAILURES = 3  # visits that found home better, after which it gives up


class Errand(Enum):
    NONE = auto()
    TO_HOME = auto()
    AT_HOME = auto()
    BACK = auto()
    RETREAT = auto()


class Guard:
    def __init__(self, config: Config, limiter: Limiter, rate: PulseRate) -> None:
        self._limiter = limiter
        self._rate = rate
        self._patience = config.es.patience
        self._loss_patience = config.safety.loss_patience
        self.home: Array | None = None
        self.restart()

    def restart(self) -> None:
        self.errand = Errand.NONE
        self.failures = 0
        self._home_reward = 0.0
        self._is_home_known = False
        self._loss_frames = 0
        self._rewards: list[float] = []
        self._stretches_to_revisit = self._revisit_gap = 4
        self._left_reward = 0.0
        self._left_at: Array | None = None
        self._reason = ""

    def take_control(self, setpoints: Array, reward: float) -> None:
        if not self._is_home_known:
            self.home = setpoints
            self._home_reward = reward
            self._is_home_known = True

    def count_loss(self, is_loss: bool) -> None:
        self._loss_frames = max(0, self._loss_frames + (1 if is_loss else -1))

    def give_up(self, reason: str) -> None:
        self.errand = Errand.RETREAT
        self._reason = reason

    def watch_loss(self, suspect: str) -> None:
        frames = self._loss_frames
        if frames >= self._rate.frames(self._loss_patience) and self.errand is not Errand.RETREAT:
            self.give_up(f"lasting beam loss: {frames} frames{suspect}, over {self._rate.in_words(frames)}")

    def watch_search(self, reward: float, setpoints: Array, *, only_if_poor: bool) -> str:
        """Call for each step of ES on the measurements alone. Returns why a visit starts, if one does."""
        self._rewards.append(reward)
        if len(self._rewards) < self._patience:
            return ""
        later_half = self._rewards[self._patience // 2 :]
        mean = sum(later_half) / len(later_half)
        self._rewards = []
        is_poor = mean < POOR_REWARD
        self._stretches_to_revisit -= is_poor
        is_worse = mean < self._home_reward - WORSE and (is_poor or not only_if_poor)
        if not is_worse and self._stretches_to_revisit > 0:
            return ""
        self._stretches_to_revisit = self._revisit_gap = 2 * self._revisit_gap
        self._left_reward = mean
        self._left_at = setpoints
        self.errand = Errand.TO_HOME
        return "the beam may be worse than at the start: ES goes back to compare"

    def advise(self, reward: float, setpoints: Array, beta: int, *, is_shown: bool) -> Advice:
        """The next move of an errand. `is_shown`: the measurements surely show the present setpoints."""
        goal = self._left_at if self.errand is Errand.BACK else self.home
        assert goal is not None
        if (waypoint := next_waypoint(self._limiter, setpoints, goal)) is not None:
            return Advice(waypoint, beta)
        if self.errand is Errand.RETREAT:
            return Advice(None, beta, f"{self._reason}; back at the starting setpoints", gave_up=True)
        if self.errand is Errand.BACK:
            self.errand = Errand.NONE
        elif is_shown:
            self.errand = Errand.AT_HOME
            self._rewards.append(reward)
            if len(self._rewards) >= VISIT_FRAMES:
                return Advice(None, beta, self._end_visit())
        return Advice(None, beta)

    def _end_visit(self) -> str:
        self._home_reward = sum(self._rewards) / len(self._rewards)
        self._rewards = []
        if self._home_reward < self._left_reward:
            self.errand = Errand.BACK
            self.failures = 0
            return "the starting setpoints are no better: ES returns to where it was"
        self.errand = Errand.NONE
        self.failures += 1
        if self.failures >= FAILURES:
            self.give_up("ES stopped: the beam kept getting worse")
        return "the starting setpoints were better: ES starts again from them"
