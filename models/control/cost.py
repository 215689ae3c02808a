"""What extremum seeking minimises, and its dither. Both follow from the nominal lattice."""

import math
from typing import NamedTuple

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.goal.paper import BeamSummary, summarise
from beamwarden.models.optics.beamline import Beamline

PATH_WEIGHT = 1.3
WALL_WEIGHT = 6.0
WALL_START = 0.66  # share of the pipe radius
TETHER = 0.0036  # per (T/m)²; stops the many combinations that barely matter from wandering
OFFSET = 0.008  # keeps the logarithm's slope finite
END_SHARE = 0.004  # of the samples; a straight line through these gives the end values, with less noise
EVENNESS = 0.32  # a magnet's dither goes as its sensitivity to the power of minus this
BALANCE = 0.7  # 0 leaves the end errors as they are; 1 makes them all equally easy to move
WEAKEST = 0.05  # no magnet or combination of errors counts as weaker than this share of the strongest
PROBE = 1e-3  # T/m


class Cost(NamedTuple):
    value: float  # a logarithm, so that one gain suits small errors and large
    error: float  # the part that good tuning removes: end errors and nearness to the wall


class CostFunction:
    """The reward's own terms, plus a wall term and a tether to the reference tune.

    The magnets move some combinations of the four end errors ten times less than others, and ES would lag
    in those. So the errors are weighted to even that out, and added in quadrature. `dither` is each
    magnet's amplitude, in T/m, at which the dither alone makes an end error of 1.
    """

    def __init__(self, config: Config) -> None:
        self._weights, self._pipe_radius = config.reward, config.line.pipe_radius
        self._beamline = Beamline(config.line)
        samples = np.arange(1 - max(2, round(END_SHARE * config.line.points)), 1)
        self._end_fit = np.linalg.pinv(np.vander(samples, 2))[1]

        free = np.logical_not(config.locks())
        response = self._response()
        dither = free * _shares(np.linalg.norm(response, axis=0)) ** -EVENNESS
        directions, strengths, _ = np.linalg.svd(response * dither, full_matrices=False)
        self._balance = (directions * _shares(strengths) ** -BALANCE).T
        effect = float(np.linalg.norm(self._balance @ (response * dither))) / math.sqrt(2)
        self.dither: Array = dither / max(effect, PROBE)

    def __call__(self, profile: Array, summary: BeamSummary, setpoints: Array) -> Cost:
        x, y, xp, yp = (profile[:, -len(self._end_fit) :] @ self._end_fit).tolist()
        ends = math.hypot(*self._balance @ summary._replace(end=(x, y, xp, yp)).end_errors(self._weights))
        wall = WALL_WEIGHT * max(0.0, summary.peak / summary.pipe_radius - WALL_START) ** 2
        away = setpoints - self._beamline.reference
        rest = PATH_WEIGHT * summary.path_penalty(self._weights) + TETHER * float(away @ away)
        return Cost(math.log(OFFSET + ends + wall + rest), ends + wall)

    def _response(self) -> Array:
        """Each end error per T/m of each magnet, at the reference tune."""

        def errors(change: Array) -> Array:
            profile = self._beamline.solve(self._beamline.reference + change)
            return np.array(summarise(profile, self._pipe_radius).end_errors(self._weights))

        probes = PROBE * np.eye(len(self._beamline.reference))
        return np.array([(errors(probe) - errors(-probe)) / (2 * PROBE) for probe in probes]).T


def _shares(strengths: Array) -> Array:
    shares: Array = np.maximum(strengths / max(strengths.max(), 1e-12), WEAKEST)
    return shares
