"""All the setpoints: sees each write through, and lets other people's writes stand."""

import asyncio
import contextlib
import random
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array

from .setpoint_pv import SetpointPV

ECHO_WAIT = 0.004  # s after a put's completion, before it is read back instead
MONITOR_WAIT = 0.2  # s for late monitors, before a surprise is judged
POLL = 0.1  # s
REPAIRS = 3  # a repair is a put, and may itself cross a write
NAMES_SHOWN = 3


class Listener(Protocol):
    def setpoints_found(self) -> None:
        """`Setpoints.values` changed other than by our write."""

    def someone_wrote(self, reason: str) -> None: ...

    def put_failed(self, reason: str) -> None: ...


class Setpoints:
    def __init__(self, config: Config, listener: Listener) -> None:
        names = config.line.names
        signals = config.machine.supply_signals("setpoint", names)
        groups = [names] if len(signals) == 1 else [[name] for name in names]
        rounding = config.safety.readback_tolerance
        self.pvs = [SetpointPV(*own, rounding, self._changed) for own in zip(signals, groups, strict=True)]
        self.to_si: Array = np.concatenate([np.full(len(pv.names), pv.to_si) for pv in self.pvs])
        self.busy: asyncio.Task[None] | None = None  # no write may start until this has ended
        self._listener, self._put_seconds = listener, config.safety.put_seconds
        self._connected: set[SetpointPV] = set()
        self._all_echoed = asyncio.Event()
        self._asked: Array | None = None  # the last write, T/m
        # Two daemons with one model would write equal values, and each take the other's for its echo.
        self._signature = 1 - random.SystemRandom().uniform(1e-13, 4e-12)

    @property
    def raw(self) -> Array | None:
        """The setpoints in their PVs' units; None while one is unknown."""
        known = [pv.value for pv in self.pvs if pv.value is not None]
        return np.concatenate(known) if len(known) == len(self.pvs) else None

    @property
    def values(self) -> Array | None:
        return None if (raw := self.raw) is None else raw * self.to_si

    def drive_limits(self) -> tuple[Array, Array]:
        """The PVs' own lowest and highest values, T/m."""
        ends = self._raw_limits() * self.to_si
        return ends.min(axis=0), ends.max(axis=0)

    def write(self, values: Array, saved: Array | None = None) -> None:
        """Start a write, T/m. A magnet sent to its `saved` raw value gets that, bit for bit."""
        now = self.raw
        assert now is not None and self.busy is None
        before = now * self.to_si if self._asked is None else self._asked
        raw = now + self._signature * (values / self.to_si - now)
        inside = np.clip(raw, *self._raw_limits())
        raw = np.where(np.abs(raw - inside) <= 1e-12 * np.abs(raw), inside, raw)  # converting has rounded
        if saved is not None:
            raw = np.where(values == saved * self.to_si, saved, raw)
        raw, self._asked = np.where(values == before, now, raw), values
        puts = {}
        for pv, own, old in zip(self.pvs, *np.reshape([raw, now], (2, len(self.pvs), -1)), strict=True):
            if len(pv.names) > 1 or own[0] != old[0]:
                puts[pv] = pv.put(pv.storable(own))
        self._start(puts)

    def refresh(self, then: Callable[[], None]) -> None:
        """Start reading every value and drive limit anew: a monitor may be late, or under a deadband."""
        assert self.busy is None
        self.busy = asyncio.create_task(self._refresh(then))

    async def _refresh(self, then: Callable[[], None]) -> None:
        for pv, values in (await self._read(self.pvs)).items():
            if not pv.moved.any():
                pv.catch_up(values)
        await self._sort_out_if_in_doubt("")
        self._report_found()
        then()

    def _raw_limits(self) -> Array:
        return np.array([pv.channel.limits for pv in self.pvs for _ in pv.names]).T

    def _changed(self, pv: SetpointPV) -> None:
        if pv.unconfirmed is None and all(own.unconfirmed is None for own in self.pvs):
            self._all_echoed.set()
        if (pv.value is not None) != (pv in self._connected):
            self._connected ^= {pv}
            self._report_found()
        if self.busy is None and pv.moved.any():
            if pv.may_have_overwritten:
                self._start({})
            else:
                pv.adopt(pv.seen)
                self._report("")

    def _start(self, puts: dict[SetpointPV, asyncio.Future[Any]]) -> None:
        self._all_echoed.clear()
        self.busy = asyncio.create_task(self._see_through(puts))

    async def _see_through(self, puts: dict[SetpointPV, asyncio.Future[Any]]) -> None:
        failure = await self._completion(puts)
        if not failure and any(pv.unconfirmed is not None for pv in puts):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(ECHO_WAIT):
                    await self._all_echoed.wait()
            await self._read([pv for pv in puts if pv.unconfirmed is not None])
        await self._sort_out_if_in_doubt(failure)

    async def _sort_out_if_in_doubt(self, failure: str) -> None:
        if failure or self._in_doubt():
            await self._sort_out(failure)
        self.busy = None

    def _in_doubt(self) -> list[SetpointPV]:
        return [
            pv for pv in self.pvs if pv.unconfirmed is not None or pv.theirs is not None or pv.moved.any()
        ]

    async def _sort_out(self, failure: str) -> None:
        """A put went astray, or someone else wrote. Where our put overwrote theirs, put theirs back."""
        put_back = False
        for attempt in range(REPAIRS + 1):
            held = await self._read(self._in_doubt())
            if failure or not all(_holds_theirs(pv, values) for pv, values in held.items()):
                await asyncio.sleep(MONITOR_WAIT)
                held = await self._read(self._in_doubt())
            for pv, values in held.items():
                if pv.unconfirmed is not None:
                    if not failure:  # the strange value was our put, altered
                        pv.moved[:] = 0
                    failure, pv.theirs = failure or _clamp_message(pv, values), None
            lost = [
                (pv, pv.theirs)
                for pv, values in held.items()
                if pv.theirs is not None and np.isfinite(pv.theirs).all() and _overwrote(pv, values)
            ]
            if not lost or attempt == REPAIRS:
                break
            failure = await self._completion({pv: pv.put(theirs) for pv, theirs in lost}) or failure
            put_back = True
        if failure or self._in_doubt():
            for pv in self._in_doubt():
                pv.adopt(held[pv] if pv.unconfirmed is not None and pv in held else pv.seen)
            self._report(failure, put_back=put_back)

    async def _completion(self, puts: dict[SetpointPV, asyncio.Future[Any]]) -> str:
        """What went wrong with the puts, if anything. A disconnect is no failure of theirs."""
        await self._wait_for(puts)
        for pv, answer in puts.items():
            if not answer.done():
                return f"put unanswered after {self._put_seconds:g} s: {pv.channel.name}"
            if isinstance(answer.result(), str):
                return f"put refused: {pv.channel.name}: {answer.result()}"
        return ""

    async def _read(self, pvs: list[SetpointPV]) -> dict[SetpointPV, Array]:
        reads = {pv: pv.channel.read() for pv in pvs}
        await self._wait_for(reads)
        held = {}
        for pv, answer in reads.items():
            data = getattr(answer.result(), "data", ()) if answer.done() else ()
            if pv.seen is not None:
                held[pv] = np.array(data, dtype=float) if len(data) == len(pv.names) else pv.seen
                pv.confirm_by(held[pv])
        return held

    async def _wait_for(self, answers: dict[SetpointPV, asyncio.Future[Any]]) -> None:
        """Wait up to `put_seconds` on a live IOC, and without end on a hung one: that is a HOLD."""
        waited = 0.0
        while waited < self._put_seconds and (open_ := [pv for pv, one in answers.items() if not one.done()]):
            await asyncio.wait([answers[pv] for pv in open_], timeout=POLL)
            hung = any(pv.channel.circuit and not pv.channel.circuit.responsive for pv in open_)
            waited = 0.0 if hung else waited + POLL

    def _report(self, failure: str, *, put_back: bool = False) -> None:
        moves = {name: move for pv in self.pvs for name, move in zip(pv.names, pv.moved, strict=True) if move}
        for pv in self.pvs:
            pv.moved[:] = 0
        if failure:
            self._listener.put_failed(failure)
        if moves:  # the largest first: a put of the whole array also undoes the last steps of the others
            names = ", ".join(sorted(moves, key=moves.__getitem__, reverse=True)[:NAMES_SHOWN])
            more = f" and {len(moves) - NAMES_SHOWN} more" * (len(moves) > NAMES_SHOWN)
            crossed = "; a write of the daemon crossed it, and was undone" * put_back
            self._listener.someone_wrote(f"{names}{more} written by someone else{crossed}")
        self._report_found()

    def _report_found(self) -> None:
        self._asked = None
        self._listener.setpoints_found()


def _holds_theirs(pv: SetpointPV, held: Array) -> bool:
    """Whether the others wrote last, and the monitors have caught up: then no echo is left to wait for."""
    return pv.unconfirmed is None and bool((held == pv.theirs).all() and (held == pv.seen).all())


def _overwrote(pv: SetpointPV, held: Array) -> bool:
    """Whether the PV lacks what the others wrote. A value never seen before is a newer write of theirs."""
    known = any(old is not None and (held == old).all() for old in (pv.seen, pv.value))
    return known and bool((held != pv.theirs).any())


def _clamp_message(pv: SetpointPV, held: Array) -> str:
    assert pv.unconfirmed is not None
    i = int(pv.off_by(held).argmax())
    sent, kept = pv.unconfirmed[i] * pv.to_si, held[i] * pv.to_si
    return f"{pv.names[i]} put clamped: sent {sent:.3f}, holds {kept:.3f} T/m"
