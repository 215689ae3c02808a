"""All the dither that a steered beam needs: a small step that rides on a move until the readings show it.

It measures the lag, proves that the readings answer the supplies, and shows a monitor's swapped planes
where the beam is round.
"""

from enum import Enum, auto

import numpy as np

from beamwarden.models.arrays import Array
from beamwarden.models.control.seeker import ExtremumSeeker
from beamwarden.models.control.steering import Steering
from beamwarden.models.estimation.twin import Trust

from .limiter import Limiter
from .pairing import Lag
from .perception import Perception

QUIET_STEPS = 150  # between two probes, and without any other sign that the readings answer
LEAST_STEPS = 12  # between two probes, however much the twin wants one
LONGEST_STEPS = 20  # for which one is held
EFFECT = 14.0  # change of all the readings together, in noise units
ROUND = 8.0  # noise units by which a monitor's planes differ, below which a swap would hardly show
UNROUNDING = 4.5  # noise units by which each plane of such a monitor is moved
LAG_PROBES = 4  # that may be made at rest, to measure the lag before a fault needs it
LARGEST = 0.4  # beating
SIZE_WEIGHT = 1000.0  # squared noise units per squared beating
COST_WEIGHT = 300.0  # squared noise units per unit of steering's cost


class Stage(Enum):
    RESTING = auto()
    HELD = auto()


class Probe:
    def __init__(
        self, perception: Perception, steering: Steering, seeker: ExtremumSeeker, limiter: Limiter
    ) -> None:
        self._twin = perception.twin
        self._pairing = perception.pairing
        self._steering = steering
        self._seeker = seeker
        self._limiter = limiter
        self._made = 0
        self.reset()

    @property
    def is_under_way(self) -> bool:
        """It must go on, even though the magnets have nowhere else to go."""
        return self._stage is Stage.HELD or (self._pairing.state is Lag.MEASURING and self._made < LAG_PROBES)

    def reset(self) -> None:
        self.offset: Array | float = 0.0  # the part of the setpoints that is there only to be seen
        self._stage = Stage.RESTING
        self._steps = 0

    def added_to(self, centre: Array) -> Array:
        """Call once for each step."""
        self._steps += 1
        pairing = self._pairing
        is_measuring = pairing.state is Lag.MEASURING
        if self._stage is Stage.HELD:
            if is_measuring or pairing.frames_since_answer < self._steps or self._steps > LONGEST_STEPS:
                self.reset()
        elif self._is_due() and self._twin.trust is Trust.EXPLAINS:
            self.offset = self._limiter.reachable(centre, centre + self._draw(centre)) - centre
            self._twin.wants_check = False
            self._stage = Stage.HELD
            self._made += 1
            self._steps = 0
        return centre + self.offset

    def _is_due(self) -> bool:
        if self._pairing.state is Lag.MEASURING and self._made < LAG_PROBES:
            return True
        if self._twin.wants_check:
            return self._steps >= LEAST_STEPS
        return min(self._pairing.frames_since_answer, self._steps) >= QUIET_STEPS

    def _draw(self, centre: Array) -> Array:
        """A step of the dither, bent towards what the readings show best and the goal minds least."""
        free = ~self._limiter.locked
        if not free.any():
            return np.zeros_like(centre)
        seen = self._twin.linear.by_setting[:, free] / np.sqrt(self._twin.variances)[:, None]
        cost = COST_WEIGHT * self._steering.stiffness(centre) + np.diag(
            SIZE_WEIGHT * self._steering.leverage**2
        )
        wanted = seen @ self._seeker.peek()[free]
        wanted *= EFFECT / max(float(np.linalg.norm(wanted)), 1e-12)
        weights = np.ones_like(wanted)
        for x, y in self._round_monitors():
            wanted[x] = UNROUNDING
            wanted[y] = -UNROUNDING
            weights[[x, y]] = 10.0

        probe = np.zeros_like(centre)
        probe[free] = np.linalg.solve(
            (seen.T * weights) @ seen + cost[free][:, free], seen.T @ (weights * wanted)
        )
        strain = max(
            float(np.linalg.norm(seen @ probe[free])) / EFFECT,
            float(np.linalg.norm(self._steering.leverage * probe)) / LARGEST,
            float((np.abs(probe) / self._limiter.step).max()),
        )
        return probe / strain if strain > 0 else probe

    def _round_monitors(self) -> list[tuple[int, int]]:
        """Their two readings."""
        expected = self._twin.linear.expected
        pairs = [own for own in self._twin.sensors.of_monitor.values() if len(own) == 2]
        return [(x, y) for x, y in pairs if abs(expected[x] - expected[y]) < ROUND]
