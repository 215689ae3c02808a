"""What bounds a write, and when writing stops."""

from .validation import Count, Positive, Section


class MagnetLimits(Section):
    low: float | None = None
    high: float | None = None
    step: Positive | None = None
    locked: bool = False
    tolerance: Positive | None = None  # in place of safety.readback_tolerance
    follow_frames: Count | None = None  # in place of safety.follow_frames


class Limits(Section):
    window: Positive
    step: Positive
    magnets: dict[str, MagnetLimits]
    walk_in: Positive = (
        0.5  # T/m; the furthest that a magnet is stepped into its window while the beam is good
    )


class Safety(Section):
    readback_tolerance: Positive
    follow_frames: Count
    loss_frames: Count
    resume_frames: Count
    stale_seconds: Positive
    put_seconds: Positive
    write_back_seconds: Positive = 0.25  # the longest that a driver takes to write a put back, rounded

    def tolerances(self, supplies: list[MagnetLimits]) -> list[float]:
        return [own.tolerance or self.readback_tolerance for own in supplies]
