"""How the switch and extremum seeking behave."""

from typing import Annotated, Literal

from pydantic import Field

from .validation import Count, Lowercase, Positive, Section, Whole


class TwinPriors(Section):
    """By how much a healthy machine may differ from its model: standard deviations."""

    gain: Annotated[float, Field(gt=0, le=0.2)] = 0.01
    position: Annotated[float, Field(gt=0, le=0.1)] = 0.002
    emittance: Annotated[float, Field(gt=0, le=0.5)] = 0.05
    neutralisation: Annotated[float, Field(gt=0, le=0.5)] = 0.1
    monitor_scale: Annotated[float, Field(gt=0, le=0.2)] = 0.01


class Adapting(Section):
    mode: Annotated[Literal["auto", "approve", "off"], Lowercase] = "auto"
    settle_frames: Count = 180  # for which the fitted machine must stand still before a training
    survey_frames: Count = 180
    shadow_frames: Count = 120
    training_frames: Count = 600  # that `evaluate` charges for a training
    training_seconds: Positive = 600  # after which the daemon gives a training up
    models: Annotated[Whole, Field(ge=1, le=20)] = 3  # adapted ones that are kept


class Supervision(Section):
    rule: Annotated[Literal["hybrid", "paper"], Lowercase]
    watchdog_frames: Count
    handback_wait: Count
    handback_wait_max: Count
    probation_frames: Count
    watchdog_margin: Annotated[float, Field(gt=0, le=1)] = 0.015
    priors: TwinPriors = TwinPriors()
    adaptation: Adapting = Adapting()


class Seeking(Section):
    dither: Positive
    gain: Positive
    patience: Count
