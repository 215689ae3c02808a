"""The twin: the nominal model, fitted to every frame, with its uncertainty."""

import math
from enum import Enum, auto

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.sensors import Sensors

from .belief import Belief, Explanation
from .causes import Causes
from .drift import Drift, DriftTest
from .fit import Fit, Observation, iterated_fit, linear_fit, surprise_limit
from .health import Health, Watch
from .hypotheses import Hypotheses
from .parameters import Parameters

FORGETTING = 1e-4  # per frame: a healthy machine's errors wander over about ten thousand
RIVALS = 4
RIVAL_MARGIN = 20.0  # of cost behind the best
SIMPLICITY = 8.0  # of cost, in favour of an account that drops faults which another has piled up
OLD_FAULT = 12.0  # of cost, in favour of a fault in the first frame: it has had all the time before
RIVAL_FRAMES = 40  # after a search, until the best one is left alone

FIRST_NOISE_FACTOR = 4.0  # on the configured variance, until the frames have shown better
MOST_NOISE_FACTOR = 16.0
NOISE_RATE = 0.03

STRAIN_OF_MISS = 1.0  # a frame that nothing explains
STRAIN_OF_HINDSIGHT = 0.5  # a frame that took a jump to explain, or that only a vague belief expected
VAGUE = 1.0  # log of the variance that a belief adds to each reading
RELIEF = 0.25  # a frame that was foreseen
PUZZLED_FROM = 3.0
LOST_FROM = 5.0
MOST_STRAIN = 6.0
LARGE_RESPONSE_ERROR = 0.2  # of a predicted change
DRIFT_STEPS = 10.0  # standard deviations of the process noise that a drift may make in one frame
WILD_MISFIT = 25.0


class Trust(Enum):
    EXPLAINS = auto()
    PUZZLED = auto()  # by the last frame, or the last few
    LOST = auto()  # by many, and it has not foreseen enough since


class Twin:
    def __init__(self, config: Config, sensors: Sensors | None = None) -> None:
        self.sensors = sensors or Sensors.of(config)
        self.parameters = Parameters(config, self.sensors)
        self.beamline = self.parameters.beamline
        self.causes = Causes(self.parameters)
        self.watch = Watch(self.sensors)
        self._hypotheses = Hypotheses(self.parameters, self.causes)
        self._drift_test = DriftTest(self.causes)

        self._forgotten = FORGETTING * self.parameters.prior
        self._reach = 3 * self.parameters.spread  # a larger departure is a fault, and is not forgotten

        count = len(self.sensors.channel)
        self._nominal = Belief(
            self.parameters.nominal,
            self.parameters.prior,
            Drift.none(len(self.causes.listed)),
            np.arange(count),
        )
        self._beliefs = [self._nominal]  # the best first
        self._before_search = self._nominal
        self._frames_since_search = RIVAL_FRAMES
        self._odd_frames = 0  # in a row, which needed readings set aside or were not explained
        self._unforeseen_frames = 0  # in a row
        self._strain = 0.0
        self._leftover = np.zeros(count)
        self._frames = 0

        self.trust = Trust.PUZZLED
        self.wants_check = False  # it has begun to blame something new, which a probe could disprove
        self.noise_factor = FIRST_NOISE_FACTOR
        self.misfit = math.nan  # the last frame's chi-square per reading, against the configured noise
        self.setting = self.beamline.reference  # of the last frame
        self.linear = self.parameters.linearise(self._nominal.mean, self.setting)
        self.usable = np.zeros(count, dtype=bool)  # the last frame's readings that were there and not wild
        self.parameters.expect(self._nominal.mean[None], self.setting)  # loads the solver before it is needed

    @property
    def belief(self) -> Belief:
        return self._beliefs[0]

    @property
    def is_guessing(self) -> bool:
        """It has blamed a magnet or a monitor on the strength of the last frame alone."""
        return self._frames_since_search == 0 and self._unforeseen_frames > 0

    def assume_source(self, beam: Array) -> None:
        """Start from this X, Y, X' and Y', before the first frame. They stay as uncertain as they were."""
        mean = self._nominal.mean.copy()
        mean[: len(beam)] = beam
        self._nominal = self._nominal._replace(mean=mean)
        self._beliefs = [self._nominal]

    def case(self, settings: Array) -> Array:
        return self.parameters.cases(self.belief.mean, settings)

    def profile(self, setting: Array) -> Array:
        return self.beamline.profile(self.case(setting))

    def health(self) -> dict[int, Health]:
        return self.watch.of_monitors(self.belief.order, self.belief.mean[self.parameters.scales.columns])

    def misfits(self, readings: Array, settings: Array) -> Array:
        """Chi-square of the readings under each row of settings. Only the twin's response must be right."""
        belief = self.belief
        present = np.isfinite(readings[belief.order])
        expected = self.parameters.expect(belief.mean, np.vstack([settings, self.setting]))
        misses = (self.sensors.in_noise_units(readings[belief.order]) - self._leftover - expected[:-1])[
            :, present
        ]
        if len(agile := belief.drift.agility.nonzero()[0]):
            # Steering cancels a drift, which must not pass for a setting that has not arrived.
            steps = DRIFT_STEPS * np.sqrt(belief.drift.agility[agile, None]) * self.causes.directions[agile]
            drifts = steps @ self.linear.by_values[present].T
            weights = np.linalg.solve(drifts @ drifts.T + self.noise_factor * np.eye(len(agile)), drifts)
            misses -= misses @ drifts.T @ weights
        response_errors = LARGE_RESPONSE_ERROR * (expected[:-1] - expected[-1])[:, present]
        each = np.square(misses) / (2 * self.noise_factor + np.square(response_errors))
        misfits: Array = np.minimum(each, WILD_MISFIT).sum(axis=1)
        return misfits

    def update(
        self, readings: Array, setting: Array, doubt: Array | None = None, *, search: bool = False
    ) -> None:
        """Take in one frame's readings, from `sensors.read`, and the setting that made them.

        `search` tries every fault, even if the frame is no surprise.
        """
        present = self.watch.fresh(readings)
        self.setting = setting
        if not present.any():
            self.usable = present
            return
        scaled = np.where(present, self.sensors.in_noise_units(readings), 0.0)
        seen = Observation(scaled, present, np.full(len(scaled), self.noise_factor), setting, doubt)
        limit = surprise_limit(int(present.sum()))

        with np.errstate(all="ignore"):  # a wild hypothesis may overflow; it then loses
            priors = [self._aged(belief) for belief in self._beliefs]
            found = _ranked([self._explain_cheaply(belief, seen, limit) for belief in priors])
            is_odd = found[0].wild is not None or not found[0].fit.chi2 < limit
            self._odd_frames = self._odd_frames + 1 if is_odd else 0
            self._frames_since_search += 1
            if search or self._needs_search(found[0], limit):
                found = _ranked(found + self._search(priors[0], seen, limit))
            self._judge(found[0], seen, limit)
            self._beliefs = self._survivors(found)

    def _aged(self, belief: Belief) -> Belief:
        covariance = (1 - FORGETTING) * belief.covariance + self._forgotten
        if len(agile := belief.drift.agility.nonzero()[0]):
            directions = self.causes.directions[agile]
            covariance += (directions.T * belief.drift.agility[agile]) @ directions
        healthy = np.minimum(np.maximum(belief.mean - self.parameters.nominal, -self._reach), self._reach)
        return Belief(
            belief.mean - FORGETTING / 2 * healthy, covariance, belief.drift, belief.order, belief.cost
        )

    def _plain_fit(self, belief: Belief, seen: Observation) -> Fit:
        """Without any jump. A vague belief moves far, so it needs more than one look at the model."""
        seen = belief.reordered(seen)
        linear = self.parameters.linearise(belief.mean, seen.setting)
        fit = linear_fit(belief.mean, belief.covariance, linear, belief.mean, seen)
        if self._frames and fit.log_volume < seen.present.sum() * math.log(2 * self.noise_factor):
            return fit
        return iterated_fit(self.parameters, belief.mean, belief.covariance, seen, linear)

    def _explain_cheaply(self, belief: Belief, seen: Observation, limit: float) -> Explanation:
        """By chance, a few wild readings, a jump of the source, or swapped planes."""
        plain = self._plain_fit(belief, seen)
        found = [Explanation(belief, plain)]
        if not plain.chi2 < limit:
            if wild := self._hypotheses.wild_readings(
                belief, plain, seen, self.watch.wild_costs()[belief.order]
            ):
                found.append(wild)
            found.append(self._hypotheses.source_jump(belief, seen))
            if not found[-1].fit.chi2 < limit:
                found += self._hypotheses.swapped_planes(belief, plain, seen)
        return _ranked(found)[0]

    def _needs_search(self, best: Explanation, limit: float) -> bool:
        """One odd frame never blames a magnet. A lasting puzzle is searched ever more seldom."""
        is_due = self._odd_frames & (self._odd_frames - 1) == 0 or self._odd_frames % 64 == 0
        if best.wild is not None:
            return (self._odd_frames > 1 and is_due) or self._frames == 0
        return not best.fit.chi2 < limit and (is_due or self._odd_frames < 8)

    def _search(self, best: Belief, seen: Observation, limit: float) -> list[Explanation]:
        """From the best belief; failing that, from before a recent search, and from the healthy machine."""
        if self._frames_since_search > RIVAL_FRAMES:
            self._before_search = best
        self._frames_since_search = 0
        hypotheses = self._hypotheses
        found: list[Explanation] = []
        starts = [best] if self._before_search is best else [best, self._before_search]
        for start in [*starts, self._nominal]:
            if start is self._nominal and (self._frames == 0 or any(one.fit.chi2 < limit for one in found)):
                break
            credit = OLD_FAULT if self._frames == 0 else SIMPLICITY * (start is not best)
            start = start._replace(cost=best.cost - credit)
            plain = self._plain_fit(start, seen)
            found += hypotheses.magnet_jumps(start, plain, seen)
            found += hypotheses.scale_jump(start, plain, seen)
            found += hypotheses.swapped_planes(start, plain, seen)
        if not any(one.fit.chi2 < limit for one in found):
            found += hypotheses.upheavals(best, seen)
        return found

    def _judge(self, best: Explanation, seen: Observation, limit: float) -> None:
        present = seen.present[best.before.order]
        is_explained = best.fit.chi2 < limit and not best.fits_anything
        self.usable = present if best.wild is None else present & ~best.wild
        self.linear = best.fit.linear
        self._leftover = np.where(self.usable, best.fit.leftover, self._leftover)
        self.watch.note_wild(seen.present, None if best.wild is None else best.wild[best.before.order])

        self._frames += 1
        count = int(present.sum())
        ratio = best.fit.chi2 / count
        self.misfit = float(ratio * self.noise_factor)
        is_sharp = best.fit.log_volume < count * (VAGUE + math.log(self.noise_factor))
        is_foreseen = (
            is_explained
            and not best.is_jump
            and (is_sharp or np.count_nonzero(present & ~self.usable) in (1, 2))
        )
        self._unforeseen_frames = 0 if is_foreseen else self._unforeseen_frames + 1
        self._follow_noise(ratio)

        if not is_explained:
            self._strain += STRAIN_OF_MISS
        else:
            self._strain += -RELIEF if is_foreseen else STRAIN_OF_HINDSIGHT
        self._strain = min(max(self._strain, 0.0), MOST_STRAIN)
        if self._strain >= LOST_FROM or (self.trust is Trust.LOST and self._strain > 0):
            self.trust = Trust.LOST
        elif is_explained and self._strain < PUZZLED_FROM:
            self.trust = Trust.EXPLAINS
        else:
            self.trust = Trust.PUZZLED

    def _follow_noise(self, ratio: float) -> None:
        """`ratio` is the frame's chi-square per reading. A run of surprises is likelier noise than faults."""
        rate = max(NOISE_RATE, 1 / (self._frames + 3))
        factor = self.noise_factor * (1 + rate * ((ratio if ratio < 3 else 3) - 1))
        if self._unforeseen_frames > 2:
            factor *= 2
        self.noise_factor = min(max(factor, 1.0), MOST_NOISE_FACTOR)

    def _survivors(self, found: list[Explanation]) -> list[Belief]:
        best = found[0]
        if not math.isfinite(best.cost):
            return [self._nominal]
        if best.fit.chi2 > 10 * surprise_limit(len(self.usable)):  # nonsense teaches nothing
            return [belief._replace(cost=0.0) for belief in self._beliefs[:1]]
        most = RIVALS if self._frames_since_search < RIVAL_FRAMES else 1
        return [
            self._posterior(one, best.cost) for one in found[:most] if one.cost < best.cost + RIVAL_MARGIN
        ]

    def _posterior(self, found: Explanation, least_cost: float) -> Belief:
        covariance = found.fit.covariance()
        drift = found.before.drift.unscored()
        if not found.is_jump:
            drift, freed = self._drift_test.after(found.before.drift, found.fit)
            if freed is not None:
                self.wants_check |= bool(freed @ ~self._drift_test.has_moved(found.fit.mean))
                covariance += (self.causes.directions.T * freed) @ self.causes.directions
        return Belief(found.fit.mean, covariance, drift, found.before.order, found.cost - least_cost)


def _ranked(found: list[Explanation]) -> list[Explanation]:
    return sorted(found, key=lambda one: one.cost if math.isfinite(one.cost) else math.inf)
