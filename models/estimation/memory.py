"""The measurements that the twin is fitted to: a bounded set, so that nothing can wind up."""

from typing import NamedTuple

import numpy as np

from beamwarden.models.arrays import Array
from beamwarden.models.sensors import Sensors

from .batch import Measurement
from .fit import Observation, surprise_limit

MOST_MEASUREMENTS = 20  # of the healthy machine, and again of the present one
PROTECTED = 4  # the newest, which are never dropped for room
AMPLE_FRAMES = 30  # more would not make a measurement better than the model
SAME_SETTING = 6.0  # squared change of all the readings, over their variances
FAR_ERROR = 0.015  # of the difference between two readings of one monitor
SURE_FRAMES = 8  # a shorter measurement just before a change may show its beginning


class _Sums(NamedTuple):
    """Over the frames of the setting that is held now."""

    frames: int
    setting: Array
    readings: Array
    weights: Array  # inverse variances
    source: Array  # the newest fit's


class Memory(NamedTuple):
    """It is never changed in place, so an earlier one can be gone back to."""

    sensors: Sensors
    healthy: tuple[Measurement, ...] = ()  # of the machine before it last changed, while it had no fault
    closed: tuple[Measurement, ...] = ()  # of the machine as it is now
    sums: _Sums | None = None
    beam: int = 0  # the number of the present source

    @property
    def recent(self) -> tuple[Measurement, ...]:
        """Of the machine as it is now. The newest comes last."""
        if (sums := self.sums) is None:
            return self.closed
        is_read = sums.weights > 0
        weights = np.where(is_read, sums.weights, 1.0)
        readings = sums.readings / weights
        variances = np.where(is_read, 1 / weights + self.sensors.model_variances(readings), np.inf)
        newest = Measurement(
            sums.setting / sums.frames, readings, variances, sums.source, self.beam, sums.frames
        )
        return (*self.closed, newest)

    def holds(self, seen: Observation, by_setting: Array) -> bool:
        """Whether this frame is one more of the newest measurement."""
        if (sums := self.sums) is None:
            return True
        moved = by_setting @ (seen.setting - sums.setting / sums.frames)
        if not np.square(moved) @ (1 / seen.variances) < SAME_SETTING:
            return False
        both = seen.present & (sums.weights > 0)
        misses = seen.readings[both] - sums.readings[both] / sums.weights[both]
        chi2 = np.square(misses) @ (1 / (seen.variances[both] + 1 / sums.weights[both]))
        return bool(chi2 < surprise_limit(len(misses)))

    def with_frame(self, seen: Observation, source: Array) -> "Memory":
        """The frame is added to the newest measurement."""
        weights = seen.present / seen.variances
        added = _Sums(1, seen.setting, weights * seen.readings, weights, source)
        if (sums := self.sums) is not None:
            added = _Sums(
                sums.frames + 1,
                sums.setting + added.setting,
                sums.readings + added.readings,
                sums.weights + weights,
                source,
            )
        return self._replace(sums=added)

    def with_new_setting(self) -> "Memory":
        """The next frame begins a new measurement."""
        return self._replace(closed=_bounded(self.recent), sums=None)

    def with_new_source(self) -> "Memory":
        """So it does, and it shares no source with those before."""
        return self.with_new_setting()._replace(beam=self.beam + 1)

    def with_new_machine(self, *, was_healthy: bool) -> "Memory":
        """What was measured of a faulty machine is dropped: it would carry a wrong story along."""
        kept = list(self.recent) if was_healthy else []
        while kept and kept[-1].frames < SURE_FRAMES:
            kept.pop()
        return Memory(
            self.sensors, _bounded((*self.healthy, *kept)) if kept else self.healthy, beam=self.beam + 1
        )


def about_newest(measurements: tuple[Measurement, ...]) -> tuple[Measurement, ...]:
    """The model's errors grow with the beam's distance from the newest, so a far measurement counts less."""
    if not measurements:
        return ()
    newest = measurements[-1]
    is_read = np.isfinite(newest.variances)
    return tuple(
        one._replace(
            variances=one.variances + np.square(FAR_ERROR * (one.readings - newest.readings)) * is_read
        )
        for one in measurements
    )


def _bounded(measurements: tuple[Measurement, ...]) -> tuple[Measurement, ...]:
    """The briefest go first, and of those that are alike the oldest."""
    kept = list(measurements)
    while len(kept) > MOST_MEASUREMENTS:
        worth = [min(one.frames, AMPLE_FRAMES) for one in kept[:-PROTECTED]]
        del kept[worth.index(min(worth))]
    return tuple(kept)
