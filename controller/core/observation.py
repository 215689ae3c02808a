"""What the supervisor and its parts know about one frame, and what they advise."""

import math
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

from beamwarden.models.arrays import Array
from beamwarden.models.control.gate import Gate, Reading
from beamwarden.models.goal.judge import Verdict


@dataclass(frozen=True)
class Assessment:
    profile: Array  # the twin's, of the beam to tune for
    gate: Gate
    summary: Verdict  # of the twin's last pulse while it explains the frame; else of the measurements alone
    reward: float  # as it is expected to be, over all the machines that the data allow
    sizes: Array | None = None  # as the monitors measured them
    reward_sigma: float = math.nan  # its error bar: one standard deviation

    @cached_property
    def reading(self) -> Reading:
        """The gate's, of the profile. A step of ES does not depend on it, and need not wait for it."""
        return self.gate.read(self.profile)


class Guide(StrEnum):
    """What ES follows. In the order of the PV's choices."""

    NONE = "none"  # ES is not in control
    TWIN = "twin"
    MEASUREMENTS = "measurements"


class Advice(NamedTuple):
    target: Array | None  # T/m, not yet limited; None: write nothing in this frame
    beta: int  # 1: the policy's; 0: that of ES
    reason: str = ""  # for the operator, when something changed
    gave_up: bool = False  # write nothing more
