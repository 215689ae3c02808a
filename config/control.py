"""How the switch and extremum seeking behave."""

from typing import Annotated, Literal

from pydantic import Field

from .patience import Patience, Seconds, SectionWithWaits
from .validation import Count, Lowercase, Positive, Section, Whole

LEAST_WATCHDOG_FRAMES = 4
LEAST_HANDBACK_FRAMES = 5
LEAST_HANDBACK_MAX_FRAMES = 80  # leaves room to back off twice
LEAST_PROBATION_FRAMES = 120  # a quarter of it must do for the walk to the policy's setting
LEAST_SETTLE_FRAMES = 90  # the fit takes 60 to find all of a change
LEAST_SHADOW_FRAMES = 40  # ten rehearsals


class TwinPriors(Section):
    """By how much a healthy machine may differ from its model: standard deviations."""

    gain: Annotated[float, Field(gt=0, le=0.2)] = 0.01
    position: Annotated[float, Field(gt=0, le=0.1)] = 0.002
    emittance: Annotated[float, Field(gt=0, le=0.5)] = 0.05
    neutralisation: Annotated[float, Field(gt=0, le=0.5)] = 0.1
    monitor_scale: Annotated[float, Field(gt=0, le=0.2)] = 0.01


class Adapting(SectionWithWaits):
    mode: Annotated[Literal["auto", "approve", "off"], Lowercase] = "auto"
    settle_seconds: Seconds | None = 3
    settle_frames: Count = 180
    survey_frames: Count = 180  # accepted, and without effect
    shadow_seconds: Seconds | None = 2
    shadow_frames: Count = 120
    training_frames: Count = 600  # that `evaluate` charges for a training
    training_seconds: Positive = 600  # after which the daemon gives a training up
    models: Annotated[Whole, Field(ge=1, le=20)] = 3  # adapted ones that are kept

    @property
    def settle_patience(self) -> Patience:
        """For which the fitted machine must stand still before a training."""
        return self._patience("settle_frames", LEAST_SETTLE_FRAMES)

    @property
    def shadow_patience(self) -> Patience:
        """For which a new model is scored before it may write."""
        return self._patience("shadow_frames", LEAST_SHADOW_FRAMES)


class Supervision(SectionWithWaits):
    rule: Annotated[Literal["hybrid", "paper"], Lowercase]
    watchdog_seconds: Seconds | None = 0.13
    watchdog_frames: Count = 8
    handback_wait_seconds: Seconds | None = 0.33
    handback_wait: Count = 20
    handback_wait_max_seconds: Seconds | None = 21.33
    handback_wait_max: Count = 1280
    probation_seconds: Seconds | None = 10
    probation_frames: Count = 600
    watchdog_margin: Annotated[float, Field(gt=0, le=1)] = 0.015
    move_cost: Annotated[float, Field(ge=0, le=1)] = 0.002
    priors: TwinPriors = TwinPriors()
    adaptation: Adapting = Adapting()

    @property
    def watchdog_patience(self) -> Patience:
        """With a policy whose reward is poor."""
        return self._patience("watchdog_frames", LEAST_WATCHDOG_FRAMES)

    @property
    def handback_patience(self) -> Patience:
        """Under ES, before the first hand-back is tried."""
        return self._patience("handback_wait", LEAST_HANDBACK_FRAMES)

    @property
    def longest_handback_patience(self) -> Patience:
        """Under ES, however many hand-backs have failed."""
        return self._patience("handback_wait_max", LEAST_HANDBACK_MAX_FRAMES)

    @property
    def probation_patience(self) -> Patience:
        """For which a policy must keep control after a hand-back."""
        return self._patience("probation_frames", LEAST_PROBATION_FRAMES)


class Seeking(Section):
    dither: Positive
    gain: Positive
    patience: Count
