"""The numbers that the twin fits, and the readings that follow from them.

They are a case of the solver, with each magnet's gain in place of its field, and then the scale of each
reading. `blocks.py` says what each block of them means.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.optics.beamline import Beamline
from beamwarden.models.sensors import Sensors

from .blocks import Block, Emittances, Gains, Neutralisation, Scales, Shifts, Source

SMALLEST_SHARE = 0.002  # of a nominal size or emittance; keeps a wild fit solvable


class Linear(NamedTuple):
    """The expected readings in noise units, and their derivatives."""

    expected: Array
    by_values: Array  # (readings, parameters)
    by_setting: Array  # (readings, supplies)


class Parameters:
    def __init__(self, config: Config, sensors: Sensors) -> None:
        self.beamline = Beamline(config.line)
        self.sensors = sensors
        self.case_size = len(self.beamline.nominal_case)
        self.source = Source(config, self.beamline)
        self.emittances = Emittances(config, self.beamline)
        self.gains = Gains(config, self.beamline)
        self.shifts = Shifts(config, self.beamline)
        self.scales = Scales(config, sensors, self.case_size)
        self.blocks: list[Block] = [  # in the order of their columns
            self.source,
            self.emittances,
            Neutralisation(config, self.beamline),
            self.gains,
            self.shifts,
            self.scales,
        ]
        self.nominal: Array = np.concatenate([block.nominal for block in self.blocks])
        self.spread: Array = np.concatenate([block.spread for block in self.blocks])
        self.prior: Array = block_diag(*(block.prior for block in self.blocks))

        self._scale_columns = self.case_size + sensors.scale
        self._rows = np.arange(len(sensors))
        self._lowest = np.full(self.case_size, -np.inf)
        self._lowest[:2] = SMALLEST_SHARE * self.nominal[:2]
        self._lowest[self.emittances.columns] = SMALLEST_SHARE * self.emittances.nominal
        # Space charge that attracts would pinch the beam, and the solver would crawl.
        self._lowest[self.source.columns.stop - 1] = 0.0
        self._lowest[self.beamline.columns.shares] = 0.0

    def cases(self, values: Array, settings: Array) -> Array:
        """The solver's cases. Either argument may have rows."""
        fields = values[..., self.gains.columns] * (settings @ self.beamline.wiring.T)
        cases = np.empty((*fields.shape[:-1], self.case_size))
        np.maximum(values[..., : self.case_size], self._lowest, out=cases)
        cases[..., self.gains.columns] = fields
        return cases

    def expect(self, values: Array, settings: Array) -> Array:
        """A row of readings, in noise units, for each row of either argument."""
        sensors = self.sensors
        beams = self.beamline.sample(self.cases(values, settings), sensors.places)
        return sensors.in_noise_units(
            beams[:, sensors.channel, sensors.place] * values[..., self._scale_columns]
        )

    def linearise(self, values: Array, setting: Array) -> Linear:
        """The readings that these values and this setting give, with their derivatives."""
        sensors = self.sensors
        beam, by_case = self.beamline.linearise(self.cases(values, setting), sensors.places)
        true = beam[sensors.channel, sensors.place]
        scales = values[self._scale_columns]
        readings = scales * true
        noise = sensors.noise(readings)

        by_case = by_case[sensors.channel, sensors.place] * (scales / noise)[:, None]
        by_values = np.zeros((len(true), len(values)))
        by_values[:, : self.case_size] = self.by_values(by_case, setting)
        by_values[self._rows, self._scale_columns] = true / noise
        return Linear(sensors.in_noise_units(readings), by_values, self.by_setting(by_case, values))

    def by_values(self, by_case: Array, setting: Array) -> Array:
        """Derivatives by the first `case_size` values, from those by the case along the last axis."""
        by_values = by_case.copy()
        by_values[..., self.gains.columns] *= self.beamline.wiring @ setting
        return by_values

    def by_setting(self, by_case: Array, values: Array) -> Array:
        """Derivatives by the supplies, from those by the case along the last axis."""
        gains = self.gains.columns
        by_setting: Array = by_case[..., gains] @ (values[gains, None] * self.beamline.wiring)
        return by_setting
