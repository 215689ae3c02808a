"""Finds the wiring under which the model gives the responses that were measured.

A wrong wire spoils the model's beam only downstream of it. So with a cost that forgives outliers, mending any
one fault pays, and the faults can be found one after another.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from beamwarden.models.arrays import Array
from beamwarden.models.estimation.parameters import Parameters

from .responses import Responses

ROUGH_SHARE = 0.2  # of a response: the error of the model before it is fitted
FINE_SHARE = 0.03  # and after
ROUGH_SIZE = 0.1  # of a size, before the fit
FINE_SIZE = 0.5  # of the configured noise, after it
SEARCH_GAIN = 0.05  # the spread of the gains during the search
FREE_GAIN = 0.3  # and when they are measured
OUTLIER = 4.0  # degrees of freedom of the errors' t distribution
FAULT_COST = 25.0  # chi-square that each fault must win
SHORTLIST = 4
MOST_ROUNDS = 14
ITERATIONS = 15
CONVERGED = 0.01  # of the cost
USUAL_DETUNING = 0.05  # of the mean gradient
NUDGE = 1e-3  # T/m
EXPLAINED = 1.5  # cost for each number


class Wiring(NamedTuple):
    drives: tuple[int, ...]  # for each of the config's supplies, the one of the model that it really is
    signs: tuple[int, ...]  # likewise
    swapped: frozenset[int] = frozenset()  # monitors whose planes are

    @property
    def faults(self) -> float:
        crossed = sum(own != driven for own, driven in enumerate(self.drives))
        return crossed / 2 + self.signs.count(-1) + len(self.swapped)


class Fit(NamedTuple):
    wiring: Wiring
    values: Array  # of the twin's parameters
    covariance: Array
    cost: float


class Verdict(NamedTuple):
    """The arrays are by the config's supplies."""

    wiring: Wiring
    gains: Array  # of the field, without the sign
    gain_errors: Array
    is_seen: list[bool]  # the readings answered it
    should_be_seen: list[bool]
    is_explained: bool


class WiringSearch:
    def __init__(self, parameters: Parameters, responses: Responses, home: Array) -> None:
        self._parameters = parameters
        self._sensors = parameters.sensors
        self._responses = responses
        self._home = home
        self._wiggled = sorted(responses.followers)

    def verdict(self) -> Verdict:
        count = len(self._home)
        with np.errstate(all="ignore"):  # a wrong wiring may blow the beam up; it then loses
            starts = {Wiring(tuple(range(count)), (1,) * count), self._nearest_the_references()}
            best = min((self._fit(wiring, SEARCH_GAIN) for wiring in starts), key=_cost)
            best = self._search(best)
            return self._judge(self._fit(best.wiring, FREE_GAIN, best.values))

    def _nearest_the_references(self) -> Wiring:
        """A machine that runs well has its magnets near their references, whatever the PV map says."""
        references = self._parameters.beamline.reference
        usual = USUAL_DETUNING * max(float(np.abs(references).mean()), NUDGE)
        as_wired = np.square((self._home[:, None] - references) / usual)
        turned = np.square((self._home[:, None] + references) / usual) + FAULT_COST / 2
        crossing = FAULT_COST / 4 * (1 - np.eye(len(references)))
        supplies, drives = linear_sum_assignment(np.minimum(as_wired, turned) + crossing)
        signs = np.where(turned < as_wired, -1, 1)[supplies, drives]
        return Wiring(tuple(drives.tolist()), tuple(signs.tolist()))

    def _search(self, best: Fit) -> Fit:
        """Try the neighbours of the best wiring; while that explains too little, of the next best too."""
        fits = {best.wiring: best}
        tried: set[Wiring] = set()
        for _ in range(MOST_ROUNDS):
            best = min(fits.values(), key=_cost)
            untried = [fit for fit in fits.values() if fit.wiring not in tried]
            if not untried or (best.wiring in tried and self._explains(best)):
                break

            parent = min(untried, key=_cost)
            tried.add(parent.wiring)
            for wiring, start in self._shortlist(parent):
                if wiring not in fits or parent is best:
                    fit = self._fit(wiring, SEARCH_GAIN, start)
                    fits[wiring] = min(fit, fits.get(wiring, fit), key=_cost)
        return min(fits.values(), key=_cost)

    def _shortlist(self, parent: Fit) -> Iterator[tuple[Wiring, Array]]:
        """With the values to fit from. The parent's may have bent to hide a fault."""
        neighbours = list(self._neighbours(parent.wiring))
        for values in (self._parameters.nominal, parent.values):
            costs = [self._rough_cost(wiring, values) for wiring in neighbours]
            yield from ((neighbours[i], values) for i in np.argsort(costs)[:SHORTLIST])
        yield from ((wiring, parent.values) for wiring in neighbours if wiring.faults < parent.wiring.faults)

    def _explains(self, fit: Fit) -> bool:
        misses = self._misses(fit.wiring, fit.values)
        return bool(_forgiving(misses) < EXPLAINED * np.isfinite(misses).sum())

    def _neighbours(self, wiring: Wiring) -> Iterator[Wiring]:
        for supply in self._wiggled:
            signs = list(wiring.signs)
            signs[supply] *= -1
            yield wiring._replace(signs=tuple(signs))
        for one, other in combinations(range(len(self._home)), 2):
            if one in self._wiggled or other in self._wiggled:
                drives = list(wiring.drives)
                drives[one], drives[other] = drives[other], drives[one]
                yield wiring._replace(drives=tuple(drives))
        for monitor, readings in self._sensors.of_monitor.items():
            if len(readings) == 2:
                yield wiring._replace(swapped=wiring.swapped ^ {monitor})

    def _rough_cost(self, wiring: Wiring, values: Array) -> float:
        linear = self._parameters.linearise(values, self._setting(wiring))
        usual, slopes, errors = self._measured(wiring)
        size_error = np.maximum(ROUGH_SIZE / self._sensors.share, 1.0)
        slope_errors = np.hypot(errors, ROUGH_SHARE * slopes)
        misses = np.append(
            (usual - linear.expected) / size_error, (slopes - linear.by_setting) / slope_errors
        )
        if not np.isfinite(linear.by_setting).all():
            return np.inf
        return _forgiving(misses) + FAULT_COST * wiring.faults

    def _fit(self, wiring: Wiring, gain_spread: float, start: Array | None = None) -> Fit:
        """Gauss-Newton steps from the healthy machine, each cut to the length that pays best."""
        parameters = self._parameters
        widening = np.ones(len(parameters.nominal))
        widening[parameters.gains.columns] = gain_spread / parameters.spread[parameters.gains.columns]
        spread = np.maximum(parameters.spread * widening, 1e-30)
        alike = parameters.prior * np.outer(widening / spread, widening / spread)
        np.fill_diagonal(alike, 1.0)
        stiffness = np.linalg.inv(alike)

        def cost(shift: Array) -> float:
            misses = self._misses(wiring, parameters.nominal + spread * shift)
            return _forgiving(misses) + float(shift @ stiffness @ shift) + FAULT_COST * wiring.faults

        shift = np.zeros(len(spread)) if start is None else (start - parameters.nominal) / spread
        curvature = stiffness
        for _ in range(ITERATIONS):
            values = parameters.nominal + spread * shift
            misses = self._misses(wiring, values)
            known = np.isfinite(misses)
            slopes = np.nan_to_num(self._slopes_of_misses(wiring, values)[known] * spread).clip(-1e6, 1e6)
            weighted = slopes.T * (OUTLIER + 1) / (OUTLIER + misses[known] ** 2)
            curvature = weighted @ slopes + stiffness
            step = np.linalg.solve(curvature, weighted @ misses[known] - stiffness @ shift)
            before = cost(shift)
            shift = min((shift + share * step for share in (0, 0.1, 0.4, 1, 2)), key=cost)
            if cost(shift) > (1 - CONVERGED) * before:
                break

        covariance = np.linalg.inv(curvature) * np.outer(spread, spread)
        return Fit(wiring, parameters.nominal + spread * shift, covariance, cost(shift))

    def _misses(self, wiring: Wiring, values: Array) -> Array:
        """In standard deviations: the usual readings, then their slopes. NaN where none was measured."""
        linear = self._parameters.linearise(values, self._setting(wiring))
        usual, slopes, errors = self._measured(wiring)
        expected = np.nan_to_num(linear.expected, nan=1e9)
        expected_slopes = np.nan_to_num(linear.by_setting, nan=1e9)
        return np.append((usual - expected) / FINE_SIZE, (slopes - expected_slopes) / _fine(slopes, errors))

    def _slopes_of_misses(self, wiring: Wiring, values: Array) -> Array:
        """Of what the model expects, by its parameters."""
        setting = self._setting(wiring)
        _, slopes, errors = self._measured(wiring)
        here = self._parameters.linearise(values, setting).by_values
        nudged = [
            self._parameters.linearise(values, own).by_values
            for own in setting + NUDGE * np.eye(len(setting))
        ]
        second = (np.stack(nudged, axis=1) - here[:, None]) / NUDGE / _fine(slopes, errors)[..., None]
        return np.concatenate([here / FINE_SIZE, second.reshape(-1, len(values))])

    def _setting(self, wiring: Wiring) -> Array:
        setting = np.empty_like(self._home)
        setting[list(wiring.drives)] = self._home * wiring.signs
        return setting

    def _measured(self, wiring: Wiring) -> tuple[Array, Array, Array]:
        """The usual readings, their slopes and the slopes' errors, in the model's order."""
        responses = self._responses
        rows = np.arange(len(responses.usual))
        for monitor in wiring.swapped:
            own = self._sensors.of_monitor[monitor]
            rows[own] = own[::-1]
        columns = np.argsort(wiring.drives)
        slopes = (responses.slopes * wiring.signs)[rows][:, columns]
        return responses.usual[rows], slopes, responses.errors[rows][:, columns]

    def _judge(self, fit: Fit) -> Verdict:
        parameters = self._parameters
        drives = list(fit.wiring.drives)
        fields = parameters.gains.columns
        feeds = (parameters.beamline.wiring != 0).T[drives]
        means = feeds / feeds.sum(axis=1, keepdims=True)

        responses = self._responses
        expected = parameters.linearise(fit.values, self._setting(fit.wiring)).by_setting[:, drives]
        return Verdict(
            wiring=fit.wiring,
            gains=means @ fit.values[fields],
            gain_errors=np.sqrt(np.diag(means @ fit.covariance[fields, fields] @ means.T)),
            is_seen=_stands_out(responses.slopes / responses.errors),
            should_be_seen=_stands_out(expected / responses.errors / 3),
            is_explained=self._explains(fit),
        )


def _cost(fit: Fit) -> float:
    return fit.cost


def _fine(slopes: Array, errors: Array) -> Array:
    fine: Array = np.hypot(errors, FINE_SHARE * slopes)
    return fine


def _forgiving(misses: Array) -> float:
    """Like chi-square for small misses."""
    return float((OUTLIER + 1) * np.nansum(np.log1p(misses**2 / OUTLIER)))


def _stands_out(ratios: Array) -> list[bool]:
    """For each column of values over their errors: whether noise alone cannot have made it."""
    count = np.isfinite(ratios).sum(axis=0)
    beyond_noise = np.nansum(ratios**2, axis=0) > count + 4 * np.sqrt(2 * count) + 4
    return [bool(own) for own in beyond_noise]
