"""Excursions that show the twin the settings among which a new policy will choose.

A twin that has seen one setting and a few beams fits those alone, and a policy trained on it misses. Each
excursion is only an aim for the steering, which keeps the goal met and the beam off the wall on the way,
even if the source should jump.
"""

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.control.leverage import leverage
from beamwarden.models.optics.beamline import Beamline

EXCURSION_FRAMES = 6
RETURN_SHARE = 0.1  # of the survey, for the way back
LARGEST_BEATING = 3.2  # of all the supplies together, before steering cancels most of it


class Survey:
    def __init__(self, config: Config, beamline: Beamline) -> None:
        self._frames = config.supervisor.adaptation.survey_frames
        even_share = LARGEST_BEATING / np.sqrt(len(beamline.reference)) / leverage(beamline)
        self._spread = np.minimum(even_share, 1.2 * config.training.action_range)
        self._rng = np.random.default_rng(0)
        self._centre = beamline.reference
        self.aim: Array | None = None

    def start(self, setpoints: Array) -> None:
        self._centre = setpoints
        self.aim = setpoints

    def advance(self, frame: int) -> float:
        """Returns the share that is done."""
        share = frame / self._frames
        if share > 1 - RETURN_SHARE:
            self.aim = self._centre
        elif frame % EXCURSION_FRAMES == 1:
            self.aim = self._centre + self._spread * self._rng.standard_normal(len(self._spread))
        return share

    def stop(self) -> None:
        self.aim = None
