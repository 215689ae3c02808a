"""What extremum seeking minimises, and its dither. Both follow from the goal and the nominal lattice."""

import math
from typing import NamedTuple

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.goal.protocol import Errors, Goal
from beamwarden.models.optics.beamline import Beamline

from .leverage import leverage

PATH_WEIGHT = 1.3
WALL_WEIGHT = 6.0
WALL_START = 0.66  # share of the aperture
TETHER = 3e-4  # per squared beating; stops the many combinations that barely matter from wandering
OFFSET = 0.008  # keeps the logarithm's slope finite
EVENNESS = 0.32  # a supply's dither goes as its sensitivity to the power of minus this
BALANCE = 0.7  # 0 leaves the errors as they are; 1 makes them all equally easy to move
WEAKEST = 0.05  # no supply or combination of errors counts as weaker than this share of the strongest
PROBE = 4e-3  # beating


class Cost(NamedTuple):
    value: float  # a logarithm, so that one gain suits small errors and large
    error: float  # the part that good tuning removes


class CostFunction:
    """The goal's own errors, plus a wall term and a tether to the reference tune.

    The supplies move some combinations of the errors ten times less than others, and ES would lag in those.
    So the errors are weighted to even that out, and added in quadrature. `dither` is each supply's
    amplitude, in T/m, at which the dither alone makes an error of 1.
    """

    def __init__(self, config: Config, goal: Goal) -> None:
        beamline = Beamline(config.line)
        self._goal = goal
        self._reference = beamline.reference
        self._leverage = leverage(beamline)
        self._aperture = beamline.aperture(goal.places)
        design = beamline.sample(beamline.nominal_case[None], goal.places)[0]
        self._wall_start = max(WALL_START, float((design[:2] / self._aperture).max()))

        response = self._response(beamline) / self._leverage
        free = np.logical_not(config.locks())
        dither = free * _shares(np.linalg.norm(response, axis=0)) ** -EVENNESS
        directions, strengths, _ = np.linalg.svd(response * dither, full_matrices=False)
        self._balance = (directions * np.where(strengths > 1e-9, _shares(strengths) ** -BALANCE, 1.0)).T
        effect = float(np.linalg.norm(self._balance @ (response * dither))) / math.sqrt(2)
        self.dither: Array = dither / self._leverage / max(effect, PROBE)

    def __call__(self, beam: Array, setpoints: Array) -> Cost:
        """`beam` is at the goal's places."""
        errors = self._goal.errors(beam)
        main = _main(errors)
        size = float(np.linalg.norm(self._balance @ main))
        wall = WALL_WEIGHT * max(0.0, float((beam[:2] / self._aperture).max()) - self._wall_start) ** 2
        path = PATH_WEIGHT * float(errors.squared @ errors.squared) if len(errors.absolute) else 0.0
        away = self._leverage * (setpoints - self._reference)
        return Cost(math.log(OFFSET + size + wall + path + TETHER * float(away @ away)), size + wall)

    def _response(self, beamline: Beamline) -> Array:
        """Each main error per T/m of each supply, at the reference tune."""
        probes = np.diag(PROBE / self._leverage)
        cases = np.tile(beamline.nominal_case, (2 * len(probes), 1))
        cases[:, beamline.columns.fields] += np.concatenate([probes, -probes]) @ beamline.wiring.T
        up, down = np.split(_main(self._goal.errors(beamline.sample(cases, self._goal.places))), 2)
        response: Array = (up - down).T / (2 * probes.diagonal())
        return response


def _main(errors: Errors) -> Array:
    """The errors that tuning can bring to zero."""
    return errors.absolute if errors.absolute.shape[-1] else errors.squared


def _shares(strengths: Array) -> Array:
    shares: Array = np.maximum(strengths / max(strengths.max(), 1e-12), WEAKEST)
    return shares
