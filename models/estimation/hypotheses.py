"""What could explain a frame that a belief did not expect. Each answer is checked on the nonlinear model.

A hypothesis costs minus twice the logarithm of its chance in one frame.
"""

from collections.abc import Iterator

import numpy as np

from beamwarden.models.arrays import Array

from .belief import Belief, Explanation
from .causes import Cause, Causes, Kind
from .fit import Fit, Observation, iterated_fit, linear_fit, surprise_limit
from .parameters import Linear, Parameters
from .sensors import Indices

SOURCE_JUMP_COST = 8.0
MAGNET_JUMP_COST = 24.0
MENDING_COST = 14.0
SWAP_COST = 18.0
SCALE_JUMP_COST = 28.0
UPHEAVAL_COST = 30.0

SOURCE_JUMP_SPREADS = 2.0
UPHEAVAL_SPREADS = (3.0, 15.0)
UNDONE_SPREADS = 3.0
SCALE_JUMP = 0.3
WILD_SPREAD = 30.0  # noise units
MOST_WILD = 0.2  # share of the readings

GAIN_ERRORS = (-2, -1.5, -1, -0.75, -0.5, -0.3, -0.15, 0, 0.15, 0.3, 0.5, 1)
MOVES = (0.5, 1.2, 2, 3, 4.5, 6, 8, 10, 12.5, 15)  # either way, in lengths of the magnet
SCANNED = 48  # causes at most; on a longer line, those that fit best to first order
REFINED = 6


class Hypotheses:
    def __init__(self, parameters: Parameters, causes: Causes) -> None:
        self._parameters = parameters
        self._causes = causes
        self._magnet_causes = np.array(causes.of_kind(Kind.GAIN, Kind.POSITION))
        self._grids = {i: self._grid(causes.listed[i]) for i in self._magnet_causes.tolist()}
        monitor = parameters.sensors.monitor
        self._monitors = [] if monitor is None else [np.flatnonzero(monitor == i) for i in np.unique(monitor)]

    def wild_readings(
        self, belief: Belief, plain: Fit, seen: Observation, costs: Array
    ) -> Explanation | None:
        """A few readings that all the others contradict. `costs` are those of setting each aside."""
        seen = belief.reordered(seen)
        present = int(seen.present.sum())
        wild = np.zeros_like(seen.present)
        fit = plain
        for _ in range(max(2, int(MOST_WILD * present))):
            alone = np.maximum(fit.precision.diagonal(), 1e-30)
            worst = int(np.where(wild | ~seen.present, -np.inf, np.square(fit.pull) / alone - costs).argmax())
            wild[worst] = True
            variances = seen.variances.copy()
            variances[worst] = WILD_SPREAD**2 + 4 * (fit.pull[worst] / alone[worst]) ** 2
            seen = seen._replace(variances=variances)
            fit = linear_fit(belief.mean, belief.covariance, plain.linear, belief.mean, seen)
            if fit.chi2 < surprise_limit(present) * 0.8:
                return Explanation(belief._replace(cost=belief.cost + float(costs @ wild)), fit, wild)
        return None

    def source_jump(self, belief: Belief, linear: Linear, seen: Observation) -> Explanation:
        widths = np.zeros_like(belief.mean)
        source = self._parameters.columns.source
        widths[source] = SOURCE_JUMP_SPREADS * self._parameters.spread[source]
        return self._refit(belief, seen, np.diag(widths**2), SOURCE_JUMP_COST, linear)

    def upheavals(self, belief: Belief, linear: Linear, seen: Observation) -> Iterator[Explanation]:
        """Many things are a little otherwise, as after a fault that the model cannot express."""
        for spreads in UPHEAVAL_SPREADS:
            yield self._refit(belief, seen, spreads**2 * self._parameters.prior, UPHEAVAL_COST, linear)

    def swapped_planes(self, belief: Belief, plain: Fit, seen: Observation) -> Iterator[Explanation]:
        """Of the monitor that disagrees most. Unnoticed, a swap passes for a drift, so that may be undone."""
        readings = self._most_contradicted(plain)
        if len(readings) != 2:
            return
        order = belief.order.copy()
        order[readings] = order[readings[::-1]]
        swapped = belief._replace(order=order)
        yield self._refit(swapped, seen, 0.0, SWAP_COST, plain.linear)
        departures = self._causes.departures(belief.mean)
        departures *= np.abs(departures) > UNDONE_SPREADS * self._causes.spread
        freedom = (self._causes.directions.T * departures**2) @ self._causes.directions
        yield self._refit(swapped, seen, freedom, SWAP_COST, plain.linear)

    def scale_jump(self, belief: Belief, plain: Fit, seen: Observation) -> Iterator[Explanation]:
        """Of the monitor that disagrees most."""
        if len(readings := self._most_contradicted(plain)):
            widths = np.zeros_like(belief.mean)
            widths[self._parameters.scales][readings] = SCALE_JUMP
            yield self._refit(belief, seen, np.diag(widths**2), SCALE_JUMP_COST, plain.linear)

    def magnet_jumps(self, belief: Belief, plain: Fit, seen: Observation) -> Iterator[Explanation]:
        """One gain or position has jumped. All are scanned in one batch, and the best few are fitted."""
        departures = self._causes.departures(belief.mean)
        for cause, target, width in self._scan(belief, plain, belief.reordered(seen), departures):
            direction = self._causes.directions[cause]
            is_mended = abs(target) < 0.1 * abs(departures[cause])
            moved = belief._replace(mean=belief.mean + (target - departures[cause]) * direction)
            cost = MENDING_COST if is_mended else MAGNET_JUMP_COST
            yield self._refit(moved, seen, width**2 * np.outer(direction, direction), cost)

    def _most_contradicted(self, plain: Fit) -> Indices:
        """The readings of one monitor; none for a profile."""
        disagreement = np.square(plain.pull) / np.maximum(plain.precision.diagonal(), 1e-30)
        return max(self._monitors, key=lambda own: disagreement[own].sum(), default=np.empty(0, np.int64))

    def _refit(
        self,
        belief: Belief,
        seen: Observation,
        freedom: Array | float,
        cost: float,
        linear: Linear | None = None,
    ) -> Explanation:
        belief = belief._replace(covariance=belief.covariance + freedom, cost=belief.cost + cost)
        linear = linear or self._parameters.linearise(belief.mean, seen.setting)
        fit = iterated_fit(self._parameters, belief.mean, belief.covariance, belief.reordered(seen), linear)
        return Explanation(belief, fit, is_jump=True)

    def _scan(
        self, belief: Belief, plain: Fit, seen: Observation, departures: Array
    ) -> list[tuple[int, float, float]]:
        """The likeliest causes, each with the departure to start from and the width of its prior."""
        causes = self._likeliest_to_first_order(plain, departures)
        grids = [np.sort(np.append(self._grids[cause], departures[cause])) for cause in causes]
        owner = np.repeat(causes, [len(grid) for grid in grids])
        grid = np.concatenate(grids)
        values = belief.mean + (grid - departures[owner])[:, None] * self._causes.directions[owner]
        misses = (seen.readings - self._parameters.expect(values, seen.setting)) * seen.present

        # Between two neighbours on a grid the readings are taken to change along a straight line.
        chords = np.diff(misses, axis=0)
        along = np.clip(-(misses[:-1] * chords).sum(axis=1) / (np.square(chords).sum(axis=1) + 1e-12), 0, 1)
        misfits = np.square(misses[:-1] + along[:, None] * chords).sum(axis=1)
        misfits[owner[1:] != owner[:-1]] = np.inf

        starts: dict[int, tuple[int, float, float]] = {}
        for i in np.argsort(misfits):
            cause = int(owner[i])
            gap = float(grid[i + 1] - grid[i])
            width = max(gap, 10 * float(self._causes.spread[cause]))
            starts.setdefault(cause, (cause, float(grid[i] + along[i] * gap), width))
            if len(starts) == min(REFINED, len(causes)):
                break
        return list(starts.values())

    def _likeliest_to_first_order(self, plain: Fit, departures: Array) -> list[int]:
        causes = self._magnet_causes
        if len(causes) > SCANNED:
            effects = plain.linear.by_values @ self._causes.directions[causes].T
            information = ((plain.precision @ effects) * effects).sum(axis=0)
            gains = np.square(plain.pull @ effects) / (information + 1e-12)
            gains[np.abs(departures[causes]) > 5 * self._causes.spread[causes]] = np.inf
            gains[[len(self._causes.listed[i].columns) > 1 for i in causes]] = np.inf
            causes = causes[np.argsort(-gains)[:SCANNED]]
        return [int(cause) for cause in causes]

    def _grid(self, cause: Cause) -> Array:
        if cause.kind is Kind.GAIN:
            return np.array(GAIN_ERRORS, dtype=float)
        moves = cause.length * np.array([*(-move for move in MOVES), 0, *MOVES])
        return np.unique(
            np.clip(moves, -cause.z, self._parameters.beamline.line.length - cause.z - cause.length)
        )
