"""The wiggles themselves, and the log of every frame that they gave."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from beamwarden.config.machine import Timing
from beamwarden.controller.core import Frame
from beamwarden.controller.core.limiter import Limiter
from beamwarden.controller.core.pulse_rate import PulseRate
from beamwarden.models.arrays import Array
from beamwarden.models.sensors import Sensors

from .steps import Wiggle

REST_FRAMES = 30  # before the first wiggle and after the last: the longest lag that can be measured
CYCLES = 2
NEAR_SHARE = 0.1  # of the step: a readback this near has settled
PROGRESS_SHARE = 0.03  # of the step
TOO_STRONG = 0.25  # change of a size that ends a wiggle early
STRONG_FRAMES = 3  # in a row, so that a spike does not
GENTLER = 0.25  # share of the step, for a second try
AT_REST = -1


class Rig(Protocol):
    """Either method raises when the trial must end. Putting the supply back is then the rig's job."""

    async def frame(self) -> tuple[Frame, float]:
        """The next good frame, and its time in seconds."""

    async def move(self, supply: int, offset: float) -> None:
        """Set it this many T/m from where it was found."""


class Row(NamedTuple):
    count: int  # type: ignore[assignment]
    readings: Array
    readbacks: Array
    supply: int  # the one being wiggled, or AT_REST
    offset: float  # that it was sent to
    is_settled: bool


class Settled(NamedTuple):
    frames: int
    seconds: float


@dataclass
class Log:
    rows: list[Row] = field(default_factory=list)
    settling: dict[int, Settled] = field(
        default_factory=dict
    )  # the slowest move of each supply that followed
    cut_short: set[int] = field(default_factory=set)  # supplies that moved the beam too much
    timing: Timing = field(default_factory=Timing)  # as it was measured


class Trial:
    def __init__(self, rig: Rig, sensors: Sensors, limiter: Limiter, dwell: int) -> None:
        """`dwell` is the number of frames at each end of a wiggle."""
        self.log = Log()
        self._rig = rig
        self._sensors = sensors
        self._limiter = limiter
        self._dwell = dwell
        self._time = 0.0
        self._rate = PulseRate()

    async def run(self, wiggles: list[Wiggle], announce: Callable[[Wiggle], None]) -> Log:
        await self._stay(AT_REST, 0.0, REST_FRAMES)
        self._readback_noise: Array = np.nan_to_num(np.std([row.readbacks for row in self.log.rows], axis=0))

        for wiggle in wiggles:
            announce(wiggle)
            if not await self._wiggle(wiggle):
                self.log.cut_short.add(wiggle.supply)
                await self._wiggle(Wiggle(wiggle.supply, GENTLER * wiggle.up, GENTLER * wiggle.down))
        await self._stay(AT_REST, 0.0, REST_FRAMES)
        return self.log

    async def _wiggle(self, wiggle: Wiggle) -> bool:
        """False if it ended early, because the beam grew far more than was planned."""
        supply = wiggle.supply
        self._before = self.log.rows[-1].readbacks
        recent = np.array([row.readings for row in self.log.rows[-REST_FRAMES:]])
        has_read = np.isfinite(recent).any(axis=0)
        self._usual = np.nanmedian(np.where(has_read, recent, np.inf), axis=0)
        self._follower = supply

        for offset in [wiggle.up, -wiggle.down] * CYCLES:
            if offset:
                await self._go(wiggle, offset)
            is_harmless = await self._stay(supply, offset, self._dwell)
            if offset:
                await self._go(wiggle, 0.0)  # in one write, up to down could be twice the step limit
            if not is_harmless:
                await self._stay(supply, 0.0, REST_FRAMES)
                return False
        return True

    async def _go(self, wiggle: Wiggle, offset: float) -> None:
        """Until a readback shows the move, or for as long as one comes closer."""
        supply = wiggle.supply
        step = abs(offset) or max(wiggle.up, wiggle.down)
        started = self._time
        first_count = self.log.rows[-1].count
        await self._rig.move(supply, offset)

        closest = math.inf
        stalled = 0
        while stalled < self._rate.frames(self._limiter.follow_patience[supply]):
            row = await self._take(supply, offset, is_settled=False)
            gap = self._gap(row.readbacks, offset, step)
            if gap <= NEAR_SHARE * step:
                self.log.rows[-1] = row._replace(is_settled=True)
                took = Settled(row.count - first_count, self._time - started)
                self.log.settling[supply] = max(took, self.log.settling.get(supply, took))
                return
            stalled = 0 if gap < closest - PROGRESS_SHARE * step else stalled + 1
            closest = gap if stalled == 0 else closest

    def _gap(self, readbacks: Array, offset: float, step: float) -> float:
        """Of the readback that follows, which may be another supply's, or reversed."""
        moved = np.nan_to_num(np.abs(readbacks - self._before))
        gaps = np.abs(moved - abs(offset)) - 3 * self._readback_noise
        clear = np.where(10 * self._readback_noise < step, moved, 0.0)
        if offset and clear.max() > max(2 * moved[self._follower], step / 2):
            self._follower = int(clear.argmax())
        return float(gaps[self._follower])

    async def _stay(self, supply: int, offset: float, frames: int) -> bool:
        """False if the beam has grown too much."""
        strong = np.zeros(len(self._sensors.channel))
        for _ in range(frames):
            row = await self._take(supply, offset, is_settled=True)
            if offset:
                grown = (row.readings > (1 + TOO_STRONG) * self._usual) & (self._sensors.channel < 2)
                strong = np.where(grown, strong + 1, 0)
            if np.count_nonzero(strong >= STRONG_FRAMES) > 1:
                return False
        return True

    async def _take(self, supply: int, offset: float, *, is_settled: bool) -> Row:
        frame, self._time = await self._rig.frame()
        self._rate.note(self._time)
        readings = self._sensors.read(frame.measurements)
        self.log.rows.append(Row(frame.count, readings, frame.readbacks, supply, offset, is_settled))
        return self.log.rows[-1]
