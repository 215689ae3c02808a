"""Steps towards the best setting on the twin: Gauss-Newton on the goal's errors, within a box."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.estimation.twin import Twin
from beamwarden.models.goal.protocol import Errors, Goal
from beamwarden.models.optics.boundaries import landmarks

from .bounded import bounded_minimum
from .leverage import leverage
from .margin import JumpWatch, Margin

PULL = 9e-4  # penalty per squared beating away from the reference; settles what barely matters
DAMPING = 0.01  # per squared beating of one step: what is not linear undoes a long step for little gain
WALL_FILL = 0.75  # share of the aperture from which the beam is charged
WALL_WEIGHT = 1.0  # on the excess, at each place
SMOOTHING = 0.002  # an error's magnitude is rounded off below this
PROBE = 1e-4  # beating, for the goal's derivatives
SMALL_STEP = 0.1  # beating; such a step needs no check on the nonlinear model
STALE_CHANGE = 0.05  # of any size, after which the derivatives are taken anew
SETTLED_STEP = 0.2  # beating
SHARES = np.array([1.0, 0.7, 0.45, 0.25, 0.12, 0.05, 0.02, 0.0])  # of a step, tried side by side
PULSES = hadamard(8)[:, [1, 2, 4, 7, 3]].astype(float)  # that stand for a jitter: uncorrelated, of variance 1


class Outlook(NamedTuple):
    """What the twin expects, for each of some settings."""

    reward: Array
    fill: Array  # the largest share of the aperture
    cost: Array  # what steering minimises


class _Response(NamedTuple):
    """Derivatives by the supplies. They serve for as long as the beam stays much the same."""

    beams: Array  # (pulses, 4, places)
    absolute: Array  # (supplies, errors of all the pulses)
    squared: Array
    hessian: Array  # of the squared errors and the pull
    fills: Array  # (pulses, 2, places, supplies)
    margin: Margin


class _LocalCost(NamedTuple):
    """The cost near one setting: a quadratic, and the magnitudes of some errors that are linear."""

    hessian: Array
    gradient: Array
    errors: Array
    response: Array  # (supplies, errors)
    smoothing: float  # a magnitude is rounded off below this

    def smoothings(self) -> list[float]:
        """Coarse first: an error that happens to be zero would otherwise pin the step."""
        coarse = float(np.abs(self.errors).max(initial=0))
        return [coarse, self.smoothing, self.smoothing] if coarse > self.smoothing else [self.smoothing]

    def quadratic(self, change: Array, smoothing: float) -> tuple[Array, Array]:
        """Each magnitude counts as the parabola that touches it after this change."""
        weighted = self.response / (2 * np.maximum(np.abs(self.errors + change @ self.response), smoothing))
        return self.hessian + weighted @ self.response.T, self.gradient + weighted @ self.errors


class Steering:
    def __init__(self, config: Config, twin: Twin, goal: Goal) -> None:
        beamline = twin.beamline
        self._twin = twin
        self._goal = goal
        self._reference = beamline.reference
        self.leverage = leverage(beamline)
        self.has_settled = False  # whether the last step was small
        self._pull = PULL * self.leverage**2
        self._damping = np.diag(DAMPING * self.leverage**2)
        self._response: _Response | None = None
        self._margin: Margin | None = None  # of the last response
        self._places = np.union1d(goal.places, landmarks(config.line))
        self._of_goal = np.searchsorted(self._places, goal.places)
        self._aperture = beamline.aperture(self._places)
        self._jumps = JumpWatch(config, twin, self._places)

        # A line whose own design comes nearer to the wall is not pushed away from its design.
        design = beamline.sample(beamline.nominal_case[None], self._places)[0]
        self._allowed = np.maximum(WALL_FILL, design[:2] / self._aperture)

    def outlook(self, settings: Array) -> Outlook:
        """Averaged over the jitter of the source, if there is any."""
        beams = self._beams(settings)
        penalty = self._goal.errors(beams[..., self._of_goal]).penalty().mean(axis=1)
        fills = (beams[:, :, :2] / self._aperture).max(axis=(1, 2, 3))
        pull = np.square(settings - self._reference) @ self._pull
        return Outlook(1 / (1 + penalty), fills, penalty + self._cost_of_wall(beams) + pull)

    def risks(self, settings: Array) -> Array:
        """The cost of each setting's nearness to the wall, for this beam and after a jump of the source."""
        return self._cost_of_wall(self._beams(settings)) + self._cost_of_margin(settings)

    def step(self, setting: Array, low: Array, high: Array) -> Array:
        """A better setting between `low` and `high`."""
        local = self._local(setting)
        change = np.zeros_like(setting)
        for smoothing in local.smoothings():
            hessian, gradient = local.quadratic(change, smoothing)
            if not np.isfinite(hessian.sum() + gradient.sum()):
                return setting
            change = bounded_minimum(hessian + self._damping, gradient, low - setting, high - setting)
        size = math.sqrt(np.square(self.leverage * change).sum())
        self.has_settled = size < SETTLED_STEP
        if size < SMALL_STEP:
            return setting + change
        tried = np.clip(setting + SHARES[:, None] * change, low, high)
        costs = self.outlook(tried).cost + self._cost_of_margin(tried)
        self._response = None
        better: Array = tried[np.nan_to_num(costs, nan=np.inf).argmin()]
        return better

    def stiffness(self, setting: Array) -> Array:
        """The cost's second derivatives by the supplies."""
        local = self._local(setting)
        return local.quadratic(np.zeros_like(setting), local.smoothing)[0]

    def _beams(self, settings: Array) -> Array:
        """With shape (settings, pulses, 4, places)."""
        return self._twin.beamline.sample(self._twin.pulse_cases(settings, PULSES), self._places)

    def _cost_of_wall(self, beams: Array) -> Array:
        excess = np.maximum(beams[:, :, :2] / self._aperture - self._allowed, 0)
        costs: Array = np.square(WALL_WEIGHT * excess).sum(axis=(2, 3)).mean(axis=1)
        return costs

    def _cost_of_margin(self, settings: Array) -> Array | float:
        return 0.0 if self._margin is None else np.square(self._margin.at(settings)).sum(axis=1)

    def _local(self, setting: Array) -> _LocalCost:
        beams = self._beams(setting[None])[0]
        response = self._response
        if response is None or _is_far(beams, response.beams):
            response = self._response = self._respond(setting)
            self._margin = response.margin

        errors = self._errors(beams[..., self._of_goal])
        hessian = response.hessian.copy()
        gradient = response.squared @ errors.squared + self._pull * (setting - self._reference)
        excess = beams[:, :2] / self._aperture - self._allowed
        if (near := excess > 0).any():
            wall = WALL_WEIGHT * response.fills[near]
            hessian += wall.T @ wall / len(beams)
            gradient += WALL_WEIGHT * excess[near] @ wall / len(beams)
        if (tight := (margin := response.margin.at(setting)) > 0).any():
            slopes = response.margin.slopes[tight]
            hessian += slopes.T @ slopes
            gradient += margin[tight] @ slopes
        return _LocalCost(hessian, gradient, errors.absolute, response.absolute, SMOOTHING / len(beams))

    def _errors(self, beams: Array) -> Errors:
        """Of (..., pulses, 4, places), in one row whose penalty is the mean of the pulses'."""
        *rows, pulses = beams.shape[:-2]
        absolute, squared = self._goal.errors(beams)
        return Errors(absolute.reshape(*rows, -1) / pulses, squared.reshape(*rows, -1) / pulses**0.5)

    def _respond(self, setting: Array) -> _Response:
        twin = self._twin
        linears = [
            twin.beamline.linearise(case, self._places) for case in twin.pulse_cases(setting[None], PULSES)[0]
        ]
        beams = np.array([beam for beam, _ in linears])
        by_setting = np.array([twin.parameters.by_setting(by_case, twin.values) for _, by_case in linears])

        probes = PROBE / self.leverage
        probed = np.tile(beams[..., self._of_goal], (1 + len(probes), 1, 1, 1))
        probed[1:] += np.moveaxis(by_setting[:, :, self._of_goal] * probes, -1, 0)
        absolute, squared = ((own[1:] - own[0]) / probes[:, None] for own in self._errors(probed))
        hessian = squared @ squared.T + np.diag(self._pull)
        fills = by_setting[:, :2] / self._aperture[..., None]
        return _Response(beams, absolute, squared, hessian, fills, self._jumps.margin(setting))


def _is_far(beams: Array, others: Array) -> bool:
    return beams.shape != others.shape or np.abs(beams[:, :2] / others[:, :2] - 1).max() > STALE_CHANGE
