"""A fast filter that follows the machine from frame to frame, and looks for the cause of each surprise.

Left alone it would wind up where the readings are blind, so the twin starts it afresh from each review.
"""

import math
from enum import Enum, auto

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array, Mask
from beamwarden.models.sensors import Sensors

from .belief import Belief, Explanation, Jump
from .causes import Causes
from .drift import Drift, DriftTest
from .fit import Fit, Observation, iterated_fit, linear_fit, surprise_limit
from .health import Health, Watch
from .hypotheses import Hypotheses
from .parameters import Parameters

RIVALS = 4
RIVAL_MARGIN = 20.0  # of cost behind the best
SIMPLICITY = 8.0  # of cost, in favour of an account that drops faults which another has piled up
OLD_FAULT = 12.0  # of cost, in favour of a fault in the first frame: it has had all the time before
RIVAL_FRAMES = 40  # after a search, until the best one is left alone

FIRST_SLACK = 4.0  # on the variance of the noise, until the frames have shown that the model fits
MOST_SLACK = 16.0  # on the configured variance
LEAST_MOST_SLACK = 2.0  # on a measured variance, however large
SLACK_RATE = 0.03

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


class Tracker:
    """An iterated extended Kalman filter, with a few rival beliefs."""

    def __init__(self, config: Config, sensors: Sensors) -> None:
        self.sensors = sensors
        self.parameters = Parameters(config, sensors)
        self.beamline = self.parameters.beamline
        self.causes = Causes(self.parameters)
        self.watch = Watch(sensors)
        self._hypotheses = Hypotheses(self.parameters, self.causes)
        self._drift_test = DriftTest(self.causes)

        drift = Drift.none(len(self.causes.listed))
        self.nominal_belief = Belief(
            self.parameters.nominal, self.parameters.prior, drift, np.arange(len(sensors))
        )
        self.healthy_belief = self.nominal_belief  # the machine without any fault, as far as it is known

        self._noise: Array = np.ones(len(sensors))  # each reading's variance
        self._jitter: Array | None = None  # a root of its covariance, in the source's healthy spreads
        self._jitter_volume = 0.0
        self.jitter_covariance: Array | None = None  # of all the parameters, from pulse to pulse
        self.misfit = math.nan  # the last frame's chi-square per reading, against the measured noise
        self.setting = self.beamline.reference  # of the last frame
        self.linear = self.parameters.linearise(self.parameters.nominal, self.setting)
        self.usable = np.zeros(
            len(sensors), dtype=bool
        )  # the last frame's readings that were there and not wild
        self.parameters.expect(
            self.parameters.nominal[None], self.setting
        )  # loads the solver before it is needed
        self.start_from(self.nominal_belief)

    @property
    def belief(self) -> Belief:
        """The best of the rivals."""
        return self._beliefs[0]

    @property
    def variances(self) -> Array:
        """Of the readings, as the filter takes them: their noise, with slack for an inexact model."""
        return self._noise * self.slack

    @property
    def is_guessing(self) -> bool:
        """It has blamed a magnet or a monitor on the strength of the last frame alone."""
        return self._frames_since_search == 0 and self._unforeseen_frames > 0

    def start_from(self, belief: Belief) -> None:
        """The next frame is the first. A fault that it shows has had all the time before to come about."""
        self._frames = 0
        self._strain = 0.0
        self._leftover = np.zeros(len(self.sensors))
        self.trust = Trust.PUZZLED
        self.wants_check = False  # it has begun to blame something new, which a probe could disprove
        self.slack = FIRST_SLACK
        self._take([belief])

    def go_back_to(self, beliefs: list[Belief]) -> None:
        """The frames since these were held are taken back."""
        self._take(beliefs)
        self._strain = 0.0
        self.trust = Trust.PUZZLED
        self.slack = LEAST_MOST_SLACK

    def go_on_from(self, belief: Belief) -> None:
        """This one is better than all the rivals, and is about the same pulse."""
        old = self.belief
        self._strain = 0.0
        self.slack = min(self.slack, LEAST_MOST_SLACK)
        self._take(
            [
                belief._replace(
                    jitter=old.jitter, source_since=old.source_since, machine_since=old.machine_since
                )
            ]
        )

    def expect_noise(self, variances: Array, jitter: Array | None, jitter_volume: float) -> None:
        """As `NoiseMeter` gives them."""
        self._noise = variances
        self._jitter_volume = jitter_volume
        if jitter is self._jitter:
            return
        self._jitter = jitter
        self.jitter_covariance = None
        if jitter is not None:
            source = self.parameters.source
            root = source.spread[:, None] * jitter
            self.jitter_covariance = np.zeros_like(self.parameters.prior)
            self.jitter_covariance[source.columns, source.columns] = root @ root.T

    def _take(self, beliefs: list[Belief]) -> None:
        self._beliefs = beliefs  # the best first
        self._before_search = beliefs[0]
        self._frames_since_search = RIVAL_FRAMES
        self._odd_frames = 0  # in a row, which needed readings set aside or were not explained
        self._unforeseen_frames = 0  # in a row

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
        variances = self.variances[belief.order][present]
        if len(loose := self._loose_directions()):
            # Steering cancels a drift, which must not pass for a setting that has not arrived.
            changes = loose @ self.linear.by_values[present].T
            weighted = changes / variances
            misses -= (
                misses @ weighted.T @ np.linalg.solve(weighted @ changes.T + np.eye(len(loose)), changes)
            )
        response_errors = LARGE_RESPONSE_ERROR * (expected[:-1] - expected[-1])[:, present]
        each = np.square(misses) / (2 * variances + np.square(response_errors))
        misfits: Array = np.minimum(each, WILD_MISFIT).sum(axis=1)
        return misfits

    def _loose_directions(self) -> Array:
        """Rows: the ways in which the machine may differ from one frame to the next."""
        agility = self.belief.drift.agility
        agile = agility.nonzero()[0]
        loose = DRIFT_STEPS * np.sqrt(agility[agile, None]) * self.causes.directions[agile]
        if self._jitter is None:
            return loose
        source = self.parameters.source
        jitter = np.zeros((self._jitter.shape[1], loose.shape[1]))
        jitter[:, source.columns] = 2 * self._jitter.T * source.spread
        return np.vstack([loose, jitter])

    def follow(
        self, readings: Array, present: Mask, doubt: Array | None = None, *, search: bool = False
    ) -> None:
        """Take in one frame that `setting` made. `readings` are in noise units, and 0 where not `present`.

        `search` tries every fault, even if the frame is no surprise.
        """
        seen = Observation(readings, present, self.variances, self.setting, doubt)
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
        """The belief about the next pulse."""
        covariance = belief.covariance
        if len(agile := belief.drift.agility.nonzero()[0]):
            directions = self.causes.directions[agile]
            covariance = covariance + (directions.T * belief.drift.agility[agile]) @ directions
        if self.jitter_covariance is not None:
            covariance = covariance + self.jitter_covariance
        return belief._replace(covariance=covariance)

    def _plain_fit(self, belief: Belief, seen: Observation) -> Fit:
        """Without any jump. A vague belief moves far, so it needs more than one look at the model."""
        seen = belief.reordered(seen)
        linear = self.parameters.linearise(belief.mean, seen.setting)
        fit = linear_fit(belief.mean, belief.covariance, linear, belief.mean, seen)
        if self._frames and fit.log_volume < np.log(2 * seen.variances) @ seen.present:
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
            for jump in self._hypotheses.source_jumps(belief, seen):
                found.append(jump)
                if jump.fit.chi2 < limit:
                    break
            else:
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
        healthy = self._aged(self.healthy_belief)
        found = [hypotheses.mended(healthy._replace(cost=best.cost), seen)]
        starts = [best] if self._before_search is best else [best, self._aged(self._before_search)]
        for start in [*starts, healthy]:
            if start is healthy and (best.mean is healthy.mean or any(one.fit.chi2 < limit for one in found)):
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
        is_explained = best.fit.chi2 < limit and best.jump is not Jump.ANYTHING
        self.usable = present if best.wild is None else present & ~best.wild
        self.linear = best.fit.linear
        self._leftover = np.where(self.usable, best.fit.leftover, self._leftover)
        self.watch.note_wild(seen.present, None if best.wild is None else best.wild[best.before.order])

        self._frames += 1
        count = int(present.sum())
        ratio = best.fit.chi2 / count
        self.misfit = float(ratio * self.slack)
        of_noise = np.log(seen.variances) @ seen.present + self._jitter_volume
        is_sharp = best.fit.log_volume - of_noise < count * VAGUE
        is_foreseen = (
            is_explained
            and best.jump is Jump.NONE
            and (is_sharp or np.count_nonzero(present & ~self.usable) in (1, 2))
        )
        self._unforeseen_frames = 0 if is_foreseen else self._unforeseen_frames + 1
        self._follow_slack(ratio)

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

    def _follow_slack(self, ratio: float) -> None:
        """`ratio` is the frame's chi-square per reading. A run of surprises tells of an inexact model."""
        rate = max(SLACK_RATE, 1 / (self._frames + 3))
        factor = self.slack * (1 + rate * ((ratio if ratio < 3 else 3) - 1))
        if self._unforeseen_frames > 2:
            factor *= 2
        most = max(MOST_SLACK / float(self._noise.mean()), LEAST_MOST_SLACK)
        self.slack = min(max(factor, 1.0), most)

    def _survivors(self, found: list[Explanation]) -> list[Belief]:
        best = found[0]
        if not math.isfinite(best.cost):
            return [self.healthy_belief]
        if best.fit.chi2 > 10 * surprise_limit(len(self.usable)):  # nonsense teaches nothing
            return [belief._replace(cost=0.0) for belief in self._beliefs[:1]]
        most = RIVALS if self._frames_since_search < RIVAL_FRAMES else 1
        return [
            self._posterior(one, best.cost) for one in found[:most] if one.cost < best.cost + RIVAL_MARGIN
        ]

    def _posterior(self, found: Explanation, least_cost: float) -> Belief:
        fit = found.fit
        jitter = None
        if self.jitter_covariance is not None:  # the next pulse will not remember it
            jitter = self.jitter_covariance @ (fit.pull @ fit.linear.by_values)
            fit = fit._replace(mean=fit.mean - jitter, prior=fit.prior - self.jitter_covariance)
        covariance = fit.covariance()

        drift = found.before.drift.unscored()
        if found.jump is Jump.NONE:
            drift, freed = self._drift_test.after(found.before.drift, fit)
            if freed is not None:
                self.wants_check |= bool(freed @ ~self._drift_test.has_moved(fit.mean))
                covariance += (self.causes.directions.T * freed) @ self.causes.directions

        before = found.before
        source_since = self._frames if found.jump is Jump.SOURCE else before.source_since
        machine_since = self._frames if found.jump in (Jump.MACHINE, Jump.ANYTHING) else before.machine_since
        cost = found.cost - least_cost
        return Belief(fit.mean, covariance, drift, before.order, cost, jitter, source_since, machine_since)


def _ranked(found: list[Explanation]) -> list[Explanation]:
    return sorted(found, key=lambda one: one.cost if math.isfinite(one.cost) else math.inf)
