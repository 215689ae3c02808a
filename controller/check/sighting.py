"""A short look at the running machine."""

import time
from dataclasses import dataclass, field

import numpy as np

from beamwarden.config.errors import RunError
from beamwarden.config.schema import Config
from beamwarden.controller.core import Frame
from beamwarden.controller.core.frames import FrameCheck
from beamwarden.controller.link.machine import MachineLink
from beamwarden.controller.link.watching import good_frame
from beamwarden.models.arrays import Array

LEAST_FRAMES = 3  # a frozen profile shows only beside another
MOST_FRAMES = 30
SECONDS = 1.0  # after which the least number will do


@dataclass
class Sighting:
    frames: list[Frame] = field(default_factory=list)
    setpoints: list[Array] = field(default_factory=list)  # at each frame, if they were known
    times: list[float] = field(default_factory=list)  # s
    failure: str = ""

    @property
    def period(self) -> float:
        """Seconds from pulse to pulse; 0 if unknown. The first frame may have been there on connecting."""
        if len(self.frames) < LEAST_FRAMES:
            return 0.0
        pulses = np.diff([frame.count for frame in self.frames[1:]]).clip(1)
        return float(np.median(np.diff(self.times[1:]) / pulses))

    @property
    def readbacks(self) -> Array:
        return np.array([frame.readbacks for frame in self.frames])


async def look(config: Config, link: MachineLink, timeout: float) -> Sighting:
    check = FrameCheck(config)
    seen = Sighting()
    end = time.monotonic() + SECONDS
    while len(seen.frames) < (MOST_FRAMES if time.monotonic() < end else LEAST_FRAMES):
        try:
            seen.frames.append(await good_frame(link, check, timeout))
        except RunError as error:
            seen.failure = str(error)
            break

        seen.times.append(link.frames.arrived)
        if (setpoints := link.setpoints.values) is not None:
            seen.setpoints.append(setpoints)
    return seen
