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

    @property
    def has_news(self) -> bool:
        """False if nothing but its alarm changed with the newest sample."""
        return len(self.samples) == 1 or not _is_same_reading(self.samples[-2], self.samples[-1])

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
        newest = self.samples[-1] if self.samples else None
        if sample is None:
            self.samples.clear()
        elif newest and newest.polled and 0 < newest.timestamp - sample.timestamp < LONGEST_OVERTAKING:
            self.samples.extend([sample, self.samples.pop()])  # no news, but it tells what held at its time
        else:
            self._keep(sample)

    def _keep(self, sample: Sample) -> None:
        """A server may post a value again, as when an alarm that the PV shares with others changes."""
        newest = self.samples[-1] if self.samples else None
        if not (newest and newest.invalid == sample.invalid and _is_same_reading(newest, sample)):
            self.samples.append(sample)
            self._on_sample(sample)


def _is_same_reading(one: Sample, other: Sample) -> bool:
    return one.timestamp == other.timestamp and np.array_equal(one.values, other.values, equal_nan=True)
