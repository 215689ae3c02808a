"""Waits that a config gives in seconds, or as a count of frames."""

from typing import Annotated, Any, NamedTuple

from pydantic import Field

from .validation import Section

Seconds = Annotated[float, Field(gt=0, le=1e9)]

SECONDS_KEYS = {  # by the key that counts frames in its place
    "follow_frames": "follow_seconds",
    "loss_frames": "loss_seconds",
    "watchdog_frames": "watchdog_seconds",
    "handback_wait": "handback_wait_seconds",
    "handback_wait_max": "handback_wait_max_seconds",
    "probation_frames": "probation_seconds",
    "settle_frames": "settle_seconds",
    "shadow_frames": "shadow_seconds",
}


class Patience(NamedTuple):
    """A wait that lasts for both. A plain count of frames has no seconds."""

    seconds: float
    least_frames: int  # the readings that the judgement needs as evidence


class SectionWithWaits(Section):
    """Its seconds count, unless they are null or the count of frames is not the default."""

    def _patience(self, frames_key: str, least_frames: int) -> Patience:
        frames = getattr(self, frames_key)
        seconds = getattr(self, SECONDS_KEYS[frames_key])
        if seconds is None or frames != type(self).model_fields[frames_key].default:
            return Patience(0.0, frames)
        return Patience(seconds, least_frames)


def without_overruled_seconds(section: Any) -> Any:
    """A file's section with null seconds wherever it gives frames, so that even the default count holds."""
    if not isinstance(section, dict):
        return section
    overruled = [seconds_key for frames_key, seconds_key in SECONDS_KEYS.items() if frames_key in section]
    given = {key: without_overruled_seconds(value) for key, value in section.items()}
    return given | dict.fromkeys(overruled)
