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
LONGEST_FRAMES = 20  # for which one is held
LAG_PROBES = 4  # that may be made at rest, to measure the lag before a fault needs it
EFFECT = 14.0  # change of all the readings together, in standard deviations of their noise
SHARES = np.array([1.0, 0.8, 0.6, 0.0])  # of that effect; less would not show
ROUND = 8.0  # standard deviations by which a monitor's planes differ, below which a swap would hardly show
UNROUNDING = 4.5  # standard deviations by which each plane of such a monitor is moved
LARGEST = 0.4  # beating
SIZE_WEIGHT = 1000.0  # on the squared beating, against the squared effect
COST_WEIGHT = 300.0  # likewise, on steering's cost
USUAL_COST = 0.02  # of reward, that a probe may take while it is held
CHECKING_COST = 0.07  # for one that is to disprove a new suspect


class Stage(Enum):
    RESTING = auto()
    HELD = auto()


class Probe:
    def __init__(
        self, perception: Perception, steering: Steering, seeker: ExtremumSeeker, limiter: Limiter
    ) -> None:
        self._perception = perception
        self._twin = perception.twin
        self._pairing = perception.pairing
        self._steering = steering
        self._seeker = seeker
        self._limiter = limiter
        self._tries = 0
        self.reset()

    @property
    def is_under_way(self) -> bool:
        """It must go on, even though the magnets have nowhere else to go."""
        return self._stage is Stage.HELD or self._is_lag_wanted()

    def reset(self) -> None:
        """Whatever was added to the setpoints now counts as part of them."""
        self.offset: Array | float = 0.0  # the part of the setpoints that is there only to be seen
        self._stage = Stage.RESTING
        self._steps = 0
        self._began = self._perception.frames

    def added_to(self, centre: Array) -> Array:
        """Call once for each step."""
        self._steps += 1
        if self._stage is Stage.HELD:
            held = self._perception.frames - self._began
            is_answered = self._pairing.state is Lag.MEASURING or self._pairing.frames_since_answer < held
            if is_answered or held > LONGEST_FRAMES:
                self.reset()
        elif self._is_due() and self._twin.trust is Trust.EXPLAINS:
            self._begin(centre)
        return centre + self.offset

    def _is_lag_wanted(self) -> bool:
        return self._pairing.state is Lag.MEASURING and self._tries < LAG_PROBES

    def _is_due(self) -> bool:
        if self._is_lag_wanted():
            return True
        if self._twin.wants_check:
            return self._steps >= LEAST_STEPS
        return min(self._pairing.frames_since_answer, self._steps) >= QUIET_STEPS

    def _begin(self, centre: Array) -> None:
        """With the largest probe that the beam can afford. Under heavy noise there may be none."""
        is_check = self._twin.wants_check
        self._twin.wants_check = False
        self._tries += 1
        self._steps = 0
        tried = self._limiter.reachable(
            centre, centre + SHARES[:, None] * self._draw(centre, unround=is_check)
        )
        costs = self._steering.outlook(tried).cost
        is_affordable = costs[:-1] - costs[-1] < (CHECKING_COST if is_check else USUAL_COST) * (1 + costs[-1])
        if is_affordable.any():
            self.offset = tried[is_affordable.argmax()] - centre
            self._stage = Stage.HELD
            self._began = self._perception.frames

    def _draw(self, centre: Array, *, unround: bool) -> Array:
        """A step of the dither, bent towards what the readings show best and the goal minds least."""
        free = ~self._limiter.locked
        if not free.any():
            return np.zeros_like(centre)
        seen = self._twin.linear.by_setting[:, free] / np.sqrt(self._twin.variances)[:, None]
        size = np.diag(SIZE_WEIGHT * self._steering.leverage**2)
        cost = COST_WEIGHT * self._steering.stiffness(centre) + size
        wanted = seen @ self._seeker.peek()[free]
        wanted *= EFFECT / max(float(np.linalg.norm(wanted)), 1e-12)
        weights = np.ones_like(wanted)
        for x, y in self._round_monitors() if unround else ():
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
