"""The twin: the best story about a bounded set of measurements, and a filter that follows between fits."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array, Mask
from beamwarden.models.sensors import Sensors

from .batch import Measurement, Prior, fit_measurements
from .belief import Belief
from .blocks import HEALTHY_SPREADS
from .changes import Changed, ChangeWatch
from .fit import Observation, surprise_limit
from .mean_source import MeanSource
from .memory import Memory, about_newest
from .noise import Change, NoiseMeter
from .review import MOST_FAULTS, Review
from .schedule import FIRST_REVIEW, URGENT_REVIEW, Schedule
from .stories import Ground, Stories, Story, Told
from .tracker import Tracker, Trust

__all__ = ["Remembered", "Trust", "Twin"]

UNSURE_SETTING = 4.0  # squared doubt of all the readings, over their variances
UNLEARNT_FRAMES = 12  # after a rise of the noise, which wild readings and moves can hide for a while
WILDEST_NOISE = 0.18  # of the median reading


class Remembered(NamedTuple):
    """All that a twin needs to go on after a restart."""

    healthy: tuple[Measurement, ...]
    recent: tuple[Measurement, ...]
    machine: Array  # where the fit starts
    swapped: frozenset[int]  # monitors
    ground: Ground


class _Moment(NamedTuple):
    beliefs: list[Belief]
    memory: Memory
    story: Story | None


class Twin(Tracker):
    """What is known of the machine. Call `update` for each frame."""

    def __init__(self, config: Config, sensors: Sensors | None = None) -> None:
        super().__init__(config, sensors or Sensors.of(config))
        self._mean_source = MeanSource(self.beamline.source)
        self.noise = NoiseMeter(
            len(self.sensors), self._source_response, self.sensors.model_variances(self.linear.expected)
        )
        self._last_story = Story(Ground.NOMINAL)
        self.reviews = 0  # that have been adopted
        self.revision = 0  # rises whenever a review, a jump or a reset has changed what is known
        self.reset()

    @property
    def is_swamped(self) -> bool:
        """The readings scatter too much to be a beam's. Nothing is learnt from them."""
        if self.noise.measured.max() < 1 / WILDEST_NOISE:
            return False
        return bool(np.median(np.sqrt(self.noise.measured) * self.sensors.share) > WILDEST_NOISE)

    @property
    def values(self) -> Array:
        """The machine, with the source to tune for."""
        values = self.belief.mean
        if (source := self._mean_source.stand_in) is not None:
            values = values.copy()
            values[self.parameters.source.columns] = source
        return values

    @property
    def pulse_values(self) -> Array:
        """The machine, with the source of the last pulse."""
        belief = self.belief
        return belief.mean if belief.jitter is None else belief.mean + belief.jitter

    def case(self, settings: Array) -> Array:
        """The solver's case for each setting, with the source to tune for."""
        return self.parameters.cases(self.values, settings)

    def pulse_cases(self, settings: Array, draws: Array) -> Array:
        """Cases for the coming pulses, of shape (settings, pulses, numbers). Without jitter there is one.

        Each row of `draws` gives a pulse's jitter along its five axes, in standard deviations.
        """
        values = self.values[None]
        if self.noise.jitter is not None:
            source = self.parameters.source
            axes, strengths, _ = np.linalg.svd(self.noise.jitter)
            values = np.tile(values, (len(draws), 1))
            values[:, source.columns] += draws @ (axes * strengths).T * source.spread
        return self.parameters.cases(values, settings[:, None])

    def profile(self, setting: Array) -> Array:
        """Of the beam to tune for."""
        return self.beamline.profile(self.case(setting))

    def reset(self) -> None:
        """Forget all about the machine."""
        self.healthy_belief = self.nominal_belief
        self._baseline: tuple[tuple[Measurement, ...], Prior | None] = ((), None)
        self._start_from(self.nominal_belief, Memory(self.sensors), Ground.NOMINAL)

    def take_back(self) -> None:
        """The readings were not to be believed. Forget all since the machine was last known to be healthy."""
        memory = self._memory.with_new_machine(was_healthy=False)
        belief = self.healthy_belief if memory.healthy else self.nominal_belief
        self._start_from(belief, memory, Ground.NOMINAL)

    def review_soon(self) -> None:
        """There is reason to doubt the present story."""
        self._schedule.review_within(URGENT_REVIEW)

    def remembered(self) -> Remembered:
        """What to store, for `recall`."""
        memory = self._memory
        return Remembered(memory.healthy, memory.recent, self.belief.mean, self._swapped(), self._ground)

    def recall(self, stored: Remembered) -> None:
        """Go on from what was stored. The first frames check it, as they would any belief."""
        self.reset()
        beam = 1 + max((one.beam for one in (*stored.healthy, *stored.recent)), default=0)
        memory = Memory(self.sensors, stored.healthy, stored.recent, beam=beam)
        self._memory = memory
        if stored.recent:
            review = Review(self._stories(), about_newest(stored.recent))
            deque(review.fits(stored.machine, stored.swapped, stored.ground), maxlen=0)
            if (told := review.best) and told.explains:
                self._start_from(self._with_any_source(self._belief_of(told)), memory, told.story.ground)
                return
        self._stories()
        self.take_back()

    def update(self, readings: Array, setting: Array, doubt: Array | None = None) -> None:
        """Take in one frame's readings, from `sensors.read`, and the setting that made them.

        The rows of `doubt` are ways in which the true setting may differ, as standard deviations.
        """
        step = (self.linear.by_setting @ (setting - self.setting))[self.belief.order]
        present = self.watch.fresh(readings)
        scaled = np.where(present, self.sensors.in_noise_units(readings), 0.0)
        # A wild reading that comes again is no spike: the review must weigh it against the twin's story.
        is_steady = present & self.noise.is_as_before(scaled, step)
        self.setting = setting
        self.usable = present
        self._moments.append(_Moment(self._beliefs, self._memory, self.story))
        if present.any() and not self.is_swamped:
            self.follow(scaled, present, doubt)

        is_sound = self.usable[self.belief.order] | is_steady
        is_paired = doubt is None or self._effect(doubt @ self.linear.by_setting.T) < UNSURE_SETTING
        if self._measure_noise(np.where(present, scaled, np.nan), step, is_sound, is_paired) is Change.ROSE:
            self._unlearn_last_frames()
            return
        if self.is_swamped or not present.any():
            return

        self._note_changes()
        if self._is_unsettled and self.trust is not Trust.EXPLAINS:
            self.review_soon()
        is_odd = self.trust is Trust.PUZZLED and not (self._is_unsettled or is_steady[present].all())
        if is_paired and not is_odd:
            self._keep(scaled, is_sound)
            self._schedule.pass_frame(len(self._memory.closed) + 1)

    def _start_from(self, belief: Belief, memory: Memory, ground: Ground) -> None:
        self.start_from(belief)
        self._memory = memory
        self._ground = ground
        self._moments: deque[_Moment] = deque(maxlen=UNLEARNT_FRAMES)
        self._changes = ChangeWatch(self.causes, belief)
        self._source_frames = 0
        self._meet_new_machine()

    def _meet_new_machine(self) -> None:
        self.story: Story | None = None  # None until the machine, as it is now, has been reviewed
        self._is_unsettled = False  # the machine has jumped, and no review has ended since
        self._schedule = Schedule(self._reviewed)
        self.revision += 1

    def _measure_noise(self, readings: Array, step: Array, is_sound: Mask, is_paired: bool) -> Change:
        if not is_paired:
            self.noise.forget_last()
            return Change.NONE
        change = self.noise.note(readings, step, is_sound)
        self.expect_noise(self.noise.variances, self.noise.jitter, self.noise.jitter_volume)
        return change

    def _unlearn_last_frames(self) -> None:
        beliefs, self._memory, self.story = self._moments[0]
        self._moments.clear()
        self.go_back_to(beliefs)
        self._changes.start_from(self.belief)
        self._mean_source = MeanSource(self.belief.mean[self.parameters.source.columns])
        self._schedule.abandon()
        self.revision += 1

    def _note_changes(self) -> None:
        belief = self.belief
        source = self.parameters.source.columns
        response = self.linear.by_values / np.sqrt(self.noise.variances)[:, None]
        self._mean_source.note(self.pulse_values[source], belief.mean[source], response[:, source])

        changed = self._changes.note(belief, response / self.slack**0.5, counts_drift=not self._is_unsettled)
        if changed is Changed.SOURCE:
            self._memory = self._memory.with_new_source()
            self._source_frames = 0
            self.revision += 1
        elif changed is not Changed.NOTHING and (self._is_unsettled or self._blames_everything()):
            # That tells of a wrong story sooner than of one more change, so all the data are kept.
            self._memory = self._memory.with_new_setting()
            self.review_soon()
            self.revision += 1
        elif changed is not Changed.NOTHING:
            was_healthy = self.story is not None and self.story.is_healthy
            self._memory = self._memory.with_new_machine(was_healthy=was_healthy)
            self._meet_new_machine()
            self._is_unsettled = changed is Changed.JUMP

    def _blames_everything(self) -> bool:
        spreads = np.abs(self.causes.departures(self.belief.mean)) / self.causes.spread
        return self.story is None and bool(np.count_nonzero(spreads > HEALTHY_SPREADS) > MOST_FAULTS)

    def _effect(self, changes: Array) -> float:
        return float((np.square(changes) / self.variances).sum())

    def _keep(self, scaled: Array, is_sound: Mask) -> None:
        """The readings are kept as the mean source would have given them."""
        belief = self.belief
        if belief.jitter is not None:
            both = np.array([self.pulse_values, belief.mean])
            of_pulse, of_mean = self.parameters.expect(both, self.setting)
            scaled = scaled - (of_pulse - of_mean)[belief.order]

        seen = Observation(scaled, is_sound, self.noise.variances, self.setting, None)
        memory = self._memory
        if not memory.holds(seen, self.linear.by_setting):
            is_source_steady = self._changes.is_source_steady(belief)
            memory = memory.with_new_setting() if is_source_steady else memory.with_new_source()
        self._memory = memory.with_frame(seen, belief.mean[self.parameters.source.columns])
        self._source_frames += 1

    def _reviewed(self) -> Iterator[None]:
        stories = self._stories()
        review = Review(stories, about_newest(self._memory.recent))
        ground = self._ground if self._ground is Ground.UNMEASURED_BEAM else stories.grounds[0]
        yield from review.fits(self.belief.mean, self._swapped(), ground)

        self._is_unsettled = False
        recent = self._memory.recent  # frames have come in meanwhile
        best = review.best
        told = best and stories.tell(best.story, about_newest(recent), best.machine)
        if told is None:
            return
        misfits = told.fit.misfits / [surprise_limit(one.reading_count) for one in recent]
        if misfits.max() < 1:
            self._adopt(told, is_new=told.story != review.incumbent)
        elif len(recent) > 1:  # the machine must have changed unnoticed, so the older half goes
            self._memory = self._memory._replace(closed=recent[(len(recent) + 1) // 2 : -1])
            self._schedule.review_within(FIRST_REVIEW // 2)

    def _adopt(self, told: Told, *, is_new: bool) -> None:
        belief = self._belief_of(told)
        jitter = self.jitter_covariance
        if not is_new:
            belief = belief._replace(drift=self.belief.drift.unscored())
        elif jitter is None:
            self._mean_source.revise((belief.mean - self.belief.mean)[self.parameters.source.columns])
        else:
            self._mean_source = MeanSource(self.beamline.source)
        if jitter is not None:  # the mean of a jittering source is only so well known
            belief = belief._replace(covariance=belief.covariance + jitter / max(self._source_frames, 1))
        self.go_on_from(belief)
        self._changes.start_from(self.belief)
        self._moments.clear()

        story = told.story
        if (story.faults, story.swapped) != (self._last_story.faults, self._last_story.swapped):
            self.watch.forgive()
        self.story = self._last_story = story
        self._ground = story.ground
        self.reviews += 1
        self.revision += 1
        if story.is_healthy:
            self.healthy_belief = self._with_any_source(belief)
        if story == Story(Ground.NOMINAL):  # the healthy machine of old is no more
            self._memory = self._memory._replace(healthy=())

    def _stories(self) -> Stories:
        """With the healthy machine fitted anew, if there are new measurements of it."""
        healthy = self._memory.healthy
        if healthy is not self._baseline[0]:
            self._baseline = (healthy, self._fit_healthy(healthy) if healthy else None)
        return Stories(self.parameters, self.causes, self._baseline[1])

    def _fit_healthy(self, healthy: tuple[Measurement, ...]) -> Prior | None:
        parameters = self.parameters
        nominal = Prior.of(parameters, parameters.nominal, parameters.prior)
        fit = fit_measurements(parameters, nominal, about_newest(healthy), self.healthy_belief.mean)
        if fit is None:
            return None
        fitted = self.nominal_belief._replace(mean=fit.values[-1], covariance=fit.covariance)
        self.healthy_belief = self._with_any_source(fitted)
        return Prior.of(parameters, fitted.mean, fitted.covariance)

    def _belief_of(self, told: Told) -> Belief:
        order = self.sensors.order_with(told.story.swapped)
        return self.nominal_belief._replace(mean=told.machine, covariance=told.fit.covariance, order=order)

    def _with_any_source(self, belief: Belief) -> Belief:
        covariance = belief.covariance.copy()
        source = self.parameters.source
        covariance[source.columns, source.columns] += source.prior
        return belief._replace(covariance=covariance)

    def _swapped(self) -> frozenset[int]:
        order = self.belief.order
        return frozenset(self.sensors.monitor[order != np.arange(len(order))].tolist())

    def _source_response(self) -> Array:
        source = self.parameters.source
        by_values = self.parameters.linearise(self.values, self.setting).by_values
        response: Array = by_values[self.belief.order, source.columns] * source.spread
        return response
