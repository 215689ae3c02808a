"""The numbers that the twin fits, and the readings that follow from them.

They are a case of the solver, with each magnet's gain in place of its field, and then the scale of each
reading. For a profile, those scales take up what hard edges get wrong in the same way in every frame.
"""

from typing import NamedTuple

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.familiar import source_reach
from beamwarden.models.optics.beamline import Beamline

from .sensors import Sensors

LEAST_SOURCE_SPREAD = 0.05  # of each size, of the angular spread, and of the current
SMALLEST_SHARE = 0.02  # of a nominal size or emittance; keeps a wild fit solvable
PROFILE_BIAS = 0.008
OWN_SCALE_SHARE = 0.3  # of a monitor's error of scale, which its two planes do not share


class Linear(NamedTuple):
    """The expected readings in noise units, and their derivatives."""

    expected: Array
    by_values: Array  # (readings, parameters)
    by_setting: Array  # (readings, supplies)


class Parameters:
    def __init__(self, config: Config, sensors: Sensors) -> None:
        self.beamline = Beamline(config.line)
        self.sensors = sensors
        self.columns = self.beamline.columns
        self.case_size = len(self.beamline.nominal_case)
        scales = int(sensors.scale.max()) + 1
        self._scale_columns = self.case_size + sensors.scale
        self._rows = np.arange(len(sensors.scale))
        self.scales = slice(self.case_size, self.case_size + scales)

        self.nominal: Array = np.concatenate([self.beamline.nominal_case, np.ones(scales)])
        self.nominal[self.columns.fields] = 1.0
        self.spread = self._healthy_spread(config)
        self.prior = self._prior()

        self._lowest = np.full(self.case_size, -np.inf)
        self._lowest[:2] = SMALLEST_SHARE * self.nominal[:2]
        self._lowest[self.columns.emittances] = SMALLEST_SHARE * self.nominal[self.columns.emittances]

    def cases(self, values: Array, settings: Array) -> Array:
        """The solver's cases. Either argument may have rows."""
        fields = values[..., self.columns.fields] * (settings @ self.beamline.wiring.T)
        cases = np.empty((*fields.shape[:-1], self.case_size))
        np.maximum(values[..., : self.case_size], self._lowest, out=cases)
        cases[..., self.columns.fields] = fields
        return cases

    def expect(self, values: Array, settings: Array) -> Array:
        """A row of readings, in noise units, for each row of either argument."""
        sensors = self.sensors
        beams = self.beamline.sample(self.cases(values, settings), sensors.places)
        return sensors.in_noise_units(
            beams[:, sensors.channel, sensors.place] * values[..., self._scale_columns]
        )

    def linearise(self, values: Array, setting: Array) -> Linear:
        sensors = self.sensors
        beam, slopes = self.beamline.linearise(self.cases(values, setting), sensors.places)
        true = beam[sensors.channel, sensors.place]
        scales = values[self._scale_columns]
        readings = scales * true
        noise = sensors.noise(readings)

        by_case = slopes[sensors.channel, sensors.place] * (scales / noise)[:, None]
        by_values = np.zeros((len(true), len(values)))
        by_values[:, : self.case_size] = by_case
        by_values[:, self.columns.fields] *= self.beamline.wiring @ setting
        by_values[self._rows, self._scale_columns] = true / noise
        return Linear(sensors.in_noise_units(readings), by_values, self.by_setting(by_case, values))

    def by_setting(self, by_case: Array, values: Array) -> Array:
        """Derivatives by the supplies, from those by the case along the last axis."""
        fields = self.columns.fields
        by_setting: Array = by_case[..., fields] @ (values[fields, None] * self.beamline.wiring)
        return by_setting

    def _healthy_spread(self, config: Config) -> Array:
        priors = config.supervisor.priors
        columns = self.columns
        x, y, _, _, current = self.nominal[columns.source]
        emittance_x, emittance_y = self.nominal[columns.emittances]
        least = LEAST_SOURCE_SPREAD * np.array([x, y, emittance_x / x, emittance_y / y, current])
        uniform = source_reach(self.beamline.source, config.familiar) / np.sqrt(3)

        spread = np.empty_like(self.nominal)
        spread[columns.source] = np.maximum(uniform, least)
        spread[columns.emittances] = priors.emittance * self.nominal[columns.emittances]
        spread[columns.shares] = priors.neutralisation * self.nominal[columns.shares]
        spread[columns.fields] = priors.gain
        spread[columns.shifts] = priors.position
        spread[self.scales] = PROFILE_BIAS if self.sensors.monitor is None else priors.monitor_scale
        return spread

    def _prior(self) -> Array:
        """Magnets on one supply err alike in part, and so do the two planes of a monitor."""
        alike = np.eye(len(self.nominal))
        wired = (self.beamline.wiring != 0).astype(float)
        alike[self.columns.fields, self.columns.fields] = (wired @ wired.T + np.eye(len(wired))) / 2
        if (monitor := self.sensors.monitor) is not None:
            own = OWN_SCALE_SHARE**2
            alike[self.scales, self.scales] = (1 - own) * (monitor[:, None] == monitor) + own * np.eye(
                len(monitor)
            )
        prior: Array = alike * np.outer(self.spread, self.spread)
        return prior
