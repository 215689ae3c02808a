"""The way back from ES to the policy: rehearse on the twin, walk over, then ask the gate.

ES leaves the magnets at settings that the gate does not know, so the gate alone may never open again.
"""

from typing import NamedTuple

import numpy as np

from beamwarden.config.control import Supervision
from beamwarden.models.arrays import Array
from beamwarden.models.control.steering import Steering
from beamwarden.models.estimation.twin import Twin
from beamwarden.models.store.folder import Model

from .limiter import Limiter
from .pulse_rate import PulseRate

SCORE_MARGIN = 0.8  # the rehearsed score must be under this, where 1 ends the policy's control
MARGIN_SHARE = 0.7  # of the watchdog's margin, by which the policy may fall short of the present setting
WALKING_SHARE = 0.3  # likewise, if the magnets must first walk to the policy's setting
POLICY_STEPS = 12  # on a faulty machine the policy can start well and then drift, misled by its own writes
SETTLED = 1e-3  # of a step
WAYPOINTS = np.linspace(0, 1, 8)[:, None]
BACK_OFF = 4


class Rehearsal(NamedTuple):
    model: Model
    setting: Array  # at which its policy settles
    shortfall: float  # of its reward there, against that of the present setting


class Handback:
    """Decides when a policy would do well again, and at which setting."""

    def __init__(
        self, settings: Supervision, twin: Twin, steering: Steering, limiter: Limiter, rate: PulseRate
    ) -> None:
        self._settings = settings
        self._twin = twin
        self._steering = steering
        self._limiter = limiter
        self._rate = rate
        self._back_off = 1  # times the first wait
        self._countdown = self.wait
        self._turn = 0
        # For each turn, the twin's revision and the setpoints.
        self._refused: dict[int, tuple[int, bytes]] = {}

    @property
    def wait(self) -> int:
        """Frames under ES before the next hand-back is tried."""
        first = self._rate.frames(self._settings.handback_patience)
        if self._back_off == 1:
            return first
        return min(self._back_off * first, self._rate.frames(self._settings.longest_handback_patience))

    def begin(self, *, failed: bool) -> None:
        """ES has taken over. After a failed hand-back the next one waits longer."""
        self._back_off = self._back_off * BACK_OFF if failed else 1
        self._countdown = self.wait
        self._refused.clear()

    def hurry(self) -> None:
        """There is a new model, which owes nothing to the failures of the last."""
        self._back_off = 1
        self._countdown = 1
        self._refused.clear()

    def consider(self, models: list[Model], setpoints: Array, *, is_settled: bool) -> Rehearsal | None:
        """Call for each frame that the twin steers. It rehearses one model in a frame, in their order.

        The answer's setting is the present one if the gate opens here, so that no magnet need move.
        """
        self._countdown -= 1
        if self._countdown > 0 or not models or not is_settled:
            return None
        turn = min(self._turn, len(models) - 1)
        self._turn = (turn + 1) % len(models)
        if self._turn == 0:
            self._countdown = self._rate.frames(self._settings.handback_patience)
        situation = (self._twin.revision, setpoints.tobytes())
        if self._refused.get(turn) == situation:
            return None
        self._refused[turn] = situation

        model = models[turn]
        found = self.rehearse(model, setpoints)
        margin = self._settings.watchdog_margin
        if found is None or found.shortfall > MARGIN_SHARE * margin:
            return None
        if model.gate_for("hybrid").read(self._twin.profile(setpoints)).score <= SCORE_MARGIN:
            return found._replace(setting=setpoints)
        return found if found.shortfall <= WALKING_SHARE * margin else None

    def rehearse(self, model: Model, setpoints: Array) -> Rehearsal | None:
        """Where this model's policy would settle on the twin, if its gate opens there and the way is safe."""
        policy = model.policy
        goal = self._limiter.reachable(setpoints, (policy.low + policy.high) / 2)
        gate = model.gate_for("hybrid")
        for step in range(POLICY_STEPS):
            profile = self._twin.profile(goal)
            if step == 1 and gate.read(profile).score > 2:
                return None
            before = goal
            goal = self._limiter.reachable(setpoints, policy(profile))
            if (np.abs(goal - before) < SETTLED * self._limiter.step).all():
                break
        if not gate.read(self._twin.profile(goal)).score <= SCORE_MARGIN:
            return None

        way = self._steering.outlook(setpoints + WAYPOINTS * (goal - setpoints))
        is_lost = way.fill > 1
        # A beam that is in the wall already may stay there for the first part of the way.
        is_safe = not is_lost[-1] and not (is_lost[1:] > is_lost[:-1]).any()
        return Rehearsal(model, goal, float(way.reward[0] - way.reward[-1])) if is_safe else None
