"""The simulated size monitors, and the ways in which they fail."""

from collections.abc import Iterable

import numpy as np

from beamwarden.config.scenario import MonitorFault
from beamwarden.config.schema import Config
from beamwarden.models.arrays import RMS_PER_ENVELOPE, Array

SPIKE_CHANCE = 0.2  # of each reading of a spiking monitor
SPIKE_FACTOR = 5.0  # a spike is up to this many times too large or too small


class Monitors:
    def __init__(self, config: Config, scales: Array, rng: np.random.Generator, *, noise: bool) -> None:
        monitors = config.line.monitors
        self._index = {monitor.name.lower(): i for i, monitor in enumerate(monitors)}
        self._blind = np.array([[plane not in one.planes for one in monitors] for plane in "xy"], dtype=bool)
        self._scales = scales
        self._rng = rng
        self._floor = config.noise.monitor * noise
        self._share = config.noise.monitor_share * noise
        self._last: Array | None = None

    def read(self, envelopes: Array, faults: Iterable[MonitorFault]) -> Array:
        """Rms sizes in m, from the true envelopes; both have the shape (2, monitors). NaN is no reading."""
        sizes = RMS_PER_ENVELOPE * self._scales * envelopes
        sizes += np.hypot(self._floor, self._share * sizes) * self._rng.standard_normal(sizes.shape)
        for fault in faults:
            i = self._index[fault.monitor.lower()]
            sizes[:, i] = self._spoiled(fault.fault, sizes[:, i], i)
        sizes[self._blind] = np.nan
        self._last = sizes
        return sizes

    def _spoiled(self, fault: str, pair: Array, index: int) -> Array:
        if fault == "stuck":
            return pair if self._last is None else self._last[:, index]
        if fault == "swapped":
            return pair[::-1].copy()
        if fault == "spiking":
            factors = np.exp(self._rng.uniform(-1, 1, 2) * np.log(SPIKE_FACTOR))
            return np.where(self._rng.random(2) < SPIKE_CHANCE, factors * pair, pair)
        return np.full(2, np.nan)
