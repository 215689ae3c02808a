"""Judges each move by the raw readings, without the twin. A move that made the beam worse is taken back."""

from collections import deque
from enum import Enum, auto
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from beamwarden.config.patience import Patience
from beamwarden.models.arrays import Array

from .limiter import Limiter
from .perception import Look
from .pulse_rate import PulseRate
from .walk import next_waypoint

LOOKS = 7  # frames on which a setting is judged
WORSE = 0.03  # of reward, beyond the noise: the readings alone tell it no better
SIGMAS = 3.0
MEDIAN_DEVIATION = 0.6745  # of a normal error, in standard deviations
SUDDEN_SHARE = 0.7  # of the fall, that must come in one frame to be blamed on the machine
CHANGED = 0.1  # of reward, which ends a ban
FIRST_BAN = Patience(seconds=0.25, least_frames=12)
BACK_OFF = 4
LONGEST_BACK_OFF = 4096


class Stage(Enum):
    WATCHING = auto()  # every move so far has passed
    TRYING = auto()
    GOING_BACK = auto()
    COMPARING = auto()  # back at the start: the machine itself may have changed meanwhile
    BANNING = auto()  # the move was to blame, and the same twin would make it again


class Ruling(NamedTuple):
    """It overrules whoever tunes."""

    target: Array | None  # None: stay
    news: str = ""


class _Start(NamedTuple):
    setpoints: Array
    reward: float


class Referee:
    def __init__(self, limiter: Limiter, rate: PulseRate) -> None:
        self._limiter = limiter
        self._rate = rate
        self._looks: deque[Look] = deque(maxlen=LOOKS)
        self.restart()

    def restart(self) -> None:
        """Nothing that went before is to be judged."""
        self._back_off = 1
        self._looks.clear()
        self._start = _Start(np.empty(0), 0.0)
        self._tried_reward = 0.0
        self._enter(Stage.WATCHING)

    @property
    def has_unproven_move(self) -> bool:
        return self.stage in (Stage.TRYING, Stage.GOING_BACK)

    def note_move(self, setpoints: Array) -> None:
        """Call when a write leaves these setpoints."""
        if self.stage is Stage.WATCHING and self._looks:
            rewards = [look.reward for look in self._looks]
            self._start = _Start(setpoints, min(median(rewards), rewards[-1]))
            self._enter(Stage.TRYING)

    def take_back(self) -> None:
        """The readings can no longer prove the move that is being tried."""
        if self.stage is Stage.TRYING:
            self._tried_reward = np.inf
            self._enter(Stage.GOING_BACK)

    def rule(self, look: Look, setpoints: Array, lag: int) -> Ruling | None:
        """Call for each frame, before anyone tunes. The readings show a write after `lag` frames at most."""
        self._looks.append(look)
        self._frames += 1
        if self.stage is Stage.TRYING:
            return self._try(setpoints, lag)
        if self.stage is Stage.GOING_BACK:
            return self._go_back(setpoints)
        if self.stage is Stage.COMPARING:
            return self._compare() if self._frames >= lag + LOOKS - 1 else Ruling(None)
        if self.stage is Stage.BANNING:
            return self._ban()
        return None

    def _try(self, setpoints: Array, lag: int) -> Ruling | None:
        self._tried_settings.append(setpoints)
        self._tried_looks.append(self._looks[-1])
        if self._frames < lag + LOOKS:
            return None

        reward, error = self._recent_reward()
        fall = self._start.reward - reward
        if fall > WORSE + SIGMAS * error and self._largest_fall_by_itself() < SUDDEN_SHARE * fall:
            self._tried_reward = reward
            self._enter(Stage.GOING_BACK)
            news = f"the readings show a reward of {reward:.2f} after a move, {self._start.reward:.2f} before"
            return self._go_back(setpoints)._replace(news=f"{news}: going back")

        proven = self._tried_settings[LOOKS // 2]  # the median speaks for the middle of the frames
        self._start = _Start(proven, reward)
        self._enter(Stage.WATCHING if np.array_equal(proven, setpoints) else Stage.TRYING)
        return None

    def _largest_fall_by_itself(self) -> float:
        """From one frame of the trial to the next, where the beam changed by more than a move could do."""
        falls = [
            before.reward - after.reward
            for before, after in pairwise(self._tried_looks)
            if after.view.is_beyond_move(after.beam - before.beam, after.setting - before.setting)
        ]
        return max(falls, default=0.0)

    def _go_back(self, setpoints: Array) -> Ruling:
        waypoint = next_waypoint(self._limiter, setpoints, self._start.setpoints)
        if waypoint is None:
            self._enter(Stage.COMPARING if np.isfinite(self._tried_reward) else Stage.WATCHING)
        return Ruling(waypoint)

    def _compare(self) -> Ruling:
        reward, _ = self._recent_reward()
        if reward < self._tried_reward + WORSE / 2:
            self._enter(Stage.WATCHING)
            return Ruling(
                None, "the beam is no better where it was: the machine has changed, and tuning goes on"
            )

        self._start = self._start._replace(reward=reward)
        self._ban_frames = self._back_off * self._rate.frames(FIRST_BAN)
        self._back_off = min(BACK_OFF * self._back_off, LONGEST_BACK_OFF)
        self._enter(Stage.BANNING)
        wait = self._rate.in_words(self._ban_frames)
        return Ruling(
            None, f"the last move made the beam worse; the next is in {wait}, or when the beam changes"
        )

    def _ban(self) -> Ruling | None:
        has_changed = all(abs(look.reward - self._start.reward) > CHANGED for look in list(self._looks)[-2:])
        if has_changed:
            self._back_off = 1
        if has_changed or self._frames >= self._ban_frames:
            self._enter(Stage.WATCHING)
            return None
        return Ruling(None)

    def _recent_reward(self) -> tuple[float, float]:
        """The median, and the error of its difference from one like it."""
        rewards = [look.reward for look in self._looks]
        middle = median(rewards)
        scatter = median(abs(reward - middle) for reward in rewards) / MEDIAN_DEVIATION
        return middle, scatter * (3 / len(rewards)) ** 0.5

    def _enter(self, stage: Stage) -> None:
        self.stage = stage
        self._frames = 0
        self._tried_settings: list[Array] = []
        self._tried_looks = list(self._looks)[-1:]
