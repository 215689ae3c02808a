"""One setpoint PV, scalar or array: tells the echoes of our own puts from other people's writes."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from beamwarden.config.machine import Signal
from beamwarden.models.arrays import Array

from .channel import Channel, Sample

ECHO_LIFE = 2.0  # s for which an echo may still come; under a monitor deadband it never does
MOST_ECHOES = 512  # puts that fit into that time
EXACT_ECHOES = 10  # in a row, after which a PV is known not to round
EXACT_SHARE = 0.1  # of the allowance for rounding: what is left of it then


class _Echo(NamedTuple):
    forms: list[Array]  # the put, and what a read showed of it
    sent: float

    def matches(self, values: Array) -> bool:
        return any((form == values).all() for form in self.forms)


class SetpointPV:
    """All values are in the PV's own units."""

    def __init__(
        self, signal: Signal, names: list[str], rounding: float, on_change: Callable[["SetpointPV"], None]
    ) -> None:
        """An IOC may round a put by up to `rounding`, T/m."""
        self.names, self.to_si, self._on_change = names, signal.to_si, on_change
        self._rounding = rounding / abs(self.to_si)
        self.channel = Channel(signal.pv, self._monitor)
        self.value: Array | None = None  # as the core knows it; None while disconnected
        self.unconfirmed: Array | None = None  # a put that has shown in neither a monitor nor a read
        self.theirs: Array | None = None  # what the PV would hold now, had only the others written
        self.moved: Array = np.zeros(len(names))  # how far the others moved each magnet, T/m
        self.seen: Array | None = None  # the last value that the server reported
        self._echoes: deque[_Echo] = deque(maxlen=MOST_ECHOES)
        self._exact_echoes = 0
        self._seemed_rounded: Array | None = None  # the put that the last monitor passed for
        self._before_outage: list[Array] = []

    @property
    def _expects_echo(self) -> bool:
        while (
            self.unconfirmed is None and self._echoes and self._echoes[0].sent < time.monotonic() - ECHO_LIFE
        ):
            self._echoes.popleft()
        return bool(self._echoes)

    @property
    def may_have_overwritten(self) -> bool:
        """Whether a put of ours has landed on someone's write, or may still."""
        return self._expects_echo or (self.theirs is not None and bool((self.theirs != self.seen).any()))

    def problem(self) -> str:
        latest = self.channel.latest
        if latest is not None and not latest.invalid and len(latest.values) != len(self.names):
            return f"{self.channel.name} has the wrong length: {len(latest.values)}, not {len(self.names)}"
        if self.value is not None and not (finite := np.isfinite(self.value)).all():
            return f"{self.names[finite.argmin()]} setpoint is NaN"
        return self.channel.problem()

    def storable(self, values: Array) -> Array:
        """As the record will hold them."""
        kind = self.channel.number_type or np.float64
        return (values if issubclass(kind, np.floating) else values.round()).astype(kind).astype(float)

    def put(self, values: Array) -> asyncio.Future[Any]:
        self.unconfirmed = values
        self._echoes.append(_Echo([values], time.monotonic()))
        return self.channel.put(values)

    def confirm_by(self, read: Array) -> None:
        if (
            self.unconfirmed is not None
            and read.shape == self.unconfirmed.shape
            and not self.off_by(read).any()
        ):
            self.value, self.unconfirmed = read, None
            self._echoes[-1].forms.append(read)

    def catch_up(self, read: Array) -> None:
        """A read is ahead of the monitors. When theirs comes, it tells of no new write."""
        if self.value is not None and (read != self.value).any():
            self._echoes.append(_Echo([read], time.monotonic()))
        self.value = read

    def off_by(self, values: Array) -> Array:
        """How far each value is from the unconfirmed put; 0 where that may be rounding."""
        assert self.unconfirmed is not None
        gaps = _gaps(values, self.unconfirmed)
        allowed = self._rounding * (EXACT_SHARE if self._exact_echoes >= EXACT_ECHOES else 1)
        return np.where(gaps > allowed, gaps, 0.0)

    def adopt(self, values: Array | None) -> None:
        """Start again from what the PV holds."""
        self.value = self.seen = values
        self.unconfirmed = self.theirs = self._seemed_rounded = None
        self._echoes.clear()
        self._exact_echoes = 0

    def _monitor(self, sample: Sample | None) -> None:
        if sample is None:
            if self.value is not None and self.channel.timed_out:
                self._before_outage = [self.value, *(form for echo in self._echoes for form in echo.forms)]
            self.adopt(None)
        elif len(sample.values) != len(self.names):
            if self.value is not None and not sample.invalid:  # someone put a short array
                self.moved[:] = np.inf
            self.adopt(None)
        elif self.seen is None:
            if self._before_outage:  # the IOC may have run on behind a broken network, with its operators
                self._note_moves(np.min([_gaps(sample.values, old) for old in self._before_outage], axis=0))
            self._before_outage = []
            self.adopt(sample.values)
        else:
            self._classify(self.seen, sample.values)
        self._on_change(self)

    def _classify(self, before: Array, values: Array) -> None:
        self.seen = values
        if self._seemed_rounded is not None and (values != before).any():
            put, self._seemed_rounded = self._seemed_rounded, None
            if (values == put).all():  # here is the true echo, so the one before was someone's near miss
                self.theirs, self.value = before, values
                self._note_moves(_gaps(values, before))
                return
        if self.theirs is None and self.value is not None and not self._expects_echo:
            before = self.value  # newer than the last monitor, if a deadband held echoes back
        changed = (values != before) & ((values == values) | (before == before))  # NaN to NaN is no change
        if self._is_echo(values, bool(changed.any())) or not changed.any():
            return
        earlier = (self.moved > 0) & ~changed
        self.theirs = values if self.theirs is None else np.where(earlier, self.theirs, values)
        self._note_moves(np.where(changed, _gaps(values, before), 0.0))

    def _note_moves(self, gaps: Array) -> None:
        self.moved = np.maximum(self.moved, gaps * abs(self.to_si))

    def _is_echo(self, values: Array, changed: bool) -> bool:
        if not self._expects_echo:
            return False
        due = self._echoes if changed else [self._echoes[0]]  # a mere repeat may equal a later put by chance
        exact = next((i for i, echo in enumerate(due) if echo.matches(values)), None)
        rounded = changed and self.unconfirmed is not None and exact is None and not self.off_by(values).any()
        if exact is None and not rounded:
            return False
        if rounded:
            self._seemed_rounded = self.unconfirmed
        if changed and self._exact_echoes < EXACT_ECHOES:
            as_put = exact is not None and (self._echoes[exact].forms[0] == values).all()
            self._exact_echoes = self._exact_echoes + 1 if as_put else 0
        for _ in range(len(self._echoes) if exact is None else exact + 1):
            self._echoes.popleft()
        if not self._echoes:
            self.value, self.unconfirmed = values, None
        return True


def _gaps(one: Array, other: Array) -> Array:
    with np.errstate(invalid="ignore"):  # infinity minus infinity
        gaps = np.abs(one - other)
    return np.where(np.isnan(gaps), np.inf, gaps)
