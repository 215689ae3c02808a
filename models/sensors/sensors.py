"""The flat list of readings that the twin is fitted to, whatever instruments give them."""

from collections.abc import Mapping, Sequence, Set

import numpy as np
from scipy.linalg import block_diag

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array, Indices

from .kind import MODEL_ERROR, SensorKind
from .profile import Profile
from .size import SizeMonitors

NO_MONITOR = -1


class Sensors:
    """Every array but `places` and `scale_prior` has one entry for each reading."""

    def __init__(self, kinds: Sequence[SensorKind]) -> None:
        self.kinds = kinds
        readings = [reading for kind in kinds for reading in kind.readings]
        self.places, self.place = np.unique([one.z for one in readings], return_inverse=True)
        self.channel: Indices = np.array([one.channel for one in readings])
        self.floor: Array = np.array([one.floor for one in readings])
        self.share: Array = np.array([one.share for one in readings])
        self.monitor: Indices = np.array(
            [NO_MONITOR if one.monitor is None else one.monitor for one in readings]
        )

        self.scale_prior: Array = block_diag(*(kind.scale_prior for kind in kinds))
        firsts = np.cumsum([0, *(len(kind.scale_prior) for kind in kinds[:-1])])
        self.scale: Indices = np.array(
            [first + one.scale for first, kind in zip(firsts, kinds, strict=True) for one in kind.readings]
        )

        numbers = np.unique(self.monitor[self.monitor != NO_MONITOR]).tolist()
        self.of_monitor: dict[int, Indices] = {i: np.flatnonzero(self.monitor == i) for i in numbers}

    @classmethod
    def of(cls, config: Config) -> "Sensors":
        """Those that the config's `machine` section gives the daemon."""
        return cls([SizeMonitors(config) if config.machine.monitors else Profile(config)])

    def __len__(self) -> int:
        return len(self.channel)

    def problem(self, measurements: Mapping[str, Array]) -> str:
        """Why a frame with these values is unusable; empty if it is good."""
        for kind in self.kinds:
            if kind.name not in measurements:
                return f"frame has no {kind.name}"
            if problem := kind.problem(measurements[kind.name]):
                return problem
        return ""

    def read(self, measurements: Mapping[str, Array]) -> Array:
        """A frame's values, by kind, as readings of the envelope in m and rad. NaN for none."""
        return np.concatenate([kind.read(measurements[kind.name]) for kind in self.kinds])

    def order_with(self, swapped: Set[int]) -> Indices:
        """The reading that stands in for each, if these monitors have their planes swapped."""
        order = np.arange(len(self))
        for monitor in swapped:
            order[self.of_monitor[monitor]] = self.of_monitor[monitor][::-1]
        return order

    def in_noise_units(self, readings: Array) -> Array:
        """On a scale whose configured noise is 1 everywhere. It is logarithmic for a wide beam."""
        scaled: Array = np.arcsinh(readings * (self.share / self.floor)) / self.share
        return scaled

    def from_noise_units(self, scaled: Array) -> Array:
        """The inverse of `in_noise_units`."""
        readings: Array = np.sinh(scaled * self.share) * (self.floor / self.share)
        return readings

    def noise(self, readings: Array) -> Array:
        """The configured standard deviation of these readings, in m and rad."""
        noise: Array = np.hypot(self.floor, self.share * readings)
        return noise

    def model_variances(self, scaled: Array) -> Array:
        """What the model may get wrong about such readings, in noise units. No averaging removes it."""
        readings = self.from_noise_units(scaled)
        variances: Array = np.square(MODEL_ERROR * readings / self.noise(readings))
        return variances
