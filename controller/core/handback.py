"""The way back from ES to the policy: rehearse on a twin, walk over, then ask the gate.

ES leaves the magnets at settings that the gate does not know, so the gate alone may never open again.
"""

from collections.abc import Generator
from itertools import pairwise

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.estimation.twin import Twin
from beamwarden.models.goal.paper import summarise
from beamwarden.models.store.folder import Model

from .limiter import Limiter

SCORE_MARGIN = 0.8  # the rehearsed score must be under this, where 1 ends the policy's control
REWARD_MARGIN = 0.015  # and the rehearsed reward this far above the watchdog's floor
POLICY_STEPS = 16  # on a faulty machine the policy can start well and then drift, misled by its own writes
STEPS_PER_FRAME = 4
WAYPOINTS = (0.0, 0.25, 0.5, 0.75, 1.0)
BACK_OFF = 4


class Handback:
    """Decides when the policy would do well again, and at which setting."""

    def __init__(self, config: Config, model: Model, limiter: Limiter) -> None:
        self._settings, self._pipe_radius, self._limiter = config.supervisor, config.line.pipe_radius, limiter
        self._twin, self._policy, self._gate = Twin(config), model.policy, model.gate_for("hybrid")
        self._weights, self._floor = model.manifest.reward, model.manifest.reward_floor
        self._reference = np.array(config.line.references)
        # Loads the solver now, and not in the middle of a fault.
        next(self._twin.fit(self._twin.predicted(self._reference), self._reference))
        self.begin(failed=False)

    def begin(self, *, failed: bool) -> None:
        """ES has taken over. After a failed hand-back the next one waits longer."""
        settings = self._settings
        self.wait: int = (
            min(self.wait * BACK_OFF, settings.handback_wait_max) if failed else settings.handback_wait
        )
        self._countdown = self.wait
        self.forget()

    def forget(self) -> None:
        self._rehearsal: Generator[None, None, Array | None] | None = None

    def consider(self, profile: Array, readbacks: Array) -> Array | None:
        """Do one frame's share of the work. Returns the setting to walk to, once the policy can take over."""
        self._countdown -= 1
        if self._countdown > 0:
            return None
        self._rehearsal = self._rehearsal or self._rehearse(profile, readbacks)
        try:
            next(self._rehearsal)
        except StopIteration as finished:
            self._rehearsal, self._countdown = None, self._settings.handback_wait
            goal: Array | None = finished.value
            return goal
        return None

    def _rehearse(self, profile: Array, readbacks: Array) -> Generator[None, None, Array | None]:
        twin = self._twin
        if not (yield from twin.fit(profile, readbacks)):
            return None
        goal = self._reference
        for step in range(1, POLICY_STEPS + 1):
            goal = self._limiter.reachable(readbacks, self._policy(twin.predicted(goal)))
            if step % STEPS_PER_FRAME == 0:
                yield
        if self._gate.read(twin.predicted(goal)).score > SCORE_MARGIN:
            return None
        way = [
            summarise(twin.modelled(readbacks + share * (goal - readbacks)), self._pipe_radius)
            for share in WAYPOINTS
        ]
        is_good = way[-1].reward(self._weights) >= self._floor + REWARD_MARGIN
        # A beam that is in the wall already may stay there for the first part of the way.
        is_safe = not way[-1].is_loss and not any(b.is_loss > a.is_loss for a, b in pairwise(way))
        return goal if is_good and is_safe else None
