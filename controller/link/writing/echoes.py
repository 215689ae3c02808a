"""Tells the echoes of our own puts from other people's writes, for one setpoint PV. It does no I/O.

Two sources report the PV's value. Reads are current, but see only the moment. Monitors keep the order of
events, but may be late, or held back by a deadband or by a record that has yet to process.
"""

import math
from collections import deque
from enum import Enum, auto
from typing import NamedTuple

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


class _Due(NamedTuple):
    """A value that the monitors have yet to report."""

    values: Values
    since: float  # s
    is_theirs: bool


class _Doubt(NamedTuple):
    """A value that passed for rounding, before the PV was known to round."""

    sent: Values
    held: Values
    since: float  # s


class Echoes:
    def __init__(self, value: Values, rounding: Rounding) -> None:
        self.value = value  # what the PV holds
        self.phase = Phase.STEADY
        self.limits = (-math.inf, math.inf)
        self.sent = value  # our last put
        self.theirs: Values | None = None  # what the PV would hold now, had only the others written
        self.moved = [0.0] * len(value)  # by the others, since that was last reported
        self.met_limit = False  # the record has cut a value to its drive limits, since that was last reported

        self._rounding = rounding
        self._before_put = value
        self._sent_at = -math.inf
        self._ours: Values | None = None  # our last put, as the PV stored it
        self._claimed = [False] * len(value)  # the elements of `theirs` that the others chose
        self._monitored = value
        self._due: deque[_Due] = deque()

        self._is_lesson_due = False  # the last put has yet to tell how the PV rounds
        self._doubt: _Doubt | None = None
        self._exact_echoes = 0  # since someone else last wrote
        self._prompt_echoes = 0
        self._awaits_prompt_echo = False
        self._write_back_credit = 1  # puts for which one is waited for: the first is the trial

    @property
    def is_prompt(self) -> bool:
        return self._prompt_echoes >= PROMPT_ECHOES and not self._awaits_prompt_echo

    @property
    def in_doubt(self) -> bool:
        return self.phase is Phase.SENT or self.theirs is not None or any(self.moved)

    @property
    def monitors_are_behind(self) -> bool:
        return bool(self._due)

    @property
    def overwrote(self) -> bool:
        """Whether our put has landed on someone's write."""
        if self.theirs is None or self._ours is None:
            return False
        elements = zip(self.value, self._ours, self.theirs, strict=True)
        return any(held == ours != theirs for held, ours, theirs in elements)

    def put(self, values: Values, now: float) -> None:
        if self._awaits_prompt_echo:
            self._prompt_echoes = 0
        self._awaits_prompt_echo = values != self.value
        self._is_lesson_due = values != self.value
        self.phase = Phase.SENT
        self.sent = values
        self._before_put = self.value
        self._sent_at = now

    def is_ambiguous(self, monitored: Values) -> bool:
        """The last monitor again, though reads have moved on: a late post, or the old value put back."""
        return monitored == self._monitored and monitored != self.value

    def monitored(self, values: Values, now: float) -> None:
        self._forget_old(now)
        before = self._monitored if self._due else self.value
        is_repeat = values == self._monitored
        self._monitored = values
        if is_repeat:  # an alarm or a scan has posted it again
            return

        if any(due.values == values for due in self._due):
            self._catch_up_to(values, before)
        elif values == self.sent and self.phase is not Phase.SENT and self._ours_is_due:
            return  # a read has overtaken it, and found the put written back already
        elif values != self.value:
            self._take_new_monitor(before, values)

        is_echo = values == self._ours and self.phase is not Phase.SENT
        if is_echo and self._awaits_prompt_echo and now - self._sent_at < PROMPT_SECONDS:
            self._awaits_prompt_echo = False
            self._prompt_echoes += 1

    def read(self, values: Values, now: float, *, predates_put: bool = False) -> None:
        self._forget_old(now)
        if values == self.value:
            return
        may_be_the_put = self.phase is Phase.SENT and not predates_put
        if values == self._ours and self._ours_is_due and not may_be_the_put:
            self.value = values  # a late monitor had taken us back in time
            return

        is_ours = self._follow_limit(values) if predates_put else self._explain(values)
        if not is_ours:
            self._note_theirs(self.value, values)
        self._due.append(_Due(values, now, not is_ours))

    def start_from(self, values: Values, now: float) -> None:
        """A read on taking control. What was written before that is no intrusion."""
        self._doubt = None
        if self._rounding.is_ruled_out:  # the record may have been set up anew meanwhile
            self._rounding.forget()
        if self.in_doubt:
            self.read(values, now)
        elif values != self.value:
            self.value = values
            self.phase = Phase.STEADY
            self._ours = None
            self._due.append(_Due(values, now, is_theirs=False))

    def end_write(self) -> None:
        """The put has completed, and a read has followed if it had not shown exactly."""
        if self.phase is Phase.SENT:
            if self._is_rounded_put(self.value):
                if self.value == self.theirs:  # its limit became known only after the value that it had cut
                    self._drop_theirs_if_cut()
                self._take_as_ours(self.value)
                self._is_lesson_due = False
                self.phase = Phase.STEADY
            return  # otherwise it stays SENT, until `settle`

        if self.phase is Phase.LISTENING:
            self._write_back_credit -= 1
        self.phase = Phase.STEADY
        self._learn_rounding()

    def clamped_element(self) -> int | None:
        """Where a put that never showed was altered most; None if it looks overwritten instead."""
        if self.phase is not Phase.SENT:
            return None
        elements = zip(self._before_put, self.sent, self.value, strict=True)
        fell_short = all(min(old, sent) <= held <= max(old, sent) for old, sent, held in elements)
        if not (fell_short or self._is_partly_sent(self.value)):
            return None
        off = gaps(self.value, self.sent)
        return off.index(max(off))

    def settle(self) -> None:
        """Every doubt has been dealt with."""
        if self._may_have_begun_to_round:
            self._rounding.forget()
            self._write_back_credit = max(1, self._write_back_credit)
        if self.theirs is not None:
            self._exact_echoes = 0
            self._doubt = None
        self._is_lesson_due = False
        self.phase = Phase.STEADY
        self.theirs = None
        self._claimed = [False] * len(self.value)

    def excuse(self) -> None:
        """The strange value was our own put, altered."""
        self.theirs = None
        self.moved = [0.0] * len(self.value)

    @property
    def _may_have_begun_to_round(self) -> bool:
        """A near value has come in place of our put, or so soon after taking control that it may recur."""
        is_early = self.theirs is not None and self._exact_echoes <= WRITE_BACK_MISSES
        is_near = self._rounding.is_within_tolerance(self.sent, self.value)
        return is_near and (is_early or self.phase is Phase.SENT)

    @property
    def _ours_is_due(self) -> bool:
        return any(due.values == self._ours for due in self._due)

    def _learn_rounding(self) -> None:
        """Rounding recurs. So a near value that exact puts follow was someone's write after all."""
        is_due = self._is_lesson_due
        self._is_lesson_due = False
        low, high = self.limits
        if not is_due or self.theirs is not None or not all(low < one < high for one in self.sent):
            return

        self._rounding.learn(self.sent, self.value)
        if self._rounding.is_proven:
            self._doubt = None
        elif self.value != self.sent:
            self._doubt = _Doubt(self.sent, self.value, self._sent_at)
        elif self._doubt and self._rounding.is_ruled_out:
            if self._sent_at - self._doubt.since <= DOUBT_LIFE:
                self._blame_others(self._doubt.sent, self._doubt.held)
            self._doubt = None

    def _take_new_monitor(self, before: Values, values: Values) -> None:
        if self.phase is Phase.SENT and values == self.sent:
            # Monitors keep their order, so what was read before this put will never be posted.
            self._due = deque(due for due in self._due if due.since > self._sent_at)
        if not self._explain(values):
            self._note_theirs(before, values)

    def _explain(self, values: Values) -> bool:
        """Accept a new value if our put or the record's limits account for it."""
        if self.phase is Phase.SENT and values in (self.sent, self._cut(self.sent)):
            self._exact_echoes += 1
            may_write_back = self._write_back_credit and not self._rounding.is_ruled_out
            self.phase = Phase.LISTENING if may_write_back else Phase.STEADY
        elif self._follow_limit(values):
            return True
        elif self.phase is Phase.SENT and self._is_rounded_put(values):
            self.phase = Phase.ROUNDED
        elif self.phase is Phase.ROUNDED and self._is_truer_echo(values):
            self._note_theirs(values, self.value)  # here is the true echo, so that was a near miss
        elif self.phase is Phase.LISTENING and self._is_rounded_put(values):  # a write-back
            self._write_back_credit = WRITE_BACK_MISSES
            self.phase = Phase.STEADY
        else:
            return False
        self._take_as_ours(values)
        return True

    def _is_truer_echo(self, values: Values) -> bool:
        return self._is_rounded_put(values) and gaps(values, self.sent) < gaps(self.value, self.sent)

    def _follow_limit(self, values: Values) -> bool:
        """A record cuts its own value when a drive limit moves past it."""
        if values != self._cut(self.value):
            return False
        if self.value == self._ours:
            self._ours = values
        self.value = values
        self.met_limit = True
        return True

    def _drop_theirs_if_cut(self) -> None:
        if self.value == self._cut(self.sent) != self.sent:
            self.excuse()

    def _take_as_ours(self, values: Values) -> None:
        self.value = values
        self._ours = values
        self.met_limit |= self._cut(self.sent) != self.sent

    def _note_theirs(self, before: Values, values: Values) -> None:
        if self.phase is Phase.SENT and self.theirs is not None and self._is_partly_sent(values):
            before = self.sent  # our put came between two writes of theirs, and never showed alone
            self._take_as_ours(self.sent)
            self.phase = Phase.STEADY
        self._blame_others(before, values)
        self.value = values
        if self.phase is Phase.LISTENING:
            self.phase = Phase.STEADY

    def _blame_others(self, before: Values, values: Values) -> None:
        self._merge_theirs(before, values)
        self.moved = list(map(max, self.moved, gaps(values, before)))

    def _merge_theirs(self, before: Values, values: Values) -> None:
        """Of an array, the elements that they chose earlier stay theirs, whatever we have put since."""
        moves = gaps(values, before)
        earlier = self.theirs or values
        self.theirs = tuple(
            old if claimed and not move else new
            for old, new, claimed, move in zip(earlier, values, self._claimed, moves, strict=True)
        )
        self._claimed = [claimed or move > 0 for claimed, move in zip(self._claimed, moves, strict=True)]

    def _catch_up_to(self, values: Values, before: Values) -> None:
        """A monitor reports what a read has shown already. It puts their writes in the true order."""
        while (due := self._due.popleft()).values != values:
            pass
        if self._due or values == self.value:
            if due.is_theirs and self.theirs is not None:
                self._merge_theirs(before, values)
        elif values == self.sent and self.value == self._ours:
            self._note_theirs(values, self.value)  # it came before the echo, so it was no write-back
            self._take_as_ours(values)
        elif due.is_theirs or self.theirs is None:
            self._note_theirs(before, values)
        else:
            self.value = values

    def _forget_old(self, now: float) -> None:
        while self._due and self._due[0].since < now - ECHO_LIFE:
            self._due.popleft()

    def _is_partly_sent(self, values: Values) -> bool:
        return any(
            old != sent == held for old, sent, held in zip(self._before_put, self.sent, values, strict=True)
        )

    def _is_rounded_put(self, values: Values) -> bool:
        return any(self._rounding.could_make(put, values) for put in (self.sent, self._cut(self.sent)))

    def _cut(self, values: Values) -> Values:
        low, high = self.limits
        return tuple(low if value < low else high if value > high else value for value in values)


def gaps(one: Values, other: Values) -> list[float]:
    """Infinite between a number and NaN."""
    return [
        0.0 if a is b or a == b else math.inf if math.isnan(a - b) else abs(a - b)
        for a, b in zip(one, other, strict=True)
    ]
