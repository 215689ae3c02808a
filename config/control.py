"""How the switch and extremum seeking behave."""

from typing import Annotated, Literal

from .validation import Count, Lowercase, Positive, Section


class Supervision(Section):
    rule: Annotated[Literal["hybrid", "paper"], Lowercase]
    watchdog_frames: Count
    handback_wait: Count
    handback_wait_max: Count
    probation_frames: Count


class Seeking(Section):
    dither: Positive
    gain: Positive
    patience: Count
