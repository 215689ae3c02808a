"""What a setting costs: the goal's penalty, and a charge for leaving no room for a jump of the source.

When the source jumps, one pulse passes the magnets as they were set for the last beam.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from beamwarden.models.arrays import Array
from beamwarden.models.familiar import source_reach
from beamwarden.models.goal.judge import Judge
from beamwarden.models.optics.boundaries import landmarks

from .dataset import Cases, Sampler

CLEARANCE = 0.9  # share of the aperture that a beam may fill after the worst jump of the source
WALL_WEIGHT = 1.0  # on the square of the share by which it fills more
WATCHED_JUMPS = 8  # the worst for each setting; only these steer a step
PROBE = 1e-4  # of an action, for the derivatives of a goal's errors
CHUNK_VALUES = 100_000  # derivatives worked on at once, so that they stay in the cache


class Costs(NamedTuple):
    cost: Array  # of each case
    jumps: Array  # (jumps, cases, numbers): machines with the sources nearest the wall, the worst last


class Quadratic(NamedTuple):
    """Each case's cost as a function of its actions, near the present ones."""

    gradient: Array
    curvature: Array


class SettingCost:
    """The penalty P counts as log(1 + P), so that a few hopeless beams do not outweigh the others."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler = sampler
        self._beamline = beamline = sampler.beamline
        self._goal = Judge(sampler.config).goal
        self._places = landmarks(beamline.line)
        self._aperture = beamline.aperture(self._places)

        # A line that is tight by design may stay as tight as its reference tune leaves it.
        corners = self._corners(beamline.source)
        designed = np.tile(beamline.nominal_case, (len(corners), 1))
        designed[:, beamline.columns.source] = corners
        self._allowed = np.maximum(CLEARANCE, self._fills(designed).max(axis=0))
        self._jumps = self._corners(sampler.regime.machine[beamline.columns.source])

    def __call__(self, cases: Cases, doubted: Array) -> Costs:
        """The margin to the wall is judged on the machines `doubted`, one for each case."""
        beams = self._beamline.sample(self._sampler.as_solved(cases), self._goal.places)
        cost = np.log1p(self._goal.errors(beams).penalty())

        columns = self._beamline.columns.source
        rows = self._sampler.as_solved(Cases(doubted, cases.setpoints))
        nearness = []
        for source in self._jumps:
            rows[:, columns] = source
            excess = self._excess(rows)
            nearness.append(excess.max(axis=(1, 2)))
            cost += np.log1p(WALL_WEIGHT * np.square(np.maximum(excess, 0)).sum(axis=(1, 2)))

        jumps = np.tile(doubted, (WATCHED_JUMPS, 1, 1))
        jumps[:, :, columns] = self._jumps[np.argsort(nearness, axis=0)[-WATCHED_JUMPS:]]
        return Costs(cost, jumps)

    def expand(self, cases: Cases, jumps: Array, rounding: float) -> Quadratic:
        """By Gauss and Newton. The corner of an error's magnitude is rounded off within `rounding`."""
        size = max(1, CHUNK_VALUES // (4 * len(self._goal.places) * cases.setpoints.shape[1]))
        parts = [self._expand_goal(cases[i : i + size], rounding) for i in range(0, len(cases), size)]
        total = Quadratic(*map(np.concatenate, zip(*parts, strict=True)))
        for machines in jumps:
            self._add_wall(total, Cases(machines, cases.setpoints))
        return total

    def _expand_goal(self, cases: Cases, rounding: float) -> Quadratic:
        rows = zip(self._sampler.as_solved(cases), cases.machines, strict=True)
        linear = [self._linearise(row, machine, self._goal.places) for row, machine in rows]
        beams, slopes = map(np.array, zip(*linear, strict=True))
        errors = self._goal.errors(beams)
        probed = self._goal.errors(beams[:, None] + PROBE * slopes)

        values = np.concatenate(errors, axis=-1)
        jacobian = (np.concatenate(probed, axis=-1) - values[:, None]) / PROBE
        of_magnitudes = 1 / np.hypot(errors.absolute, rounding)
        weights = np.concatenate([of_magnitudes, np.full_like(errors.squared, 2)], axis=-1)
        weighted = jacobian * (weights * errors.reward()[:, None])[:, None]
        return Quadratic((weighted @ values[..., None])[..., 0], weighted @ jacobian.transpose(0, 2, 1))

    def _add_wall(self, total: Quadratic, cases: Cases) -> None:
        rows = self._sampler.as_solved(cases)
        excess = self._excess(rows)
        for i in np.flatnonzero((excess > 0).any(axis=(1, 2))):
            over = excess[i] > 0
            values = excess[i][over]
            slopes = self._linearise(rows[i], cases.machines[i], self._places)[1]
            jacobian = slopes[:, :2][:, over] / self._aperture[over]
            weight = 2 * WALL_WEIGHT / (1 + WALL_WEIGHT * values @ values)
            total.gradient[i] += weight * jacobian @ values
            total.curvature[i] += weight * jacobian @ jacobian.T

    def _linearise(self, row: Array, machine: Array, places: Array) -> tuple[Array, Array]:
        """The beam, and its derivatives by the actions, with shape (supplies, 4, places)."""
        fields = self._beamline.columns.fields
        beam, slopes = self._beamline.linearise(row, places)
        fields_per_action = machine[fields, None] * self._beamline.wiring * self._sampler.regime.reach
        by_action = fields_per_action.T @ slopes.reshape(beam.size, -1)[:, fields].T
        return beam, by_action.reshape(-1, *beam.shape)

    def _corners(self, middle: Array) -> Array:
        """The extreme sizes and slopes, each with the highest current."""
        signs = np.array([(*signs, 1) for signs in product((-1, 1), repeat=4)])
        corners: Array = middle + source_reach(middle, self._sampler.config.familiar) * signs
        return corners

    def _fills(self, rows: Array) -> Array:
        return self._beamline.sample(rows, self._places)[:, :2] / self._aperture

    def _excess(self, rows: Array) -> Array:
        excess: Array = self._fills(rows) - self._allowed
        return excess
