"""What could explain a frame that a belief did not expect. Each answer is checked on the nonlinear model.

A hypothesis costs minus twice the logarithm of its chance in one frame.
"""

from collections.abc import Iterator

import numpy as np

from beamwarden.models.arrays import Array, Indices

from .belief import Belief, Explanation, Jump
from .causes import Causes
from .fit import Fit, Observation, iterated_fit, linear_fit, surprise_limit
from .parameters import Parameters
from .scan import Scan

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


class Hypotheses:
    def __init__(self, parameters: Parameters, causes: Causes) -> None:
        self._parameters = parameters
        self._causes = causes
        self._scan = Scan(parameters, causes)
        self._monitors = list(parameters.sensors.of_monitor.values())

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
            fit = linear_fit(belief.mean, belief.covariance, plain.linear, plain.at, seen)
            if fit.chi2 < surprise_limit(present) * 0.8:
                return Explanation(belief._replace(cost=belief.cost + float(costs @ wild)), fit, wild)
        return None

    def source_jumps(self, belief: Belief, seen: Observation) -> Iterator[Explanation]:
        """The fit starts from the last source; failing that, from the middle of the familiar ones."""
        source = self._parameters.source
        freedom = np.zeros_like(belief.covariance)
        freedom[source.columns, source.columns] = SOURCE_JUMP_SPREADS**2 * source.prior
        middle = belief.mean.copy()
        middle[source.columns] = source.nominal
        for mean in (belief.mean, middle):
            found = self._refit(belief._replace(mean=mean), seen, freedom, SOURCE_JUMP_COST)
            yield found._replace(jump=Jump.SOURCE)

    def mended(self, healthy: Belief, seen: Observation) -> Explanation:
        """Every fault is gone, or was never there."""
        return self._refit(healthy, seen, 0.0, MENDING_COST)

    def upheavals(self, belief: Belief, seen: Observation) -> Iterator[Explanation]:
        """Many things are a little otherwise, as after a fault that the model cannot express."""
        for spreads in UPHEAVAL_SPREADS:
            found = self._refit(belief, seen, spreads**2 * self._parameters.prior, UPHEAVAL_COST)
            yield found._replace(jump=Jump.ANYTHING)

    def swapped_planes(self, belief: Belief, plain: Fit, seen: Observation) -> Iterator[Explanation]:
        """Of the monitor that disagrees most. Unnoticed, a swap passes for a drift, so that may be undone."""
        readings = self._most_contradicted(plain)
        if len(readings) != 2:
            return
        order = belief.order.copy()
        order[readings] = order[readings[::-1]]
        swapped = belief._replace(order=order)
        yield self._refit(swapped, seen, 0.0, SWAP_COST)
        departures = self._causes.departures(belief.mean)
        departures *= np.abs(departures) > UNDONE_SPREADS * self._causes.spread
        freedom = (self._causes.directions.T * departures**2) @ self._causes.directions
        yield self._refit(swapped, seen, freedom, SWAP_COST)

    def scale_jump(self, belief: Belief, plain: Fit, seen: Observation) -> Iterator[Explanation]:
        """Of the monitor that disagrees most."""
        if len(readings := self._most_contradicted(plain)):
            widths = np.zeros_like(belief.mean)
            widths[self._parameters.scales.columns][self._parameters.sensors.scale[readings]] = SCALE_JUMP
            yield self._refit(belief, seen, np.diag(widths**2), SCALE_JUMP_COST)

    def magnet_jumps(self, belief: Belief, plain: Fit, seen: Observation) -> Iterator[Explanation]:
        """One gain or position has jumped. The most promising starts of a scan are fitted."""
        departures = self._causes.departures(belief.mean)
        for cause, target, width in self._scan.starts(belief.mean, plain, belief.reordered(seen)):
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
    ) -> Explanation:
        belief = belief._replace(covariance=belief.covariance + freedom, cost=belief.cost + cost)
        linear = self._parameters.linearise(belief.mean, seen.setting)
        fit = iterated_fit(self._parameters, belief.mean, belief.covariance, belief.reordered(seen), linear)
        return Explanation(belief, fit, jump=Jump.MACHINE)
