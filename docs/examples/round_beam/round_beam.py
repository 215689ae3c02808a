"""A site's own goal: a round beam at one place, of any size."""

import numpy as np

from beamwarden.models.reward import Errors


class RoundBeam:
    def __init__(self, config):
        self.places = np.array([config.goal.place(config.line)])
        self._aspect = config.goal.settings.get("aspect", 1.0)  # x over y
        self._tolerance = config.goal.tolerance

    def errors(self, beam):
        x = beam[..., 0, :]
        y = self._aspect * beam[..., 1, :]
        return Errors.of_squares(2 * (x - y) / (x + y) / self._tolerance)
