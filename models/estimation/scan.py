"""Where to start looking for a magnet that has jumped. Hundreds of candidates are solved in one batch."""

from typing import NamedTuple

import numpy as np

from beamwarden.models.arrays import Array

from .causes import Causes
from .fit import Fit, Observation
from .parameters import Parameters

SCANNED = 48  # causes at most; on a longer line, those that fit best to first order
SMALL_STARTS = 2
LARGE_STARTS = 3  # by each of two measures of misfit
SMALL_JUMP = 10.0  # healthy spreads
SMALL_SHARE = 0.3  # of the chi-square, that a small jump must remove to first order
PROMISING = 0.6  # of the present misfit, that a start may have
FAR_MISS = 5.0  # noise units, beyond which the robust measure grows only slowly


class Start(NamedTuple):
    cause: int
    departure: float  # from nominal
    width: float  # of its prior


class Scan:
    def __init__(self, parameters: Parameters, causes: Causes) -> None:
        self._parameters = parameters
        self._causes = causes
        self._magnets = np.flatnonzero([len(cause.jumps) for cause in causes.listed])
        self._is_shared = np.array([len(causes.listed[i].columns) > 1 for i in self._magnets])

    def starts(self, mean: Array, plain: Fit, seen: Observation) -> list[Start]:
        """`plain` is the fit without any jump."""
        departures = self._causes.departures(mean)
        effects = plain.linear.by_values @ self._causes.directions[self._magnets].T
        information = ((plain.precision @ effects) * effects).sum(axis=0)
        widths = SMALL_JUMP * self._causes.spread[self._magnets]
        promise = np.square(plain.pull @ effects) / (information + widths**-2)

        excess = plain.chi2 - seen.present.sum()
        small = [
            Start(int(self._magnets[i]), float(departures[self._magnets[i]]), float(widths[i]))
            for i in np.argsort(-promise)[:SMALL_STARTS]
            if promise[i] > max(SMALL_SHARE * excess, 9.0)
        ]
        promise[self._is_shared | (np.abs(departures[self._magnets]) > widths / 2)] = np.inf
        scanned = self._magnets[np.argsort(-promise)[:SCANNED]].tolist()
        return small + self._large_jumps(mean, plain, seen, scanned, departures)

    def _large_jumps(
        self, mean: Array, plain: Fit, seen: Observation, scanned: list[int], departures: Array
    ) -> list[Start]:
        grids = [np.sort(np.append(self._causes.listed[i].jumps, departures[i])) for i in scanned]
        owner = np.repeat(scanned, [len(grid) for grid in grids])
        grid = np.concatenate(grids)
        values = mean + (grid - departures[owner])[:, None] * self._causes.directions[owner]
        misses = (seen.readings - self._parameters.expect(values, seen.setting)) * seen.present
        unchanged = int(np.flatnonzero(grid == departures[owner])[0])

        # The first measure allows for what the twin is unsure of; the second still works for a wild beam.
        starts: dict[int, Start] = {}
        for scaled, measure in ((misses @ plain.whitening.T, _squares), (misses, _robust)):
            along, nearest = _nearest_on_chords(scaled)
            misfits = np.where(owner[1:] == owner[:-1], measure(nearest), np.inf)
            room = len(starts) + LARGE_STARTS
            for i in np.argsort(misfits):
                if len(starts) == room or not misfits[i] < PROMISING * measure(scaled[unchanged]):
                    break
                cause = int(owner[i])
                gap = float(grid[i + 1] - grid[i])
                width = max(gap, SMALL_JUMP * float(self._causes.spread[cause]))
                starts.setdefault(cause, Start(cause, float(grid[i] + along[i] * gap), width))
        return list(starts.values())


def _nearest_on_chords(misses: Array) -> tuple[Array, Array]:
    """On the straight line from each row to the next: how far along the least miss is, and that miss."""
    chords = np.diff(misses, axis=0)
    along = np.clip(-(misses[:-1] * chords).sum(axis=1) / (_squares(chords) + 1e-12), 0, 1)
    return along, misses[:-1] + along[:, None] * chords


def _squares(misses: Array) -> Array:
    total: Array = np.square(misses).sum(axis=-1)
    return total


def _robust(misses: Array) -> Array:
    total: Array = np.log1p(np.square(misses / FAR_MISS)).sum(axis=-1)
    return total
