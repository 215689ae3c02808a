"""Tells the echoes of our own puts from other people's writes, for one setpoint PV. It does no I/O.

Two sources report the PV's value. Reads are current, but see only the moment. Monitors keep the order of
events, but may be late, or held back by a deadband or by a record that has yet to process.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .rounding import Rounding, Values

ECHO_LIFE = 2.0  # s for which a monitor may still come; under a deadband it never does
DOUBT_LIFE = 10.0  # s for which a value that passed for rounding is given back, if it proves to be none
WRITE_BACK_MISSES = 3  # puts in a row without one, after which none is waited for
PROMPT_SECONDS = 0.02
PROMPT_ECHOES = 3  # in a row, after which the monitors are trusted to show a write at once


class Phase(Enum):
    STEADY = auto()  # any change is someone else's
    SENT = auto()  # our put has not shown yet
    ROUNDED = auto()  # it has shown nearly; or that was someone's near miss, and the put is still to show
    LISTENING = auto()  # it has shown exactly, and the driver may be about to write it back, rounded


class Event(Enum):
    PUT = auto()
    ECHO = auto()  # the PV shows our put exactly, or cut to its drive limits
    LAST_ECHO = auto()  # likewise, and no write-back is expected
    NEAR = auto()  # it shows what its rounding could have made of our put
    NEARER = auto()  # likewise, and nearer than what it held
    FOREIGN = auto()  # it shows anything else
    END = auto()  # the put has been accounted for


# An event that is not listed changes nothing. A value is ours only if its event is listed, and not FOREIGN.
MOVES: dict[Phase, dict[Event, Phase]] = {
    Phase.STEADY: {Event.PUT: Phase.SENT},
    Phase.SENT: {
        Event.ECHO: Phase.LISTENING,
        Event.LAST_ECHO: Phase.STEADY,
        Event.NEAR: Phase.ROUNDED,
        Event.END: Phase.STEADY,
    },
    Phase.ROUNDED: {Event.NEARER: Phase.ROUNDED, Event.PUT: Phase.SENT, Event.END: Phase.STEADY},
    Phase.LISTENING: {
        Event.NEAR: Phase.STEADY,
        Event.FOREIGN: Phase.STEADY,
        Event.PUT: Phase.SENT,
        Event.END: Phase.STEADY,
    },
}


class _Put(NamedTuple):
    values: Values
    before: Values
    time: float  # s
    prompt_echoes: int  # in a row before it
    is_new: bool  # a value that the PV has held tells nothing of its rounding


class _Due(NamedTuple):
    """A value that a read has shown, and the monitors have yet to report."""

    values: Values
    since: float  # s
    is_theirs: bool


class Echoes:
    """Only its own methods change its attributes."""

    def __init__(self, value: Values, rounding: Rounding) -> None:
        self.value = value  # what the PV holds
        self.phase = Phase.STEADY
        self.theirs: Values | None = None  # what the PV would hold now, had only the others written
        self.moved = [0.0] * len(value)  # by the others, since `take_moves`
        self.has_news = False  # of the drive limits, or of a value that is no one's write

        self._rounding = rounding
        self._limits = (-math.inf, math.inf)
        self._put = _Put(value, value, -math.inf, 0, is_new=False)
        self._ours: Values | None = None  # our last put, as the PV stored it
        self._claimed: set[int] = set()  # the elements of `theirs` that the others chose
        self._monitored = self._first = self._driven_before = value
        self._due: list[_Due] = []
        self._doubt: tuple[_Put, Values] | None = None  # what passed for rounding, before any was proven
        self._exact_echoes = 0  # since someone else last wrote
        self._prompt_echoes = 0
        self._write_back_credit = 1  # puts for which one is waited for: the first is the trial

    @property
    def sent(self) -> Values:
        return self._put.values

    @property
    def driven(self) -> Values:
        """What its supplies last got, if the value that it had after an outage is an autosaved one."""
        return self._driven_before if self.value == self._first else self.value

    @property
    def is_prompt(self) -> bool:
        return self._prompt_echoes >= PROMPT_ECHOES

    @property
    def in_doubt(self) -> bool:
        return self.phase is not Phase.STEADY or self.theirs is not None or any(self.moved)

    @property
    def awaits_monitors(self) -> bool:
        return self.phase is Phase.SENT or bool(self._due)

    @property
    def overwrote(self) -> bool:
        """Whether our put has landed on someone's write."""
        elements = zip(self.value, self._ours or (), self.theirs or (), strict=False)
        return any(held == ours != theirs for held, ours, theirs in elements)

    def take_moves(self) -> list[float]:
        """How far the others have moved each element since the last call. This also clears `has_news`."""
        moved = self.moved
        self.moved = [0.0] * len(moved)
        self.has_news = False
        return moved

    def carry_on_from(self, earlier: "Echoes", *, may_be_written: bool) -> None:
        """Call first after an outage, behind which a put may have landed, or someone may have written."""
        self._driven_before = earlier.driven
        self._write_back_credit = earlier._write_back_credit
        is_our_put = earlier.phase is not Phase.STEADY and earlier._is_rounded_put(self.value)
        if may_be_written and not is_our_put:
            self.moved = list(map(min, gaps(self.value, earlier.value), gaps(self.value, earlier.sent)))

    def follow_limits(self, limits: tuple[float, float]) -> None:
        self._limits = limits
        self.has_news = True

    def put(self, values: Values, now: float, saved: Values | None = None) -> None:
        """`saved` is a restore point's value."""
        elements = zip(values, self.value, saved or self.value, strict=True)
        is_new = any(new not in (held, once_held) for new, held, once_held in elements)
        self._put = _Put(values, self.value, now, self._prompt_echoes, is_new)
        if values != self.value:
            self._prompt_echoes = 0  # until its echo comes in time
        self._move(Event.PUT)

    def is_ambiguous(self, monitored: Values) -> bool:
        """The last monitor again, though reads have moved on: a late post, or the old value put back."""
        return monitored == self._monitored and monitored != self.value

    def monitored(self, values: Values, now: float) -> None:
        self._forget_before(now - ECHO_LIFE)
        before = self._monitored if self._due else self.value
        if values == self._monitored:  # an alarm or a scan has posted it again
            return
        self._monitored = values

        if any(due.values == values for due in self._due):
            self._catch_up_to(values, before)
        elif values == self.sent and self.phase is not Phase.SENT and self._ours_is_due:
            return  # a read has overtaken it, and found the put written back already
        elif values != self.value:
            if self.phase is Phase.SENT and values == self.sent:
                self._forget_before(self._put.time)  # monitors keep their order, so those will never come
            if not self._explain(values):
                self._note_theirs(before, values)
            elif self.phase is Phase.ROUNDED:  # the record itself has rounded it, and no driver
                self._write_back_credit = max(0, self._write_back_credit - 1)

        if values == self._ours and self.phase is not Phase.SENT and now - self._put.time < PROMPT_SECONDS:
            self._prompt_echoes = self._put.prompt_echoes + 1

    def read(self, values: Values, now: float, *, predates_put: bool = False) -> None:
        self._forget_before(now - ECHO_LIFE)
        may_be_the_put = self.phase is Phase.SENT and not predates_put
        if values == self._ours and self._ours_is_due and not may_be_the_put:
            self.value = values  # a late monitor had taken us back in time
        elif values != self.value:
            is_ours = self._take_if_cut(values) if predates_put else self._explain(values)
            if not is_ours:
                self._note_theirs(self.value, values)
            self._due.append(_Due(values, now, not is_ours))

    def start_from(self, values: Values, now: float) -> None:
        """A read without control, or on taking it. What was written before that is no intrusion."""
        self._doubt = None
        if self._rounding.is_ruled_out:  # the record may have been set up anew meanwhile
            self._rounding.forget()
        if self.in_doubt:
            self.read(values, now)
        elif values != self.value:
            self.value = values
            self.has_news = True
            self._ours = None
            self._due.append(_Due(values, now, is_theirs=False))

    def end_write(self) -> None:
        """The put has completed, and a read has followed. One that has not shown stays SENT."""
        if self.phase is not Phase.SENT:
            self._write_back_credit -= self.phase is Phase.LISTENING
            self._learn_rounding()
            self._move(Event.END)
        elif self._is_rounded_put(self.value):
            if self.value == self.theirs == self._cut(self.sent) != self.sent:
                self.excuse()  # its limit became known only after the value that it had cut
            self._take_as_ours(self.value, Event.END)

    def clamped_element(self) -> int | None:
        """Where a put that never showed was altered most; None if it looks overwritten instead."""
        elements = zip(self._put.before, self.sent, self.value, strict=True)
        fell_short = all(min(old, sent) <= held <= max(old, sent) for old, sent, held in elements)
        if self.phase is Phase.SENT and (fell_short or self._is_partly_sent(self.value)):
            return int(np.argmax(gaps(self.value, self.sent)))
        return None

    def settle(self) -> None:
        """Every doubt has been dealt with. A near value that came early, or for our put, may recur."""
        is_early = self.theirs is not None and self._exact_echoes <= WRITE_BACK_MISSES
        if (is_early or self.phase is Phase.SENT) and self._rounding.is_near(self.sent, self.value):
            self._rounding.forget()
            self._write_back_credit = max(1, self._write_back_credit)
        if self.theirs is not None:
            self._exact_echoes = 0
            self._doubt = None
        self.theirs = None
        self._claimed.clear()
        self._move(Event.END)

    def excuse(self) -> None:
        """The strange value was our own put, altered."""
        self.theirs = None
        self.moved = [0.0] * len(self.value)

    @property
    def _ours_is_due(self) -> bool:
        return any(due.values == self._ours for due in self._due)

    def _move(self, event: Event) -> None:
        self.phase = MOVES[self.phase].get(event, self.phase)

    def _explain(self, values: Values) -> bool:
        """Accept a new value if our put or the record's limits account for it."""
        event = self._event_for(values)
        if event in (Event.ECHO, Event.LAST_ECHO):
            self._exact_echoes += 1
        elif self._take_if_cut(values):
            return True
        elif event is Event.FOREIGN or event not in MOVES[self.phase]:
            return False
        elif event is Event.NEARER:
            self._note_theirs(values, self.value)  # here is the true echo, so that was a near miss
        elif self.phase is Phase.LISTENING:  # a write-back
            self._write_back_credit = WRITE_BACK_MISSES
        self._take_as_ours(values, event)
        return True

    def _event_for(self, values: Values) -> Event:
        if self.phase is Phase.SENT and values in (self.sent, self._cut(self.sent)):
            may_write_back = self._put.is_new and self._write_back_credit and not self._rounding.is_ruled_out
            return Event.ECHO if may_write_back else Event.LAST_ECHO
        if not self._is_rounded_put(values):
            return Event.FOREIGN
        is_nearer = self.phase is Phase.ROUNDED and gaps(values, self.sent) < gaps(self.value, self.sent)
        return Event.NEARER if is_nearer else Event.NEAR

    def _learn_rounding(self) -> None:
        """Rounding recurs. So a near value that exact puts follow was someone's write after all."""
        low, high = self._limits
        if not self._put.is_new or self.theirs is not None or not all(low < one < high for one in self.sent):
            return
        self._put = self._put._replace(is_new=False)

        self._rounding.learn(self.sent, self.value)
        if self._rounding.is_proven:
            self._doubt = None
        elif self.value != self.sent:
            self._doubt = self._put, self.value
        elif self._doubt and self._rounding.is_ruled_out:
            put, held = self._doubt
            if self._put.time - put.time <= DOUBT_LIFE:
                self._blame_others(put.values, held)
            self._doubt = None

    def _take_if_cut(self, values: Values) -> bool:
        """A record cuts its own value when a drive limit moves past it."""
        if values != self._cut(self.value):
            return False
        if self.value == self._ours:
            self._ours = values
        self.value = values
        self.has_news = True
        return True

    def _take_as_ours(self, values: Values, event: Event) -> None:
        self.value = self._ours = values
        self.has_news |= self._cut(self.sent) != self.sent
        self._move(event)

    def _note_theirs(self, before: Values, values: Values) -> None:
        if self.phase is Phase.SENT and self.theirs is not None and self._is_partly_sent(values):
            before = self.sent  # our put came between two writes of theirs, and never showed alone
            self._take_as_ours(self.sent, Event.LAST_ECHO)
        self._blame_others(before, values)
        self.value = values
        self._move(Event.FOREIGN)

    def _blame_others(self, before: Values, values: Values) -> None:
        self._merge_theirs(before, values)
        self.moved = list(map(max, self.moved, gaps(values, before)))

    def _merge_theirs(self, before: Values, values: Values) -> None:
        """Of an array, the elements that they chose earlier stay theirs, whatever we have put since."""
        chosen = {i for i, gap in enumerate(gaps(values, before)) if gap}
        kept = self._claimed - chosen
        self.theirs = tuple(old if i in kept else values[i] for i, old in enumerate(self.theirs or values))
        self._claimed |= chosen

    def _catch_up_to(self, values: Values, before: Values) -> None:
        """A monitor reports what a read has shown already. It puts their writes in the true order."""
        while (due := self._due.pop(0)).values != values:
            pass
        if self._due or values == self.value:
            if due.is_theirs and self.theirs is not None:
                self._merge_theirs(before, values)
        elif values == self.sent and self.value == self._ours and self.phase is not Phase.SENT:
            self._note_theirs(values, self.value)  # it came before the echo, so it was no write-back
            self._take_as_ours(values, Event.NEARER)
        elif due.is_theirs or self.theirs is None:
            self._note_theirs(before, values)
        else:
            self.value = values

    def _forget_before(self, time: float) -> None:
        self._due = [due for due in self._due if due.since > time]

    def _is_partly_sent(self, values: Values) -> bool:
        elements = zip(self._put.before, self.sent, values, strict=True)
        return any(old != sent == held for old, sent, held in elements)

    def _is_rounded_put(self, values: Values) -> bool:
        puts = (self.sent, self._cut(self.sent))
        if self.sent == self._put.before:  # it has rounded that already
            return values in puts
        return any(self._rounding.could_make(put, values) for put in puts)

    def _cut(self, values: Values) -> Values:
        low, high = self._limits
        return tuple(low if value < low else high if value > high else value for value in values)


def gaps(one: Values, other: Values) -> list[float]:
    """Infinite between a number and NaN."""
    return [
        0.0 if a is b or a == b else math.inf if math.isnan(a - b) else abs(a - b)
        for a, b in zip(one, other, strict=True)
    ]
