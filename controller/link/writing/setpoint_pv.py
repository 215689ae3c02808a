"""One setpoint PV, scalar or array: its channel, its units, and the one put that may be in flight."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import Any

import numpy as np

from beamwarden.config.machine import GradientSignal
from beamwarden.models.arrays import Array

from ..channel_access.channel import Channel, Sample
from .echoes import Echoes, Phase, gaps
from .rounding import Rounding, Values

Answer = asyncio.Future[Any]


class Read(Enum):
    """What it means if a read shows a new value."""

    NOW = auto()  # our put, or someone's write
    BEFORE_PUT = auto()  # someone's write, which the put that follows will overwrite
    BASELINE = auto()  # the value to start from


class SetpointPV:
    """Values are in the PV's own units. `on_change` is called after anything that the server reports."""

    def __init__(
        self,
        signal: GradientSignal,
        names: list[str],
        tolerances: Iterable[float],
        on_change: Callable[["SetpointPV"], None],
    ) -> None:
        """An IOC may round a put by up to a supply's tolerance, T/m."""
        self.signal = signal
        self.names = names
        self.to_si = signal.to_si  # T/m for each unit of the PV, at most
        self.channel = Channel(signal.pv, self._monitor, on_limits=self._follow_limits)
        self.echoes: Echoes | None = None  # None while the value is unknown
        self.failure = ""  # of the last put
        self.was_recalled = False  # likewise
        self.limits = signal.span  # the drive limits, as far as the conversion reaches
        self.limits_changed = False  # since that was last reported

        self._on_change = on_change
        self._tolerances = tuple(tolerance / abs(signal.to_si) for tolerance in tolerances)
        self._put: Answer | None = None
        self._reads: deque[tuple[Answer, Read]] = deque()
        self._before_outage: list[Values] = []  # what it may hold if nobody has written since

    @property
    def in_flight(self) -> bool:
        return self._put is not None and not self._put.done()

    def problem(self) -> str:
        """Why tuning cannot go on; empty if it can."""
        return self.obstacle() or self.channel.problem()

    def obstacle(self) -> str:
        """Why no put may be sent, not even by a restore; empty if one may."""
        latest = self.channel.latest
        if latest is not None and not latest.invalid and len(latest.values) != len(self.names):
            return f"{self.channel.name} has the wrong length: {len(latest.values)}, not {len(self.names)}"
        if self.echoes is None:
            return self.channel.problem() or f"{self.channel.name} has no value"

        for name, value in zip(self.names, self.echoes.value, strict=True):
            if not math.isfinite(value):
                return f"{name} setpoint is NaN"
        return self.channel.outage()

    def storable(self, values: Array) -> Values:
        """As the record will hold them."""
        kind = self.channel.number_type or np.float64
        if kind is not np.float64:
            values = (values if issubclass(kind, np.floating) else values.round()).astype(kind).astype(float)
        return tuple(values.tolist())

    def put(self, values: Values) -> Answer:
        """Where the monitors are not prompt, a read on either side shows what it overwrote and became."""
        assert self.echoes is not None
        # A second put to a busy record blocks the IOC's thread for us, and every later put queues behind it.
        assert not self.in_flight

        self.failure = ""
        self.was_recalled = False
        is_prompt = self.echoes.is_prompt
        if not is_prompt:
            self.read(Read.BEFORE_PUT)

        self.echoes.put(values, asyncio.get_running_loop().time())
        self._put = self.channel.put(np.array(values))

        if not is_prompt:
            self.read()
        return self._put

    def recall(self) -> None:
        """Cancel a put that waits in the IOC, behind someone else's put to a busy record."""

        def cancel_if_not_stored(_: Answer) -> None:
            if put is not None and put is self._put and self._waits_to_be_stored:
                self.was_recalled = True
                self.channel.reopen()
                put.set_result(None)

        put = self._put
        if self._waits_to_be_stored:
            self.read().add_done_callback(cancel_if_not_stored)

    @property
    def _waits_to_be_stored(self) -> bool:
        return self.in_flight and self.echoes is not None and self.echoes.phase is Phase.SENT

    def read(self, meaning: Read = Read.NOW) -> Answer:
        answer = self.channel.read()
        self._reads.append((answer, meaning))
        answer.add_done_callback(self._read_answered)
        return answer

    def _read_answered(self, answer: Answer) -> None:
        self._take_reads()
        self._on_change(self)

    def _take_reads(self) -> None:
        """A future's callback comes late, so each monitor calls this first: the order is the evidence."""
        while self._reads and self._reads[0][0].done():
            answer, meaning = self._reads.popleft()
            data = () if answer.cancelled() else getattr(answer.result(), "data", ())
            if self.echoes is None or len(data) != len(self.names):
                continue

            now = asyncio.get_running_loop().time()
            if meaning is Read.BASELINE:
                self.echoes.start_from(_values(data), now)
            else:
                self.echoes.read(_values(data), now, predates_put=meaning is Read.BEFORE_PUT)

    def _follow_limits(self) -> None:
        self._take_reads()
        lowest, highest = self.signal.span
        low, high = (min(max(limit, lowest), highest) for limit in self.channel.limits)
        self.limits = (low, high)
        self.limits_changed = True
        if self.echoes is not None:
            self.echoes.limits = self.channel.limits
        self._on_change(self)

    def _monitor(self, sample: Sample | None) -> None:
        self._take_reads()
        if sample is None:
            self._lose_value(may_be_written=self.channel.timed_out)
        elif len(sample.values) != len(self.names):
            self._lose_value(may_be_written=not sample.invalid)  # someone has put a short array
        elif self.echoes is None:
            self._find_value(_values(sample.values))
        elif self.echoes.is_ambiguous(_values(sample.values)):
            self.read()
        else:
            self.echoes.monitored(_values(sample.values), asyncio.get_running_loop().time())
        self._on_change(self)

    def _lose_value(self, *, may_be_written: bool) -> None:
        """Behind a broken network an IOC runs on, with its operators. One that restarts has none."""
        if self.echoes is not None and may_be_written:
            self._before_outage = [self.echoes.value, self.echoes.sent]
        self.echoes = None

    def _find_value(self, values: Values) -> None:
        holds_doubles = self.channel.number_type is np.float64
        self.echoes = Echoes(values, Rounding(self._tolerances, holds_doubles=holds_doubles))
        self.echoes.limits = self.channel.limits
        if self._before_outage:
            self.echoes.moved = list(map(min, *(gaps(values, old) for old in self._before_outage)))
        self._before_outage = []


def _values(data: Any) -> Values:
    return tuple(math.nan if math.isnan(value) else value for value in np.asarray(data, dtype=float).tolist())
