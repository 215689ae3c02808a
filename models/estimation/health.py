"""Which monitors can be believed."""

from enum import StrEnum

import numpy as np

from beamwarden.models.arrays import Array, Indices, Mask
from beamwarden.models.sensors import Sensors

LEAST_SILENCE = 10  # frames without a new reading before a monitor is missing
FIRST_INTERVAL = 40.0  # frames; the pace assumed of a monitor that has read only once
SILENT_INTERVALS = 3
RARE_WILD = 0.001  # share of a sound monitor's readings
WILD_MEMORY = 0.995  # per reading
MISSED_WILD = 8.0  # that were due at its share and did not come: the monitor has been mended
SPIKING_FROM = 0.012  # share of wild readings: three in quick succession
SPIKING_UNTIL = 0.002
UNUSABLE_FROM = 0.5
SCALE_LIMIT = 0.1  # error of scale that is a fault
LEAST_MONITORS = 3  # in each plane; fewer cannot give a size, a slope and a check on them
LEAST_SHARE = 0.35


class Health(StrEnum):
    """In the order of the PV's choices. A monitor has the last of these that holds for either plane."""

    OK = "ok"
    MISCALIBRATED = "miscalibrated"
    SPIKING = "spiking"
    SWAPPED = "swapped"
    STUCK = "stuck"
    DEAD = "dead"


class Watch:
    """Keeps the record of each reading: its silences, its repeats and its wild values."""

    def __init__(self, sensors: Sensors) -> None:
        count = len(sensors)
        self._sensors = sensors
        self._last = np.full(count, np.nan)
        self._silence = np.full(count, np.inf)  # frames since the last new value
        self._interval = np.full(count, FIRST_INTERVAL)
        self._repeats = np.zeros(count, dtype=bool)  # whether the last value was the one before
        self._wild_share = np.zeros(count)
        self._tame_run = np.zeros(count, dtype=int)  # readings since the last wild one
        self._is_spiking = np.zeros(count, dtype=bool)

    def fresh(self, readings: Array) -> Mask:
        """Noise never repeats, so a repeat tells nothing new, unless a noise-free beam repeats as a whole."""
        present: Mask = np.isfinite(readings)
        if not self._sensors.of_monitor:
            return present
        repeats = readings == self._last
        if not (self._silence.any() or repeats.any()) and present.all():  # the usual frame
            self._last = readings
            self._interval += (1 - self._interval) / 4
            return present
        if np.count_nonzero(repeats) > np.count_nonzero(present) * 0.9:
            repeats[:] = False
        fresh: Mask = present & ~repeats

        self._repeats = np.where(present, repeats, self._repeats)
        self._last = np.where(present, readings, self._last)
        self._silence += 1
        is_timed = fresh & np.isfinite(self._silence)
        self._interval[is_timed] += (np.minimum(self._silence, 10 * self._interval) - self._interval)[
            is_timed
        ] / 4
        self._silence[fresh] = 0
        return fresh

    def note_wild(self, present: Mask, wild: Mask | None) -> None:
        if wild is None and not self._wild_share.any():
            return
        self._wild_share[present] *= WILD_MEMORY
        self._tame_run += present
        self._wild_share[self._wild_share < RARE_WILD / 10] = 0.0
        self._wild_share[self._wild_share * self._tame_run > MISSED_WILD] = 0.0
        if wild is not None:
            self._wild_share[wild] += 1 - WILD_MEMORY
            self._tame_run[wild] = 0
        self._is_spiking = self._wild_share > np.where(self._is_spiking, SPIKING_UNTIL, SPIKING_FROM)

    def forgive(self) -> None:
        """The readings that were called wild had been judged by a wrong story."""
        self._wild_share[:] = 0.0
        self._is_spiking[:] = False

    def wild_costs(self) -> Array:
        """Of setting each reading aside: less for one that is often wild."""
        costs: Array = -2 * np.log(RARE_WILD + self._wild_share)
        return costs

    def of_monitors(self, order: Indices, scales: Array) -> dict[int, Health]:
        """By position in line.monitors. `order` and `scales` are the twin's."""
        if not self._sensors.of_monitor:
            return {}
        silent = self._silent()
        signs = {
            Health.MISCALIBRATED: np.abs(scales - 1) > SCALE_LIMIT,
            Health.SPIKING: self._is_spiking,
            Health.SWAPPED: order != np.arange(len(order)),
            Health.STUCK: silent & self._repeats,
            Health.DEAD: silent & ~self._repeats,
        }
        found = dict.fromkeys(self._sensors.monitor.tolist(), Health.OK)
        for health, holds in signs.items():
            found |= dict.fromkeys(self._sensors.monitor[holds].tolist(), health)
        return found

    def lacking(self) -> list[int]:
        """The monitors that give nothing usable, if too few others are left; else none."""
        if not (self._silence.any() or self._is_spiking.any()):
            return []
        unusable = self._silent() | (self._wild_share > UNUSABLE_FROM)
        if not self._sensors.of_monitor or not unusable.any():
            return []
        for plane in (0, 1):
            own = self._sensors.channel == plane
            needed = min(own.sum(), max(LEAST_MONITORS, LEAST_SHARE * own.sum()))
            if (own & ~unusable).sum() < needed:
                return sorted(set(self._sensors.monitor[unusable].tolist()))
        return []

    def _silent(self) -> Mask:
        silent: Mask = self._silence > np.maximum(LEAST_SILENCE, SILENT_INTERVALS * self._interval)
        return silent
