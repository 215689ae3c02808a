"""One PV as the daemon sees it: its latest sample, its properties, and puts and reads."""

import asyncio
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import caproto as ca
import numpy as np

from beamwarden.models.arrays import Array

from .addresses import Address

if TYPE_CHECKING:
    from .circuit import Circuit

NO_LIMITS = (-np.inf, np.inf)
READ_SECONDS = 0.5  # after which a read counts as lost; whoever needs the value asks again

_ids = itertools.count(1)


class Sample(NamedTuple):
    values: Array
    invalid: bool
    timestamp: float  # s, by the server's clock
    arrived: float  # s, by time.monotonic
    polled: bool = False  # it was asked for, not posted


class Channel:
    """A monitored PV.

    `on_change` is called with each sample, and with None when the connection is lost. Given `on_limits`,
    the channel follows its drive limits, and calls that whenever `limits` has changed.
    """

    def __init__(
        self,
        name: str,
        on_change: Callable[[Sample | None], None] = lambda sample: None,
        on_limits: Callable[[], None] | None = None,
    ) -> None:
        self.name = name
        self.on_change = on_change
        self.on_limits = on_limits
        self.cid = next(_ids)

        self.circuit: Circuit | None = None
        self.sid: int | None = None
        self.server: Address | None = None  # the one that it has, or had last
        self.rivals: set[Address] = set()  # others that answered the same search
        self.timed_out = False  # the last connection ended in silence, so its server may have run on
        self.refusal = ""  # why the server sends no samples

        self.latest: Sample | None = None
        self.length = 0  # the most values that the PV can hold
        self.number_type: type[np.number[Any]] | None = None  # None for text
        self.writable = True
        self.units = ""
        self.limits: tuple[float, float] = NO_LIMITS

    def problem(self) -> str:
        """Why the latest sample cannot be relied on; empty if it can."""
        return self.outage() or (f"{self.name} is INVALID" if self.latest and self.latest.invalid else "")

    def outage(self) -> str:
        """Why the latest sample may not be the PV's present value; empty if it is."""
        if self.refusal:
            return f"{self.name}: {self.refusal}"
        if self.circuit is None or self.latest is None:
            return f"{self.name} is disconnected"
        if self.circuit.behind:
            return "stale: the daemon was held up, and is catching up"
        return "" if self.circuit.responsive else f"{self.name}: stale, its IOC does not answer"

    def put(self, values: Array) -> asyncio.Future[Any]:
        """The result is the server's reply, the text of a refusal, or None on a disconnect."""
        return self._ask(
            lambda ioid: ca.WriteNotifyRequest(values, ca.ChannelType.DOUBLE, len(values), self.sid, ioid)
        )

    def read(self, kind: Any = ca.ChannelType.CTRL_DOUBLE, count: int = 0) -> asyncio.Future[Any]:
        """Like `put`, and None too if no reply comes in time. The usual kind updates `units` and `limits`."""
        count = count or (self.circuit.count_for(self) if self.circuit else 0)
        answer = self._ask(lambda ioid: ca.ReadNotifyRequest(kind, count, self.sid, ioid))
        timer = answer.get_loop().call_later(READ_SECONDS, _give_up, answer)
        answer.add_done_callback(lambda _: timer.cancel())
        return answer

    def poll(self) -> asyncio.Future[Any]:
        """Like `read`. The reply is a `Sample`, which `on_change` is not told of."""
        return self.read(ca.ChannelType.TIME_DOUBLE)

    def reopen(self) -> None:
        """Clear the channel and create it anew. An IOC then drops a put that it has not begun, unanswered."""
        if self.circuit is not None and self.sid is not None:
            self.circuit.reopen(self)

    def take_properties(self, about: Any) -> None:
        """From the metadata of a CTRL_DOUBLE."""
        self.units = about.units.decode("latin-1").strip()

        limits = (about.lower_ctrl_limit, about.upper_ctrl_limit)
        # EPICS base sends LOPR and HOPR in place of drive limits that an array or a longout lacks.
        may_lack_them = self.length > 1 or self.number_type is np.int32
        is_display_range = may_lack_them and limits == (about.lower_disp_limit, about.upper_disp_limit)
        if is_display_range or not limits[0] < limits[1]:
            limits = NO_LIMITS

        if limits != self.limits:
            self.limits = limits
            if self.on_limits:
                self.on_limits()

    def _ask(self, request: Callable[[int], Any]) -> asyncio.Future[Any]:
        answer = asyncio.get_running_loop().create_future()
        if self.circuit is None or self.sid is None:
            answer.set_result(None)
        else:
            self.circuit.ask(self, request, answer)
        return answer


def _give_up(answer: asyncio.Future[Any]) -> None:
    if not answer.done():
        answer.set_result(None)
