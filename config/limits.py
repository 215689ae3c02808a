"""What bounds a write, and when writing stops."""

from .patience import Patience, Seconds, SectionWithWaits
from .validation import Count, Positive, Section

LEAST_FOLLOW_FRAMES = 6  # a readback may be a few pulses late
LEAST_LOSS_FRAMES = 16  # a tripped supply takes up to 14 to mend


class MagnetLimits(Section):
    low: float | None = None
    high: float | None = None
    step: Positive | None = None
    locked: bool = False
    tolerance: Positive | None = None  # in place of safety.readback_tolerance
    follow_seconds: Seconds | None = None  # in place of safety.follow_seconds
    follow_frames: Count | None = None  # in place of either


class Limits(Section):
    window: Positive
    step: Positive
    magnets: dict[str, MagnetLimits]
    walk_in: Positive = (
        0.5  # T/m; the furthest that a magnet is stepped into its window while the beam is good
    )


class Safety(SectionWithWaits):
    readback_tolerance: Positive
    follow_seconds: Seconds | None = 1.5
    follow_frames: Count = 90
    loss_seconds: Seconds | None = 10
    loss_frames: Count = 600
    resume_frames: Count
    stale_seconds: Positive
    put_seconds: Positive
    write_back_seconds: Positive = 0.25  # the longest that a driver takes to write a put back, rounded

    @property
    def loss_patience(self) -> Patience:
        """With beam loss, net of good frames."""
        return self._patience("loss_frames", LEAST_LOSS_FRAMES)

    def follow_patience(self, supply: MagnetLimits) -> Patience:
        """With this supply, while it comes no closer to its setpoint."""
        if supply.follow_frames:
            return Patience(0.0, supply.follow_frames)
        if supply.follow_seconds:
            return Patience(supply.follow_seconds, LEAST_FOLLOW_FRAMES)
        return self._patience("follow_frames", LEAST_FOLLOW_FRAMES)

    def tolerances(self, supplies: list[MagnetLimits]) -> list[float]:
        return [own.tolerance or self.readback_tolerance for own in supplies]
