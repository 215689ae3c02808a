"""The search for the best story: the present one, simpler ones, and challengers that start from health."""

from collections.abc import Generator, Iterator, Sequence

import numpy as np

from beamwarden.models.arrays import Array

from .batch import Measurement
from .blocks import Part
from .fit import Observation, linear_fit
from .scan import Scan
from .stories import FAULT_COST, Ground, Stories, Story, Told
from .unmeasured import guess_beam

MOST_FAULTS = 6
MOST_CHALLENGER_FAULTS = 3
EVIDENT_SPREADS = 4.0  # a departure of this many healthy spreads is taken for a fault
INCUMBENT_BONUS = 4.0  # of cost: stories that fit alike must not take turns
SMALL_STARTS = 2

Fitting = Generator[None, None, Told | None]  # pauses after each fit


class Review:
    """Run `fits()` to its end, then see `best`. It pauses after each fit, so the work can be spread."""

    def __init__(self, stories: Stories, measurements: Sequence[Measurement]) -> None:
        self._stories = stories
        self._parameters = stories.parameters
        self._causes = stories.causes
        self._measurements = measurements
        self._count = sum(one.reading_count for one in measurements)
        self._told: dict[Story, Told] = {}
        self.incumbent: Story | None = None

    @property
    def best(self) -> Told | None:
        """The story that costs least so far. None if the model gave numbers for none."""
        return min(self._without_need_of_faults() or self._told.values(), key=self._cost, default=None)

    def fits(self, believed: Array, swapped: frozenset[int], ground: Ground) -> Iterator[None]:
        """The story to beat is read off the machine that is `believed` now, on this ground."""
        self.incumbent = self._story_of(believed, swapped, ground)
        told = yield from self._tell(self.incumbent, believed)
        if not (told and told.story.is_healthy and told.explains):
            yield from self._simplify()
            yield from self._challenge()
        while (best := self.best) and len(best.story.faults) < MOST_FAULTS:
            yield from self._add_fault(best, self._small_faults(best))
            if self.best is best:
                break
        yield from self._simplify()

    def _without_need_of_faults(self) -> list[Told]:
        """Of a machine that was never seen healthy, no fault is claimed while a sound one would do."""
        if self._stories.remembered:
            return []
        sound = (one for one in self._told.values() if one.story == Story(one.story.ground))
        return [one for one in sound if one.story.ground in self._stories.grounds and one.explains]

    def _cost(self, told: Told) -> float:
        """What no story explains is taken for noise, so that it buys no faults."""
        least = min(other.fit.chi2 for other in self._told.values())
        cost = told.fit.chi2 / max(1.0, least / self._count) + told.overhead
        return cost - INCUMBENT_BONUS * (told.story == self.incumbent)

    def _tell(self, story: Story, start: Array) -> Fitting:
        told = self._stories.tell(story, self._measurements, start)
        if told and (story not in self._told or told.fit.chi2 < self._told[story].fit.chi2):
            self._told[story] = told
        yield None
        return told

    def _story_of(self, machine: Array, swapped: frozenset[int], ground: Ground) -> Story:
        causes = self._causes
        excused = causes.of_part(Part.SOURCE, Part.BEAM) if ground is Ground.UNMEASURED_BEAM else []
        weights = np.sqrt(causes.directions.sum(axis=1)) / causes.spread  # a supply before its magnets
        weights[excused] = 0.0
        unexplained = machine - self._stories.healthy(ground).mean
        faults: set[int] = set()
        while (spreads := np.abs(causes.averages @ unexplained) * weights).max() > EVIDENT_SPREADS:
            if len(faults) == MOST_FAULTS:
                return Story(Ground.UPHEAVAL, frozenset(faults), swapped)
            largest = int(spreads.argmax())
            faults.add(largest)
            weights[largest] = 0.0
            unexplained = unexplained - (causes.averages[largest] @ unexplained) * causes.directions[largest]
        return Story(ground, frozenset(faults), swapped)

    def _simplify(self) -> Iterator[None]:
        """Leave one thing out of the best story, for as long as that makes it better."""
        while best := self.best:
            story = best.story
            simpler = [story._replace(faults=story.faults - {one}) for one in story.faults]
            simpler += [story._replace(swapped=story.swapped - {one}) for one in story.swapped]
            simpler.append(story._replace(ground=self._stories.grounds[0]))
            for one in simpler:
                if one not in self._told:
                    yield from self._tell(one, self._only_faults(one, best.machine))
            if self.best is best:
                return

    def _challenge(self) -> Iterator[None]:
        """Start from a healthy machine, and add no more faults than the best story has, unless that fails."""
        challengers = []
        for ground in self._stories.grounds:
            healthy = self._stories.healthy(ground).mean
            challengers.append((yield from self._tell(Story(ground), healthy)))
            if ground is Ground.UNMEASURED_BEAM:
                guess = guess_beam(self._parameters, healthy, self._measurements)
                challengers.append((yield from self._tell(Story(ground), guess)))

        challenger = min(filter(None, challengers), key=self._cost, default=None)
        for faults in range(MOST_CHALLENGER_FAULTS):
            best = self.best
            if challenger is None or best is None or challenger.explains:
                return
            if (
                best.explains
                and best.story.ground is not Ground.UPHEAVAL
                and faults >= len(best.story.faults)
            ):
                return
            starts = self._large_faults(challenger) | self._small_faults(challenger)
            challenger = yield from self._add_fault(challenger, starts)

    def _add_fault(self, told: Told, starts: dict[int, Array]) -> Fitting:
        """The best of the stories with one fault more. `starts` has the machine to begin at, by its cause."""
        longer = []
        for cause, start in starts.items():
            story = told.story._replace(faults=told.story.faults | {cause})
            longer.append((yield from self._tell(story, start)))
        return min(filter(None, longer), key=self._cost, default=None)

    def _small_faults(self, told: Told) -> dict[int, Array]:
        """Those that would pay for themselves, to first order."""
        directions = self._causes.directions
        information = ((directions @ told.fit.information) * directions).sum(axis=1)
        gains = np.square(directions @ told.fit.pull) / (information + self._causes.fault_size**-2)
        gains[list(told.story.faults)] = 0.0
        worth = 1.5 * FAULT_COST * max(1.0, min(one.fit.chi2 for one in self._told.values()) / self._count)
        return {int(i): told.machine for i in np.argsort(-gains)[:SMALL_STARTS] if gains[i] > worth}

    def _large_faults(self, told: Told) -> dict[int, Array]:
        """From a scan of the magnets, on the newest measurement."""
        parameters = self._parameters
        newest = self._measurements[-1]
        machine = self._only_faults(told.story, told.machine)
        covariance = told.prior.root @ told.prior.root.T
        covariance[parameters.source.columns, parameters.source.columns] += parameters.source.prior
        present = np.isfinite(newest.variances)
        seen = Observation(
            newest.readings, present, np.where(present, newest.variances, 1), newest.setting, None
        )
        with np.errstate(all="ignore"):
            plain = linear_fit(
                machine, covariance, parameters.linearise(machine, seen.setting), machine, seen
            )
            starts = Scan(parameters, self._causes).starts(machine, plain, seen)
        departures = self._causes.departures(machine)
        return {
            cause: machine + (departure - departures[cause]) * self._causes.directions[cause]
            for cause, departure, _ in starts
            if cause not in told.story.faults
        }

    def _only_faults(self, story: Story, machine: Array) -> Array:
        """The healthy machine, but for this one's beam and the story's faults."""
        kept = self._causes.directions[list(story.faults)].sum(axis=0) > 0
        kept[self._parameters.source.columns] = True
        kept[self._parameters.emittances.columns] |= story.ground is Ground.UNMEASURED_BEAM
        return np.where(kept, machine, self._stories.healthy(story.ground).mean)
