"""All the setpoints as one vector in T/m: converts a write into puts, and reports what became of them."""

import asyncio
import random
from collections.abc import Callable, Coroutine
from typing import Any, Protocol

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.controller.core.decision import Mask
from beamwarden.models.arrays import Array

from .delivery import Delivery, Outcome, can_be_judged, is_late
from .rounding import Values
from .setpoint_pv import Read, SetpointPV

AUDIT_SECONDS = 1.0
NAMES_SHOWN = 3
CONVERSION_ERROR = 1e-12  # relative


class Listener(Protocol):
    def setpoints_found(self) -> None:
        """The values or the drive limits have changed, other than by our write."""

    def someone_wrote(self, reason: str) -> None: ...

    def put_failed(self, reason: str) -> None: ...


class Setpoints:
    def __init__(self, config: Config, listener: Listener) -> None:
        self.readbacks: Callable[[], Array | None] = lambda: None  # T/m; asked only after an outage
        names = config.line.names
        signals = config.machine.supply_signals("setpoint", config.line)
        tolerances = config.safety.tolerances(config.magnet_limits())
        size = len(names) // len(signals)

        self._parts: dict[SetpointPV, slice] = {}  # of the vector
        for number, signal in enumerate(signals):
            part = slice(number * size, (number + 1) * size)
            self._parts[SetpointPV(signal, names[part], tolerances[part], self._changed)] = part
        self.pvs = list(self._parts)

        self.delivery = Delivery(self.pvs, config.safety)
        self.busy: asyncio.Task[None] | None = None  # no write may start until this has ended
        self._listener = listener
        self._next_audit = 0.0  # s
        self._connected: set[SetpointPV] = set()
        self._asked: Array | None = None  # the last write, T/m
        self._reported_midway = False  # of a write, whose puts may have landed since
        self._scales = np.repeat([signal.to_si for signal in signals], size)
        self._with_tables = [pv for pv in self.pvs if pv.signal.excitation]

        # Two daemons with one model would write equal values, and each take the other's for its echo.
        self._signature = 1 - random.SystemRandom().uniform(1e-13, 4e-12)

    @property
    def raw(self) -> Array | None:
        """The setpoints in their PVs' units; None while one is unknown."""
        return self._each_raw() if all(pv.echoes for pv in self.pvs) else None

    @property
    def values(self) -> Array | None:
        return None if (raw := self.raw) is None else self.to_gradients(raw)

    @property
    def each_value(self) -> Array:
        """T/m, with NaN for those that are unknown."""
        return self.to_gradients(self._each_raw())

    def to_gradients(self, raw: Array) -> Array:
        gradients: Array = raw * self._scales
        for pv in self._with_tables:
            gradients[self._parts[pv]] = pv.signal.to_gradient(raw[self._parts[pv]])
        return gradients

    def drive_limits(self) -> tuple[Array, Array]:
        """The PVs' own lowest and highest values, T/m."""
        ends = []
        for raw in zip(*(pv.limits for pv in self.pvs for _ in pv.names), strict=True):
            ends.append(self.to_gradients(np.array(raw)))
        return np.minimum(*ends), np.maximum(*ends)

    def problem(self) -> str:
        """Why tuning cannot go on; empty if it can."""
        return next(filter(None, (pv.problem() for pv in self.pvs)), "")

    def outage(self) -> str:
        """Why not one of the PVs can be reached; empty if any can."""
        return self.pvs[0].channel.outage() if all(pv.channel.outage() for pv in self.pvs) else ""

    def obstacles(self) -> dict[int, str]:
        """Why a supply takes no put just now, by its place in the vector."""
        found: dict[int, str] = {}
        for pv, part in self._parts.items():
            if reason := pv.obstacle() or pv.failure:
                found |= dict.fromkeys(range(part.start, part.stop), reason)
        return found

    def in_alarm(self) -> set[int]:
        parts = [part for pv, part in self._parts.items() if pv.channel.latest and pv.channel.latest.invalid]
        return {supply for part in parts for supply in range(part.start, part.stop)}

    def write(self, values: Array, saved: Array | None = None, only: Mask | None = None) -> None:
        """Start a write, T/m. A magnet sent to its `saved` raw value gets that, bit for bit.

        It puts the scalar PVs that change, or else just those of `only`.
        """
        assert self.busy is None
        now = self._each_raw()
        before = self.to_gradients(now) if self._asked is None else self._asked
        self._asked = values if only is None else np.where(only, values, before)

        raw = now + self._signature * (self._to_raw(values) - now)
        if saved is not None:
            raw = np.where(values == self.to_gradients(saved), saved, raw)
        raw = np.where(self._asked == before, now, raw)  # the PV may hold it rounded

        wanted = (raw != now if only is None else only).tolist()
        puts: dict[SetpointPV, Values] = {}
        for pv, part in self._parts.items():
            if any(wanted[part]) or (only is None and len(pv.names) > 1):
                if len(pv.names) > 1:
                    raw[part] = np.where(raw[part] == now[part], self._staying(pv, now[part]), raw[part])
                puts[pv] = pv.storable(_inside(raw[part], *pv.limits), None if saved is None else saved[part])
        self._start(self.delivery.write(puts))

    def refresh(self, then: Callable[[], None], meaning: Read = Read.BASELINE) -> None:
        """Read every value and drive limit anew, and forgive failed puts. A monitor may be late or lost."""
        for pv in self.pvs:
            pv.read(meaning)
        earlier = self.busy

        async def finish() -> Outcome:
            if earlier:
                await earlier
            for pv in self.pvs:
                pv.failure = ""
            await self.delivery.await_reads(self.pvs)
            return (await self.delivery.sort_out())._replace(has_news=True)

        self._start(finish(), then)

    def audit(self, meaning: Read) -> None:
        """Call often. Now and then it asks each PV for what a lost message may have hidden."""
        now = asyncio.get_running_loop().time()
        if now >= self._next_audit:
            self._next_audit = now + AUDIT_SECONDS
            for pv in self.pvs:
                pv.audit(meaning)

    def _staying(self, pv: SetpointPV, held: Array) -> Array:
        """An array's put drives all its supplies. Those that are to stay must not get autosaved values."""
        driven = np.array(pv.echoes.driven if pv.echoes else held)
        if (driven == held).all() or (readbacks := self.readbacks()) is None:
            return held
        self._reported_midway = True
        shown = self._to_raw(readbacks)[self._parts[pv]]
        return np.where(np.abs(shown - driven) < np.abs(shown - held), driven, held)

    def _each_raw(self) -> Array:
        raw: list[float] = []
        for pv in self.pvs:
            raw += pv.echoes.value if pv.echoes else [np.nan] * len(pv.names)
        return np.array(raw)

    def _to_raw(self, gradients: Array) -> Array:
        raw: Array = gradients / self._scales
        for pv in self._with_tables:
            raw[self._parts[pv]] = pv.signal.from_gradient(gradients[self._parts[pv]])
        return raw

    def _changed(self, pv: SetpointPV) -> None:
        self.delivery.notice()
        if (pv.echoes is not None) != (pv in self._connected):
            self._connected ^= {pv}
            if pv.echoes is not None and (any(pv.echoes.moved) or self.busy is None):
                self._report_others()
            self._report_found()
        if self.busy is None and _needs_attention(pv):
            self._attend()

    def _attend(self) -> None:
        """Deal with what happened between writes."""
        if self.busy is not None:
            return
        if self.delivery.settle_at_once():
            self._report(Outcome(has_news=True))
        else:
            self._start(self.delivery.sort_out())

    def _start(self, work: Coroutine[Any, Any, Outcome], then: Callable[[], None] = lambda: None) -> None:
        async def run() -> None:
            outcome = await work
            if self.busy is task:
                self.busy = None
            self._report(outcome)
            then()
            if any(map(_needs_attention, self.pvs)):
                self._attend()

        task = asyncio.create_task(run())
        task.add_done_callback(lambda _: work.close())  # it may be cancelled before it has begun
        self.busy = task

    def _report(self, outcome: Outcome) -> None:
        if outcome.failure:
            self._listener.put_failed(outcome.failure)
        if outcome.has_news or self._reported_midway or any(pv.has_news for pv in self.pvs):
            self._report_others(outcome.remark)
            self._report_found()

    def _report_others(self, remark: str = "") -> None:
        moves: dict[str, float] = {}  # T/m, at most
        for pv in self.pvs:
            moved = zip(pv.names, pv.echoes.take_moves(), strict=True) if pv.echoes else ()
            moves |= {name: move * abs(pv.signal.to_si) for name, move in moved if move}

        # The largest first: a put of the whole array also undoes the last steps of the others.
        names = sorted(moves, key=moves.__getitem__, reverse=True)
        more = f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
        if names or remark:
            who = ", ".join(names[:NAMES_SHOWN]) or "a setpoint was"
            self._listener.someone_wrote(f"{who}{more} written by someone else{remark}")

    def _report_found(self) -> None:
        self._asked = None
        self._reported_midway = self.busy is not None
        self._listener.setpoints_found()


def _needs_attention(pv: SetpointPV) -> bool:
    return pv.has_news or is_late(pv) or can_be_judged(pv)


def _inside(raw: Array, low: float, high: float) -> Array:
    """A value that was meant to be on a drive limit must not lie beyond it by the conversion's rounding."""
    if all(low <= value <= high for value in raw.tolist()):
        return raw
    inside = np.clip(raw, low, high)
    return np.where(np.abs(raw - inside) <= CONVERSION_ERROR * np.abs(raw), inside, raw)
