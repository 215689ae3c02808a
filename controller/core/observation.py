"""What the supervisor and its parts know about one frame."""

from typing import NamedTuple

from beamwarden.models.arrays import Array
from beamwarden.models.control.gate import Reading
from beamwarden.models.goal.paper import BeamSummary


class Assessment(NamedTuple):
    profile: Array
    reading: Reading
    summary: BeamSummary
    reward: float


class Advice(NamedTuple):
    target: Array | None  # T/m, not yet limited; None: write nothing in this frame
    beta: int  # 1: the policy's; 0: that of ES
    reason: str = ""  # for the operator, when something changed
    gave_up: bool = False  # write nothing more
