"""When the twin is reviewed: soon after a change, and then ever more seldom."""

from collections.abc import Callable, Iterator

FIRST_REVIEW = 20  # frames after a change of the machine
URGENT_REVIEW = 2  # frames after a reason to doubt the story
SPACING = 3  # each review comes this many times later than the last
LONGEST_GAP = 3000  # frames
WORK_PER_FRAME = 8  # measurements that a review may fit, so that no frame waits for long


class Schedule:
    """`review` starts a review, which pauses after each fit."""

    def __init__(self, review: Callable[[], Iterator[None]]) -> None:
        self._review = review
        self._frames = 0
        self._due = FIRST_REVIEW
        self._under_way: Iterator[None] | None = None

    def review_within(self, frames: int) -> None:
        """Bring the next review forward."""
        self._due = min(self._due, self._frames + frames)

    def abandon(self) -> None:
        """The review that is under way stands on frames that have been taken back."""
        self._under_way = None
        self.review_within(FIRST_REVIEW)

    def pass_frame(self, measurements: int) -> None:
        """Do this frame's share of the work. Each fit is of this many measurements."""
        self._frames += 1
        if self._under_way is None and self._frames >= self._due:
            gap = min((SPACING - 1) * self._frames, LONGEST_GAP)
            self._due = self._frames + max(gap, FIRST_REVIEW)
            self._under_way = self._review()
        for _ in range(max(1, WORK_PER_FRAME // measurements)):
            if self._under_way is not None and next(self._under_way, StopIteration) is StopIteration:
                self._under_way = None
