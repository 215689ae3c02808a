"""One setpoint PV, scalar or array: its channel, its units, and the one put that may be in flight."""

import asyncio
import math
from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import Any

import numpy as np

from beamwarden.config.machine import GradientSignal
from beamwarden.models.arrays import Array

from ..channel_access.channel import Channel, Sample
from .echoes import Echoes, Phase
from .rounding import Rounding, Values

Answer = asyncio.Future[Any]

RETRY_SECONDS = 0.05  # after a read is found lost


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
        self.channel = Channel(signal.pv, self._monitor, on_limits=self._follow_limits)
        self.echoes: Echoes | None = None  # None while the value is unknown
        self.failure = ""  # of the last put
        self.was_dropped = False  # likewise
        self.is_overdue = False  # it has outlasted its time limit, and is yet to be accounted for
        self.is_unread = False  # a read was lost, and none has been answered since
        self.reads: list[tuple[Answer, Read]] = []  # those that are under way

        self._on_change = on_change
        self._tolerances = tuple(tolerance / abs(signal.to_si) for tolerance in tolerances)
        self._put: Answer | None = None
        self._saved: Values = ()  # a restore point's value, which the record once held
        self._processing = Channel(f"{signal.pv.partition('.')[0]}.PACT")  # opened once a put is overdue
        self._before_outage: tuple[Echoes, bool] | None = None  # and whether someone may have written since

    @property
    def limits(self) -> tuple[float, float]:
        """The drive limits, as far as the conversion reaches."""
        lowest, highest = self.signal.span
        low, high = (min(max(limit, lowest), highest) for limit in self.channel.limits)
        return low, high

    @property
    def has_news(self) -> bool:
        return self.echoes is not None and (self.echoes.has_news or any(self.echoes.moved))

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
        if self.is_overdue:
            return self.channel.outage() or f"{self.channel.name} is still busy with a put"
        return self.channel.outage() or (f"{self.channel.name} left a read unanswered" * self.is_unread)

    def storable(self, values: Array, saved: Array | None) -> Values:
        """As the record will hold them."""
        self._saved = () if saved is None else tuple(saved.tolist())
        kind = self.channel.number_type or np.float64
        if kind is not np.float64:
            values = (values if issubclass(kind, np.floating) else values.round()).astype(kind).astype(float)
        return tuple(values.tolist())

    def put(self, values: Values) -> None:
        """A read shows what it overwrites. Unless the monitors are prompt, another shows what it became."""
        assert self.echoes is not None
        # A second put to a busy record blocks the IOC's thread for us, and every later put queues behind it.
        assert not self.in_flight

        self.failure = ""
        self.was_dropped = False
        is_prompt = self.echoes.is_prompt
        self.read(Read.BEFORE_PUT)
        self.echoes.put(values, asyncio.get_running_loop().time(), self._saved)
        self._put = self.channel.put(np.array(values))
        self._put.add_done_callback(self._answered)
        if not is_prompt:
            self.read()

    def end_put(self) -> None:
        """The wait for the put is over: note whether it is overdue, or was refused."""
        assert self._put is not None
        self.is_overdue = self.in_flight
        if self.is_overdue and self.channel.circuit and not self._processing.circuit:
            self.channel.circuit.attach(self._processing)
        if not self.is_overdue and isinstance(refusal := self._put.result(), str):
            self.failure = f"put refused: {self.channel.name}: {refusal}"

    def recall(self) -> None:
        """Cancel a put that waits in the IOC, behind someone else's put to a busy record."""

        def waits_to_be_stored() -> bool:
            return self.in_flight and self.echoes is not None and self.echoes.phase is Phase.SENT

        put = self._put
        if waits_to_be_stored():
            self.read().add_done_callback(lambda _: self._drop(put) if waits_to_be_stored() else None)

    def audit(self, meaning: Read) -> None:
        """Ask for whatever a lost message may hide: the value, the end of an alarm, or that of a put."""
        if self.channel.circuit is None or not self.channel.circuit.responsive:
            return
        put, posted = self._put, self.channel.latest

        def take_sample(answer: Answer) -> None:
            if isinstance(sample := answer.result(), Sample) and self.channel.latest is posted:
                self.channel.latest = sample
                if self.echoes is None:
                    self._monitor(sample)

        def drop_unless_processing(answer: Answer) -> None:
            is_lost = answer.result() is None and self._processing.sid is not None
            if not is_lost and not any(getattr(answer.result(), "data", ())):  # or it has no PACT to read
                self._drop(put)

        if self.echoes is None or self.channel.problem():
            self.channel.poll().add_done_callback(take_sample)
        if self.is_overdue:
            self._processing.read().add_done_callback(drop_unless_processing)
        elif not self.in_flight:
            self.read(meaning)

    def read(self, meaning: Read = Read.NOW) -> Answer:
        """One that is lost is made again, until one is answered."""
        answer = self.channel.read()
        self.reads.append((answer, meaning))
        answer.add_done_callback(self._answered)
        return answer

    def _drop(self, put: Answer | None) -> None:
        """The IOC forgets the put with the channel. The read keeps the next put back until that is open."""
        if put is not None and not put.done():
            self.was_dropped = True
            self.channel.reopen()
            put.set_result(None)
            self.read()

    def _answered(self, answer: Answer) -> None:
        self._take_reads()
        self._on_change(self)

    def _take_reads(self) -> None:
        """A future's callback comes late, so each monitor calls this first: the order is the evidence."""
        loop = asyncio.get_running_loop()
        for read in [read for read in self.reads if read[0].done()]:
            answer, meaning = read
            del self.reads[: self.reads.index(read) + 1]  # replies keep their order: any before it are lost
            data = getattr(answer.result(), "data", None)
            self.is_unread = data is None and self.echoes is not None
            if self.is_unread and not self.reads:
                loop.call_later(RETRY_SECONDS, lambda: self.is_unread and not self.reads and self.read())
            if self.echoes is None or data is None or len(data) != len(self.names):
                continue
            if meaning is Read.BASELINE:
                self.echoes.start_from(_values(data), loop.time())
            else:
                self.echoes.read(_values(data), loop.time(), predates_put=meaning is Read.BEFORE_PUT)

    def _follow_limits(self) -> None:
        self._take_reads()
        if self.echoes is not None:
            self.echoes.follow_limits(self.channel.limits)
        self._on_change(self)

    def _monitor(self, sample: Sample | None) -> None:
        self._take_reads()
        if sample is None:
            self._lose_value(may_be_written=self.channel.timed_out)
        elif len(sample.values) != len(self.names):
            self._lose_value(may_be_written=not sample.invalid)  # someone has put a short array
        elif self.echoes is None:
            rounding = Rounding(self._tolerances, holds_doubles=self.channel.number_type is np.float64)
            self.echoes = Echoes(_values(sample.values), rounding)
            if self._before_outage:
                earlier, may_be_written = self._before_outage
                self.echoes.carry_on_from(earlier, may_be_written=may_be_written)
            self.echoes.follow_limits(self.channel.limits)
        elif self.echoes.is_ambiguous(_values(sample.values)):
            self.read()
        else:
            self.echoes.monitored(_values(sample.values), asyncio.get_running_loop().time())
        self._on_change(self)

    def _lose_value(self, *, may_be_written: bool) -> None:
        """Behind a broken network an IOC runs on, with its operators. One that restarts has none."""
        if self.echoes is not None:
            self._before_outage = self.echoes, may_be_written
        self.echoes = None
        self.is_unread = False


def _values(data: Any) -> Values:
    return tuple(math.nan if math.isnan(value) else value for value in np.asarray(data, dtype=float).tolist())
