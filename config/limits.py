"""What bounds a write, and when writing stops."""

from .validation import Count, Positive, Section


class MagnetLimits(Section):
    low: float | None = None
    high: float | None = None
    step: Positive | None = None
    locked: bool = False


class Limits(Section):
    window: Positive
    step: Positive
    magnets: dict[str, MagnetLimits]


class Safety(Section):
    readback_tolerance: Positive
    follow_frames: Count
    loss_frames: Count
    resume_frames: Count
    stale_seconds: Positive
    put_seconds: Positive
