"""Spaces out work that is wanted far less often than it is offered."""

import time


class Pace:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._due = 0.0

    def take_turn(self) -> bool:
        """True at most once in each period."""
        now = time.monotonic()
        if now < self._due:
            return False
        self._due = now + self._seconds
        return True

    def hurry(self) -> None:
        self._due = 0.0
