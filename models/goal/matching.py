"""Goals at one point: Twiss values, or a spot size. Their errors are relative errors of size."""

import numpy as np

from beamwarden.config.line import MIN_RADIUS, Line
from beamwarden.config.schema import Config
from beamwarden.models.arrays import RMS_PER_ENVELOPE, Array
from beamwarden.models.optics.beamline import Beamline

from .protocol import Errors

_LEAST_SIZE = MIN_RADIUS / 1000  # m; a measured size may be zero or below


def size_errors(sizes: Array, wanted: Array) -> Array:
    errors: Array = np.log(np.maximum(sizes, _LEAST_SIZE) / wanted)
    return errors


def slope_errors(beam: Array, wanted: Array, divergences: Array) -> Array:
    """The beating of size that a wrong slope causes downstream. The last axis of a beam is X, Y, X', Y'."""
    matched = wanted[2:] * beam[..., :2] / wanted[:2]
    errors: Array = (beam[..., 2:] - matched) / (2 * divergences)
    return errors


def emittances(line: Line) -> Array:
    return np.array([line.source.emittance_x, line.source.emittance_y])


def nominal_beam(line: Line, z: float) -> Array:
    beamline = Beamline(line)
    beam: Array = beamline.sample(beamline.nominal_case[None], np.array([z]))[0, :, 0]
    return beam


def betatron_beam(line: Line, z: float) -> Array:
    """The nominal X, Y, X' and Y' at z, without the width that dispersion adds."""
    source = line.source.model_copy(update={"momentum_spread": 0.0})
    return nominal_beam(line.model_copy(update={"source": source}), z)


class TwissGoal:
    """A profile cannot tell dispersion from emittance, so the dispersion is wanted as in the design."""

    def __init__(self, config: Config) -> None:
        line = config.line
        goal = config.goal
        z = goal.place(line)
        self.places = np.array([z])
        self._planes = np.flatnonzero([goal.beta_x is not None, goal.beta_y is not None])
        self._tolerance = goal.tolerance * np.sqrt(len(self._planes))

        beta = np.array([goal.beta_x or 1.0, goal.beta_y or 1.0])
        alpha = np.array([goal.alpha_x or 0.0, goal.alpha_y or 0.0])
        total = nominal_beam(line, z)
        betatron = betatron_beam(line, z)
        squares = beta * emittances(line) + np.maximum(total[:2] ** 2 - betatron[:2] ** 2, 0)
        moments = -alpha * emittances(line) + total[:2] * total[2:] - betatron[:2] * betatron[2:]
        self._wanted = np.concatenate([np.sqrt(squares), moments / np.sqrt(squares)])
        self._divergences = np.sqrt(emittances(line) / beta)

    def errors(self, beam: Array) -> Errors:
        sizes = size_errors(beam[..., :2, 0], self._wanted[:2])
        slopes = slope_errors(beam[..., 0], self._wanted, self._divergences)
        errors = np.concatenate([sizes[..., self._planes], slopes[..., self._planes]], axis=-1)
        return Errors.of_squares(errors / self._tolerance)


class SpotGoal:
    def __init__(self, config: Config) -> None:
        goal = config.goal
        sizes = np.array([goal.x_rms or 0.0, goal.y_rms or 0.0])
        self.places = np.array([goal.place(config.line)])
        self._planes = np.flatnonzero(sizes)
        self._wanted = sizes[self._planes] / RMS_PER_ENVELOPE
        self._tolerance = goal.tolerance * np.sqrt(len(self._planes))

    def errors(self, beam: Array) -> Errors:
        return Errors.of_squares(size_errors(beam[..., self._planes, 0], self._wanted) / self._tolerance)
