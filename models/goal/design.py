"""Keep the design optics: the beam that the reference tune gives on the nominal line."""

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.optics.beamline import Beamline

from .matching import betatron_beam, emittances, size_errors, slope_errors
from .protocol import Errors

EVEN_PLACES = 24  # besides one in each magnet


class DesignGoal:
    """Half of the penalty is the size along the line, and half the mismatch that it hands on at its end."""

    def __init__(self, config: Config) -> None:
        line = config.line
        beamline = Beamline(line)
        middles = [magnet.entrance + magnet.length / 2 for magnet in line.magnets]
        wanted = np.concatenate([middles, np.linspace(0, line.length, EVEN_PLACES + 1)[1:]])

        # On the grid, so that a profile holds them exactly.
        samples = np.unique(np.round(wanted / beamline.z[1]).astype(int))
        self.places: Array = beamline.z[samples]
        self._design = beamline.solve()[:, samples]
        self._divergences = emittances(line) / betatron_beam(line, line.length)[:2]
        self._tolerance = config.goal.tolerance

    def errors(self, beam: Array) -> Errors:
        batch = beam.shape[:-2]
        sizes = size_errors(beam[..., :2, :], self._design[:2])
        slopes = slope_errors(beam[..., -1], self._design[:, -1], self._divergences)

        along = sizes.reshape(*batch, -1) / np.sqrt(4 * len(self.places))
        at_end = np.concatenate([sizes[..., -1], slopes], axis=-1) / 2
        return Errors.of_squares(np.concatenate([along, at_end], axis=-1) / self._tolerance)
