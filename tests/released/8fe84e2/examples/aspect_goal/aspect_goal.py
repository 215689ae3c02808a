"""A site's own goal: a given ratio of width to height at one place, at any size."""

import numpy as np

from beamwarden.models.reward import Errors


class AspectGoal:
    def __init__(self, config):
        self.places = np.array([config.goal.place(config.line)])
        self._ratio = config.goal.settings.get("ratio", 1.0)
        self._tolerance = config.goal.tolerance

    def errors(self, beam):
        x = beam[..., 0, :]
        y = self._ratio * beam[..., 1, :]
        return Errors.of_squares(2 * (x - y) / (x + y) / self._tolerance)
