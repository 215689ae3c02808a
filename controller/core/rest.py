"""The magnets rest unless a move's expected gain exceeds its own uncertainty and the cost of moving."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from beamwarden.models.arrays import Array
from beamwarden.models.control.prospects import Estimate, Prospects
from beamwarden.models.control.steering import Steering
from beamwarden.models.estimation.twin import Twin

from .limiter import Limiter

LOOK_FRAMES = 120  # between two looks for a gain, while nothing changes
SETTLED_FRAMES = 60  # without a write, after which a move is a new one
GOING_ON_SHARE = 0.3  # of what it takes to start a move, that it takes to finish one


class Motion(StrEnum):
    """In the order of the PV's choices."""

    NONE = "none"  # it does not tune
    MOVING = "moving"
    RESTING = "resting"


class _Situation(NamedTuple):
    """What a look for a gain depends on."""

    revision: int  # the twin's
    reward: float
    windows: Array  # low, high and locked, for each supply


class Rest:
    def __init__(
        self, move_cost: float, twin: Twin, steering: Steering, prospects: Prospects, limiter: Limiter
    ) -> None:
        self._move_cost = move_cost
        self._twin = twin
        self._steering = steering
        self._prospects = prospects
        self._limiter = limiter
        self.gain = Estimate(0.0, 0.0)  # of the last move that was weighed
        self.wake()

    def wake(self) -> None:
        """Something other than the beam has changed, so the next frame looks for a gain."""
        self.motion = Motion.RESTING
        self.reason = "it has not yet looked for a gain"
        self.frames = 0  # since the last move
        self.is_due = True  # whether this frame is to look for a gain
        self._looked_at: _Situation | None = None
        self._frames_since_look = 0

    @property
    def is_unsure(self) -> bool:
        """The last move that was weighed would pay its cost, if its gain were certain."""
        return self.gain.value > self._cost_now()

    def look_again(self) -> None:
        """This frame's look, if one was due, does not count."""
        self._looked_at = None

    def note_frame(self, reward: float) -> None:
        """Call first in each frame, with the reward of the twin's best fit."""
        self.frames += 1
        self._frames_since_look += 1
        limiter = self._limiter
        now = _Situation(
            self._twin.revision,
            reward,
            np.array([limiter.low, limiter.high, limiter.locked], dtype=float),
        )
        then = self._looked_at
        self.is_due = (
            then is None
            or self.motion is Motion.MOVING
            or self._frames_since_look >= LOOK_FRAMES
            or now.revision != then.revision
            or abs(now.reward - then.reward) > self._cost_now() / 2
            or bool((now.windows != then.windows).any())
        )
        if self.is_due:
            self._looked_at = now
            self._frames_since_look = 0

    def is_worth(self, setting: Array, target: Array) -> bool:
        """Whether to set out for the target. If not, `reason` says why."""
        if self._is_outside_window(setting):
            return True
        self.gain = self.weigh(setting, target)
        doubt = self.gain.sigma * (GOING_ON_SHARE if self.motion is Motion.MOVING else 1.0)
        if self.gain.value > self._cost_now() + doubt:
            return True
        if self.gain.value < -self._move_cost:
            self.stay(f"the move would lose {-self.gain.value:.4f} +/- {self.gain.sigma:.4f}")
            return False
        against = "its uncertainty" if self.is_unsure else "the cost of moving"
        self.stay(f"the gain, {self.gain.value:.4f} +/- {self.gain.sigma:.4f}, does not exceed {against}")
        return False

    def is_no_better_than(self, setting: Array, home: Array) -> bool:
        """Whether doing nothing is expected to have been better. Going back needs no more proof than that."""
        return self.weigh(setting, home).value > self._move_cost

    def matters(self, setting: Array, target: Array) -> bool:
        """Whether the move would change the reward, for better or worse: the test in mode RL."""
        if self._is_outside_window(setting):
            return True
        self.gain = self.weigh(setting, target)
        if abs(self.gain.value) + self.gain.sigma > self._cost_now():
            return True
        self.stay("the magnets are where the policy wants them")
        return False

    def weigh(self, setting: Array, target: Array) -> Estimate:
        """The gain of going as far towards the target as the windows and locks allow."""
        target = self._limiter.reachable(setting, target)
        return self._prospects.gain(setting, target, self._steering.risks(np.array([setting, target])))

    def move(self) -> None:
        """A write is made in this frame, for whatever reason."""
        self.motion = Motion.MOVING
        self.reason = ""
        self.frames = 0

    def stay(self, reason: str) -> None:
        """No write is made, for this reason."""
        self.motion = Motion.RESTING
        self.reason = reason

    def _cost_now(self) -> float:
        """Waking the magnets costs in full. Going on with a move, or with following a drift, costs less."""
        return self._move_cost * min(max(self.frames / SETTLED_FRAMES, GOING_ON_SHARE), 1.0)

    def _is_outside_window(self, setting: Array) -> bool:
        return bool((self._limiter.reachable(setting, setting) != setting).any())
