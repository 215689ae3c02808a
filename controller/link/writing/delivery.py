"""Sees the puts of one write through, and gives an operator's value back where one of them crossed it."""

import asyncio
import math
from collections.abc import Callable, Coroutine
from typing import Any, NamedTuple

from beamwarden.config.limits import Safety

from ..channel_access.channel import READ_SECONDS
from .echoes import Phase
from .rounding import Values
from .setpoint_pv import SetpointPV

ECHO_WAIT = 0.004  # s after a put's completion, before it is read back instead
MONITOR_WAIT = 0.2  # s for late monitors, before a surprise is judged
POLL = 0.1  # s
REPAIRS = 3  # a repair is a put, and may itself cross a write

_UNDONE = "; a write of the daemon crossed it, and was undone"


class Outcome(NamedTuple):
    failure: str = ""
    remark: str = ""  # on a write of ours that crossed someone's
    has_news: bool = False  # the PVs may hold other values than those that were written


class Delivery:
    """Its owner runs one coroutine at a time, and calls `notice` whenever a PV has reported anything."""

    def __init__(self, pvs: list[SetpointPV], safety: Safety) -> None:
        self.permit_obstacle: Callable[[], str] = lambda: ""  # asked before each put that is not sent at once
        self.notice: Callable[[], object] = lambda: None
        self._pvs = pvs
        self._safety = safety
        self._unsent: dict[SetpointPV, Values] = {}
        self._recallable: set[SetpointPV] = set()  # not those that give an operator's value back

    def withdraw(self) -> None:
        """Drop a write that has not been sent yet."""
        self._unsent = {}

    def recall(self) -> None:
        """Leave has ended: also cancel the puts of the last write that their IOCs have not yet stored."""
        self.withdraw()
        for pv in self._recallable:
            pv.recall()
        self._recallable.clear()

    def write(self, puts: dict[SetpointPV, Values]) -> Coroutine[Any, Any, Outcome]:
        """The puts go out at once, unless a PV's monitors could be hiding someone's write."""
        if unsure := [pv for pv in puts if not (pv.echoes and pv.echoes.is_prompt)]:
            self._unsent = puts
            for pv in unsure:
                pv.read()
            return self._look_first(unsure)
        return self._see_through(self._send(puts))

    async def await_reads(self, pvs: list[SetpointPV]) -> None:
        """A PV that has answered none by the time limit stays `is_unread`."""
        await self._wait_for(pvs, lambda pv: bool(pv.reads) or pv.is_unread)

    def settle_at_once(self) -> bool:
        """Whether all doubts were of the plain kind: someone wrote last, with nothing of ours on its way."""
        doubtful = [pv.echoes for pv in self._in_doubt() if pv.echoes]
        if any(map(is_late, self._pvs)) or any(one.awaits_monitors or one.overwrote for one in doubtful):
            return False
        for echoes in doubtful:
            echoes.settle()
        return True

    async def sort_out(self, failure: str = "") -> Outcome:
        """A put went astray, or someone else wrote. Where our put overwrote theirs, put theirs back."""
        failure = await self._confirm(list(filter(is_late, self._pvs))) or failure

        remark = ""
        for repairs_left in range(REPAIRS, -1, -1):
            doubtful = await self._look_closely()
            failure = self._judge(doubtful) or failure

            lost = {pv: theirs for pv in doubtful if (theirs := _lost_value(pv))}
            if lost and (obstacle := self.permit_obstacle() or ("" if repairs_left else "it keeps changing")):
                remark = _not_undone(lost, obstacle)
                lost = {}

            for pv in doubtful:
                if pv.echoes and pv not in lost:
                    pv.echoes.settle()
            if not lost:
                break

            remark = _UNDONE
            self._recallable.difference_update(lost)
            for pv, theirs in lost.items():
                pv.put(theirs)
            if refusal := await self._confirm(list(lost)):
                failure = refusal
                remark = _not_undone(lost, refusal)
        return Outcome(failure, remark, has_news=True)

    def _send(self, puts: dict[SetpointPV, Values]) -> list[SetpointPV]:
        self._recallable.update(puts)
        for pv, values in puts.items():
            pv.put(values)
        return list(puts)

    async def _look_first(self, pvs: list[SetpointPV]) -> Outcome:
        loop = asyncio.get_running_loop()
        deadline = loop.time() + min(self._safety.stale_seconds, READ_SECONDS)
        await self.await_reads(pvs)
        puts = self._unsent
        self._unsent = {}

        is_blocked = self.permit_obstacle() or any(pv.obstacle() for pv in puts)
        if not puts or is_blocked or loop.time() > deadline or any(pv.has_news for pv in self._pvs):
            return await self.sort_out()
        return await self._see_through(self._send(puts))

    async def _see_through(self, pvs: list[SetpointPV]) -> Outcome:
        failure = await self._confirm(pvs)
        return await self.sort_out(failure) if failure or self._in_doubt() else Outcome()

    async def _confirm(self, pvs: list[SetpointPV]) -> str:
        """See each put complete, and show on its PV. Returns what went wrong; a disconnect is no failure."""
        await self._wait_for(pvs, lambda pv: pv.in_flight)
        failure = ""
        for pv in pvs:
            pv.end_put()
            failure = pv.failure or failure
            if pv.is_overdue and not _hangs(pv):
                failure = f"put unanswered after {self._safety.put_seconds:g} s: {pv.channel.name}"
        done = [pv for pv in pvs if not (pv.is_overdue or pv.failure)]

        await self._until(lambda: not _in_phase(done, Phase.SENT), ECHO_WAIT)
        await self._read(_in_phase(done, Phase.SENT, Phase.ROUNDED))
        await self._until(lambda: not _in_phase(done, Phase.LISTENING), self._safety.write_back_seconds)
        await self._read(_in_phase(done, Phase.LISTENING))
        for pv in done:
            if pv.echoes and not pv.is_unread:
                pv.echoes.end_write()
        return failure

    async def _look_closely(self) -> list[SetpointPV]:
        """The PVs in doubt, just after a read, and after late monitors have had their time."""
        doubtful = self._in_doubt()
        await self._read(doubtful)
        if any(pv.echoes and pv.echoes.awaits_monitors for pv in doubtful):
            await asyncio.sleep(MONITOR_WAIT)
            doubtful = self._in_doubt()
            await self._read(doubtful)
        return list(filter(can_be_judged, doubtful))

    def _judge(self, doubtful: list[SetpointPV]) -> str:
        """The failure of a put that was accepted, but has never shown."""
        failure = ""
        for pv in doubtful:
            if pv.echoes is None or pv.failure or pv.was_dropped:
                continue
            pv.echoes.end_write()
            if (element := pv.echoes.clamped_element()) is not None:
                sent, held = pv.signal.to_gradient([pv.echoes.sent[element], pv.echoes.value[element]])
                pv.echoes.excuse()
                pv.failure = f"{pv.names[element]} put clamped: sent {sent:.3f}, holds {held:.3f} T/m"
                failure = pv.failure
        return failure

    def _in_doubt(self) -> list[SetpointPV]:
        return list(filter(can_be_judged, self._pvs))

    async def _read(self, pvs: list[SetpointPV]) -> None:
        for pv in pvs:
            pv.read()
        await self.await_reads(pvs)

    async def _wait_for(self, pvs: list[SetpointPV], is_pending: Callable[[SetpointPV], bool]) -> None:
        """Up to `put_seconds` on a live IOC. If all hang, which is a HOLD, until they time out."""
        waited = 0.0
        while waited < self._safety.put_seconds and any(map(is_pending, pvs)):
            await self._until(lambda: not any(map(is_pending, pvs)), POLL)
            waited = 0.0 if all(map(_hangs, self._pvs)) else waited + POLL

    async def _until(self, is_over: Callable[[], bool], seconds: float) -> None:
        if not is_over():
            over = asyncio.Event()
            timer = asyncio.get_running_loop().call_later(seconds, over.set)
            self.notice = lambda: over.set() if not over.is_set() and is_over() else None
            await over.wait()
            timer.cancel()


def is_late(pv: SetpointPV) -> bool:
    """Whether an overdue put has ended after all."""
    return pv.is_overdue and not pv.in_flight


def can_be_judged(pv: SetpointPV) -> bool:
    """Whether it is in doubt, and neither a put nor the answer to a lost read is still to come."""
    return pv.echoes is not None and pv.echoes.in_doubt and not (pv.is_overdue or pv.is_unread)


def _in_phase(pvs: list[SetpointPV], *phases: Phase) -> list[SetpointPV]:
    return [pv for pv in pvs if pv.echoes and pv.echoes.phase in phases]


def _hangs(pv: SetpointPV) -> bool:
    return pv.channel.circuit is not None and not pv.channel.circuit.responsive


def _lost_value(pv: SetpointPV) -> Values | None:
    if pv.echoes is None or pv.echoes.theirs is None or not pv.echoes.overwrote:
        return None
    return pv.echoes.theirs if all(map(math.isfinite, pv.echoes.theirs)) else None


def _not_undone(lost: dict[SetpointPV, Values], reason: str) -> str:
    wishes = []
    for pv, theirs in lost.items():
        wishes.append(f"{pv.channel.name} to {theirs[0]:g}" if len(theirs) == 1 else pv.channel.name)
    return f"; a write of the daemon crossed it, and was NOT undone ({reason}): set {', '.join(wishes)} again"
