"""Sees the puts of one write through, and gives an operator's value back where one of them crossed it."""

import asyncio
import math
from collections.abc import Callable, Coroutine, Iterable
from typing import Any, NamedTuple

from beamwarden.config.limits import Safety

from .echoes import Phase
from .rounding import Values
from .setpoint_pv import Answer, SetpointPV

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
    """Its owner runs one coroutine at a time. `on_late_answer` is called when an overdue put completes."""

    def __init__(self, pvs: list[SetpointPV], safety: Safety, on_late_answer: Callable[[], None]) -> None:
        self.permit_obstacle: Callable[[], str] = lambda: ""  # asked before each put that is not sent at once
        self._pvs = pvs
        self._safety = safety
        self._on_late_answer = on_late_answer
        self._overdue: dict[SetpointPV, Answer] = {}
        self._unsent: dict[SetpointPV, Values] = {}
        self._recallable: set[SetpointPV] = set()  # not those that give an operator's value back
        self._on_notice: Callable[[], None] | None = None

    @property
    def has_late_answer(self) -> bool:
        return any(answer.done() for answer in self._overdue.values())

    def overdue(self, pv: SetpointPV) -> str:
        return f"{pv.channel.name} is still busy with a put" if pv in self._overdue else ""

    def notice(self) -> None:
        """Call whenever a PV has news."""
        if self._on_notice:
            self._on_notice()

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
            return self._look_first({pv: pv.read() for pv in unsure})
        return self._see_through(self._send(puts))

    def settle_at_once(self) -> bool:
        """Whether all doubts were of the plain kind: someone wrote last, with nothing of ours on its way."""
        doubtful = [pv.echoes for pv in self._in_doubt() if pv.echoes]
        for echoes in doubtful:
            if echoes.phase is Phase.SENT or echoes.monitors_are_behind or echoes.overwrote:
                return False
        if self.has_late_answer:
            return False

        for echoes in doubtful:
            echoes.settle()
        return True

    async def sort_out(self, failure: str = "") -> Outcome:
        """A put went astray, or someone else wrote. Where our put overwrote theirs, put theirs back."""
        late = {pv: answer for pv, answer in self._overdue.items() if answer.done()}
        for pv in late:
            del self._overdue[pv]
        failure = await self._confirm(late) or failure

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
            answers = {pv: pv.put(theirs) for pv, theirs in lost.items()}
            await self.wait_for(answers)
            if refusal := await self._confirm(answers):
                failure = refusal
                remark = _not_undone(lost, refusal)
        return Outcome(failure, remark, has_news=True)

    async def wait_for(self, answers: dict[SetpointPV, Answer]) -> None:
        """Wait up to `put_seconds` on a live IOC, and without end if all hang: that is a HOLD."""
        waited = 0.0
        while waited < self._safety.put_seconds:
            pending = [pv for pv, answer in answers.items() if not answer.done()]
            if not pending:
                return
            await asyncio.wait([answers[pv] for pv in pending], timeout=POLL)
            waited = 0.0 if all(map(_hangs, self._pvs)) else waited + POLL

    def _send(self, puts: dict[SetpointPV, Values]) -> dict[SetpointPV, Answer]:
        self._recallable.update(puts)
        return {pv: pv.put(values) for pv, values in puts.items()}

    async def _look_first(self, reads: dict[SetpointPV, Answer]) -> Outcome:
        loop = asyncio.get_running_loop()
        started = loop.time()
        await self.wait_for(reads)
        puts = self._unsent
        self._unsent = {}

        is_stale = loop.time() - started > self._safety.stale_seconds
        has_surprise = any(pv.limits_changed or (pv.echoes and any(pv.echoes.moved)) for pv in self._pvs)
        if (
            not puts
            or is_stale
            or has_surprise
            or self.permit_obstacle()
            or any(pv.obstacle() for pv in puts)
        ):
            return await self.sort_out()
        return await self._see_through(self._send(puts))

    async def _see_through(self, answers: dict[SetpointPV, Answer]) -> Outcome:
        await self.wait_for(answers)
        failure = await self._confirm(answers)
        if failure or self._in_doubt():
            return await self.sort_out(failure)
        return Outcome()

    async def _confirm(self, answers: dict[SetpointPV, Answer]) -> str:
        """See each completed put show on its PV. Returns what went wrong; a disconnect is no failure."""
        failure = ""
        completed = []
        for pv, answer in answers.items():
            if not answer.done():
                self._overdue[pv] = answer
                answer.add_done_callback(lambda _: self._on_late_answer())
                if not _hangs(pv):
                    failure = f"put unanswered after {self._safety.put_seconds:g} s: {pv.channel.name}"
            elif isinstance(answer.result(), str):
                pv.failure = f"put refused: {pv.channel.name}: {answer.result()}"
                failure = pv.failure
            else:
                completed.append(pv)

        await self._until_none(completed, Phase.SENT, ECHO_WAIT)
        await self._read(_in_phase(completed, Phase.SENT) + _in_phase(completed, Phase.ROUNDED))
        await self._until_none(completed, Phase.LISTENING, self._safety.write_back_seconds)
        await self._read(_in_phase(completed, Phase.LISTENING))

        for pv in completed:
            if pv.echoes:
                pv.echoes.end_write()
        return failure

    async def _look_closely(self) -> list[SetpointPV]:
        """The PVs in doubt, just after a read, and after late monitors have had their time."""
        doubtful = self._in_doubt()
        await self._read(doubtful)
        if any(
            pv.echoes and (pv.echoes.monitors_are_behind or pv.echoes.phase is Phase.SENT) for pv in doubtful
        ):
            await asyncio.sleep(MONITOR_WAIT)
            doubtful = self._in_doubt()
            await self._read(doubtful)
        return doubtful

    def _judge(self, doubtful: list[SetpointPV]) -> str:
        """The failure of a put that was accepted, but has never shown."""
        failure = ""
        for pv in doubtful:
            if pv.echoes is None or pv.failure or pv.was_recalled:
                continue
            pv.echoes.end_write()
            if (element := pv.echoes.clamped_element()) is not None:
                sent, held = pv.signal.to_gradient([pv.echoes.sent[element], pv.echoes.value[element]])
                pv.echoes.excuse()
                pv.failure = f"{pv.names[element]} put clamped: sent {sent:.3f}, holds {held:.3f} T/m"
                failure = pv.failure
        return failure

    def _in_doubt(self) -> list[SetpointPV]:
        """Without those whose put is overdue: it may yet land, so they are judged when it has."""
        return [pv for pv in self._pvs if pv.echoes and pv.echoes.in_doubt and pv not in self._overdue]

    async def _read(self, pvs: list[SetpointPV]) -> None:
        if pvs:
            await self.wait_for({pv: pv.read() for pv in pvs})

    async def _until_none(self, pvs: list[SetpointPV], phase: Phase, seconds: float) -> None:
        if not _in_phase(pvs, phase):
            return
        over = asyncio.Event()

        def look() -> None:
            if not _in_phase(pvs, phase):
                over.set()

        timer = asyncio.get_running_loop().call_later(seconds, over.set)
        self._on_notice = look
        try:
            await over.wait()
        finally:
            self._on_notice = None
            timer.cancel()


def _in_phase(pvs: Iterable[SetpointPV], phase: Phase) -> list[SetpointPV]:
    return [pv for pv in pvs if pv.echoes and pv.echoes.phase is phase]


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
