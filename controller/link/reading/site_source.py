"""Frames from a site's own source of measurements. The readbacks still come over Channel Access."""

import asyncio
import operator
import threading
import time
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from beamwarden.config.errors import InputError
from beamwarden.config.schema import Config
from beamwarden.controller.core import Frame
from beamwarden.models.arrays import CHANNELS, Array, Mask

from .inputs import Input
from .readbacks import Readbacks

RETRY_SECONDS = 0.5  # after a read has failed


class Measurement(NamedTuple):
    pulse: int  # rises by one with each pulse, those that were not measured included
    values: ArrayLike  # rms sizes, (2, monitors) in m with NaN for none; or a profile, (4, points)


class MeasurementSource(Protocol):
    def read(self) -> Measurement:
        """Wait for the next pulse. It has a thread of its own, and is called again after an exception."""


class _Reading(NamedTuple):
    pulse: int
    values: Array
    arrived: float  # s, by time.monotonic


class SiteSource:
    """Holds the newest frame alone. The site's code runs in a thread, so that it cannot hold up the loop."""

    def __init__(self, config: Config, on_frame: Callable[[], None]) -> None:
        own = config.machine.measurements
        assert own is not None
        self._own = own
        self._source: MeasurementSource = own.make(config)
        if not callable(getattr(self._source, "read", None)):
            raise InputError(own.failure(TypeError("it has no method `read`")))

        line = config.line
        self._shape = (2, len(line.monitors)) if own.gives == "sizes" else (CHANNELS, line.points)
        self._on_frame = on_frame
        self._thread: threading.Thread | None = None

        self.beam: list[Input] = []  # no PV holds it
        self.readbacks = Readbacks(config)
        self.locked: Mask = np.array(config.locks())
        self.arrived = time.monotonic()  # of the newest frame that was taken

        self._newest: _Reading | str = ""  # or why the last read failed; only the thread sets it
        self._taken: _Reading | str = self._newest
        self._has_woken = threading.Event()  # the loop, which has not run since

    @property
    def has_frame(self) -> bool:
        return self._newest is not self._taken

    def take(self) -> Frame | str:
        """The waiting frame, or what is wrong with it."""
        reading = self._newest
        self._taken = reading
        if isinstance(reading, str):
            return reading
        self.arrived = reading.arrived

        # The source's clock is unknown. By how many pulses it trails the readbacks, the core measures.
        readbacks = self.readbacks.gradients(lambda own: own.samples[-1], self.locked)
        if isinstance(readbacks, str):
            return readbacks
        if self._own.gives == "sizes":
            return Frame(reading.pulse, True, readbacks, sizes=reading.values)
        return Frame(reading.pulse, True, readbacks, reading.values)

    def look_for_frame(self) -> str:
        """Call while no frame comes; the first call starts the reading. Returns why none can, if so."""
        if self._thread is None:
            loop = asyncio.get_running_loop()
            self._thread = threading.Thread(target=self._read_on, args=(loop,), name="source", daemon=True)
            self._thread.start()
        return self._taken if isinstance(self._taken, str) else ""

    def why_stale(self) -> str:
        return f"stale: no new measurement from {self._own.kind!r}"

    def _read_on(self, loop: asyncio.AbstractEventLoop) -> None:
        while not loop.is_closed():
            reading = self._read()
            self._newest = reading

            if not self._has_woken.is_set():  # a source that never waits must not flood the loop
                self._has_woken.set()
                try:
                    loop.call_soon_threadsafe(self._wake)
                except RuntimeError:  # it has closed meanwhile
                    return
            if isinstance(reading, str):
                time.sleep(RETRY_SECONDS)

    def _read(self) -> _Reading | str:
        try:
            pulse, given = self._source.read()
            values = np.array(given, dtype=float)  # a copy: the source may use its buffer again
            if values.shape != self._shape:
                raise ValueError(f"expected {self._own.gives} of shape {self._shape}, got {values.shape}")
            return _Reading(operator.index(pulse) % 2**63, values, time.monotonic())
        except (Exception, SystemExit) as error:  # a site's code may raise anything
            return self._own.failure(error)

    def _wake(self) -> None:
        self._has_woken.clear()
        if self.has_frame:
            self._on_frame()
