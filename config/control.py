"""How the switch and extremum seeking behave."""

from typing import Annotated, Literal

from pydantic import Field

from .validation import Count, Lowercase, Positive, Section


class TwinPriors(Section):
    """By how much a healthy machine may differ from its model: standard deviations."""

    gain: Annotated[float, Field(gt=0, le=0.2)] = 0.01
    position: Annotated[float, Field(gt=0, le=0.1)] = 0.002
    emittance: Annotated[float, Field(gt=0, le=0.5)] = 0.05
    neutralisation: Annotated[float, Field(gt=0, le=0.5)] = 0.1
    monitor_scale: Annotated[float, Field(gt=0, le=0.2)] = 0.01


class Supervision(Section):
    rule: Annotated[Literal["hybrid", "paper"], Lowercase]
    watchdog_frames: Count
    handback_wait: Count
    handback_wait_max: Count
    probation_frames: Count
    watchdog_margin: Annotated[float, Field(gt=0, le=1)] = 0.012
    priors: TwinPriors = TwinPriors()


class Seeking(Section):
    dither: Positive
    gain: Positive
    patience: Count
