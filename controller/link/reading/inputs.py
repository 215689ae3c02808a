"""A PV that is only read, with its last few samples."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from ..channel_access.channel import Channel, Sample

HISTORY = 8  # samples by which one PV of a frame may run ahead of another
LONGEST_OVERTAKING = 1.0  # s by which a read may be ahead of the posts; more is a clock that was set back


class Input:
    """`on_sample` is called once for each update of the PV, whether it was posted or polled."""

    def __init__(
        self,
        name: str,
        length: int,
        on_sample: Callable[[Sample], None] = lambda sample: None,
        history: int = HISTORY,
    ) -> None:
        self.length = length
        self.channel = Channel(name, self._posted)
        self.samples: deque[Sample] = deque(maxlen=history)
        self._on_sample = on_sample
        self._poll: asyncio.Future[Any] | None = None

    def problem(self, sample: Sample) -> str:
        if not sample.invalid and len(sample.values) != self.length:
            return f"{self.channel.name} has the wrong length: {len(sample.values)}, not {self.length}"
        return f"{self.channel.name} is INVALID" if sample.invalid else ""

    def near(self, timestamp: float, tolerance: float) -> Sample | None:
        return next(
            (one for one in reversed(self.samples) if abs(one.timestamp - timestamp) <= tolerance), None
        )

    def poll(self) -> asyncio.Future[Any]:
        """Ask for an update that a deadband may have kept from being posted. One question at a time."""
        if self._poll is None or self._poll.done():
            posted = self.channel.latest
            self._poll = self.channel.poll()
            self._poll.add_done_callback(lambda answer: self._polled(answer.result(), posted))
        return self._poll

    def _polled(self, answer: Any, posted_before: Sample | None) -> None:
        if isinstance(answer, Sample) and self.samples and self.channel.latest is posted_before:
            self._keep(answer)

    def _posted(self, sample: Sample | None) -> None:
        if sample is None:
            self.samples.clear()
        elif self._was_overtaken(sample):  # too late to be news, but it tells what held at its time
            in_order = sorted([*self.samples, sample], key=lambda one: one.timestamp)
            self.samples = deque(in_order, maxlen=self.samples.maxlen)
        else:
            self._keep(sample)

    def _was_overtaken(self, sample: Sample) -> bool:
        if not (self.samples and self.samples[-1].polled):
            return False
        return 0 < self.samples[-1].timestamp - sample.timestamp < LONGEST_OVERTAKING

    def _keep(self, sample: Sample) -> None:
        if self.samples and _is_same_update(self.samples[-1], sample):
            return
        self.samples.append(sample)
        self._on_sample(sample)


def _is_same_update(one: Sample, other: Sample) -> bool:
    """A server may post a value again, as when an alarm that the PV shares with others changes."""
    same_stamp = (one.timestamp, one.invalid) == (other.timestamp, other.invalid)
    return same_stamp and np.array_equal(one.values, other.values, equal_nan=True)
