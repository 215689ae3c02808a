"""Extremum seeking on the machine. While the twin can be believed, it moves the centre of the dither."""

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.control.cost import CostFunction
from beamwarden.models.control.seeker import ExtremumSeeker
from beamwarden.models.control.steering import Steering

from .limiter import Limiter
from .perception import Perception
from .probe import Probe
from .rest import Rest
from .walk import next_waypoint

TIME_STEP = 0.95  # rad per step, at the lowest frequency
GAIN = 1.75
DITHER_SHARE = 0.3  # the dither's own error, as a share of the present one
ERROR_RANGE = (0.012, 0.15)  # within which the dither follows the error
SMOOTHING = 0.025  # per step, of the error that sets the dither

RETHINK_FRAMES = 50  # between looks for a better valley than the present one
RETHINK_STEPS = 4
CALMING_STEPS = 15
CLEARLY_BETTER = 0.02  # of cost


class Search:
    def __init__(self, config: Config, perception: Perception, limiter: Limiter) -> None:
        self.steering = Steering(config, perception.twin, perception.judge.goal)
        self.rest = Rest(
            config.supervisor.move_cost, perception.twin, self.steering, perception.prospects, limiter
        )
        self._perception = perception
        self._limiter = limiter
        self._cost = CostFunction(config, perception.judge.goal)
        dither = DITHER_SHARE * config.es.dither * self._cost.dither
        self._seeker = ExtremumSeeker(dither, GAIN * config.es.gain, TIME_STEP, paired=True)
        self._probe = Probe(perception, self.steering, self._seeker, limiter)
        self.restart()

    @property
    def is_probing(self) -> bool:
        return self._probe.is_under_way

    def restart(self, dither_share: float = 1.0) -> None:
        self._dither_share = dither_share
        self._error = ERROR_RANGE[0]
        self._probe.reset()
        self._reviews_used = 0
        self._valley: Array | None = None  # a far better setting that it is walking to
        self._steps = 0  # since the last look for a better valley
        self._steps_in_a_row = 0
        self.rest.wake()

    def seek(self, setpoints: Array) -> Array:
        """One step on the measurements alone. The dither shrinks with the error, to keep a beam quiet."""
        cost = self._cost(self._perception.look.beam, setpoints)
        low, high = ERROR_RANGE
        self._error += SMOOTHING * (min(cost.error, 10 * high) - self._error)
        # One ceiling for all supplies, so that a tight step limit slows the search and does not bend it.
        ceiling = 1 / max(float((self._seeker.bound / self._limiter.step).max()), 1 / high)
        scale = min(max(self._error, low), ceiling) * self._dither_share
        centre = self._centre(setpoints)
        return self._probe.added_to(centre + scale * self._seeker.step(cost.value))

    def steer(self, setpoints: Array, home: Array) -> Array | None:
        """One step on the twin, if it is worth making."""
        centre = self._centre(setpoints)
        self._steps += 1
        target = self._worthwhile_step(centre, setpoints, home) if self.rest.is_due else None
        if target is None and not self._probe.is_under_way:
            return None
        offset = self._probe.offset
        probed = self._probe.added_to(centre if target is None else target)
        return None if target is None and self._probe.offset is offset else probed

    def _worthwhile_step(self, centre: Array, setpoints: Array, home: Array) -> Array | None:
        """A far setting is looked for only when steps have stopped, or go on and on: a fault cannot wait."""
        if self._valley is None:
            step = self._step_downhill(centre, setpoints)
            self._steps_in_a_row = 0 if step is None else self._steps_in_a_row + 1
            if step is None or self._steps_in_a_row >= RETHINK_FRAMES:
                self._valley = self._far_setting(centre, home)
            if self._valley is None:
                return step
        if (waypoint := next_waypoint(self._limiter, centre, self._valley)) is None:
            self._valley = None
            return self._step_downhill(centre, setpoints)
        return waypoint

    def _far_setting(self, centre: Array, home: Array) -> Array | None:
        if self._steps >= RETHINK_FRAMES:
            self._steps = 0
            if (valley := self._better_valley(centre, home)) is not None:
                return valley
        calmer = self.calmer_setting(centre)
        return calmer if calmer is not None and self.rest.is_worth(centre, calmer) else None

    def _step_downhill(self, centre: Array, setpoints: Array) -> Array | None:
        limiter = self._limiter
        low = limiter(setpoints, setpoints - 2 * limiter.step)
        high = limiter(setpoints, setpoints + 2 * limiter.step)
        target = self.steering.step(centre, low, high)
        if self.rest.is_worth(centre, target):
            return target
        if self.rest.is_unsure and self.rest.is_worth(centre, half_way := (centre + target) / 2):
            return half_way  # which cannot overshoot, so its gain is surer
        # Under a tight step limit, a way that is worth going has steps that are not.
        is_cut_short = (np.abs(target - setpoints) > 0.99 * limiter.step).any()
        return (
            target if is_cut_short and self.rest.is_worth(centre, self.best_near(centre, steps=1)) else None
        )

    def best_near(self, setting: Array, steps: int) -> Array:
        """Where steering would get to, were it not for the step limit."""
        limiter = self._limiter
        low = np.where(limiter.locked, setting, limiter.low)
        high = np.where(limiter.locked, setting, limiter.high)
        for _ in range(steps):
            setting = self.steering.step(setting, low, high)
        return setting

    def calmer_setting(self, setting: Array) -> Array | None:
        """Under jitter, the best setting that many steps lead to. It is given once for each review.

        It shows the jitter less where the goal minds it, and each single step there gains too little.
        """
        twin = self._perception.twin
        if twin.noise.jitter is None or twin.story is None or twin.reviews == self._reviews_used:
            return None
        self._reviews_used = twin.reviews
        return self.best_near(setting, CALMING_STEPS)

    def _better_valley(self, centre: Array, home: Array) -> Array | None:
        """Small steps can end in a poor valley, as when a fault has gone. One near home may be far better."""
        home = self._limiter.reachable(centre, home)
        here, at_home = self.steering.outlook(np.array([centre, home])).cost
        if self.rest.is_no_better_than(centre, home):
            return home
        if here < 2 * CLEARLY_BETTER or at_home > 1 + 10 * here:
            return None
        valley = self.best_near(home, RETHINK_STEPS)
        way = self.steering.outlook(centre + np.linspace(0, 1, 8)[:, None] * (valley - centre))
        is_safe = way.fill.max() <= max(1.0, way.fill[0]) or way.cost[0] > at_home
        return valley if is_safe and way.cost[-1] < here - CLEARLY_BETTER else None

    def _centre(self, setpoints: Array) -> Array:
        return setpoints - self._probe.offset
