"""Learns from our own puts whether a setpoint PV rounds, and how. It does no I/O."""

import math
from collections import deque
from itertools import pairwise
from typing import NamedTuple

Values = tuple[float, ...]  # in the PV's units. Every NaN is `math.nan` itself, so that tuples compare equal

# Exact puts in a row that prove that a PV does not round.
EXACT_DOUBLES = 2  # no grid keeps all the digits of ours, but one put may be a saved value
EXACT_ECHOES = 10  # where they may lie on a grid by chance: whole numbers, singles, or after it has rounded

ROUNDED_PUTS = 2  # that prove that it does: one may have been an operator's near miss
REMEMBERED_PUTS = 64
GRID_VALUES = 5  # different ones, that must lie on a grid before it is believed
GRID_SLACK = 0.01  # of the grid's step


class _Put(NamedTuple):
    sent: Values
    stored: Values


class Rounding:
    def __init__(self, tolerances: Values, *, holds_doubles: bool = True) -> None:
        """No PV rounds an element by more than its tolerance."""
        self._tolerances = tolerances
        self._exact_proof = EXACT_DOUBLES if holds_doubles else EXACT_ECHOES
        self._exact_puts = 0  # in a row
        self._rounded_puts = 0
        self._puts: deque[_Put] = deque(maxlen=REMEMBERED_PUTS)

    @property
    def is_proven(self) -> bool:
        return self._rounded_puts >= ROUNDED_PUTS

    @property
    def is_ruled_out(self) -> bool:
        return self._exact_puts >= (EXACT_ECHOES if self.is_proven else self._exact_proof)

    def learn(self, sent: Values, stored: Values) -> None:
        """A put of ours has ended as `stored`."""
        self._puts.append(_Put(sent, stored))
        if stored == sent:
            self._exact_puts += 1
        else:
            self._exact_puts = 0
            self._rounded_puts += 1

        if self.is_ruled_out:
            self._rounded_puts = 0
            self._puts.clear()

    def forget(self) -> None:
        """The PV may have changed its ways."""
        self._exact_puts = 0
        self._rounded_puts = 0
        self._puts.clear()

    def is_near(self, sent: Values, held: Values) -> bool:
        elements = zip(sent, held, self._tolerances, strict=True)
        return all(abs(new - old) <= tolerance for old, new, tolerance in elements)

    def could_make(self, sent: Values, held: Values) -> bool:
        """Whether the PV, by all that it has shown, might store `sent` as `held`."""
        if held == sent:
            return True
        if self.is_ruled_out or not self.is_near(sent, held):
            return False
        return not self.is_proven or all(self._fits(i, sent[i], held[i]) for i in range(len(sent)))

    def _fits(self, element: int, sent: float, held: float) -> bool:
        """Whether it rounds up, down or to the nearest, the misses of a grid span at most one step."""
        if held == sent:
            return True

        stretch = _stretch(sent)
        puts = [put for put in self._puts if _stretch(put.sent[element]) == stretch]
        stored = {put.stored[element] for put in puts}
        if sent in stored:  # it is on the grid already
            return False

        misses = [put.stored[element] - put.sent[element] for put in puts]
        widest = (1 + GRID_SLACK) * _grid_step(stored)
        return _span(misses) > widest or _span([*misses, held - sent]) <= widest


def _stretch(value: float) -> tuple[bool, int, int]:
    """Sign, and powers of two and ten: where one changes, so may the step or the direction of rounding."""
    return value > 0, math.frexp(value)[1], math.floor(math.log10(abs(value) or 1))


def _grid_step(stored: set[float]) -> float:
    """The step of an even grid through these values, or a multiple of it; infinite if none shows."""
    if len(stored) < GRID_VALUES:
        return math.inf
    gaps = [high - low for low, high in pairwise(sorted(stored))]
    step = min(gaps)
    is_even = all(abs(math.remainder(gap, step)) <= GRID_SLACK * step for gap in gaps)
    return step if is_even else math.inf


def _span(values: list[float]) -> float:
    return max(values, default=0.0) - min(values, default=0.0)
