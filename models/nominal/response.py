"""How the goal answers small errors of the nominal line."""

import numpy as np

from beamwarden.models.arrays import Array
from beamwarden.models.goal.protocol import Goal
from beamwarden.models.optics.beamline import Beamline

_NUDGE = 1e-6  # of the beam, in a difference


def goal_response(beamline: Beamline, goal: Goal) -> Array:
    """The derivatives of the goal's errors by each number of the case, with shape (errors, numbers)."""
    beam, slopes = beamline.linearise(beamline.nominal_case, goal.places)
    changes = np.moveaxis(slopes, -1, 0)
    largest = np.abs(changes).max(axis=(1, 2))
    steps = _NUDGE * beam[:2].min() / np.where(largest > 0, largest, 1)

    before = np.concatenate(goal.errors(beam), axis=-1)
    after = np.concatenate(goal.errors(beam + steps[:, None, None] * changes), axis=-1)
    response: Array = (after - before).T / steps
    return response
