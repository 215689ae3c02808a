"""A story says what is wrong with the machine. Each is fitted to the same measurements, and has a cost.

A cost is minus twice the logarithm of a probability. Every fault adds to it, so a fault stays in the best
story only for as long as the measurements need it.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from beamwarden.models.arrays import Array

from .batch import BatchFit, Measurement, Prior, fit_measurements
from .causes import Causes
from .parameters import Parameters

FAULT_COST = 12.0  # besides what the fit charges for the freedom of its size
SWAP_COST = 14.0
BEAM_SPREADS = 3.0  # of the beam's own size, where nobody has measured it
UPHEAVAL_SPREADS = 4.0
CHANCE_SIGMAS = 3.0  # by which a true story's chi-square may exceed its number of readings


class Ground(Enum):
    """What a story takes for granted, apart from its faults."""

    REMEMBERED = auto()  # the machine is as it was when last it was healthy
    NOMINAL = auto()  # it is near its model
    UNMEASURED_BEAM = auto()  # its hardware is, but the config's beam is a guess
    UPHEAVAL = auto()  # many things are a little otherwise, as after a fault that the model cannot express


GROUND_COSTS = {
    Ground.REMEMBERED: 0.0,
    Ground.NOMINAL: 0.0,
    Ground.UNMEASURED_BEAM: 4.0,
    Ground.UPHEAVAL: 24.0,
}
FORGETTING_COST = 10.0  # of any other ground, when there is a healthy machine to remember


class Story(NamedTuple):
    ground: Ground
    faults: frozenset[int] = frozenset()  # numbers of causes
    swapped: frozenset[int] = frozenset()  # monitors whose planes are

    @property
    def is_healthy(self) -> bool:
        return self.ground in (Ground.REMEMBERED, Ground.NOMINAL) and not (self.faults or self.swapped)


class Told(NamedTuple):
    """A story, fitted."""

    story: Story
    fit: BatchFit
    prior: Prior
    overhead: float  # its cost but for the chi-square

    @property
    def machine(self) -> Array:
        """With the source of the newest measurement."""
        machine: Array = self.fit.values[-1]
        return machine

    @property
    def explains(self) -> bool:
        count = np.count_nonzero(self.fit.residuals)
        return bool(self.fit.chi2 < count + CHANCE_SIGMAS * (2 * count) ** 0.5)


class Stories:
    """Fits stories about one line. `remembered` is the machine as it was when last it was healthy.

    A story may stand on any of `grounds`, of which the first is the usual one.
    """

    def __init__(self, parameters: Parameters, causes: Causes, remembered: Prior | None = None) -> None:
        self.parameters = parameters
        self.causes = causes
        self.nominal = Prior.of(parameters, parameters.nominal, parameters.prior)
        self.remembered = remembered
        self.grounds = (
            [Ground.REMEMBERED, Ground.NOMINAL] if remembered else [Ground.NOMINAL, Ground.UNMEASURED_BEAM]
        )

    def healthy(self, ground: Ground) -> Prior:
        """The machine without any fault."""
        return self.remembered if ground is Ground.REMEMBERED and self.remembered else self.nominal

    def tell(self, story: Story, measurements: Sequence[Measurement], start: Array) -> Told | None:
        """Fit the story, from the machine `start`. None if the model gives no numbers there."""
        prior = self._prior(story, start)
        order = self.parameters.sensors.order_with(story.swapped)
        ordered = [one.reordered(order) for one in measurements]
        if story.ground is Ground.UNMEASURED_BEAM:
            ordered = [one._replace(source=start[self.parameters.source.columns]) for one in ordered]
        if (fit := fit_measurements(self.parameters, prior, ordered, start)) is None:
            return None

        overhead = fit.log_volume + GROUND_COSTS[story.ground]
        overhead += FAULT_COST * len(story.faults) + SWAP_COST * len(story.swapped)
        if self.remembered and story.ground is not Ground.REMEMBERED:
            overhead += FORGETTING_COST
        return Told(story, fit, prior, overhead)

    def _prior(self, story: Story, start: Array) -> Prior:
        mean, root = self.healthy(story.ground)
        if story.ground is Ground.UPHEAVAL:
            root = UPHEAVAL_SPREADS * root
        if story.ground is Ground.UNMEASURED_BEAM:
            mean, root = self._with_any_beam(Prior(mean, root), start)

        faults = sorted(story.faults)
        widths = np.maximum(self.causes.fault_size[faults], np.abs(self.causes.departures(start)[faults]))
        return Prior(mean, np.hstack([root, self.causes.directions[faults].T * widths]))

    def _with_any_beam(self, prior: Prior, start: Array) -> Prior:
        """So wide about the start's beam that the measurements alone decide."""
        emittances = self.parameters.emittances.columns
        columns = [0, 1, 2, 3, *range(emittances.start, emittances.stop)]
        sizes = start[:2]
        divergences = np.hypot(start[2:4], start[emittances] / sizes)
        mean = prior.mean.copy()
        mean[columns] = start[columns]
        freedom = np.zeros((len(mean), len(columns)))
        freedom[columns] = BEAM_SPREADS * np.diag([*sizes, *divergences, *start[emittances]])
        return Prior(mean, np.hstack([prior.root, freedom]))
